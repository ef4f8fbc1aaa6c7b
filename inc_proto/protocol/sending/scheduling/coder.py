"""The paper's operations: admit packets, plan each slot, and move entries on feedback."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

from inc_proto.coding.backlog import Backlog, Transmission
from inc_proto.limits import backlog_capacity, reorder_window
from inc_proto.protocol import trace
from inc_proto.protocol.machine import NEVER
from inc_proto.protocol.sending.feedback.in_flight import Hearing, Sent, Verdicts
from inc_proto.protocol.sending.flows.outbox import Outbox
from inc_proto.protocol.sending.scheduling.framing import Framer
from inc_proto.protocol.sending.transmitter import Transmitter
from inc_proto.protocol.settings import SenderSettings
from inc_proto.scheduling.admission import (
    MAX_AIRTIME_RATIO,
    OPPORTUNISTIC_AIRTIME_RATIO,
    Admission,
    fresh_level,
    fresh_price,
    live_level,
    patience_at,
)
from inc_proto.scheduling.planner import Planner

# In slots. Each weighs CPU time against how closely the plan follows the queues and the channel.
_REFILL_EVERY, _MOST_REPEATS, _ESTIMATE_EVERY, _PAIR_EVERY = 48, 32, 64, 4096
_LONGEST_FADE = 0.5  # Seconds.
_LAG_MEMORY = 1024  # Slots over which the feedback's lag is averaged.


class Coder:
    burst = 128  # The most frames at once. More save CPU time, but feedback waits meanwhile.

    def __init__(self, settings: SenderSettings, out: Transmitter, framer: Framer) -> None:
        self.backlog = Backlog(len(settings.names), settings.first_counter)
        self.operations: Counter[str] = Counter()
        self.peak_backlog = 0
        self.slots_waited = 0.0  # For their verdicts, by all transmissions together.
        self._out, self._in_flight, self._channel = out, out.in_flight, out.channel
        self._framer = framer
        self._planner = Planner(self.backlog, settings.scheme, out.channel.estimate)
        self._admission = Admission(self.backlog)
        self._planner.boost = self._admission.credit
        self._capacity = backlog_capacity(settings.packet_size)
        self._window = reorder_window(settings.packet_size)
        self._outboxes: Mapping[int, Outbox] = {}
        self._refill_every = _REFILL_EVERY
        self._frame_rate = self._feedback_lag = 0.0
        self._since_refill = self._since_estimate = self._since_pairing = 0

    @property
    def receivers(self) -> int:
        """A bit mask of those for which it has packets queued."""
        return sum(1 << flow for flow in self._outboxes if self.backlog.has_work(flow))

    @property
    def is_holding_back(self) -> bool:
        return bool(self._planner.held)

    def serve(self, outboxes: Mapping[int, Outbox]) -> None:
        """These and no others. The queues of the others wait."""
        self._outboxes = outboxes
        self._planner.set_flows(list(outboxes))

    def release(self, flow: int, end: int) -> None:
        self._planner.release(flow, end)

    def skip(self, flow: int, count: int) -> None:
        self.backlog.skip(flow, count)

    def outstanding(self, flow: int) -> tuple[Hearing, dict[int, int]]:
        packets = {entry.sequence: 0 for entry in self.backlog.entries() if entry.flow == flow}
        for at, sent in self._in_flight.numbered():
            for entry in sent.entries:
                if entry.flow == flow:
                    packets[entry.sequence] = 0 if sent.premixed else 1 << at
        return self._in_flight.hearing(flow), packets

    def drop(self, flow: int) -> None:
        self.release(flow, self.backlog.next_sequence[flow])
        self._admission.credit[flow] = 0.0

    def follow_channel(self) -> None:
        self._planner.set_channel(self._channel.states or [[self._channel.estimate]])
        if self._channel.learner:
            goodputs = {flow: self._channel.goodput(flow) for flow in self._planner.flows}
            best, most = max(goodputs.values(), default=0), OPPORTUNISTIC_AIRTIME_RATIO
            self._planner.worth = {flow: min(best / at, most) for flow, at in goodputs.items()}

    def plan(self, count: int, frame_rate: float, now: float) -> tuple[list[Sent], list[int]]:
        """What to send in up to so many slots, and in which modes."""
        planned, modes, self._frame_rate = list[Sent](), list[int](), frame_rate
        for flow, outbox in self._outboxes.items():
            if not self.backlog.fresh[flow] and outbox.flow.available(now):
                self._since_refill = _REFILL_EVERY  # New data is not to wait for the next.
        if self._channel.learner:
            self._planner.held = [flow for flow in self._outboxes if self._should_wait(flow, now)]
        while len(planned) < count:
            if not (choice := self._choose(self._out.queued + len(planned), now)):
                break
            run = [choice[0], *self._planner.repeat(min(count - len(planned), _MOST_REPEATS) - 1)]
            self._count(
                choice[0].name(self.backlog.receivers), len(planned), len(run), choice[1], now
            )
            planned += run
            modes += [choice[1]] * len(run)
            self._since_refill += len(run)
        return planned, modes

    def bodies(self, planned: Sequence[Sent], ack_last: bool) -> list[bytes]:
        """The frames for what `plan` just gave, short of their tags."""
        first = self._in_flight.next
        return self._framer.data([sent.at(first) for sent in planned], first, ack_last)

    def settle(self, verdicts: Verdicts) -> None:
        count = len(verdicts.sent)
        # Newest first, since entries that go back go to the front of their queue.
        for at, reception in reversed(list(self._fates(verdicts))):
            if sent := verdicts.sent[at]:
                self.backlog.settle(sent.at(verdicts.first + at), reception)
        lag = len(self._in_flight) + count
        self.slots_waited += count * (lag - (count + 1) / 2)
        self._feedback_lag += (lag - self._feedback_lag) * min(count / _LAG_MEMORY, 1)
        self._follow_estimate(count)

    def _should_wait(self, number: int, now: float) -> bool:
        """A live flow sits out a fade, for up to half of its time."""
        flow = self._outboxes[number].flow
        has_time = flow.latency and now < flow.oldest_born + flow.latency / 2 < NEVER
        return bool(has_time) and self._channel.is_in_a_fade(number)

    def _count(self, operation: str, ahead: int, frames: int, mode: int, now: float) -> None:
        self.operations[operation] += frames
        if trace.is_on():
            trace.emit(trace.Scheduled(now, self._in_flight.next + ahead, frames, operation, mode))

    def _fates(self, verdicts: Verdicts) -> Iterable[tuple[int, int]]:
        return enumerate(verdicts.receptions())

    def _choose(self, ahead: int, now: float) -> tuple[Transmission, int] | None:
        state = self._channel.state(ahead)
        choice = self._planner.plan(state) if self._since_refill < self._refill_every else None
        if choice is None and self._has_packets(now):
            self._refill(now)
            choice = self._planner.plan(state)
        if choice is None:
            self._since_refill = _REFILL_EVERY  # New data must be weighed before the next slot.
        return choice

    def _has_packets(self, now: float) -> bool:
        outboxes = self._outboxes.items()
        return any(self.backlog.has_work(at) or box.flow.available(now) for at, box in outboxes)

    def _follow_estimate(self, count: int) -> None:
        self._since_estimate += count
        self._since_pairing += count
        # The estimate is as old as the feedback, so following it more often gains nothing.
        if self._since_estimate >= max(_ESTIMATE_EVERY, self._feedback_lag):
            self._since_estimate = 0
            ratio = OPPORTUNISTIC_AIRTIME_RATIO if self._channel.learner else MAX_AIRTIME_RATIO
            self._admission.set_shares(self._channel.goodput, self._planner.flows, ratio)
            if not self._channel.states:
                self.follow_channel()
        if self._since_pairing >= _PAIR_EVERY and self._planner.pairs:
            self._since_pairing = 0
            self._planner.set_flows(self._planner.flows)

    def _refill(self, now: float) -> None:
        self._since_refill = 0
        held = len(self.backlog) + len(self._in_flight)
        self.peak_backlog = max(self.peak_backlog, held)
        if held >= self._capacity or not self._outboxes:
            return
        flows = {number: outbox.flow for number, outbox in self._outboxes.items()}
        level = fresh_level(self._planner, self._feedback_lag)
        if self._channel.learner:  # A receiver must be able to wait for its channel to come back.
            level = max(level, int(_LONGEST_FADE * self._frame_rate))
        level = min(level, self._capacity // (4 * len(flows)))
        self._planner.patience = min(patience_at(level), self._window // 2)
        self._planner.fresh_price = fresh_price(self._planner, level)
        self._refill_every = _REFILL_EVERY
        if latencies := [flow.latency for flow in flows.values() if flow.latency]:
            level = live_level(min(latencies), self._frame_rate, len(flows))
            self._planner.patience = 4 * level + int(self._feedback_lag)
            self._planner.fresh_price = level if self._channel.learner else 0
            self._refill_every = min(level // 2, _REFILL_EVERY)
        for number, flow in flows.items():
            flow.may_cut_short = not self.backlog.fresh[number]
        self._admission.refill(flows, level, now)
