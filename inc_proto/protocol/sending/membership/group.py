"""Who takes part in a session: invitations, joins, timeouts and leave-taking."""

from collections import Counter, deque
from random import Random

from inc_proto.errors import PeerTimeoutError, TransferError
from inc_proto.limits import LONG_PATH, MAX_JUMP, MIN_PACKET_SIZE
from inc_proto.protocol.machine import NEVER, Address, Backoff
from inc_proto.protocol.medium import Medium
from inc_proto.protocol.sending.membership.handshake import Handshake
from inc_proto.protocol.sending.peer import FINISHED, INVITED, Peer, State
from inc_proto.protocol.sending.session import SendSession
from inc_proto.wire import frames
from inc_proto.wire.agreement import ACK_EVERY, build_offer, is_marked
from inc_proto.wire.cleartext import OTHER_SECRECY_ADVICE
from inc_proto.wire.data import LOW_32
from inc_proto.wire.extension import Feature
from inc_proto.wire.frames import Kind, Outcome
from inc_proto.wire.keys import Key
from inc_proto.wire.reports import Report

_SLOWING = 20  # While nobody answers, HELLOs slow to this fraction of the time waited.
_HELLOS_REMEMBERED = 64  # For a first round-trip time from the JOIN: over 10 s of them.
# On a long path, so many WELCOMEs go in a row, and as many packets before the first ACK: enough
# for a request, and cheap if all of those WELCOMEs are lost.
_EARLY = 4
# Turns in which a receiver is asked before it is given up: one never heard, and any other.
_FEW_TURNS, _MANY_TURNS = 6, 20
_HELLO_SIZE, _INVITATION_SIZE = 96, 9  # Bytes: at most without invitations, and of each.


class Membership:
    def __init__(
        self, session: SendSession, medium: Medium, key: Key, id_: bytes, entropy: bytes, now: float
    ) -> None:
        capabilities = medium.capabilities
        self.handshakes = [Handshake(at, key, id_, entropy, capabilities) for at in session.peers]
        self._session, self._medium, self._id = session, medium, id_
        self._settings, self._out = session.settings, session.out
        self._hello, self._roll_call = Backoff(), Backoff()
        self._hellos: deque[tuple[int, float]] = deque(maxlen=_HELLOS_REMEMBERED)
        self._welcomes_in_a_row: Counter[int] = Counter()
        self._random = Random(id_)
        self._last_heard: Address = None
        self._uninvited: list[Handshake] = []  # Those that did not fit the last HELLO.
        self._called = 0  # A bit mask of those who should answer the latest frames.
        self._roll_call_ends = now
        self._start_inviting(now)
        session.on_change = self._changed

    @property
    def finished(self) -> bool:
        return all(each.peer.state in FINISHED and not each.closes_left for each in self.handshakes)

    def take_called(self) -> int:
        called, self._called = self._called, 0
        return called

    def invite(self, peer: Peer, now: float) -> None:
        if peer.state in FINISHED:
            peer.invite(self._out.in_flight.next, now)
            self._start_inviting(now)
        elif peer.state is State.ABSENT:
            peer.wait_from(now)  # Whoever asks for it waits a whole timeout.

    def take_join(self, peer: Peer, frame: bytes, source: Address, now: float) -> None:
        handshake, number, timers = (
            self.handshakes[peer.flow],
            self._out.in_flight.next,
            self._out.timers,
        )
        join, self._last_heard = handshake.open_join(frame, number, now), source
        if handshake.has_other_secrecy:
            self._session.finish(peer, TransferError(f"{peer.name}: {OTHER_SECRECY_ADVICE}"), now)
        if not join:
            return
        in_turns = self._out.takes_turns
        if (sent_at := dict(self._hellos).get(join.hello)) is not None and not in_turns:
            peer.rtt.guess(min(max(now - sent_at, 0.0), timers.quiet))  # It may have been replayed.
        usable = self._medium.capabilities.features
        usable &= usable if self._settings.repair else ~Feature.REPAIR
        # Spaced by the size of the group, so that its ACKs stay under 5% of the airtime. A network
        # may be Wi-Fi, where a tiny frame takes a third as long as a full one.
        spacing = 14 if self._medium.capabilities.congestible else 4
        ack_every = max(ACK_EVERY, spacing * len(self.handshakes))
        terms = handshake.negotiate(join, number, usable, ack_every)
        if not terms.extended and self._settings.packet_size < MIN_PACKET_SIZE:
            reason = (
                f"speaks only version 1, whose packets need {MIN_PACKET_SIZE} bytes; raise --mtu"
            )
            self._session.finish(peer, TransferError(f"{peer.name} {reason}"), now)
            return
        early = _EARLY if terms.features and (in_turns or peer.rtt.least >= LONG_PATH) else 0
        self._welcomes_in_a_row[peer.flow] = 1 if in_turns else early
        handshake.repeat.start(now, timers.repeat(peer.rtt.smoothed), timers.longest_repeat)
        self._session.begin(peer, terms, join.buffer, early, now)

    def take_report(self, peer: Peer, report: Report, now: float) -> None:
        handshake = self.handshakes[peer.flow]
        handshake.watch_for_twin(report)
        if peer.outbox is None or peer.state in FINISHED:
            handshake.answer_farewell(report.outcome == Outcome.CLOSED, now)
        elif handshake.has_twin and report.outcome != Outcome.OPEN:
            twins = f"{peer.name} is the name and key of two hosts, and only one was served"
            error = TransferError(f"{twins}; give each its own, with keygen --add")
            self._session.finish(peer, error, now)
        else:
            handshake.repeat.stop()
            if self._out.takes_turns:  # It was made after the burst, so the rest of that is lost.
                self._out.in_flight.excuse(peer.flow)
            self._session.take_report(peer, report, now)

    def expire(self, now: float) -> None:
        """Give up on receivers that have kept the sender waiting too long."""
        number = self._out.in_flight.next
        for handshake in self.handshakes:
            peer = handshake.peer
            if number == self._settings.first_counter:
                peer.wait_from(now)  # The wait begins with the first invitation.
            if now >= self._expiry(handshake):
                if peer.state in INVITED and now >= self._timeout_at(handshake):
                    self._give_up(peer, self._timeout_reason(handshake, now), now)
                else:
                    handshake.answer_farewell(True, now)  # No slot comes to carry the CLOSE.
            elif peer.state is State.SILENT and number - peer.highest > MAX_JUMP:
                self._give_up(peer, f"missed over {MAX_JUMP} transmissions", now)

    def send_due(self, now: float) -> None:
        while now >= self.frame_due() and self._out.allowance(now):
            if body := self._next_frame(self._out.in_flight.next, now):
                self._out.send_control(body, now)

    def frame_due(self) -> float:
        repeats = (handshake.repeat.due for handshake in self.handshakes)
        return min(0.0 if self._uninvited else self._hello.due, self._roll_call.due, *repeats)

    def expiry_due(self) -> float:
        return min(map(self._expiry, self.handshakes))

    def _expiry(self, handshake: Handshake) -> float:
        waiting = self._timeout_at(handshake) if handshake.peer.state in INVITED else NEVER
        if handshake.closes_left:
            timers = self._out.timers
            return min(waiting, handshake.repeat.due + max(timers.keep_alive, timers.least_timeout))
        return waiting

    def _timeout_at(self, handshake: Handshake) -> float:
        """In turns, the time may have gone on our own bursts and pauses."""
        peer, timeout = handshake.peer, self._settings.timeout
        if not self._out.takes_turns:
            return peer.progress_at + timeout
        turns, least = _MANY_TURNS, self._out.timers.least_timeout
        if peer.state is State.ABSENT and handshake.busy_at <= peer.progress_at:
            turns, least = _FEW_TURNS, self._out.timers.head_start
        due = self._out.ready_at(peer.progress_at + max(timeout, least))
        return due if peer.unanswered_turns >= turns else NEVER

    def _next_frame(self, number: int, now: float) -> bytes | None:
        for handshake in self.handshakes:
            if handshake.repeat.due <= now:
                if handshake.closes_left:
                    return self._close(number, now)
                self._welcomes_in_a_row[handshake.peer.flow] -= 1
                if self._welcomes_in_a_row[handshake.peer.flow] <= 0:
                    handshake.repeat.fire(now)
                    self._slow_down(handshake.repeat, handshake.peer.progress_at, now)
                self._called |= 1 << handshake.peer.flow
                return handshake.welcome(number, self._settings)
        if self._uninvited:
            return self._invitation(number, self._uninvited)
        if self._hello.fire(now):
            self._slow_down(self._hello, self._inviting_since, now)
            # In a fixed rhythm with WELCOMEs, it could meet the same lost slot of a cycle for ever.
            self._hello.due = now + (self._hello.due - now) * self._random.uniform(0.5, 1.5)
            self._hellos.append((number, now))
            return self._invitation(number, self._those(INVITED))
        self._roll_call.fire(now)
        if now >= self._roll_call_ends:
            self._roll_call.stop()
        elif self._session.active:
            return self._invitation(number, self._those((State.ACTIVE,)))
        return None

    def _give_up(self, peer: Peer, reason: str, now: float) -> None:
        self._session.finish(peer, PeerTimeoutError(f"{peer.name} {reason}"), now)

    def _timeout_reason(self, handshake: Handshake, now: float) -> str:
        absent, waited = handshake.peer.state is State.ABSENT, f"{self._settings.timeout:g} s"
        if self._out.takes_turns:
            waited = f"{now - handshake.peer.progress_at:.0f} s"
        seen = f"{'never answered in' if absent else 'was silent for'} {waited}"
        if refusal := self._medium.refusal():
            return f"{seen}, as this host refuses to send: {refusal}; check its firewall and routes"
        if handshake.busy_at > handshake.peer.progress_at:
            return f"was busy with another sender for {waited}"
        if not absent:
            is_all_sent = handshake.peer.outbox and handshake.peer.outbox.flow.ended
            unsure = "; it is not known whether it has everything"
            return seen + unsure * bool(is_all_sent and self._out.takes_turns)
        advice = self._medium.advice(self._last_heard)
        return f"{seen}; check that it runs with this address, name and key{advice}"

    def _start_inviting(self, now: float) -> None:
        self._inviting_since, timers = now, self._out.timers
        self._hello.start(now, timers.repeat(timers.first_repeat / 2), timers.longest_repeat)

    def _slow_down(self, timer: Backoff, since: float, now: float) -> None:
        """While nobody answers, spare a shared network; but live traffic must return soon."""
        if not self._session.active and self._medium.capabilities.congestible:
            peers, timers = self._session.peers, self._out.timers
            if not any(peer.outbox and peer.outbox.flow.latency for peer in peers):
                slowed = min((now - since) / _SLOWING, timers.slowest_repeat)
                timer.due = max(timer.due, now + slowed)

    def _changed(self, peer: Peer, now: float) -> None:
        timers = self._out.timers
        if peer.state is State.SILENT:
            self._start_inviting(now)
        elif peer.state in FINISHED:
            self.handshakes[peer.flow].take_leave(now)
        elif peer.state is State.ACTIVE and not self._out.takes_turns:  # Twins share a slot.
            # A second host with its key may have missed the first invitation, so call again.
            self._roll_call.start(now + timers.silence, timers.silence, NEVER)
            self._roll_call_ends = now + timers.slowest_repeat + timers.quiet
        if not any(each.state in INVITED for each in self._session.peers):
            self._hello.stop()

    def _those(self, states: tuple[State, ...]) -> list[Handshake]:
        return [each for each in self.handshakes if each.peer.state in states]

    def _invitation(self, number: int, those: list[Handshake]) -> bytes:
        most = (self._settings.frame_size - _HELLO_SIZE) // _INVITATION_SIZE
        invited, self._uninvited = those[:most], those[most:]
        self._called |= sum(1 << each.peer.flow for each in invited)
        cleartext = self._medium.capabilities.cleartext
        return frames.build(
            Kind.HELLO,
            number=number,
            session=self._id,
            invitations=[each.invitation() for each in invited],
            extension=build_offer(cleartext) if is_marked(self._id) else b"",
        )

    def _close(self, number: int, now: float) -> bytes:
        closing = [handshake for handshake in self.handshakes if handshake.closes_left]
        for handshake in closing:
            interval = self._out.timers.repeat(handshake.peer.rtt.smoothed)
            handshake.note_close(now if self._out.takes_turns else now + interval)
        flows = sum(1 << handshake.peer.flow for handshake in closing)
        return frames.build(Kind.CLOSE, number=number & LOW_32, flows=flows)
