"""The small frames that a session needs beside its data: prune lists and polls."""

from collections.abc import Sequence

from inc_proto.coding.backlog import Backlog
from inc_proto.protocol import trace
from inc_proto.protocol.dialects import EXTENDED, common_dialect
from inc_proto.protocol.sending.feedback.in_flight import Verdicts
from inc_proto.protocol.sending.peer import Peer
from inc_proto.protocol.sending.scheduling.framing import Framer
from inc_proto.protocol.sending.scheduling.phase_shift import PhaseShift
from inc_proto.protocol.sending.transmitter import Transmitter
from inc_proto.protocol.settings import SenderSettings
from inc_proto.wire.extension import Poll


class Upkeep:
    def __init__(
        self,
        settings: SenderSettings,
        out: Transmitter,
        framer: Framer,
        backlog: Backlog,
        seed: bytes,
    ) -> None:
        self._out, self._framer, self._backlog = out, framer, backlog
        self._phase_shift = PhaseShift(seed)
        self._prunes, self._prune_every = settings.max_terms > 1, settings.prune_every
        self._prune_at = out.in_flight.next + settings.prune_every
        self._dialect, self._polls_by_name = EXTENDED, False

    def serve(self, active: Sequence[Peer]) -> None:
        self._dialect = common_dialect([peer.dialect for peer in active])
        self._polls_by_name = len(active) > 1 and self._dialect.extended

    def settle(self, verdicts: Verdicts) -> None:
        self._phase_shift.note(verdicts, len(self._backlog))

    def send_poll(self, flows: int, now: float) -> None:
        number = self._out.in_flight.next
        poll = Poll(number, flows).build() if self._polls_by_name else self._framer.poll(number)
        self._out.send_control(poll, now)
        if trace.is_on():
            trace.emit(trace.Polled(now, flows))

    def send_due(self, now: float) -> None:
        out, in_flight, phase_shift = self._out, self._out.in_flight, self._phase_shift
        if self._prunes and in_flight.next >= self._prune_at and out.allowance(now):
            period = self._prune_every * self._dialect.prune_spacing
            self._prune_at = in_flight.next + phase_shift.vary(period)
            out.send_control(self._framer.prune(self._backlog, in_flight), now)
        while phase_shift.polls and out.allowance(now):
            phase_shift.polls -= 1
            out.send_control(self._framer.poll(in_flight.next), now)
        if out.extended_run >= self._dialect.longest_unknown_run and out.allowance(now):
            out.send_control(self._framer.poll(in_flight.next, ack_now=False), now)
