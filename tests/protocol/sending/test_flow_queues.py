"""A fair flow of datagrams, from its outbox to its inbox, one packet each millisecond."""

import pytest

from inc_proto.protocol.receiving.datagram_inbox import DatagramInbox
from inc_proto.protocol.sending.flows.datagram_packets import DatagramPackets
from inc_proto.protocol.sending.flows.flow_queues import QueueRules

KEY, BULK, SPARSE = bytes(32), 1, 2


def flow(latency=None, **rules):
    return DatagramPackets(KEY, 1446, QueueRules(latency, fair=True, **rules)), DatagramInbox(
        KEY, 8192
    )


def test_a_sparse_lane_passes_a_bulk_one_and_does_not_wait_for_its_loss():
    outbox, inbox = flow()
    bulk = [bytes([n]) * 1500 for n in range(50)]
    for data in bulk:
        outbox.send(data, 0.0, BULK)
    lost, *heard = outbox.take(5, 0.0)
    assert not outbox.is_urgent(0.0)
    outbox.send(b"ping", 0.001, SPARSE)
    assert outbox.is_urgent(0.001)
    for index, packet in enumerate(heard + outbox.take(1, 0.001), 1):
        inbox.add(index, packet.payload, 0.002)
    assert inbox.read() == [b"ping"]
    for index, packet in [*enumerate(outbox.take(99, 0.002), 6), (0, lost)]:
        inbox.add(index, packet.payload, 0.003)
    assert inbox.read() == bulk


def test_a_burst_is_kept_but_a_standing_queue_is_cut_to_the_latency():
    def delay_and_drops(latency):
        """The source halves its window at a drop, and otherwise widens it, as TCP does."""
        outbox, _ = flow(latency)
        window, offered, dropped, delays = 40.0, 0, 0, []
        for tick in range(20_000):
            counts = outbox.counts
            window = window / 2 if counts.dropped > dropped else window + 1 / window
            dropped = counts.dropped
            assert not dropped or tick >= 2000 * latency
            while offered - counts.sent - dropped < window:
                outbox.send(bytes(1400), tick / 1000, BULK)
                offered += 1
            delays += [tick / 1000 - each.born for each in outbox.take(1, tick / 1000)]
        return max(delays[1000:]), dropped

    for latency in (0.04, 0.1):
        delay, dropped = delay_and_drops(latency)
        assert latency / 2 < delay < latency
        assert 0 < dropped < 200


def test_what_has_left_the_queue_is_never_too_late():
    outbox, inbox = flow(0.1)
    outbox.send(b"first", 0.0)
    (first,) = outbox.take(1, 0.0)
    outbox.send(b"second", 0.0)
    inbox.add(1, outbox.take(1, 30.0)[0].payload, 30.0)
    inbox.expire(60.0)
    inbox.add(0, first.payload, 60.0)
    assert inbox.read() == [b"first", b"second"]


def test_a_lone_train_after_a_slow_wait_is_never_dropped():
    outbox, _ = flow()
    for start in (0.0, 60.0):
        outbox.send(bytes(4400), start)
        assert len(outbox.take(9, start + 0.07)) == 4
    assert not outbox.counts.dropped


def flood(outbox):
    """Twice what can leave, whatever is dropped. Gives each packet with its time."""
    taken = []
    for tick in range(5000):
        outbox.send(bytes(1400), tick / 1000)
        outbox.send(bytes(1400), tick / 1000)
        taken += [(tick / 1000, packet) for packet in outbox.take(1, tick / 1000)]
    return taken


@pytest.mark.parametrize("rules", [{}, {"mark": lambda data: data}])
def test_a_lane_that_ignores_drops_or_marks_builds_no_standing_queue(rules):
    assert max(now - packet.born for now, packet in flood(flow(0.1, **rules)[0])[2000:]) < 0.125


@pytest.mark.parametrize("can_mark", [True, False])
def test_a_packet_is_marked_in_place_of_a_drop_if_it_can_be(can_mark):
    outbox, inbox = flow(0.1, mark=lambda data: b"!" + data[1:] if can_mark else None)
    for _ in range(500):
        outbox.send(bytes(1400), 0.0)
    for tick in range(500):
        for packet in outbox.take(1, tick / 1000):
            inbox.add(tick, packet.payload, tick / 1000)
    marked = sum(data[:1] == b"!" for data in inbox.read())
    assert (marked > 0, outbox.counts.dropped > 0) == (can_mark, not can_mark)
