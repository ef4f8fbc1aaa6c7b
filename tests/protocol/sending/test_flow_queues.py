"""A fair flow of datagrams, from its outbox to its inbox, one packet each millisecond."""

from inc_proto.protocol.receiving.datagram_inbox import DatagramInbox
from inc_proto.protocol.sending.flows.datagram_packets import DatagramPackets

KEY, BULK, SPARSE = bytes(32), 1, 2


def flow(latency=None):
    return DatagramPackets(KEY, 1446, latency, fair=True), DatagramInbox(KEY, 8192)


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
