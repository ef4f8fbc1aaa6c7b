from random import Random
from string import ascii_letters

from inc_proto import Channel, load_channel
from inc_proto.link.machine import LinkSettings
from inc_proto.protocol.settings import SenderSettings
from inc_proto.sim.virtual_network import VirtualNetwork

SMALL = 522  # The packet size for two receivers at the least MTU, which these tests use for speed.


def network(
    channel="loss:0.3",
    sizes=(100_000, 100_000),
    link=None,
    key=None,
    mtu=576,
    local=True,
    **settings,
):
    """Receivers are named a, b, c and so on."""
    random = Random(1)
    data = {ascii_letters[at]: random.randbytes(size) for at, size in enumerate(sizes)}
    settings = SenderSettings(tuple(data), **settings)
    link_settings = LinkSettings(**link or {})
    channel = channel if isinstance(channel, Channel) else load_channel(channel, len(data))
    return VirtualNetwork(data, channel, settings, link_settings, key, mtu=mtu, local=local)


def states(net):
    return {name: flow.state for name, flow in net.sender.statistics().receivers.items()}


def finish(net):
    """Run to the end, and insist on exact, confirmed copies."""
    assert net.run()
    assert set(states(net).values()) == {"done"}
    assert net.received == net.data
    return net


def packets(net):
    return sum(map(len, net.data.values())) / net.sender.settings.packet_size


def packets_per_slot(net):
    return packets(finish(net)) / net.link.statistics.airtime


def run_frames(net, count):
    due = net.link.statistics.transmissions + count
    assert net.run(until=lambda: net.link.statistics.transmissions >= due)


def idle(net, seconds):
    net.run(seconds, until=lambda: False)
