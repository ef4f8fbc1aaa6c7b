"""Feeds and tunnels on links that change, with no rate given unless a test says so."""

from collections import deque

import pytest

from inc_proto.link.machine import LinkSettings
from inc_proto.protocol.sending.flows.flow_queues import QueueRules
from inc_proto.sim.virtual_network import LINK, SENDER
from tests.protocol.live import joined, play, share_between, steady
from tests.protocol.networks import idle, states

FEED, TUNNEL = QueueRules(0.2), QueueRules(fair=True, lifetime=5.0)


def cut(net, *destinations):
    def cut():
        net.meddler = lambda frame, source, to: [] if to in destinations else [frame]

    return cut


@pytest.mark.parametrize("delay", [0.001, 0.1])
def test_key_frames_come_whole(delay):
    net = joined("loss:0.1", 1, {"rate": 50e6, "delay": delay}, local=False)
    times = [frame / 30 for frame in range(150) for _ in range(120 if frame % 60 == 0 else 1)]
    assert len(play(net, times, FEED)["a"]) == len(times)


@pytest.mark.parametrize("given", [None, 10e6])
@pytest.mark.parametrize(
    ("before", "after", "least"),
    [
        ((10e6, 0.01), (2e6, 0.01), 0.55),
        ((1e6, 0.01), (10e6, 0.01), 0.99),
        ((10e6, 0.01), (10e6, 0.05), 0.99),
        ((10e6, 0.01), (10e6, 0.3), 0.99),
        ((10e6, 0.15), (10e6, 0.01), 0.99),
    ],
)
def test_two_seconds_after_a_step_a_feed_has_what_the_link_allows(given, before, after, least):
    net = joined("loss:0.1", 1, {"rate": before[0], "delay": before[1]}, local=False, rate=given)
    step = 2, lambda: net.link.change(LinkSettings(rate=after[0], delay=after[1]))
    delays = play(net, times := steady(250, 6), FEED, [step])["a"]
    assert share_between(delays, times, 4, 6) >= least
    assert max(delay for index, delay in delays.items() if times[index] >= 4) < after[1] + 0.22


@pytest.mark.parametrize(("link_rate", "says_so"), [(2e6, True), (10e6, False)])
def test_a_feed_that_goes_slower_than_its_given_rate_says_so(link_rate, says_so):
    net, notices = joined("loss:0.1", 1, {"rate": link_rate}, local=False, rate=10e6), set()
    net.at_sender = lambda: notices.update(net.sender.notices())
    play(net, steady(250, 2), FEED)
    assert any("less than --rate" in notice for notice in notices) == says_so


def test_a_viewer_behind_a_slow_port_is_named_and_does_not_slow_another():
    net, port, notices = joined("loss:0.05", 2, {"rate": 20e6}, local=False), deque(), set()

    def through_the_port(frame, source, to):
        if to != "b":
            return [frame]
        free_at = max(port[-1][0] if port else 0, net.now) + 8 * len(frame) / 1e6
        port.extend([(free_at, frame)] * (free_at < net.now + 0.1))
        return []

    def at_sender():
        notices.update(net.sender.notices())
        while port and port[0][0] <= net.now:
            net.inject([port.popleft()[1]], LINK, "b")

    net.meddler, net.at_sender = through_the_port, at_sender
    delays = play(net, times := steady(250, 5), FEED, names="ab")
    assert len(delays["a"]) >= 0.995 * len(times) > 2 * len(delays["b"])
    assert net.link.statistics.transmissions < 2 * 2 * len(times)
    assert notices == {"b's own path is slower than the others', so it loses frames"}


@pytest.mark.parametrize(("loss", "least"), [(0, 1), (0.1, 0.97)])
@pytest.mark.parametrize("names", ["a", "ab"])
def test_a_feed_goes_on_while_only_its_acks_are_lost(names, loss, least):
    net = joined(f"loss:{loss}", len(names), {"rate": 10e6, "delay": 0.01}, local=False)

    def silence():
        net.meddler = lambda frame, source, to: [] if source == "a" else [frame]

    delays = play(net, times := steady(100, 8), FEED, [(3, silence), (6, cut(net))], names)
    assert share_between(delays["a"], times, 3.5, 6) >= least
    assert share_between(delays["a"], times, 6.5, 8) >= 0.99
    assert set(states(net).values()) == {"active"}


def test_idle_airtime_makes_a_miss_rare_enough_for_video():
    net = joined("loss:0.1", 1, {"rate": 10e6, "delay": 0.3}, local=False)
    delays, counted = play(net, times := steady(190, 30), FEED)["a"], net.link.statistics
    assert sum(delay <= 0.5 for delay in delays.values()) >= 0.9998 * len(times)
    assert counted.downlink_bytes + counted.uplink_bytes <= 1.7 * 1316 * len(times)


def test_after_an_outage_a_tunnel_hands_on_nothing_stale_and_is_back_at_once():
    net = joined("loss:0", 1, {"rate": 10e6, "delay": 0.01}, local=False)
    events = (2, cut(net, "a", SENDER)), (22, cut(net))
    delays = play(net, times := steady(20, 25), TUNNEL, events, size=50)["a"]
    assert max(delays.values()) <= 5.1
    assert max(delays[index] for index, time in enumerate(times) if time >= 22.5) < 0.1


def test_what_a_paused_reader_left_unread_is_late_and_counted():
    net = joined("loss:0", 1, {"rate": 10e6}, local=False)
    events = (1, lambda: net.paused.add("a")), (6, net.paused.clear)
    delays = play(net, times := steady(50, 7), FEED, events)["a"]
    counts = net.receivers["a"].inbox.datagrams.counts
    assert max(delays.values()) <= 1.21
    assert (counts.delivered, counts.late) == (len(delays), len(times) - len(delays))


def test_an_ack_that_waited_out_a_pause_poisons_no_estimate():
    net, held = joined("loss:0", 1, {"rate": 10e6, "delay": 0.01}, local=False, timeout=100), []
    net.meddler = lambda frame, source, to: held.append(frame) or [] if to == SENDER else [frame]
    assert net.run(until=lambda: held)
    net.stop(SENDER)
    idle(net, 65)
    net.machines[SENDER], net.meddler = net.sender, None
    net.inject(held, LINK, SENDER)
    assert net.sender.statistics().receivers["a"].round_trip < 0.3
    assert len(play(net, times := steady(100, 2), FEED)["a"]) >= 0.9 * len(times)
