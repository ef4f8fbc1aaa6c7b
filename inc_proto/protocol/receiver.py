"""The receiver's state machine: answer invitations without holding state, then run a session."""

import hmac
from collections import deque
from dataclasses import replace
from itertools import groupby
from operator import itemgetter

from inc_proto.errors import PeerRestartedError, PeerTimeoutError, ProtocolError
from inc_proto.protocol.machine import NEVER, Address, Batch
from inc_proto.protocol.medium import Medium
from inc_proto.protocol.receiving.heard import HeardListener
from inc_proto.protocol.receiving.inbox import Inbox
from inc_proto.protocol.receiving.invitations import Invitations
from inc_proto.protocol.receiving.session import Layout, ReceiveSession
from inc_proto.protocol.reverse import ReverseSender
from inc_proto.protocol.sending.flows.outbox import Outbox
from inc_proto.protocol.settings import DEFAULT_TIMEOUT, check_timeout
from inc_proto.protocol.statistics import ReceiverStatistics
from inc_proto.wire import frames as wire
from inc_proto.wire.agreement import (
    BUSY,
    OTHER_SECRECY,
    Terms,
    accept_terms,
    answer_offer,
    is_marked,
    next_entropy,
    offers,
)
from inc_proto.wire.cleartext import CLEARTEXT
from inc_proto.wire.extension import NUMBERED, RETURN_HEADER_SIZE, ExtendedKind, Feature
from inc_proto.wire.frames import DOWNLINK, NONCE_SIZE, Fields, Kind, Outcome
from inc_proto.wire.keys import Key, check_names, flow_keys, frame_key, join_keys
from inc_proto.wire.sealing import FrameSeal, seal_join

_HANDSHAKE = frozenset({Kind.HELLO, Kind.WELCOME})
_SENDERS_FRAMES = DOWNLINK | NUMBERED
_START, _DATA = itemgetter(slice(2)), bytes([Kind.DATA])  # With DATA's flags, so runs are alike.
_MAX_WAITING_JOINS = 16
# Seconds for which a JOIN's nonce is given out; it is honoured for up to twice as long again. So a
# missed WELCOME cannot be replayed later, and yet the slowest handshake has time.
_NONCE_LIFETIME = 60.0


class _Entropies:
    """The secrets behind nonces and ephemeral keys: the one in use, then the one before it."""

    def __init__(self, entropy: bytes) -> None:
        self._usable = [entropy]
        self._since: float | None = None

    def usable(self, now: float, least_lifetime: float = 0.0) -> list[bytes]:
        lifetime = max(_NONCE_LIFETIME, least_lifetime)
        if self._since is None:
            self._since = now
        elif (age := now - self._since) >= lifetime:
            earlier = self._usable[:1] if age < 2 * lifetime else []
            self._usable, self._since = [next_entropy(self._usable[0]), *earlier], now
        return self._usable

    def erase(self) -> None:
        self._usable, self._since = [next_entropy(self._usable[0])], None


class ReceiverMachine:
    """Serves one sender at a time. `entropy` is secret, and new for every start."""

    def __init__(
        self,
        name: str,
        medium: Medium,
        key: Key,
        entropy: bytes,
        *,
        timeout: float = DEFAULT_TIMEOUT,
        extended: bool = True,
    ) -> None:
        check_names([name])
        check_timeout(timeout)
        self.session: ReceiveSession | None = None
        self.latest: ReceiveSession | None = None  # It stays when it has ended.
        self.accepting = True
        self.invitations = Invitations()
        self.on_heard: HeardListener | None = None
        self._name = name
        key = key.for_cleartext() if medium.capabilities.cleartext else key
        self._key = key.for_receiver(name)
        self._entropies = _Entropies(entropy)
        self._extended = extended
        self._timeout = timeout
        self._medium, self._capabilities = medium, medium.capabilities
        self._reverse: ReverseSender | None = None
        self._sessions_begun = 0
        self._statistics = ReceiverStatistics()
        waiting = 1 if medium.capabilities.takes_turns else _MAX_WAITING_JOINS
        self._joins: deque[Batch] = deque(maxlen=waiting)

    @property
    def inbox(self) -> Inbox | None:
        return self.latest.inbox if self.latest else None

    def receive(self, frames: list[bytes], source: Address, now: float) -> None:
        for start, alike in groupby(frames, _START):
            run = list(alike)
            is_data = start[:1] == _DATA and len(run) > 1
            if is_data and self.session and self.session.accept_run(run, source, now):
                self._medium.answer_as(self.session.flow, run[-1])
                continue
            for frame in run:
                try:
                    self._accept(frame, source, now)
                except ProtocolError:
                    self._statistics.dropped += 1

    def reverse(self, forward: ReceiveSession, now: float) -> Outbox:
        """For sending to the sender of this session, until that ends. Call it once."""
        reverse = ReverseSender(forward, self._medium, now)
        if not reverse.has_ended():
            self._end_reverse()
            self._reverse = reverse
        return reverse.outbox

    def poll(self, now: float) -> list[Batch]:
        batches: list[Batch] = []
        if has_room := self._medium.room(now) > 0:
            batches += self._joins
            self._joins.clear()
        if session := self.session:
            session.inbox.expire(now)
            self._medium.may_gather(not session.inbox.datagrams)
            if self._reverse and not self._reverse.has_ended():
                batches += self._reverse.poll(now)
            in_turns = self._capabilities.takes_turns
            if has_room and in_turns:
                session.acknowledge_now(now)  # A slot is a request.
            if has_room and (ack := session.ack(now)):
                batches.append(Batch([ack], session.sender))
            if now >= self._expiry(session):
                session.end(PeerTimeoutError(f"the sender was silent for {self._patience():g} s"))
            if session.closed and (has_room or in_turns or now >= self._expiry(session)):
                self.statistics()
                self.session = None
        self._end_reverse()
        return batches

    def deadline(self) -> float:
        ready_at = self._medium.ready_at()
        due = max(ready_at, 0.0) if self._joins else NEVER
        if session := self.session:
            acking = max(ready_at, session.ack_due())
            due = min(due, acking, session.inbox.deadline(), self._expiry(session))
        return min(due, self._reverse.deadline()) if self._reverse else due

    def statistics(self) -> ReceiverStatistics:
        statistics = self._statistics
        statistics.sessions = self._sessions_begun
        if session := self.session:
            statistics.loss = session.heard.loss
            statistics.reorder_buffer = len(session.inbox.packets)
            statistics.decoding_buffer = len(session.decoder or ())
            if session.decoder is not None:
                statistics.peak_decoding_buffer = session.decoder.peak
        return replace(statistics)

    def lingering(self) -> float:
        """How long it keeps an outcome for a silent sender. A success is kept for many turns."""
        timers, is_done = (
            self._capabilities.timers,
            self.inbox and self.inbox.outcome is Outcome.DONE,
        )
        return max(timers.quiet, timers.least_timeout) if is_done else timers.quiet

    def _patience(self) -> float:
        return max(self._timeout, self._capabilities.timers.least_timeout)

    def _expiry(self, session: ReceiveSession) -> float:
        patience = self._patience() if session.inbox.outcome is Outcome.OPEN else self.lingering()
        return max(session.heard_at, session.finished_at) + patience

    def _end_reverse(self) -> None:
        if self._reverse and self._reverse.has_ended():
            self._reverse = None

    def _accept(self, frame: bytes, source: Address, now: float) -> None:
        session = self.session
        if len(frame) > RETURN_HEADER_SIZE and frame[0] == ExtendedKind.RETURN_ACK:
            if self._reverse and frame[1] == self._reverse.forward.flow:
                self._reverse.accept(frame, now)
                self._medium.answer_as(frame[1], frame)
            return
        if not frame or frame[0] not in _SENDERS_FRAMES:
            self.invitations.one_way |= frame.startswith(bytes([ExtendedKind.BEACON]))
            raise ProtocolError("not a sender's frame")
        if frame[0] in _HANDSHAKE:
            session_id = frame[wire.SESSION_PLACE]
            if session is None or session_id != session.id:
                if not self.accepting:
                    raise ProtocolError("leaving")
                self._handshake(frame, session_id, source, now)
                return
        if session is None:
            raise ProtocolError("no session")
        session.accept(frame, source, now)
        self._medium.answer_as(session.flow, frame)
        if frame[0] == Kind.HELLO and session.invited:
            self.invitations.answered(source, session.inbox.next, now)
            if self._reverse:
                self._reverse.ask_again(now)

    def _handshake(self, frame: bytes, session_id: bytes, source: Address, now: float) -> None:
        # The tag comes first, so that a stranger's bytes never reach the slower parser.
        seal = FrameSeal(frame_key(self._key, session_id))
        if not seal.verify(frame, int.from_bytes(frame[wire.LONG_NUMBER_PLACE])):
            self._statistics.wrong_key += 1
            raise ProtocolError("not authentic")
        kind, fields = wire.parse(frame)
        # A marked session has made an offer. One that seems not to have has been tampered with.
        extended = self._extended and is_marked(session_id)
        timers = self._capabilities.timers
        if self.session and now < self.session.heard_at + timers.quiet:
            is_busy = self.session.inbox.is_open or self._capabilities.takes_turns
            if kind is Kind.HELLO and extended and is_busy and offers(fields, Feature.STATUS):
                self._turn_away(fields, frame, BUSY, source)
            raise ProtocolError("busy with another sender")
        if kind is Kind.HELLO and self._has_other_secrecy(fields):
            self.invitations.other_secrecy |= self._turn_away(fields, frame, OTHER_SECRECY, source)
            return
        entropies = self._entropies.usable(now, timers.least_timeout)
        if kind is Kind.HELLO:
            if self._answer(fields, entropies[0], extended, frame, source):
                self.invitations.answered(source, 0, now)
            else:
                self.invitations.for_others += 1
            return
        for entropy in entropies:
            if hmac.compare_digest(fields.nonce, self._nonce(entropy, session_id)):
                self._begin(fields, seal, self._terms(fields, entropy, extended), source, now)
                self._medium.answer_as(fields.flow, frame)
                return

    def _has_other_secrecy(self, hello: Fields) -> bool:
        """Off the radio, the bit is ignored as any unknown one is."""
        medium = self._capabilities
        matters = medium.takes_turns or medium.cleartext
        return matters and offers(hello, CLEARTEXT) != medium.cleartext

    def _terms(self, welcome: Fields, entropy: bytes, extended: bool) -> Terms:
        key, name = self._key, self._name
        if not extended and self._capabilities.cleartext:
            raise ProtocolError("version 1 has no clear text")
        if not extended:
            return Terms(flow_keys(key, name, welcome.session, welcome.nonce, welcome.epoch))
        terms = accept_terms(key, name, welcome, entropy)
        self._entropies.erase()
        return terms

    def _begin(
        self, welcome: Fields, seal: FrameSeal, terms: Terms, source: Address, now: float
    ) -> None:
        if self.session:
            self.session.end(PeerRestartedError("the sender fell silent and another began"))
        layout = Layout._make(welcome[name] for name in Layout._fields)
        self.session = ReceiveSession(layout, seal, terms, self._medium.capabilities, source, now)
        self.session.acknowledge_now(now)
        self.session.on_heard = self.on_heard
        self.latest = self.session
        self._sessions_begun += 1
        self.invitations.welcomed()

    def _answer(
        self, hello: Fields, entropy: bytes, extended: bool, frame: bytes, source: Address
    ) -> bool:
        """Whether it invites this receiver."""
        key, name = self._key, self._name
        keys, nonce = join_keys(key, name, hello.session), self._nonce(entropy, hello.session)
        for invited in hello.invitations:
            if hmac.compare_digest(invited.token, keys.token):
                body = wire.build(
                    Kind.JOIN,
                    flow=invited.flow,
                    hello=hello.number,
                    nonce=nonce,
                    buffer=min(self._medium.capabilities.buffer, 0xFFFF),
                    extension=answer_offer(key, name, hello, nonce, entropy) if extended else b"",
                )
                if len(join := seal_join(keys.join, body)) > len(frame):
                    raise ProtocolError("a HELLO is shorter than the JOIN that it asks for")
                self._joins.append(Batch([join], source))
                self._medium.answer_as(invited.flow, frame)
                return True
        return False

    def _turn_away(self, hello: Fields, frame: bytes, reason: bytes, source: Address) -> bool:
        """Whether it invites this receiver."""
        keys = join_keys(self._key, self._name, hello.session)
        for invited in hello.invitations:
            if hmac.compare_digest(invited.token, keys.token):
                fields = {"flow": invited.flow, "hello": hello.number, "nonce": bytes(NONCE_SIZE)}
                body = wire.build(Kind.JOIN, **fields, buffer=0, extension=reason)
                self._joins.append(Batch([seal_join(keys.join, body)], source))
                self._medium.answer_as(invited.flow, frame)
                return True
        return False

    def _nonce(self, entropy: bytes, session_id: bytes) -> bytes:
        """Computed rather than stored, and void once any session starts, so no replay fits it."""
        message = self._sessions_begun.to_bytes(8) + session_id
        return hmac.digest(entropy, message, "sha256")[:NONCE_SIZE]
