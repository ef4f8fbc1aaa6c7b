"""Random bytes for each receiver of a fading network."""

from random import Random
from string import ascii_letters

from inc_proto.protocol.settings import SenderSettings
from tests.protocol.networks import finish
from tools.soak.fading import FadingNetwork


class WifiNetwork(FadingNetwork):
    def __init__(self, channel, sizes, seed=0, mcs=range(8), **settings):
        data = {ascii_letters[at]: Random(at).randbytes(size) for at, size in enumerate(sizes)}
        super().__init__(data, channel, SenderSettings(tuple(data), **settings), seed, mcs)


def megabits(net):
    return 8e-6 * sum(map(len, net.data.values())) / max(finish(net).confirmed_at.values())
