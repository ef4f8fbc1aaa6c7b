"""Pacing and rate control, on virtual time. The link's queue stands for the bottleneck."""

from itertools import pairwise
from random import Random

import pytest

from inc_proto.sim.virtual_network import SENDER
from tests.protocol.networks import SMALL, finish, idle, network, packets
from tests.protocol.sending.bottleneck import our_share

FRAME_BITS = 590 * 8


def seconds(net):
    return max(finish(net).confirmed_at.values())


def test_pacing_counts_every_byte_on_the_medium():
    net = network("loss:0.3", (1000 * SMALL,) * 2, local=False, rate=2e6)
    elapsed = seconds(net)
    assert 0.95 * 2e6 < 8 * net.link.statistics.downlink_bytes / elapsed < 1.01 * 2e6


@pytest.mark.parametrize(("rate", "mtu"), [(10e3, 1548), (57.7e3, 9000)])
def test_the_slowest_pace_allowed_never_looks_like_a_sender_that_left(rate, mtu):
    net, times = network("loss:0", (5 * mtu,) * 2, local=False, rate=rate, mtu=mtu), []
    net.link.tap = lambda frame, source, now: times.extend([now] * (source == SENDER))
    finish(net)
    assert 1.2 < max(later - earlier for earlier, later in pairwise(times)) < 1.5


@pytest.mark.parametrize("channel", ["loss:0", "loss:0.5"])
def test_the_bottleneck_is_found_and_erasures_are_not_taken_for_congestion(channel):
    sizes, link = (4000 * SMALL,) * 2, {"rate": 10e6, "delay": 0.002}
    found = network(channel, sizes, link, local=False)
    assert seconds(found) < 1.15 * seconds(network(channel, sizes, link, local=False, rate=10e6))
    assert found.link.statistics.overflowed < 0.01 * found.link.statistics.transmissions
    assert found.sender.statistics().receivers["a"].round_trip < 0.02


def test_a_busy_host_is_not_taken_for_a_slow_path():
    def seconds_with_pauses(**settings):
        link = {"rate": 40e6, "jitter": 0.0015}
        net, random = network("loss:0", (12_000 * SMALL,), link, local=False, **settings), Random(0)
        while not net.run(random.uniform(0.005, 0.03)):
            net.stop(SENDER)
            idle(net, random.uniform(0, 0.012))
            net.machines[SENDER] = net.sender
        return seconds(net)

    assert seconds_with_pauses() < 1.5 * seconds_with_pauses(rate=40e6)


@pytest.mark.parametrize("capacity", [826, 4128])  # 10 and 50 Mbit/s.
@pytest.mark.parametrize("queued", [4, 8])  # What cubic keeps on its own host.
def test_a_neighbour_that_queues_little_gets_about_half(capacity, queued):
    assert 0.4 < our_share(capacity, neighbour=queued, jitter=0.0004) < 0.61


@pytest.mark.parametrize("capacity", [826, 4128])
def test_a_neighbour_that_queues_less_than_one_of_our_bursts_gets_a_quarter(capacity):
    assert 0.4 < our_share(capacity, neighbour=3, jitter=0.0004) < 0.75


def test_the_whole_bottleneck_is_taken_back_when_the_neighbour_leaves():
    assert our_share(4128, neighbour=8, jitter=0.0004, leaves_at=1) > 0.95


@pytest.mark.parametrize("jitter", [0.001, 0.003, 0.006])
def test_jitter_is_not_taken_for_a_neighbour(jitter):
    assert our_share(4128, jitter=jitter) > 0.95


def test_a_600_ms_round_trip_with_30_percent_loss():
    slots_per_second = 10e6 / (1514 * 8)
    rate = slots_per_second * FRAME_BITS  # As many slots as 10 Mbit/s gives full frames.
    link = {"rate": rate, "delay": 0.3}
    net = network("loss:0.3", (20_000 * SMALL,) * 2, link, local=False, rate=rate)
    assert packets(net) / (seconds(net) * slots_per_second) > 0.9 * 0.7913


@pytest.mark.parametrize("channel", ["loss:0.02", "loss:0.3"])
def test_on_a_long_path_finding_the_rate_costs_little(channel):
    sizes, link = (8000 * SMALL,) * 2, {"rate": 4e6, "delay": 0.3}
    found, given = (network(channel, sizes, link, local=False, rate=rate) for rate in (None, 4e6))
    assert seconds(found) < 1.15 * seconds(given)
    assert found.sender.statistics().bytes_sent < 1.02 * given.sender.statistics().bytes_sent


def test_a_slow_link_is_not_flooded():
    net = finish(network("loss:0.2", (100 * SMALL,) * 2, {"rate": 50e3}, local=False))
    assert net.link.statistics.overflowed < 0.05 * net.link.statistics.transmissions


def test_a_policer_that_drops_without_delay_does_not_drive_the_rate_up():
    net, bucket = network("loss:0", (8000 * SMALL,), {"delay": 0.005}, local=False), [0.0, 0.0]

    def police(datagram, source, destination):
        if destination != "a":
            return [datagram]
        bucket[:] = min(bucket[0] + (net.now - bucket[1]) * 2000, 20), net.now
        if bucket[0] < 1:
            return []
        bucket[0] -= 1
        return [datagram]

    net.meddler = police
    assert seconds(net) < 1.2 * 8000 / 2000
    assert net.sender.statistics().transmissions < 2 * 8000


def test_the_uplink_is_a_small_share():
    link = finish(network("loss:0.5", (2_000_000,) * 2, {"rate": 50e6}, mtu=1500)).link.statistics
    assert link.uplink_bytes < 0.01 * link.downlink_bytes


def test_a_lone_small_write_goes_out_at_once():
    net = network("loss:0", (1, 1), {"delay": 0.01})
    assert net.run(until=lambda: net.received == net.data)
    assert net.now < 0.051  # HELLO, JOIN, WELCOME, ACK and DATA take 0.05.


def test_a_receiver_with_no_session_sets_no_timer():
    net = finish(network(sizes=(10, 10)))
    net.run(2, until=lambda: False)
    assert net.receivers["a"].deadline() == float("inf")
