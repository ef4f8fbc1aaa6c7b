"""Datagrams and linear repair, on virtual time."""

from bisect import bisect

import pytest

from inc_proto.protocol.sending.flows.flow_queues import QueueRules
from inc_proto.wire import datagrams
from tests.protocol.live import feed, joined, outbox
from tests.protocol.networks import idle, states


def cost(net, delays):
    """Bytes on the medium, in both directions, for each byte delivered."""
    counted = net.link.statistics
    return (counted.downlink_bytes + counted.uplink_bytes) / (1316 * len(delays))


@pytest.mark.parametrize(
    ("loss", "path", "latency", "most_cost"),
    [(0.3, 0.3, 0.1, 2.45), (0.3, 0.01, 0.05, 2.7), (0, 0.3, 0.1, 1.16)],
)
def test_feeds_arrive_within_their_latency(loss, path, latency, most_cost):
    net = joined(f"loss:{loss}", 2, {"rate": 10e6, "delay": path})
    count, delays = feed(net, ["a", "b"], 250, 12, latency)
    assert sum(delay <= path + latency for delay in delays) >= 0.99 * count
    assert cost(net, delays) <= most_cost


def test_bursts_of_loss_do_not_make_repair_fill_the_link():
    net = joined("bursty:0.3,5", 2, {"rate": 10e6, "delay": 0.3})
    count, delays = feed(net, ["a", "b"], 250, 8, 0.1)
    assert len(delays) >= 0.94 * count
    assert cost(net, delays) < 3.6


def test_without_linear_repair_a_long_path_loses_what_the_link_does():
    net = joined("loss:0.3", 2, {"rate": 10e6, "delay": 0.3}, repair=False)
    count, delays = feed(net, ["a", "b"], 250, 4, 0.1)
    assert len(delays) / count == pytest.approx(0.7, abs=0.05)


def test_with_no_latency_nothing_is_given_up():
    net = joined("loss:0.5", 2, {"rate": 10e6, "delay": 0.05})
    count, delays = feed(net, ["a", "b"], 100, 2, None, size=5000)
    assert len(delays) == count


def test_near_capacity_repair_gives_way_to_the_papers_operations():
    net = joined("loss:0.3", 2, {"rate": 10e6, "delay": 0.01})
    count, delays = feed(net, ["a", "b"], 666, 6, 1.0)
    operations = net.sender.statistics().operations
    assert len(delays) >= 0.999 * count
    assert operations["Classic-XOR"] > 5 * operations["Linear-Repair"]


def test_at_twice_the_capacity_delay_is_bounded_and_every_datagram_is_counted():
    net = joined("loss:0.3", 2, {"rate": 5e6, "delay": 0.01})
    count, delays = feed(net, ["a", "b"], 700, 4, 0.5)
    for name in net.data:
        outbox(net, name).finish()
    idle(net, 1)
    counts = [receiver.inbox.datagrams.counts for receiver in net.receivers.values()]
    assert 0.4 * count < len(delays) < 0.7 * count
    assert max(delays) < 0.01 + 0.5 + 0.02
    assert sum(each.delivered + each.late + each.dropped for each in counts) == count


def test_an_old_receiver_gets_its_stream_beside_a_feed_and_its_loss_is_not_overstated():
    net = joined("loss:0.1", 2, {"rate": 10e6, "delay": 0.15}, old=["b"])
    got, stream = bytearray(), bytes(range(256)) * 1000
    net.at_receiver = lambda name: got.extend(b"".join(net.receivers["b"].inbox.read()))
    outbox(net, "b").write(stream)
    count, delays = feed(net, ["a"], 125, 4, 0.1)
    assert got == stream
    assert len(delays) >= 0.98 * count
    assert net.sender.statistics().receivers["b"].loss < 0.15


def run_a_day(net, hours, every):
    """One datagram each way at this interval, over a tunnel's queues. Gives how many came."""
    forward, inbox = outbox(net, "a"), net.receivers["a"].inbox
    ends = [
        (forward, inbox),
        (
            net.receivers["a"].reverse(net.receivers["a"].latest, net.now),
            net.sender.reverse(forward, net.now),
        ),
    ]
    queues = [each.carry_datagrams(QueueRules(None, fair=True)) for each, _ in ends]
    for _ in range(hours):
        arrived = 0
        for _ in range(3600 // every):
            for queue in queues:
                queue.send(b"ping", net.now)
            idle(net, every)
            arrived += sum(len(into.datagrams.read()) for _, into in ends if into.datagrams)
        yield arrived


def test_an_hour_across_many_rekeyings_loses_nothing(monkeypatch):
    monkeypatch.setattr(datagrams, "REKEY_EVERY", 8)
    net = joined("loss:0.3", 1, {"delay": 0.01})
    assert list(run_a_day(net, 1, 10)) == [720]
    assert states(net) == {"a": "active"}


def test_a_window_limited_flow_is_not_stalled_by_repair_on_a_long_path():
    """As TCP is in the tunnel: 600 packets fill this path, and each is acknowledged in order."""
    net = joined("loss:0.1", 1, {"rate": 10e6, "delay": 0.3}, local=False)
    queue = outbox(net, "a").carry_datagrams(QueueRules(None, fair=True))
    arrivals, sent, start = [], 0, net.now

    def read(name):
        if flow := net.receivers[name].inbox.datagrams:
            arrivals.extend((net.now, int.from_bytes(each[:4])) for each in flow.read())

    net.at_receiver = read
    while net.now < start + 11:
        returned = bisect(arrivals, (net.now - 0.3, 0))
        acknowledged = arrivals[returned - 1][1] + 1 if returned else 0
        while sent < acknowledged + min(10 + acknowledged, 600):
            queue.send(sent.to_bytes(4).ljust(1500), net.now)
            sent += 1
        idle(net, 0.005)
    assert 8 * 1500 * sum(time > start + 6 for time, _ in arrivals) / 5 > 6.5e6
