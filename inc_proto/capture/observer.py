"""Follow the handshakes in a capture, so as to check later tags and open ACKs."""

import contextlib
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

from inc_proto.capture.layouts import COUNTED, AnyKind, agreement
from inc_proto.coding.packets import nearest
from inc_proto.errors import ProtocolError
from inc_proto.wire.agreement import is_marked, read_acceptance
from inc_proto.wire.broadcast import ReadingKeys, open_beacon
from inc_proto.wire.cleartext import CLEARTEXT
from inc_proto.wire.extension import OFFER, ExtendedKind
from inc_proto.wire.frames import Fields, Kind, parse_exactly
from inc_proto.wire.keys import Key, flow_keys, frame_key, join_keys
from inc_proto.wire.sealing import AckSeal, FrameSeal, verify_join

_MAX_SESSIONS = 8


class Tag(StrEnum):
    GOOD = "good"
    WRONG = "wrong"  # There were keys to try, and none fits.
    UNCHECKED = "unchecked"


class Finding(NamedTuple):
    tag: Tag
    receiver: str | None = None
    report: bytes | None = None  # Unparsed, since a good tag may be on a malformed one.
    accepted: int | None = None  # The features in an extended JOIN.
    forward_secret: bool = False  # Its key came from ephemeral ones, which no capture holds.
    features: int = 0  # Of the stream, where they decide a REPORT's layout.
    plaintext: bytes | None = None  # Of a packet on the way back.


FORWARD_SECRET = Finding(Tag.UNCHECKED, forward_secret=True)


@dataclass
class _Stream:
    receiver: str
    seal: AckSeal
    counter: int


@dataclass
class _Session:
    id: bytes
    seal: FrameSeal
    number: int
    offered: int = 0
    extended: set[int] = field(default_factory=set)  # The flows whose ACKs cannot be opened.
    tokens: dict[int, bytes] = field(default_factory=dict)  # These three are by flow.
    receivers: dict[int, str] = field(default_factory=dict)
    streams: dict[int, _Stream] = field(default_factory=dict)


class Observer:
    """With no key it tries the all-zero one, for `names` and those that a link announces."""

    def __init__(self, key: Key | None, names: Iterable[str] = ()) -> None:
        self._keyed = key is not None
        self.cleartext = False  # By the latest handshake's word, which may be unchecked.
        self._names = list(names)
        self._key = key or Key.public(self._names)
        self._sessions: deque[_Session] = deque(maxlen=_MAX_SESSIONS)  # The latest comes first.

    def examine(self, kind: AnyKind, fields: Fields, frame: bytes) -> Finding | None:
        """Take a well-formed frame. None if its type has no tag."""
        match kind:
            case Kind.HELLO | Kind.WELCOME:
                self.cleartext = bool(agreement(kind, fields).get("offered", 0) & CLEARTEXT)
                return self._handshake(kind, fields, frame)
            case _ if kind in COUNTED:
                return self._numbered(fields, frame)
            case Kind.JOIN:
                return self._join(fields, frame)
            case Kind.ACK if self.cleartext:
                return Finding(Tag.UNCHECKED, report=fields.report)
            case Kind.ACK:
                return self._ack(fields, frame)
            case ExtendedKind.BEACON:
                return self._beacon(frame)
            case Kind.CHANNEL if not self._keyed:
                self._key = Key.public([*self._names, *fields.names])
        return None

    def _handshake(self, kind: AnyKind, fields: Fields, frame: bytes) -> Finding:
        known = next((each for each in self._sessions if each.id == fields.session), None)
        session = known or _Session(
            fields.session, FrameSeal(frame_key(self._key, fields.session)), fields.number
        )
        if not session.seal.verify(frame, fields.number):
            # If the zero key does not fit a new session, most likely it has a real one.
            return Finding(Tag.WRONG if known or self._keyed else Tag.UNCHECKED)
        if not known:
            self._sessions.appendleft(session)
        session.number = fields.number
        if kind is Kind.HELLO:
            session.tokens |= {invited.flow: invited.token for invited in fields.invitations}
            if is_marked(session.id):
                session.offered = parse_exactly(OFFER, fields.extension).features
            return Finding(Tag.GOOD)
        name = self._receiver(session, fields.flow)
        session.extended.discard(fields.flow)
        if is_marked(session.id) and fields.extension:
            session.extended.add(fields.flow)
        elif name:
            keys = flow_keys(self._key, name, session.id, fields.nonce, fields.epoch)
            session.streams[fields.flow] = _Stream(name, AckSeal(keys.ack), fields.epoch)
        return Finding(Tag.GOOD, name)

    def _beacon(self, frame: bytes) -> Finding:
        """It need not be for any name that this key has, so none is known to be wrong."""
        for name in self._key.receivers:
            if opened := open_beacon(frame, self._key, name):
                beacon, secret = opened
                if all(each.id != beacon.signer for each in self._sessions):
                    seal = FrameSeal(ReadingKeys(beacon.signer, secret).key_for("frame"))
                    self._sessions.appendleft(_Session(beacon.signer, seal, beacon.number))
                return Finding(Tag.GOOD, name)
        return Finding(Tag.UNCHECKED)

    def _numbered(self, fields: Fields, frame: bytes) -> Finding:
        for session in self._sessions:
            number = nearest(fields.number, session.number, 32)
            if number >= 0 and session.seal.verify(frame, number):
                session.number = number
                return Finding(Tag.GOOD)
        return Finding(Tag.WRONG if self._sessions else Tag.UNCHECKED)

    def _join(self, fields: Fields, frame: bytes) -> Finding:
        tag = Tag.UNCHECKED
        for session in self._sessions:
            if name := self._receiver(session, fields.flow):
                if verify_join(join_keys(self._key, name, session.id).join, frame):
                    return Finding(Tag.GOOD, name, accepted=self._accepted(session, name, fields))
                tag = Tag.WRONG
        return Finding(tag)

    def _accepted(self, session: _Session, name: str, join: Fields) -> int | None:
        """Only the pre-shared key protects the first Noise message."""
        key = self._key.for_cleartext() if self.cleartext else self._key
        with contextlib.suppress(ProtocolError):
            return read_acceptance(key, name, session.id, join, session.offered)
        return None

    def _ack(self, fields: Fields, frame: bytes) -> Finding:
        tag = Tag.UNCHECKED
        for session in self._sessions:
            if stream := session.streams.get(fields.flow):
                with contextlib.suppress(ProtocolError):
                    stream.counter, report = stream.seal.decrypt(frame, stream.counter)
                    return Finding(Tag.GOOD, stream.receiver, report)
                tag = Tag.WRONG
        for session in self._sessions:
            if fields.flow in session.extended:
                return FORWARD_SECRET._replace(receiver=self._receiver(session, fields.flow))
        return Finding(tag)

    def _receiver(self, session: _Session, flow: int) -> str | None:
        """Names are not in the handshake, but a name that yields the flow's token is right."""
        if session.receivers.get(flow) not in self._key.receivers:
            session.receivers.pop(flow, None)
            for name in self._key.receivers if flow in session.tokens else ():
                if join_keys(self._key, name, session.id).token == session.tokens[flow]:
                    session.receivers[flow] = name
        return session.receivers.get(flow)
