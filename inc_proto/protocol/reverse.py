"""The reverse channel: a second session, from a receiver to its sender, inside the first.

Its terms are derived from the forward stream's, so it needs no handshake, and it ends with that
stream. Its frames travel as RETURN, and their ACKs as RETURN_ACK.
"""

from dataclasses import replace

from inc_proto.errors import PeerAbortedError, ProtocolError, TransferError
from inc_proto.protocol.machine import NEVER, Backoff, Batch
from inc_proto.protocol.medium import Layer, Medium
from inc_proto.protocol.receiving.session import Layout, ReceiveSession
from inc_proto.protocol.sending.flows.outbox import Outbox
from inc_proto.protocol.sending.peer import State
from inc_proto.protocol.sending.scheduling.phase_shift import Answers
from inc_proto.protocol.sending.session import SendSession
from inc_proto.protocol.sending.transmitter import Transmitter
from inc_proto.protocol.settings import SenderSettings
from inc_proto.wire.data import PLAIN_OVERHEAD
from inc_proto.wire.extension import RETURN_HEADER_SIZE, ExtendedKind
from inc_proto.wire.frames import Kind
from inc_proto.wire.sealing import FrameSeal

_START = 1  # Its first transmission and sequence number; 0 stands for a WELCOME.
_FIRST_ROOM = 256  # Packets that the other end has room for, before it has said so.
_INNER_KINDS = frozenset({Kind.DATA, Kind.PRUNE, ExtendedKind.REPAIR})
# Our ACKs queue behind the broadcast, which makes a free uplink look congested. So it may always
# send so many frames for each `ack_every` of the broadcast: at most a sixteenth of those, and half
# for a whole group. More would overrun a narrow uplink; fewer holds up a download's TCP ACKs.
_ASSURED_FRAMES = 2


class _Uplink(Layer):
    """Each ACK takes a slot of the broadcast, and may be queued behind seconds of it."""

    def __init__(self, below: Medium, packet_size: int) -> None:
        super().__init__(below)
        timers = below.capabilities.timers
        self.capabilities = replace(
            below.capabilities,
            frame_size=packet_size + PLAIN_OVERHEAD,
            timers=replace(
                timers,
                longest_poll=timers.quiet,
                keep_alive=NEVER,  # The forward session notices a peer that has gone.
                news_poll=timers.longest_repeat / 2,
            ),
        )

    def room(self, now: float) -> int:
        """A slot must hold the forward stream's ACK too."""
        return max(self.below.room(now) - self.capabilities.takes_turns, 0)


class ReverseReceiver:
    """The sender's end."""

    def __init__(self, forward: Outbox, medium: Medium, now: float) -> None:
        terms, frame_key = forward.terms.way_back()
        size = forward.sequencing.packet_size - RETURN_HEADER_SIZE
        layout = Layout(size, first_sequence=_START)
        self.forward, self._answers = forward, Answers()
        uplink = _Uplink(medium, size).capabilities
        self.session = ReceiveSession(layout, FrameSeal(frame_key), terms, uplink, None, now)

    def has_ended(self) -> bool:
        if not self.forward.is_open:
            ended = PeerAbortedError("the receiver ended the stream before its answer")
            self.session.end(self.forward.error or ended)
        return not self.forward.is_open

    def accept(self, frame: bytes, now: float) -> None:
        inner = frame[RETURN_HEADER_SIZE:]
        if not inner or inner[0] not in _INNER_KINDS:
            raise ProtocolError("RETURN holds a frame that it may not")
        self.session.accept(inner, None, now)

    def note_forward_ack(self) -> None:
        """A receiver that began to answer late has yet to hear that nobody listens."""
        if self.forward.flow.ended and self.session.inbox.error:
            self.session.inbox.repeat_outcome()

    def send_due(self, out: Transmitter, now: float) -> None:
        session = self.session
        session.inbox.expire(now)
        if session.ack_due() <= now and out.allowance(now) and (ack := session.ack(now)):
            header = bytes([ExtendedKind.RETURN_ACK, self.forward.sequencing.flow])
            for _ in range(1 if out.takes_turns else self._answers.copies(session.inbox.next, now)):
                if out.allowance(now):
                    out.send_unnumbered(header + ack)


class ReverseSender:
    """The receiver's end."""

    def __init__(self, forward: ReceiveSession, medium: Medium, now: float) -> None:
        self.forward = forward
        terms, frame_key = forward.inbox.terms.way_back()
        largest = min(
            forward.inbox.packet_size, medium.frame_size_to(forward.sender) - PLAIN_OVERHEAD
        )
        uplink = _Uplink(medium, largest - RETURN_HEADER_SIZE)
        size = uplink.capabilities.frame_size
        settings = SenderSettings(
            ("the sender",), timeout=NEVER, frame_size=size, first_counter=_START
        )
        self._session = session = SendSession(settings, uplink, frame_key, b"", now)
        (self._peer,) = session.peers
        self._peer.rtt.guess(terms.round_trip)
        self.outbox = session.begin(self._peer, terms, _FIRST_ROOM, _FIRST_ROOM, now)
        self._peer.expect_acks_from(0)  # The number of the WELCOME that it stands for.
        self._probe = Backoff()  # For a sender that has fallen silent.
        self._due = now
        self._broadcast = 0, -NEVER  # A transmission number, and when it was the latest.

    def has_ended(self) -> bool:
        if self.forward.closed and self.outbox.is_open:
            ended = PeerAbortedError("the stream ended before its answer")
            self.outbox.settle(self.forward.inbox.error or ended)
        return self.forward.closed

    def accept(self, frame: bytes, now: float) -> None:
        session, peer, self._due = self._session, self._peer, now
        if (report := peer.open_ack(frame[RETURN_HEADER_SIZE:])) and self.outbox.is_open:
            session.take_report(peer, report, now)
        if session.hear_only_small_frames:
            error = TransferError("the way back drops large datagrams; lower the sender's --mtu")
            session.finish(peer, error, now)

    def ask_again(self, now: float) -> None:
        """An outage seems to have ended."""
        timers, self._due = self._session.out.timers, now
        self._probe.start(now, timers.longest_repeat, timers.longest_poll)

    def poll(self, now: float) -> list[Batch]:
        session = self._session
        self._follow_broadcast(now)
        in_turns = session.out.takes_turns  # Then nobody knows when a slot will come.
        if now < self._due and not self.outbox.flow.has_unsent and not in_turns:
            return []  # Most of the time it is idle, and the forward session is not.
        session.review(now)
        if self._peer.state is not State.SILENT:
            self._probe.stop()
        elif self._probe.due == NEVER:
            self._probe.start(now, session.out.timers.longest_poll, 0)
        if session.out.allowance(now) and self._probe.fire(now):
            session.upkeep.send_poll(1, now)
        session.send_due(now)
        self._due = min(session.deadline(), session.out.ready_at(self._probe.due))
        header = bytes([ExtendedKind.RETURN, self.forward.flow])
        return [
            Batch([header + frame for frame in batch.frames], self.forward.sender)
            for batch in session.take_batches(now)
        ]

    def deadline(self) -> float:
        return self._due

    def _follow_broadcast(self, now: float) -> None:
        (earlier, then), number = self._broadcast, self.forward.heard.highest
        if now >= then + self._session.out.timers.silence:
            acks = (number - earlier) / (now - then) / self.forward.inbox.terms.ack_every
            self._session.rate_control.least_rate = _ASSURED_FRAMES * acks
            self._broadcast = number, now
