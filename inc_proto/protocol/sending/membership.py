"""Who takes part in a session: invitations, joins, silence, timeouts and leave-taking."""

from collections import deque
from collections.abc import Callable
from random import Random

from inc_proto.errors import IncProtoError, PeerTimeoutError, ProtocolError
from inc_proto.limits import MAX_JUMP
from inc_proto.protocol.machine import NEVER, Backoff
from inc_proto.protocol.sending.congestion import CongestionControl
from inc_proto.protocol.sending.peer import FINISHED, INVITED, Peer, State
from inc_proto.protocol.sending.transmitter import Transmitter
from inc_proto.protocol.settings import SenderSettings
from inc_proto.wire import frames
from inc_proto.wire.agreement import build_offer, is_marked
from inc_proto.wire.data import LOW_32
from inc_proto.wire.frames import Kind
from inc_proto.wire.keys import Key

# While nobody answers, HELLOs slow to a share of the time waited. Live traffic must return sooner.
_SLOWING, _SLOWEST_HELLO, _SLOWEST_LIVE_HELLO = 20, 3.0, 0.25
# Seconds between polls when idle. Longer is cheaper, but QUIET must allow for repeating a lost
# one; an extended sender can ask again just those who missed it.
KEEP_ALIVE, _EXTENDED_KEEP_ALIVE = 0.5, 1.0
_HELLOS_REMEMBERED = 64  # For a first round-trip time from the JOIN: over 10 s of them.
# Seconds until a receiver that has joined is invited once more, and a few times after that. A
# second host with its key may have missed the first invitation, and must not go unnoticed.
_ROLL_CALL = 0.25
_CLOSE_PATIENCE = 1.0  # Seconds that a CLOSE waits for a slot.


class Membership:
    # Seconds between polls, and between HELLOs: airtime against the wait after a lost one.
    longest_poll_interval, hello_intervals = 0.03, (0.005, 0.2)

    def __init__(
        self,
        settings: SenderSettings,
        key: Key,
        session: bytes,
        entropy: bytes,
        out: Transmitter,
        now: float,
    ) -> None:
        self.peers = [
            Peer(flow, name, key, session, entropy, settings.first_counter, now)
            for flow, name in enumerate(settings.names)
        ]
        self.active: list[Peer] = []
        self.send_error: Callable[[], str | None] = lambda: None
        self._settings = settings
        self._session = session
        self._out = out
        self._hello = Backoff()
        self._hellos: deque[tuple[int, float]] = deque(maxlen=_HELLOS_REMEMBERED)
        self._random = Random(session)
        self._start_inviting(now)
        self._roll_call, self._roll_call_ends = Backoff(), now

    @property
    def finished(self) -> bool:
        return all(peer.state in FINISHED and not peer.closes_left for peer in self.peers)

    @property
    def keep_alive(self) -> float:
        extended = all(peer.terms.features for peer in self.active)
        return _EXTENDED_KEEP_ALIVE if extended else KEEP_ALIVE

    def peer_of(self, frame: bytes) -> Peer:
        """The receiver that an uplink frame claims to be from."""
        if len(frame) < 2 or frame[1] >= len(self.peers):
            raise ProtocolError("no such flow")
        return self.peers[frame[1]]

    def hello_sent_at(self, number: int) -> float | None:
        return dict(self._hellos).get(number)

    def invite(self, peer: Peer, now: float) -> None:
        if peer.state in FINISHED:
            peer.invite(self._out.in_flight.next, now)
            self._start_inviting(now)
        elif peer.state is State.ABSENT:
            peer.progress_at = now  # Whoever asks for it waits a whole timeout.

    def activate(self, peer: Peer, counted_from: int, now: float) -> None:
        shared_rate = self._out.limits.frame_rate if self.active else None
        peer.congestion = CongestionControl(peer.rtt, now, shared_rate)
        peer.state, peer.has_been_active, peer.counted_from = State.ACTIVE, True, counted_from
        self._roll_call.start(now + _ROLL_CALL, _ROLL_CALL, NEVER)
        self._roll_call_ends = now + 16 * _ROLL_CALL
        self._changed(peer)

    def silence(self, peer: Peer, now: float) -> None:
        peer.state = State.SILENT
        self._start_inviting(now)
        self._changed(peer)

    def finish(self, peer: Peer, error: IncProtoError | None, now: float) -> None:
        if peer.state not in FINISHED:
            peer.finish(error, now)
            self._changed(peer)

    def expire(self, next_number: int, now: float) -> None:
        """Give up on receivers that have kept the sender waiting too long."""
        timeout = self._settings.timeout
        for peer in self.peers:
            if next_number == self._settings.first_counter:
                peer.progress_at = now  # The wait begins with the first invitation.
            if peer.closes_left and now >= peer.repeat.due + _CLOSE_PATIENCE:
                peer.answer_farewell(True, now)  # No slot comes to carry it: the link is gone.
            if peer.state not in INVITED:
                continue
            if now >= peer.progress_at + timeout:
                reason = self._timeout_reason(peer)
            elif peer.state is State.SILENT and next_number - peer.highest > MAX_JUMP:
                reason = f"missed over {MAX_JUMP} transmissions"
            else:
                continue
            self.finish(peer, PeerTimeoutError(f"{peer.name} {reason}"), now)

    def control_frame(self, number: int, now: float) -> bytes | None:
        """The next HELLO, WELCOME or CLOSE that is due."""
        for peer in self.peers:
            if peer.repeat.due <= now:
                if peer.closes_left:
                    return self._close(number, now)
                return self._welcome(peer, number, now)
        if self._hello.fire(now):
            self._slow_down(self._hello, self._inviting_since, now)
            # In a fixed rhythm with WELCOMEs, it could meet the same lost slot of a cycle for ever.
            self._hello.due = now + (self._hello.due - now) * self._random.uniform(0.5, 1.5)
            self._hellos.append((number, now))
            return self._invitation(number)
        if self._roll_call.fire(now):
            if now >= self._roll_call_ends:
                self._roll_call.stop()
            elif self.active:
                return self._invitation(number, (State.ACTIVE,))
        return None

    def frame_due(self) -> float:
        return min(self._hello.due, self._roll_call.due, *(peer.repeat.due for peer in self.peers))

    def expiry_due(self) -> float:
        waiting = (peer.progress_at for peer in self.peers if peer.state in INVITED)
        closing = (peer.repeat.due + _CLOSE_PATIENCE for peer in self.peers if peer.closes_left)
        return min((min(waiting, default=NEVER) + self._settings.timeout, *closing))

    def _timeout_reason(self, peer: Peer) -> str:
        absent = peer.state is State.ABSENT
        seen = f"{'never answered in' if absent else 'was silent for'} {self._settings.timeout:g} s"
        if refusal := self.send_error():
            return f"{seen}, as this host refuses to send: {refusal}; check its firewall and routes"
        if peer.busy_at > peer.progress_at:
            return f"was busy with another sender for {self._settings.timeout:g} s"
        if not absent:
            return seen
        advice = f"{seen}; check that it runs with this address, name and key"
        if self._settings.local:
            return f"{advice}, and that any link lists it"
        if self._out.statistics.uplink_bytes:
            return f"{advice}, and on the right --interface; replies do reach this host"
        return (
            f"{advice}; no reply at all came, so let replies through this host's firewall "
            "(see --port), or choose the network with --interface"
        )

    def _start_inviting(self, now: float) -> None:
        self._inviting_since = now
        self._hello.start(now, *self.hello_intervals)

    def _slow_down(self, timer: Backoff, since: float, now: float) -> None:
        """While nobody answers, approach the 3 s that RFC 8085 asks for with no return traffic."""
        if not self.active and not self._settings.local:
            live = any(peer.outbox and peer.outbox.datagrams for peer in self.peers)
            slowest = _SLOWEST_LIVE_HELLO if live else _SLOWEST_HELLO
            timer.due = max(timer.due, now + min((now - since) / _SLOWING, slowest))

    def _changed(self, peer: Peer) -> None:
        self.active = [each for each in self.peers if each.state is State.ACTIVE]
        if not any(each.state in INVITED for each in self.peers):
            self._hello.stop()
        self._out.serve(self.active)
        if peer.state in FINISHED:
            self._out.drop(peer.flow)

    def _invitation(self, number: int, states: tuple[State, ...] = INVITED) -> bytes:
        invited = [peer for peer in self.peers if peer.state in states]
        return frames.build(
            Kind.HELLO,
            number=number,
            session=self._session,
            invitations=[{"flow": peer.flow, "token": peer.join_keys.token} for peer in invited],
            extension=build_offer() if is_marked(self._session) else b"",
        )

    def _welcome(self, peer: Peer, number: int, now: float) -> bytes:
        assert peer.outbox is not None
        peer.note_welcome(now)
        self._slow_down(peer.repeat, peer.progress_at, now)
        return frames.build(
            Kind.WELCOME,
            number=number,
            session=self._session,
            flow=peer.flow,
            nonce=peer.nonce,
            epoch=peer.epoch,
            field=self._settings.field,
            max_terms=self._settings.max_terms,
            packet_size=self._settings.packet_size,
            first_sequence=peer.outbox.first_sequence & LOW_32,
            extension=peer.extension,
        )

    def _close(self, number: int, now: float) -> bytes:
        closing = [peer for peer in self.peers if peer.closes_left]
        for peer in closing:
            peer.closes_left -= 1
            peer.repeat.due = now + peer.repeat_interval if peer.closes_left else NEVER
        flows = sum(1 << peer.flow for peer in closing)
        return frames.build(Kind.CLOSE, number=number & LOW_32, flows=flows)
