"""The coder of a session of one receiver. With nothing to weigh, it plans whole runs at once."""

from collections.abc import Iterable, Sequence
from operator import add
from typing import NamedTuple

from inc_proto.coding.backlog import Transmission
from inc_proto.coding.operations import ROUTING_1
from inc_proto.coding.packets import members, packet_id
from inc_proto.coding.queues import Entry
from inc_proto.protocol.sending.feedback.in_flight import Sent, Verdicts
from inc_proto.protocol.sending.scheduling.coder import Coder
from inc_proto.wire.data import plain_headers


class _Run(NamedTuple):
    """New packets, sent one after another. They become entries of the backlog only if lost."""

    first_number: int
    first_sequence: int
    payloads: list[bytes]

    def at(self, number: int) -> Transmission:
        sequence = self.first_sequence + number - self.first_number
        payload = self.payloads[number - self.first_number]
        return Transmission(ROUTING_1, [Entry(0, sequence, packet_id(0, sequence), payload)])


class LoneCoder(Coder):
    burst = 352  # No coding waits for feedback, so longer bursts only save CPU time.

    def plan(self, count: int, frame_rate: float, now: float) -> tuple[list[Sent], list[int]]:
        if self._planner.varies:  # Then there is a mode to choose for each slot.
            return super().plan(count, frame_rate, now)
        backlog, flow = self.backlog, self._outboxes[0].flow
        lost = min(count, len(backlog.fresh[0]))
        planned: list[Sent] = [backlog.start(ROUTING_1, (0, 0)) for _ in range(lost)]
        flow.may_cut_short = True
        payloads = flow.take(count - lost, now)
        run = _Run(self._in_flight.next + lost, backlog.next_sequence[0], payloads)
        backlog.skip(0, len(payloads))
        planned += [run] * len(payloads)
        if planned:
            self._count(ROUTING_1.name, 0, len(planned), 0, now)
        self.peak_backlog = max(self.peak_backlog, len(self._in_flight) + len(payloads))
        return planned, [0] * len(planned)

    def bodies(self, planned: Sequence[Sent], ack_last: bool) -> list[bytes]:
        if not isinstance(run := planned[-1], _Run):
            return super().bodies(planned, ack_last)
        number, sequence, payloads = run
        bodies = super().bodies(planned[: -len(payloads)], False)
        bodies += map(add, plain_headers(number, 0, sequence, len(payloads) - 1), payloads)
        last = number + len(payloads) - 1
        return bodies + self._framer.data([run.at(last)], last, ack_last)

    def _fates(self, verdicts: Verdicts) -> Iterable[tuple[int, int]]:
        """What the only receiver heard is simply done."""
        return ((at, 0) for at in members(~verdicts.heard[0] & ((1 << len(verdicts.sent)) - 1)))
