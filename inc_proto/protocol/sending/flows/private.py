"""A flow for one receiver, whose packets are numbered in sequence.

They begin with the paper's operations. When the oldest is short of time, all that are outstanding
leave the coder and become blocks, which are repaired ahead of any feedback.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

from inc_proto.coding.packets import packet_id
from inc_proto.limits import MAX_WINDOW
from inc_proto.protocol import trace
from inc_proto.protocol.machine import NEVER
from inc_proto.protocol.sending.feedback.in_flight import Hearing
from inc_proto.protocol.sending.feedback.rtt import RttEstimate
from inc_proto.protocol.sending.flows.blocks import Block, Listening, Standing
from inc_proto.protocol.sending.flows.flow import Flow, Request
from inc_proto.protocol.sending.flows.recent import RecentPackets
from inc_proto.scheduling.redundancy import DELAY_RISK, block_risk
from inc_proto.wire.agreement import ACK_EVERY, Terms
from inc_proto.wire.data import LOW_32, plain_header
from inc_proto.wire.extension import Feature, Repair
from inc_proto.wire.reports import Report

# The share of its time that a packet waits for feedback. More makes longer blocks, which need
# fewer spare frames; the rest is what their frames have for getting through.
_PATIENCE = 0.75


class Queues(Protocol):
    """The coder, as a flow sees it."""

    def release(self, flow: int, end: int) -> None:
        """Stop serving its packets below `end`."""

    def skip(self, flow: int, count: int) -> None:
        """So many of its packets pass the coder by."""

    def outstanding(self, flow: int) -> tuple[Hearing, dict[int, int]]:
        """For each packet that may not have arrived, the frame in flight that would deliver it."""


@dataclass
class Sequencing:
    """Where one receiver's packets stand, whatever kind of flow they are of."""

    flow: int
    terms: Terms
    packet_size: int
    rtt: RttEstimate
    queues: Queues
    first: int

    def __post_init__(self) -> None:
        self.next = self.first  # The next packet to be made.
        self.decoded = self.first  # The receiver has every packet below this ...
        self.limit = self.first  # ... and room for those below this.

    def acknowledge(self, decoded: int, room: int) -> None:
        self.decoded, self.limit = max(self.decoded, decoded), max(self.limit, decoded + room)


class FlowBlock(Block):
    """Consecutive packets of one receiver's flow. It is given up at the time `due`."""

    binary, operation = False, "Linear-Repair"

    def __init__(
        self, flow: int, first: int, packets: Sequence[bytes], risks: Sequence[float], due: float
    ):
        super().__init__(packets, risks[0])
        self._idle_risk = risks[-1]
        self.flow, self.first, self.end, self.due = flow, first, first + len(packets), due
        self.is_urgent = False

    def use_idle_airtime(self) -> None:
        if self._idle_risk < self._risk:
            self._risk, self._totals = self._idle_risk, {}

    def frame(self, number: int) -> bytes:
        first = packet_id(self.flow, self.first)
        if len(self._packets) == 1:
            return plain_header(number & LOW_32, first) + self._packets[0]
        return Repair(len(self._packets) - 1, number, first, self._sum(number)).build()


class PrivateFlow(Flow):
    ended = False  # Whether its last packet has been made.
    # Seconds beyond the path's own, where nobody has asked for a latency. Less spends more frames.
    delay_aim = 0.05
    is_bulk = True  # Airtime matters more to it than a round trip of a short path.
    risks = DELAY_RISK, DELAY_RISK  # Of a packet's miss: on a busy link, and on an idle one.
    is_insured = False  # Its long blocks, whose safety is cheap, are made safe on a full link too.
    trusts_feedback = False  # For now, blocks would do no better than the paper's operations.
    may_cut_short = True  # A short packet wastes part of a slot, so the coder asks for few.

    def __init__(self, sequencing: Sequencing) -> None:
        self.receivers, self.sequencing = 1 << sequencing.flow, sequencing
        self.finishing = False
        self._recent = RecentPackets(sequencing.first)
        self._blocks: list[FlowBlock] = []  # Oldest first.
        self._blocked_to = sequencing.first  # The packets below have left the coder.
        self._can_repair = Feature.REPAIR in sequencing.terms.features

    @property
    def waiting(self) -> int:
        """How much the application has given that is in no packet yet."""
        raise NotImplementedError

    @property
    def has_unsent(self) -> bool:
        return self.waiting > 0 or (self.finishing and not self.ended)

    @property
    def oldest_born(self) -> float:
        """Of its packets that have yet to arrive and are in no block."""
        return self._recent.born(self._unblocked)

    def finish(self) -> None:
        self.finishing = True

    def goes_on(self, answers: bool) -> bool:
        """Whether it is to be served, now that its receiver does or does not answer."""
        return answers

    def review(self, now: float) -> bool:
        return bool(self._blocks) or now >= self.due()

    def requests(self, listening: Listening, idle: bool, now: float) -> Iterator[Request]:
        """On a busy link, it spends on safety only while it keeps up, and has airtime to spare."""
        keeps_up = idle or not self.waiting
        if (keeps_up or self._insures(self._unblocked, self.sequencing.next)) and now >= self.due():
            self._make_blocks(listening, idle, now)
        if idle and self.has_ample_airtime and listening[self.sequencing.flow].is_lossy:
            for block in self._blocks:
                block.use_idle_airtime()
        yield from ((block, False) for block in self._blocks)
        for block in self._blocks:
            if keeps_up or block.is_urgent or self._insures(block.first, block.end):
                yield block, True

    def due(self) -> float:
        """When its oldest packet that is in no block runs short of time."""
        rtt = self.sequencing.rtt
        if (
            not self._can_repair
            or self.trusts_feedback
            or rtt.is_slow
            or (self.is_bulk and not rtt.is_of_a_long_path)
        ):
            return NEVER  # Feedback repairs a stream soon enough, and for less.
        queueing = min(rtt.smoothed - rtt.least, self.delay_aim / 2)
        return self.oldest_born + _PATIENCE * (self.delay_aim - queueing)

    def take_report(self, report: Report, hearing: Hearing) -> None:
        decoded = self.sequencing.decoded
        self._recent.forget_below(decoded)
        unfinished = []
        for block in self._blocks:
            block.count(hearing)
            has_enough = not block.standings[block.flow].lacking
            if decoded < block.end and not (has_enough and block.end - block.first == 1):
                unfinished.append(block)
                if has_enough and block.first <= decoded:
                    block.count(hearing, 1)  # The frames that it heard were not independent.
        self._blocks = unfinished

    @property
    def _unblocked(self) -> int:
        return max(self.sequencing.decoded, self._blocked_to)

    def _insures(self, first: int, end: int) -> bool:
        return self.is_insured and end - first > ACK_EVERY

    def _release(self, end: int) -> None:
        self._blocked_to = max(self._blocked_to, end)
        self.sequencing.queues.release(self.sequencing.flow, end)

    def _make_blocks(self, listening: Listening, idle: bool, now: float) -> None:
        flow, first, end = self.sequencing.flow, self._unblocked, self.sequencing.next
        if self.is_bulk and not (idle or self.is_insured) and end - first > ACK_EVERY:
            return  # So many gain more from being coded with the traffic that fills the link.
        risks = [block_risk(end - first, listening[flow], risk) for risk in self.risks]
        hearing, outstanding = self.sequencing.queues.outstanding(flow)
        self._release(end)
        waiting = sorted((each for each in outstanding if each >= first), reverse=True)
        while waiting:
            start, lacking, in_flight = waiting[-1], 0, 0
            while waiting and waiting[-1] < start + MAX_WINDOW:
                last = waiting.pop()
                lacking, in_flight = lacking + 1, in_flight | outstanding[last]
            packets = self._recent.payloads(start, last + 1)
            block = FlowBlock(flow, start, packets, risks, self._recent.due(last))
            block.standings[flow] = Standing(lacking, 0, hearing.first)
            block.note_sent(hearing.first, in_flight)
            block.count(hearing)
            self._blocks.append(block)
            if trace.is_on():
                trace.emit(trace.BlockBegun(now, flow, start, len(packets)))
