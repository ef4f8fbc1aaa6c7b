"""The way back: each end also runs the other's machine, with its frames inside the session's."""

from functools import cached_property
from types import SimpleNamespace
from typing import NamedTuple

from inc_proto.errors import PeerAbortedError, ProtocolError
from inc_proto.protocol.machine import NEVER, Address, Outgoing
from inc_proto.protocol.receiving.inbox import Inbox
from inc_proto.protocol.receiving.machine import ReceiverMachine
from inc_proto.protocol.receiving.session import Session
from inc_proto.protocol.sending.machine import SenderMachine
from inc_proto.protocol.sending.outbox import Outbox
from inc_proto.protocol.sending.phase_shift import Answers
from inc_proto.protocol.sending.way_back import WayBackSender
from inc_proto.protocol.settings import WAY_BACK_START
from inc_proto.wire.extension import RETURN_HEADER_SIZE, ExtendedKind, Feature
from inc_proto.wire.frames import Kind
from inc_proto.wire.sealing import FrameSeal

_INNER_KINDS = frozenset({Kind.DATA, Kind.PRUNE, ExtendedKind.REPAIR})


class _Returning(NamedTuple):
    forward: Outbox
    session: Session
    answers: Answers


class TwoWaySender(SenderMachine):
    @cached_property
    def _returning(self) -> dict[int, _Returning]:
        return {}

    def way_back(self, forward: Outbox, now: float) -> Inbox:
        """What the receiver of this stream sends back. It ends when that stream does."""
        if forward.flow in self._returning and self._returning[forward.flow].forward is forward:
            return self._returning[forward.flow].session.inbox
        terms, frame_key = forward.terms.way_back()
        welcome = SimpleNamespace(
            session=b"", flow=0, field=2, max_terms=1, first_sequence=WAY_BACK_START,
            epoch=WAY_BACK_START - 1, number=WAY_BACK_START - 1,
            packet_size=self.settings.packet_size - RETURN_HEADER_SIZE,
        )  # fmt: skip
        session = Session(welcome, FrameSeal(frame_key), terms, None, now, nested=True)
        returning = _Returning(forward, session, Answers())
        if forward.error or forward.confirmed:
            _end(returning)
        else:
            self._prune_ended()
            self._returning[forward.flow] = returning
        return session.inbox

    def poll(self, now: float) -> Outgoing:
        for flow, (_, session, answers) in self._returning.items():
            session.inbox.expire(now)
            if session.ack_due() <= now and self._out.allowance(now) and (ack := session.ack(now)):
                copies = answers.copies(session.inbox.next, now)
                while copies and self._out.allowance(now):
                    copies -= 1
                    self._out.send_unnumbered(bytes([ExtendedKind.RETURN_ACK, flow]) + ack, now)
        outgoing = super().poll(now)
        self._prune_ended()
        return outgoing

    def deadline(self) -> float:
        due = super().deadline()
        for _, session, _ in self._returning.values():
            ack_due = self._out.ready_at(session.ack_due(), serving=False)
            due = min(due, ack_due, session.inbox.deadline())
        return due

    def _accept(self, datagram: bytes, source: Address, now: float) -> None:
        if not datagram or datagram[0] != ExtendedKind.RETURN:
            super()._accept(datagram, source, now)
            # A receiver that began to answer late has yet to hear that nobody listens.
            returning = self._returning.get(datagram[1]) if datagram[0] == Kind.ACK else None
            if returning and returning.forward.ended and returning.session.inbox.error:
                returning.session.inbox.news = True
            return
        forward, frame = self._members.peer_of(datagram).outbox, datagram[RETURN_HEADER_SIZE:]
        if not forward or forward.error or forward.confirmed:
            raise ProtocolError("RETURN for a stream that is not open")
        if Feature.WAY_BACK not in forward.features or not frame or frame[0] not in _INNER_KINDS:
            raise ProtocolError("RETURN was not agreed, or holds a frame that it may not")
        self.way_back(forward, now)
        self._returning[forward.flow].session.accept(frame, None, now)
        self._out.count_uplink(datagram)

    def _prune_ended(self) -> None:
        for flow, returning in list(self._returning.items()):
            if returning.forward.error or returning.forward.confirmed:
                _end(self._returning.pop(flow))


def _end(returning: _Returning) -> None:
    ended = PeerAbortedError("the receiver ended the stream before its answer")
    returning.session.end(returning.forward.error or ended)


class TwoWayReceiver(ReceiverMachine):
    _returning: tuple[Session, WayBackSender] | None = None

    def way_back(self, forward: Inbox, local: bool, now: float) -> Outbox:
        """For sending to the sender of this stream, until that stream ends. Call it once."""
        size = forward.packet_size - RETURN_HEADER_SIZE
        sender = WayBackSender(forward.terms, size, local, now)
        if self.session and self.session.inbox is forward:
            self._end_way_back()
            self._returning = self.session, sender
        else:
            _abandon(sender.outbox, forward)
        return sender.outbox

    def poll(self, now: float) -> Outgoing:
        outgoing: Outgoing = []
        if self._returning and not self._returning[0].closed:
            session, sender = self._returning
            header = bytes([ExtendedKind.RETURN, session.flow])
            sender.follow_broadcast(session.heard.highest, now)
            if frames := sender.frames(now):
                outgoing.append(([header + frame for frame in frames], session.sender))
        outgoing += super().poll(now)
        self._end_way_back()
        return outgoing

    def deadline(self) -> float:
        return min(super().deadline(), self._returning[1].deadline() if self._returning else NEVER)

    def _accept(self, datagram: bytes, source: Address, now: float) -> None:
        if len(datagram) <= RETURN_HEADER_SIZE or datagram[0] != ExtendedKind.RETURN_ACK:
            super()._accept(datagram, source, now)
            if datagram[0] == Kind.HELLO and self._returning and self._returning[0].invited:
                self._returning[1].ask_again(now)
        elif self._returning and datagram[1] == self._returning[0].flow:
            self._returning[1].receive_ack(datagram[RETURN_HEADER_SIZE:], now)

    def _end_way_back(self) -> None:
        if self._returning and self._returning[0].closed:
            _abandon(self._returning[1].outbox, self._returning[0].inbox)
            self._returning = None


def _abandon(outbox: Outbox, forward: Inbox) -> None:
    if not outbox.confirmed and not outbox.error:
        outbox.discard(forward.error or PeerAbortedError("the stream ended before its answer"))
