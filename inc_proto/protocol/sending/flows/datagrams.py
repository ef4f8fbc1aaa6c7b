"""Datagrams for one receiver. Those that come too late for it are given up."""

from collections.abc import Iterator

from inc_proto.protocol.machine import NEVER
from inc_proto.protocol.sending.flows.blocks import Listening
from inc_proto.protocol.sending.flows.datagram_packets import DatagramPackets
from inc_proto.protocol.sending.flows.flow import Request
from inc_proto.protocol.sending.flows.flow_queues import FAIR_LATENCY, QueueRules
from inc_proto.protocol.sending.flows.private import FlowBlock, PrivateFlow, Sequencing
from inc_proto.scheduling.redundancy import DEADLINE_RISK, DELAY_RISK, IDLE_DEADLINE_RISK

_MOST_URGENT = 64  # Blocks at once. Beyond them, urgent packets queue like any other.
# TCP ends its slow start when the delay rises by 16 ms (RFC 9406), and on a long path it then takes
# ten seconds to fill the link. So idle airtime repairs the first packets sooner than that. This is
# dear, so it comes from an account of so many packets, which refills in so many seconds.
_PROMPT_AIM, _PROMPT_PACKETS, _PROMPT_REFILL = 0.016, 1000, 60.0


class DatagramFlow(PrivateFlow):
    def __init__(self, sequencing: Sequencing, rules: QueueRules) -> None:
        super().__init__(sequencing)
        key, size = sequencing.terms.datagram_key, sequencing.packet_size
        if rules.fair and sequencing.rtt.is_of_a_long_path:
            # A packet that waits for feedback stalls its TCP for a whole round trip.
            rules = rules._replace(latency=rules.latency or sequencing.rtt.least)
            self.is_insured, self.risks = True, (IDLE_DEADLINE_RISK, IDLE_DEADLINE_RISK)
        self.packets = DatagramPackets(key, size, rules)
        self.is_bulk, self._is_feed = rules.fair, bool(rules.latency) and not rules.fair
        self._is_unanswered = False
        self._prompt_from = -NEVER  # When that account is no longer empty.
        if rules.fair:  # The flow queues have the other half, and hurry the sparse ones.
            self.delay_aim = (rules.latency or FAIR_LATENCY) / 2
        elif rules.latency:
            self.delay_aim, self.risks = rules.latency, (DEADLINE_RISK, IDLE_DEADLINE_RISK)
        self.latency = self.delay_aim

    @property
    def waiting(self) -> int:
        return self.packets.waiting

    @property
    def _does_without_reports(self) -> bool:
        """None come, or they come so late that acting on them would only add to the queue."""
        return self._is_unanswered or (self._is_feed and self.sequencing.rtt.is_slow)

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
            # A fair queue stands by design, and that wait must not cut every block short.
            self._recent.add([packet.payload], now if self.is_bulk else packet.born, due)
        spent = len(packets) * _PROMPT_REFILL / _PROMPT_PACKETS
        self._prompt_from = min(max(self._prompt_from, now - _PROMPT_REFILL) + spent, now + 1)
        self.ended = self.packets.ended
        return [packet.payload for packet in packets]

    def goes_on(self, answers: bool) -> bool:
        self._is_unanswered = not answers
        return answers or self._is_feed

    def review(self, now: float) -> bool:
        if self.is_insured and self.latency:
            is_prompt = self.has_ample_airtime and now > self._prompt_from
            self.delay_aim = _PROMPT_AIM if is_prompt else self.latency
        if (end := self._recent.expire(now)) is not None:
            self._release(end)
            self.packets.give_up_below(end - self.sequencing.first)
        self._blocks = [block for block in self._blocks if now < block.due]
        while len(self._blocks) < _MOST_URGENT and (
            self._does_without_reports or self.packets.is_urgent(now)
        ):
            if not self._pass_the_coder(now):
                break
        return super().review(now)

    def requests(self, listening: Listening, idle: bool, now: float) -> Iterator[Request]:
        if self._does_without_reports:  # A block then ends once it is sent, unless it must arrive.
            self._blocks = [
                b for b in self._blocks if b.due == NEVER or b.wanted(listening, True) > 0
            ]
        return super().requests(listening, idle, now)

    def _pass_the_coder(self, now: float) -> bool:
        """An urgent packet is a block by itself, which is dear, so it takes a greater risk."""
        flow, sequence = self.sequencing.flow, self.sequencing.next
        if packets := self.take(1, now):
            self.sequencing.queues.skip(flow, 1)
            block = FlowBlock(flow, sequence, packets, [2 * DELAY_RISK], self._recent.due(sequence))
            block.is_urgent = True
            block.expect(flow, 1)
            self._blocks.insert(sum(each.is_urgent for each in self._blocks), block)
        return bool(packets)
