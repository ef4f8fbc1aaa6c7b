"""Outages that are longer than a sender keeps sending: the link lets them pass, and counts them."""

from random import Random

import pytest

from inc_proto import Channel, load_channel
from inc_proto.link.machine import LinkSettings
from inc_proto.protocol.settings import SenderSettings
from inc_proto.sim.virtual_network import VirtualNetwork

NAMES = ("a", "b")
PACKETS, OUTAGE = 300, 3000


def network_on(channel, packets=PACKETS, local=True, **link):
    settings = SenderSettings(NAMES)
    data = {name: Random(name).randbytes(packets * settings.packet_size) for name in NAMES}
    return VirtualNetwork(data, channel, settings, LinkSettings(**link), local=local)


def with_outage(start, heard=0b00, length=OUTAGE):
    return Channel.from_trace([0b11] * start + [heard] * length + [0b11] * 5000, 2)


@pytest.mark.parametrize("local", [True, False], ids=["stamped", "unstamped"])
@pytest.mark.parametrize("start", [0, 3, 200, 2 * PACKETS])
def test_an_outage_passes_in_seconds_and_all_its_slots_count(start, local):
    network = network_on(with_outage(start), local=local)
    assert network.run(seconds=6) and network.received == network.data
    assert network.link.statistics.airtime - OUTAGE == pytest.approx(2 * PACKETS + 50, abs=50)


def test_one_receivers_outage_passes_once_the_other_is_served():
    network = network_on(with_outage(20, heard=0b01))
    assert network.run(seconds=6) and network.received == network.data
    assert network.link.statistics.airtime - OUTAGE == pytest.approx(PACKETS + 50, abs=50)


def test_behind_a_rate_limit_an_outage_lasts_its_airtime():
    network = network_on(with_outage(200), rate=6e6)
    assert network.run() and network.received == network.data
    assert 0 < network.now - (OUTAGE + 2 * PACKETS) * 1514 * 8 / 6e6 < 1.5


def test_bursts_of_thousands_of_slots_are_ridden_out():
    network = network_on(load_channel("bursty:0.5,2000"), packets=1000, seed=1)
    assert network.run(seconds=30) and network.received == network.data
    assert network.link.statistics.skipped > 1000


def test_an_idle_sender_uses_only_the_slots_of_its_frames():
    network = network_on(with_outage(10**5), packets=1)
    network.paused.update(NAMES)  # Nothing is confirmed, so the session stays open.
    network.run(seconds=20)
    assert network.link.statistics.airtime == network.link.statistics.transmissions < 100


def test_no_slot_passes_unused_while_content_flows_to_another_receiver():
    network = network_on(with_outage(20, heard=0b01), packets=1000, rate=1e6)
    network.run(until=lambda: "a" in network.confirmed_at)
    assert network.now > 10 and network.link.statistics.skipped == 0


def test_waiting_for_an_absent_receiver_is_no_outage():
    network = network_on(with_outage(10**5))
    network.stop("b")
    network.run(seconds=20)
    assert network.link.statistics.skipped == 0


def test_an_outage_passes_while_the_other_receivers_are_only_polled():
    names = ("a", "b", "c")
    channel = Channel.from_trace([0b111] * 30 + [0b011] * 10**5 + [0b111] * 5000, 3)
    data = {"a": b"", "b": b"", "c": bytes(100_000)}
    network = VirtualNetwork(data, channel, SenderSettings(names), LinkSettings())
    network.paused.update("ab")  # They stay in the session, with nothing to receive.
    assert network.run(seconds=4, until=lambda: "c" in network.confirmed_at)
