"""Datagrams for one receiver. Those that come too late for it are given up."""

from inc_proto.protocol.machine import NEVER
from inc_proto.protocol.sending.flows.datagram_packets import DatagramPackets
from inc_proto.protocol.sending.flows.flow_queues import FAIR_LATENCY
from inc_proto.protocol.sending.flows.private import FlowBlock, PrivateFlow, Sequencing
from inc_proto.scheduling.redundancy import DEADLINE_RISK, DELAY_RISK

_MOST_URGENT = 64  # Blocks at once. Beyond them, urgent packets queue like any other.


class DatagramFlow(PrivateFlow):
    def __init__(self, sequencing: Sequencing, latency: float | None, fair: bool) -> None:
        super().__init__(sequencing)
        key, size = sequencing.terms.datagram_key, sequencing.packet_size
        self.packets = DatagramPackets(key, size, latency, fair)
        self.is_bulk = fair
        if fair:  # The flow queues have the other half, and hurry the sparse ones by themselves.
            self.delay_aim = (latency or FAIR_LATENCY) / 2
        elif latency:
            self.delay_aim, self.risk = latency, DEADLINE_RISK
        self.latency = self.delay_aim

    @property
    def waiting(self) -> int:
        return self.packets.waiting

    def finish(self) -> None:
        super().finish()
        self.packets.finish()

    def available(self, now: float) -> int:
        return min(self.packets.available(now), self.sequencing.limit - self.sequencing.next)

    def take(self, count: int, now: float) -> list[bytes]:
        sequencing = self.sequencing
        packets = self.packets.take(min(count, sequencing.limit - sequencing.next), now)
        for packet in packets:
            sequencing.next += 1
            # A receiver gives up a packet only for a later one, so the window's last must come.
            due = NEVER if sequencing.next == sequencing.limit else packet.due
            self._recent.add([packet.payload], packet.born, due)
        self.ended = self.packets.ended
        return [packet.payload for packet in packets]

    def review(self, now: float) -> bool:
        if (end := self._recent.expire(now)) is not None:
            self._release(end)
        self._blocks = [block for block in self._blocks if now < block.due]
        while len(self._blocks) < _MOST_URGENT and self.packets.is_urgent(now):
            if not self._pass_the_coder(now):
                break
        return super().review(now)

    def _pass_the_coder(self, now: float) -> bool:
        """An urgent packet is a block by itself, which is dear, so it takes a greater risk."""
        flow, sequence = self.sequencing.flow, self.sequencing.next
        if packets := self.take(1, now):
            self.sequencing.queues.skip(flow, 1)
            block = FlowBlock(flow, sequence, packets, 2 * DELAY_RISK, self._recent.due(sequence))
            block.is_urgent = True
            block.expect(flow, 1)
            self._blocks.insert(0, block)
        return bool(packets)
