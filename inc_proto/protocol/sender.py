"""The sender's state machine: a session, the handshakes around it, and each reverse channel."""

import secrets
from dataclasses import replace

from inc_proto.coding.packets import members
from inc_proto.errors import IncProtoError, ProtocolError
from inc_proto.protocol.machine import Address, Batch
from inc_proto.protocol.medium import Medium
from inc_proto.protocol.receiving.inbox import Inbox
from inc_proto.protocol.reverse import ReverseReceiver
from inc_proto.protocol.sending.flows.outbox import Outbox
from inc_proto.protocol.sending.membership.group import Membership
from inc_proto.protocol.sending.peer import Peer
from inc_proto.protocol.sending.session import SendSession
from inc_proto.protocol.settings import SenderSettings
from inc_proto.protocol.statistics import SenderStatistics
from inc_proto.wire.agreement import SESSION_MARK
from inc_proto.wire.extension import ExtendedKind, Feature
from inc_proto.wire.frames import Kind
from inc_proto.wire.keys import Key, frame_key

_ACK = bytes([Kind.ACK])


class SenderMachine:
    """`session` is 16 random bytes, never used again with this key.

    `entropy` is secret, and makes the ephemeral keys. Give it only to repeat a run.
    """

    def __init__(
        self,
        settings: SenderSettings,
        medium: Medium,
        key: Key,
        session: bytes,
        now: float,
        entropy: bytes | None = None,
    ) -> None:
        if settings.extended:
            session = SESSION_MARK + session[len(SESSION_MARK) :]
        self.settings = settings = replace(settings, frame_size=medium.capabilities.frame_size)
        self.session = SendSession(settings, medium, frame_key(key, session), session, now)
        self.peers = {peer.name: peer for peer in self.session.peers}
        self.shared = self.session.scheduler.shared
        entropy = entropy or secrets.token_bytes(32)
        self._members = Membership(self.session, medium, key, session, entropy, now)
        self._medium, self._out = medium, self.session.out
        self._reverse: dict[int, ReverseReceiver] = {}

    @property
    def finished(self) -> bool:
        """Every receiver has an outcome, and has been told so as far as possible."""
        return self._members.finished

    def notices(self) -> set[str]:
        """What a user should know of the receivers now."""
        notices = self.session.rate_control.notices()
        for handshake in self._members.handshakes:
            if handshake.busy_at >= 0:
                notices.add(f"{handshake.peer.name} is busy with another sender; waiting")
            if handshake.has_twin:
                notices.add(f"two hosts answer to {handshake.peer.name}")
        return notices

    def invite(self, name: str, now: float) -> None:
        """Wait anew for a receiver whose stream is done or has failed."""
        self._members.invite(self.peers[name], now)

    def abort(self, name: str, error: IncProtoError, now: float) -> None:
        self.session.finish(self.peers[name], error, now)

    def reverse(self, forward: Outbox, now: float) -> Inbox:
        """What the receiver of this stream sends back. It ends when that stream does."""
        return self._reverse_of(forward, now).session.inbox

    def receive(self, frames: list[bytes], source: Address, now: float) -> bool:
        for frame in frames:
            try:
                self._accept(frame, source, now)
                self._out.count_uplink(frame)
            except ProtocolError:
                self._out.statistics.dropped += 1
        return self.session.is_between_bursts and all(frame[:1] == _ACK for frame in frames)

    def poll(self, now: float) -> list[Batch]:
        self._members.expire(now)
        self.session.review(now)
        for flow, reverse in list(self._reverse.items()):
            if reverse.has_ended():
                del self._reverse[flow]
            else:
                reverse.send_due(self._out, now)
        self._members.send_due(now)
        self.session.send_due(now)
        if self._out.takes_turns and self._out.queued:
            asked = self._medium.ask(self._members.take_called() | self.session.awaited)
            for flow in members(asked):
                self.session.peers[flow].note_asked()
        return self.session.take_batches(now)

    def deadline(self) -> float:
        group, ready_at = self._members, self._out.ready_at
        due = min(self.session.deadline(), ready_at(group.frame_due()), group.expiry_due())
        for session in (reverse.session for reverse in self._reverse.values()):
            due = min(due, ready_at(session.ack_due()), session.inbox.deadline())
        return due

    def statistics(self) -> SenderStatistics:
        return self.session.statistics()

    def _accept(self, frame: bytes, source: Address, now: float) -> None:
        peer = self._peer_of(frame)
        if frame[0] == Kind.ACK:
            if report := peer.open_ack(frame):
                self._members.take_report(peer, report, now)
            if reverse := self._reverse.get(peer.flow):
                reverse.note_forward_ack()
        elif frame[0] == Kind.JOIN:
            self._members.take_join(peer, frame, source, now)
        elif frame[0] != ExtendedKind.RETURN:
            raise ProtocolError("not a receiver's frame")
        elif peer.outbox and peer.outbox.is_open and Feature.WAY_BACK in peer.outbox.features:
            self._reverse_of(peer.outbox, now).accept(frame, now)
        else:
            raise ProtocolError("RETURN was not agreed, or its stream is not open")

    def _peer_of(self, frame: bytes) -> Peer:
        """The receiver that an uplink frame claims to be from."""
        if len(frame) < 2 or frame[1] >= len(self.peers):
            raise ProtocolError("no such flow")
        return self.session.peers[frame[1]]

    def _reverse_of(self, forward: Outbox, now: float) -> ReverseReceiver:
        flow = forward.sequencing.flow
        if (earlier := self._reverse.get(flow)) and earlier.forward is forward:
            return earlier
        reverse = ReverseReceiver(forward, self._medium, now)
        if not reverse.has_ended():
            if earlier:
                earlier.has_ended()
            self._reverse[flow] = reverse
        return reverse
