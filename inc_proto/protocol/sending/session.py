"""The sending side of a session, in either direction: given each receiver's terms, it serves them.

A lost packet is noticed here. `take_report` notes who heard what, and `_settle` passes on each
frame's fate once all have reported.
"""

from collections.abc import Callable
from dataclasses import replace

from inc_proto.coding.packets import nearest
from inc_proto.errors import IncProtoError, PeerAbortedError, ProtocolError
from inc_proto.limits import MAX_DENSE_PARCEL, MAX_IN_FLIGHT
from inc_proto.protocol import trace
from inc_proto.protocol.machine import Batch
from inc_proto.protocol.medium import Medium
from inc_proto.protocol.sending.flows.outbox import Outbox
from inc_proto.protocol.sending.flows.private import Sequencing
from inc_proto.protocol.sending.pacing.rate_control import Sample, choose_rate_control
from inc_proto.protocol.sending.pacing.window import Window
from inc_proto.protocol.sending.peer import FINISHED, Peer, State
from inc_proto.protocol.sending.scheduling.framing import Framer
from inc_proto.protocol.sending.scheduling.polling import Polling
from inc_proto.protocol.sending.scheduling.scheduler import Scheduler
from inc_proto.protocol.sending.scheduling.upkeep import Upkeep
from inc_proto.protocol.sending.transmitter import Transmitter
from inc_proto.protocol.settings import SenderSettings
from inc_proto.protocol.statistics import SenderStatistics
from inc_proto.wire.agreement import Terms
from inc_proto.wire.extension import SHARED_SHORTFALL
from inc_proto.wire.frames import Outcome
from inc_proto.wire.records import MAX_RECORD
from inc_proto.wire.reports import LONGEST_DELAY, Report

_SLOW_RECORD = 16  # Packets. Fewer show progress sooner, and cost more tags.
_FEW_FRAMES = 3  # A burst of no more may well be lost whole.
_MOST_PASSED_OVER = 3  # Such bursts in a row. Then a bystander is asked, as it may have news.


class SendSession:
    def __init__(
        self, settings: SenderSettings, medium: Medium, frame_key: bytes, seed: bytes, now: float
    ) -> None:
        self.settings, first, names = settings, settings.first_counter, settings.names
        self.peers = [Peer(flow, name, first, now) for flow, name in enumerate(names)]
        self.active: list[Peer] = []
        self.on_change: Callable[[Peer, float], None] = lambda peer, now: None
        self.hear_only_small_frames: set[str] = set()
        self.out = out = Transmitter(settings, medium, frame_key, now)
        self.rate_control = choose_rate_control(settings.rate, medium)
        framer = Framer(settings, seed)
        self.scheduler = Scheduler(settings, out, framer)
        self.upkeep = Upkeep(settings, out, framer, self.scheduler.coder.backlog, seed)
        self._in_flight, self._estimate = out.in_flight, out.channel.estimate
        is_paced = settings.rate or medium.capabilities.congestible or medium.learner
        runs_ahead = len(names) > 1 and not is_paced
        self._window = Window(out.in_flight, self._estimate, settings.frame_size, runs_ahead)
        self._polling = Polling(out, now)
        self._has_more = self._has_room = False
        self._largest_piece = MAX_RECORD
        if out.takes_turns:  # Only a whole record or source block can be read, and kept.
            self._largest_piece = min(_SLOW_RECORD * settings.packet_size, MAX_RECORD)
            shared = self.scheduler.shared
            shared.most_bytes = MAX_DENSE_PARCEL * (settings.packet_size - SHARED_SHORTFALL)
            shared.in_turns = True

    @property
    def awaited(self) -> int:
        """A bit mask of the receivers whose report is due."""
        return self._polling.awaited

    def begin(self, peer: Peer, terms: Terms, buffer: int, early: int, now: float) -> Outbox:
        """Begin a stream. So many `early` packets may go before the receiver's first ACK."""
        in_flight, coder = self._in_flight, self.scheduler.coder
        if peer.has_been_active:
            # It has lost all that it overheard, so nothing in flight may go on counting on that.
            self._settle(in_flight.next)
        self.scheduler.drop(peer.flow)
        first, size = coder.backlog.next_sequence[peer.flow], self.settings.packet_size
        sequencing = Sequencing(peer.flow, terms, size, peer.rtt, coder, first)
        outbox = Outbox(sequencing, len(self.peers), self._largest_piece)
        peer.begin(outbox, in_flight.next, buffer, now)
        self._changed(peer, now)
        if early:
            sequencing.acknowledge(first, early)
            self._activate(peer, in_flight.next, now)
            in_flight.excuse(peer.flow)
        return outbox

    def finish(self, peer: Peer, error: IncProtoError | None, now: float) -> None:
        if peer.state not in FINISHED:
            peer.finish(error)
            self._changed(peer, now)
            self.scheduler.drop(peer.flow)

    def take_report(self, peer: Peer, report: Report, now: float) -> None:
        in_flight, outbox = self._in_flight, peer.outbox
        assert outbox is not None
        highest = nearest(report.highest, in_flight.next, 32)
        decoded = nearest(report.next, outbox.sequencing.decoded, 32)
        if highest >= in_flight.next or decoded > outbox.sequencing.next:
            raise ProtocolError("an ACK of what was never sent")
        heard = ~report.missing & ((1 << report.span) - 1)
        in_flight.report(peer.flow, highest, report.span, heard, report.disorder)
        outbox.sequencing.acknowledge(decoded, report.room)
        outbox.take_report(report)
        hearing, shared = in_flight.hearing(peer.flow), self.scheduler.shared
        outbox.flow.take_report(report, hearing)
        if shared.receivers >> peer.flow & 1:
            shared.take_report(report, hearing)
        if highest > peer.highest:
            self._progressed(peer, highest, report, heard, now)
        if report.outcome == Outcome.DONE and outbox.flow.ended:
            self.finish(peer, None, now)
        elif report.outcome != Outcome.OPEN:
            reason = report.note.decode(errors="replace") or "it ended the stream early"
            self.finish(peer, PeerAbortedError(f"{peer.name} gave up: {reason}"), now)

    def review(self, now: float) -> None:
        """Take in what has changed since the last step, before any frame is sent."""
        for peer in self._polling.fallen_silent(now):
            peer.silence()
            self._changed(peer, now)
        in_flight = self._in_flight
        # With nobody to hold up, verdicts can wait for a receiver that comes back.
        end = min((in_flight.decided[peer.flow] for peer in self.active), default=in_flight.first)
        self._settle(max(end, in_flight.next - MAX_IN_FLIGHT))
        if self.out.channel.refresh(now):
            self.scheduler.coder.follow_channel()
        self.out.pacer.rate = self.rate_control.pace(self.out.position, now)
        self.out.pacer.burst = self.rate_control.burst

    def send_due(self, now: float) -> None:
        out, scheduler, control = self.out, self.scheduler, self.rate_control
        self._has_more = self._has_room = False
        if not scheduler.is_serving:
            return
        self.upkeep.send_due(now)
        if self._polling.is_sounding_due(scheduler.coder.is_holding_back, now) and out.allowance(
            now
        ):
            self.upkeep.send_poll(self._polling.flows_to_sound(now), now)
        room = self._window.room(self.active, control.frame_rate)
        room = min(room, control.room(out.position))
        count = out.allowance(now, min(room, scheduler.coder.burst))
        used = scheduler.fill(count, count == room, control.frame_rate, now)
        self._has_more, self._has_room = used == count < room, used < room
        if scheduler.wants_reports:
            self._polling.await_reports(self._in_flight.next, now)
            if out.takes_turns and used <= _FEW_FRAMES:
                self._end_short_burst(now)
        if out.allowance(now) and (flows := self._polling.flows_to_poll(now)):
            self.upkeep.send_poll(flows, now)

    @property
    def is_between_bursts(self) -> bool:
        return self._has_more and self.out.pacer.burst > self.out.frame_time

    def take_batches(self, now: float) -> list[Batch]:
        return self.out.take_batches(not self._has_more, now)

    def deadline(self) -> float:
        due = self._polling.poll_due()
        if self.scheduler.coder.is_holding_back:
            due = min(due, self._polling.sounding_due())
        if self._has_more:  # The next burst will draw reports, so no poll is needed before it.
            due = self.out.pacer.ready_at(for_a_burst=True)
        elif self._has_room:
            due = min(due, self.scheduler.due())
        return min(self.out.ready_at(due), self._polling.silence_due())

    def statistics(self) -> SenderStatistics:
        coder, in_flight, shared = self.scheduler.coder, self._in_flight, self.scheduler.shared
        learner = self.out.channel.learner
        settled = max(in_flight.first - self.settings.first_counter, 1)
        return replace(
            self.out.statistics,
            operations=self.scheduler.operations,
            backlog=len(coder.backlog) + len(in_flight),
            peak_backlog=coder.peak_backlog,
            feedback_delay=coder.slots_waited / settled,
            receivers={p.name: p.statistics(shared.delivered[p.flow], learner) for p in self.peers},
        )

    def _end_short_burst(self, now: float) -> None:
        """A slot costs more than a bystander's report of so few frames can save."""
        is_lossy = any(self._estimate.hopeful_pattern(peer.flow)[0] < 1 for peer in self.active)
        if is_lossy and self.out.allowance(now):
            self.upkeep.send_poll(self.awaited, now)  # Whoever hears no frame has no slot.
        for peer in filter(self._is_bystander, self.active):
            peer.pass_over(self._in_flight.next)
            self._in_flight.excuse(peer.flow)

    def _is_bystander(self, peer: Peer) -> bool:
        outbox = peer.outbox
        if not outbox or outbox.lacking or outbox.awaits_receiver or peer.unanswered_turns:
            return False
        shared = (flow for flow in self.scheduler.flows if flow is not outbox.flow)
        is_served = any(flow.receivers >> peer.flow & 1 for flow in shared)
        return not is_served and peer.passed_over < _MOST_PASSED_OVER

    def _settle(self, end: int) -> None:
        if end > self._in_flight.first:
            listening = sum(1 << peer.flow for peer in self.active)
            verdicts = self._in_flight.take_verdicts(end, listening)
            unseen = [peer.count_loss(verdicts) for peer in self.peers]
            self._estimate.record(len(verdicts.sent), verdicts.heard, listening, unseen)
            self.scheduler.settle(verdicts)
            self.upkeep.settle(verdicts)
            self.out.departures.forget_below(end)
            self.out.channel.forget_below(end)

    def _progressed(self, peer: Peer, highest: int, report: Report, heard: int, now: float) -> None:
        passed = min(highest - peer.highest, report.span)
        heard >>= report.span - passed
        start, heard_count, unseen = highest + 1 - passed, heard.bit_count(), 0
        if not peer.dialect.extended:  # It would have heard its usual share of what it cannot know.
            unseen = (self._in_flight.extended_from(start) & ((1 << passed) - 1)).bit_count()
            heard_count += unseen and round(unseen * self._estimate.usually_hears(1 << peer.flow))
        was_listening = peer.state is State.ACTIVE and peer.highest >= peer.epoch
        peer.note_heard(highest, now)
        # In turns, every report is in before the next frame can go: a round trip costs no slot.
        is_timed = report.delay < LONGEST_DELAY and not self.out.takes_turns
        if is_timed and (departure := self.out.departures.of(highest)):
            # A pause of either host, or an outage, must not pass for the path's own delay.
            longest = 2 * peer.rtt.upper + self.out.timers.quiet
            delay = min(max(now - departure.sent_at - report.delay / 1e4, 0.0), longest)
            peer.rtt.add(delay, now)
            sample = Sample(departure, delay, *((passed, heard_count) if was_listening else (1, 1)))
            self.rate_control.take_sample(peer, sample, now)
            if learner := self.out.channel.learner:
                learner.note_report(peer.flow, now - report.delay / 1e4)
                self.out.channel.note_heard(peer.flow, start, passed * was_listening, heard)
            if trace.is_on():
                rate = self.out.pacer.rate and 8 * self.out.pacer.rate
                trace.emit(
                    trace.Reported(now, peer.name, highest, passed, heard_count, delay, rate)
                )
        if peer.state is not State.ACTIVE:
            self._activate(peer, highest + 1, now)
        # Where small frames go at a slower rate, it is no wonder that they alone are heard.
        is_telling = not unseen and not self.out.channel.learner
        if is_telling and self.out.black_hole.proven(peer.flow, start, passed, heard):
            self.hear_only_small_frames.add(peer.name)

    def _activate(self, peer: Peer, first_number: int, now: float) -> None:
        if not peer.has_been_active and not self.active:
            self._settle(first_number)  # Invitations that nobody awaited are not losses.
        peer.activate()
        self._changed(peer, now)

    def _changed(self, peer: Peer, now: float) -> None:
        self.active = [each for each in self.peers if each.state is State.ACTIVE]
        for part in (self.upkeep, self._polling, self.rate_control):
            part.serve(self.active)
        self.scheduler.serve(self.active, [p for p in self.peers if p.state is State.SILENT])
        self.on_change(peer, now)
        if trace.is_on():
            error = str(peer.error) if peer.error else None
            trace.emit(trace.StateChanged(now, peer.name, peer.state.value, error))
