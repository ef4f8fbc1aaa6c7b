"""Wi-Fi on virtual time: the real layer at each station, on the emulated fading link."""

from inc_proto.channel.fading import FadingChannel
from inc_proto.channel.files import load_channel
from inc_proto.limits import FIELD_ORDERS
from inc_proto.link.fading import FadingLink
from inc_proto.link.machine import LinkSettings
from inc_proto.media.wifi.layer import Wifi
from inc_proto.protocol.settings import SenderSettings
from inc_proto.sim.virtual_network import LINK, SENDER, VirtualNetwork
from tools.soak.traffic import Traffic


class FadingNetwork(VirtualNetwork):
    def __init__(self, data, channel, settings, seed=0, mcs=range(8), frame_size=2267):
        self._wifi = frame_size, mcs
        lossless = load_channel("loss:0", len(data))
        super().__init__(data, lossless, settings, LinkSettings(seed), local=False)
        fading = FadingChannel.parse(channel, len(data))
        self.link = FadingLink({name: name for name in data}, fading, seed, self.media[LINK])
        self.machines[LINK] = self.link

    def attach(self, station):
        medium = super().attach(station)
        if station != LINK:
            medium = self.media[station] = Wifi(medium, *self._wifi, station == SENDER)
        return medium


def random_network(random, seed, timeout):
    """Every receiver can hear the slowest rate that is allowed, at least now and then."""
    names = tuple(f"rx{n}" for n in range(random.choice([1, 2, 2, 3, 4, 7])))
    mcs = random.choice([range(8), range(8), range(3), range(1, 2), range(2, 8)])
    snrs = ",".join(str(random.choice([6, 9, 12, 20, 35]) + 2 * mcs[0]) for _ in names)
    channel = f"fading:{snrs}@{random.choice([0, 1, 1, 10, 200])}"
    scheme, field = random.choice([None, None, "routing", "pairs"]), random.choice(FIELD_ORDERS)
    settings = SenderSettings(names, scheme, field, timeout=timeout)
    data = {
        name: random.randbytes(random.choice([0, 1, 10_000, 80_000, 300_000])) for name in names
    }
    network = FadingNetwork(data, channel, settings, seed, mcs, random.choice([539, 1463, 2267]))
    if random.random() < 0.7:
        Traffic(network, random)
    return network
