"""Wi-Fi on virtual time: the real layer at each station, on the emulated fading link."""

from random import Random
from string import ascii_letters

from inc_proto import load_channel
from inc_proto.channel.fading import FadingChannel
from inc_proto.link.fading import FadingLink
from inc_proto.link.machine import LinkSettings
from inc_proto.media.wifi.layer import Wifi
from inc_proto.protocol.settings import SenderSettings
from inc_proto.sim.virtual_network import LINK, SENDER, VirtualNetwork
from tests.protocol.networks import finish


class WifiNetwork(VirtualNetwork):
    def __init__(self, channel, sizes, seed=0, mcs=range(8), **settings):
        data = {ascii_letters[at]: Random(at).randbytes(size) for at, size in enumerate(sizes)}
        self._mcs, settings = mcs, SenderSettings(tuple(data), **settings)
        super().__init__(
            data, load_channel("loss:0", len(data)), settings, LinkSettings(seed), local=False
        )
        fading = FadingChannel.parse(channel, len(data))
        self.link = FadingLink({name: name for name in data}, fading, seed, self.media[LINK])
        self.machines[LINK] = self.link

    def attach(self, station):
        medium = super().attach(station)
        if station != LINK:
            medium = self.media[station] = Wifi(medium, 2267, self._mcs, station == SENDER)
        return medium


def megabits(net):
    return 8e-6 * sum(map(len, net.data.values())) / max(finish(net).confirmed_at.values())
