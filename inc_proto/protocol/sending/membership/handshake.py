"""One receiver's handshake at the sender: its JOIN, our WELCOME, and in the end our CLOSE."""

import hmac

from inc_proto.coding.packets import nearest
from inc_proto.errors import ProtocolError
from inc_proto.protocol.machine import NEVER, Backoff
from inc_proto.protocol.medium import Capabilities
from inc_proto.protocol.sending.peer import INVITED, Peer, State
from inc_proto.protocol.settings import SenderSettings
from inc_proto.wire import frames
from inc_proto.wire.agreement import (
    BUSY,
    OTHER_SECRECY,
    Terms,
    confirm,
    is_marked,
    next_entropy,
    offer_for,
)
from inc_proto.wire.data import LOW_32
from inc_proto.wire.extension import Feature
from inc_proto.wire.frames import Fields, Kind
from inc_proto.wire.keys import Key, flow_keys, join_keys
from inc_proto.wire.reports import Report
from inc_proto.wire.sealing import verify_join

_CLOSE_TRIES = 12  # At 50% loss, one receiver in 4000 misses them all and leaves by its timer.
_CLOSES_IN_A_BURST = 4  # Cheaper than the slot in which it would be answered.
_FAREWELLS = 4  # Series of tries, so that no receiver can keep the sender from ending.


class Handshake:
    def __init__(
        self, peer: Peer, key: Key, session: bytes, entropy: bytes, medium: Capabilities
    ) -> None:
        self.peer, self._cleartext = peer, medium.cleartext
        self._close_tries = _CLOSES_IN_A_BURST if medium.takes_turns else _CLOSE_TRIES
        self._keys = join_keys(key, peer.name, session)
        self.repeat = Backoff()  # For its WELCOME, and later for its CLOSE.
        self.closes_left = 0
        self.busy_at = -NEVER  # When it last said that it serves another sender.
        self.has_twin = False  # Another host answers to its name and key.
        self.has_other_secrecy = False  # It has just refused: only one end wants clear text.
        self._key, self._session = key.for_cleartext() if medium.cleartext else key, session
        self._entropy = hmac.digest(entropy, peer.name.encode(), "sha256")
        self._nonce = self._extension = b""  # For its WELCOME.
        self._farewells_left = _FAREWELLS
        self._answered: int | None = None  # The HELLO that its stream began with ...
        self._rival: float = NEVER  # ... and one, no earlier, that drew a JOIN of another nonce.

    def invitation(self) -> dict[str, object]:
        if self.peer.state in (State.ACTIVE, State.SILENT):
            self._answered = None  # An answer to that HELLO would by now be a replay.
        return {"flow": self.peer.flow, "token": self._keys.token}

    def open_join(self, frame: bytes, next_number: int, now: float) -> Fields | None:
        """The JOIN's fields, if it begins a new stream."""
        if not verify_join(self._keys.join, frame):
            raise ProtocolError("a JOIN is not authentic")
        peer, (_, join) = self.peer, frames.parse(frame)
        if self._cleartext and not join.extension:
            raise ProtocolError("version 1 has no clear text")
        if join.extension == BUSY:
            self.busy_at = now
        self.has_other_secrecy = join.extension == OTHER_SECRECY and peer.state is State.ABSENT
        if join.extension in (BUSY, OTHER_SECRECY) or join.nonce == self._nonce:
            return None
        # One host may change its nonce between two HELLOs, but not answer one twice, nor both
        # join and go on acknowledging. `watch_for_twin` looks for that.
        in_mid_stream = peer.state is State.ACTIVE and join.hello >= peer.listening_from
        if join.hello == self._answered or in_mid_stream:
            self._rival = min(self._rival, join.hello)
        # Only a receiver that restarted answers a HELLO later than all it acknowledged.
        return join if peer.highest < join.hello < next_number and peer.state in INVITED else None

    def watch_for_twin(self, report: Report) -> None:
        self.has_twin |= nearest(report.highest, self.peer.highest, 32) >= self._rival

    def negotiate(self, join: Fields, epoch: int, usable: Feature, ack_every: int) -> Terms:
        """The terms for the stream that this JOIN begins."""
        key, name, session = self._key, self.peer.name, self._session
        if join.extension and is_marked(session):
            terms, self._extension = confirm(
                key, name, session, join, self._entropy,
                usable=usable, ack_every=ack_every, round_trip=min(self.peer.rtt.smoothed, 60.0),
                offered=offer_for(self._cleartext),
            )  # fmt: skip
            self._entropy = next_entropy(self._entropy)
        else:
            terms, self._extension = Terms(flow_keys(key, name, session, join.nonce, epoch)), b""
        self._nonce, self._answered, self._rival = join.nonce, join.hello, NEVER
        self.has_twin, self.busy_at, self.closes_left = False, -NEVER, 0
        return terms

    def welcome(self, number: int, settings: SenderSettings) -> bytes:
        assert self.peer.outbox is not None
        return frames.build(
            Kind.WELCOME,
            number=number,
            session=self._session,
            flow=self.peer.flow,
            nonce=self._nonce,
            epoch=self.peer.epoch,
            field=settings.field,
            max_terms=settings.max_terms,
            packet_size=settings.packet_size,
            first_sequence=self.peer.outbox.sequencing.first & LOW_32,
            extension=self._extension,
        )

    def take_leave(self, now: float) -> None:
        """Its stream has an outcome, so start telling the receiver that it may go."""
        self._farewells_left = _FAREWELLS
        self.answer_farewell(True, now)
        if self.peer.outbox:
            self.answer_farewell(False, now)

    def answer_farewell(self, closed: bool, now: float) -> None:
        """Repeat CLOSE for as long as the receiver shows that it has not heard one."""
        if closed:
            self.closes_left, self.repeat.due = 0, NEVER
        elif not self.closes_left and self._farewells_left:
            self._farewells_left -= 1
            self.closes_left, self.repeat.due = self._close_tries, now

    def note_close(self, next_at: float) -> None:
        self.closes_left -= 1
        self.repeat.due = next_at if self.closes_left else NEVER
