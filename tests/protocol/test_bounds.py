"""What an extended receiver does beyond the bounds that keep its memory small."""

from random import Random

from inc_proto import Key, Medium
from inc_proto.coding.packets import packet_id
from inc_proto.limits import MAX_MTU, decoder_bounds
from inc_proto.protocol.receiver import ReceiverMachine
from inc_proto.protocol.receiving.datagram_inbox import DatagramInbox
from inc_proto.protocol.sending.flows.datagram_packets import DatagramPackets
from inc_proto.protocol.sending.flows.flow_queues import QueueRules
from inc_proto.wire.data import build_data
from tools.key_holder import KeyHolder


def test_many_tiny_datagrams_behind_a_loss_arrive_in_each_lanes_order():
    key, random = bytes(32), Random(1)
    outbox, inbox = DatagramPackets(key, 1400, QueueRules()), DatagramInbox(key, 600)
    sent, packets = [bytes([random.randrange(5)]) + n.to_bytes(2) for n in range(16_000)], []
    for start in range(0, len(sent), 4000):
        for datagram in sent[start : start + 4000]:
            outbox.send(datagram, 0, lane=datagram[0])
        packets += [packet.payload for packet in outbox.take(1000, 0)]
    for index in [*random.sample(range(1, len(packets)), len(packets) - 1), 0]:
        assert not inbox.readable
        inbox.add(index, packets[index], 0)
    batches = [inbox.read()]
    assert inbox.limit == 600  # Room comes only when all have been read.
    batches += iter(inbox.read, [])
    assert inbox.limit == 600 + len(packets)
    assert max(map(len, batches)) < len(sent) / 2
    received = [datagram for batch in batches for datagram in batch]
    assert sorted(received, key=lambda datagram: datagram[0]) == sorted(sent)


def test_a_sum_too_many_counts_as_lost_and_a_packet_still_solves_one():
    key, size = Key.public("a"), MAX_MTU - 2
    machine, holder = ReceiverMachine("a", Medium(), key, bytes(32)), KeyHolder(key, "a")
    machine.receive([holder.hello()], "sender", 0)
    machine.receive([holder.welcome(machine.poll(0)[0][0][0], packet_size=size)], "sender", 0)

    def is_heard(*packets):
        body = build_data(holder.number, packets, (1, 1), b"x", keep=len(packets) == 2)
        machine.receive([holder.sealed(body)], "sender", 0)
        return machine.session.heard.highest == holder.number - 1

    most = decoder_bounds(size, True)[1]
    assert [is_heard(n, packet_id(1, n)) for n in range(most + 1)] == [True] * most + [False]
    assert is_heard(packet_id(1, 0))
    assert machine.inbox.next == 1
    assert is_heard(most, packet_id(1, most))
