"""Act on what receivers say. A lost packet is noticed here: `settle` gives each frame its fate."""

from inc_proto.coding.packets import nearest
from inc_proto.errors import IncProtoError, PeerAbortedError, ProtocolError, TransferError
from inc_proto.limits import MAX_IN_FLIGHT
from inc_proto.protocol.sending.membership import Membership
from inc_proto.protocol.sending.peer import FINISHED, Peer, State
from inc_proto.protocol.sending.rtt import RttEstimate
from inc_proto.protocol.sending.transmitter import Transmitter
from inc_proto.wire.agreement import ACK_EVERY
from inc_proto.wire.extension import Feature, Status
from inc_proto.wire.frames import Outcome
from inc_proto.wire.reports import Report

_LONGEST_GUESS = 1.0  # Seconds of RTT believed from a JOIN, whose HELLO may have been replayed.


class Feedback:
    def __init__(self, members: Membership, out: Transmitter) -> None:
        self.mtu_too_large: set[str] = set()
        self._members, self._out = members, out
        self._in_flight, self._coder = out.in_flight, out.coder

    def take_join(self, frame: bytes, now: float) -> None:
        peer, in_flight = self._members.peer_of(frame), self._in_flight
        if not (join := peer.open_join(frame, in_flight.next, now)):
            return
        if (
            sent_at := self._members.hello_sent_at(join.hello)
        ) is not None and not peer.rtt.measured:
            peer.rtt = RttEstimate(min(max(now - sent_at, 0.0), _LONGEST_GUESS))
        usable, ack_every = self._out.usable_features, _ack_every(len(self._members.peers))
        terms = peer.negotiate(join, in_flight.next, usable, ack_every)
        if peer.has_been_active:
            # It has lost all that it overheard, so nothing in flight may go on counting on that.
            self.settle(in_flight.next)
        self._out.drop(peer.flow)
        first_sequence = self._coder.backlog.next_sequence[peer.flow]
        peer.begin(terms, in_flight.next, first_sequence, self._out.settings, now)
        if peer.starts_early:
            self._activate(peer, in_flight.next, now)
            in_flight.decided[peer.flow] = in_flight.next

    def take_ack(self, frame: bytes, now: float) -> None:
        peer, in_flight = self._members.peer_of(frame), self._in_flight
        if not (report := peer.open_ack(frame)):
            return
        outbox = peer.outbox
        if outbox is None or peer.state in FINISHED:
            peer.answer_farewell(report.outcome == Outcome.CLOSED, now)
            return
        highest = nearest(report.highest, in_flight.next, 32)
        decoded = nearest(report.next, outbox.decoded, 32)
        if highest >= in_flight.next or decoded > self._coder.backlog.next_sequence[peer.flow]:
            raise ProtocolError("an ACK of what was never sent")
        outbox.acknowledge(decoded, report.room)
        heard = ~report.missing & ((1 << report.span) - 1)
        in_flight.report(peer.flow, highest, report.span, heard, report.disorder)
        if Feature.PARCELS in outbox.features:
            self._out.linear.parcels.report(peer.flow, report.parcels, in_flight.decided[peer.flow])
        peer.disorder = report.disorder
        if highest > peer.highest:
            self._progressed(peer, highest, report, heard, now)
        outbox.taken = (report.status or {}).get(Status.TAKEN, outbox.taken)
        if report.outcome != Outcome.OPEN:
            outbox.left_after, outbox.last_words = (
                None if peer.has_twin else report.left_after,
                report.note,
            )
            self._members.finish(peer, _failure(peer, report), now)
        elif report.note:
            outbox.reply = report.note

    def settle(self, end: int | None = None) -> None:
        """Tell the coder who heard each frame below `end`; by default, each that all reported."""
        in_flight, active = self._in_flight, self._members.active
        if end is None:
            # With nobody to hold up, verdicts can wait for a receiver that comes back.
            end = min((in_flight.decided[peer.flow] for peer in active), default=in_flight.first)
            end = max(end, in_flight.next - MAX_IN_FLIGHT)
        if end > in_flight.first:
            listening = sum(1 << peer.flow for peer in active)
            verdicts = in_flight.take_verdicts(end, listening)
            unseen = [peer.unseen(verdicts) for peer in self._members.peers]
            self._coder.settle(verdicts, listening, unseen)
            self._out.linear.settle(verdicts)
            self._out.phase_shift.note(verdicts, len(self._coder.backlog))
            for peer in active:
                peer.count_loss(verdicts)

    def _progressed(self, peer: Peer, highest: int, report: Report, heard: int, now: float) -> None:
        passed = min(highest - peer.highest, report.span)
        heard >>= report.span - passed
        if peer.highest < peer.epoch:  # It could hear nothing before its WELCOME.
            peer.first_heard = highest + 1 - passed + (heard & -heard).bit_length() - 1
        peer.highest, peer.progress_at = highest, now
        start, heard_count, unseen = highest + 1 - passed, heard.bit_count(), 0
        if not peer.terms.features:  # It would have heard its usual share of what it cannot know.
            unseen = (self._in_flight.extended_from(start) & ((1 << passed) - 1)).bit_count()
            heard_count += unseen and round(
                unseen * self._coder.estimate.usually_hears(1 << peer.flow)
            )
        if (sent_at := self._in_flight.sent_at(highest)) is not None:
            delay = max(now - sent_at - report.delay / 1e4, 0.0)
            peer.rtt.add(delay, now)
            peer.congestion.add(passed, heard_count, delay, now)
        peer.repeat.stop()
        if peer.state is not State.ACTIVE:
            self._activate(peer, highest + 1, now)
        if not unseen and self._out.black_hole.proven(peer.flow, start, passed, heard):
            self.mtu_too_large.add(peer.name)

    def _activate(self, peer: Peer, counted_from: int, now: float) -> None:
        if not peer.has_been_active and not self._members.active:
            self.settle(counted_from)  # Invitations that nobody awaited are not losses.
        self._members.activate(peer, counted_from, now)


def _ack_every(receivers: int) -> int:
    """Spaced by the size of the group, so that its ACKs stay under 3% of the medium."""
    return max(ACK_EVERY, 4 * receivers)


def _failure(peer: Peer, report: Report) -> IncProtoError | None:
    if peer.has_twin:
        twins = f"{peer.name} is the name and key of two hosts, and only one was served"
        return TransferError(f"{twins}; give each its own, with keygen --add")
    if report.outcome == Outcome.DONE and peer.outbox and peer.outbox.ended:
        return None
    reason = report.note.decode(errors="replace") or "it ended the stream early"
    return PeerAbortedError(f"{peer.name} gave up: {reason}")
