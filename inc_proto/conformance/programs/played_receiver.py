"""A receiver that a case steers: its handshake, its losses, and when it acknowledges."""

import secrets
from collections.abc import Callable
from random import Random

from inc_proto.conformance.mismatch import MismatchError, require
from inc_proto.conformance.programs import extended
from inc_proto.conformance.programs.contents import Content, OneFile
from inc_proto.conformance.programs.second_file import SecondFile
from inc_proto.conformance.programs.stage import NotOfferedError
from inc_proto.conformance.programs.stream import SPAN, Carrier, Stream
from inc_proto.conformance.programs.way_back import WayBack
from inc_proto.errors import ProtocolError
from inc_proto.protocol.receiving.parcels import ParcelStore
from inc_proto.wire import frames
from inc_proto.wire.agreement import Terms, is_marked
from inc_proto.wire.extension import SHARED_SHORTFALL, TERMS, ExtendedKind
from inc_proto.wire.frames import Fields, Kind, Outcome
from inc_proto.wire.keys import Key, flow_keys, join_keys
from inc_proto.wire.noise import Handshake
from inc_proto.wire.sealing import seal_join

_BUFFER = 128  # Datagrams. One socket serves all the played receivers.


class PlayedReceiver:
    """A case sets the attributes of the first group, at any time."""

    def __init__(self, name: str, key: Key, content: bytes, send: Callable[[bytes], None]) -> None:
        self.loss = self.lateness = self.ack_loss = 0.0  # Chances, for each frame or ACK.
        self.room = 1024
        self.accepts: int | None = None  # Features; with None, it knows only version 1.
        self.joins = self.answers = self.confirms = self.reads = True
        self.expects: Callable[[Terms, ParcelStore], Content] = lambda it, _: OneFile(content, it)

        self.name, self.content, self.send = name, content, send
        self.stream: Stream | None = None
        self.nonce = secrets.token_bytes(16)
        self.flow = 0
        self.hellos: list[Fields] = []  # Those that invited it.
        self.refusable: dict[bytes, str] = {}  # By nonce: JOINs that must not be accepted.
        self.first_answered: int | None = None
        self.pending: list[tuple[int, Carrier | None]] = []
        self._key = key
        self._noise: dict[bytes, tuple[Handshake, bytes]] = {}  # By nonce, with its message.
        self._random = Random(name)
        self._late: list[tuple[int, Carrier | None]] = []
        self._overtaken: list[bytes] = []

    @property
    def in_session(self) -> bool:
        return self.stream is not None and self.stream.welcome.nonce == self.nonce

    @property
    def way_back(self) -> WayBack | None:
        content = self.stream and self.stream.content
        return content.way_back if isinstance(content, SecondFile) else None

    def restart(self) -> None:
        """The old stream stays until the WELCOME, as the sender may rely on it till then."""
        self.nonce, self.first_answered = secrets.token_bytes(16), None

    def take_hello(self, hello: Fields) -> bool:
        token = join_keys(self._key, self.name, hello.session).token
        flows = [invited.flow for invited in hello.invitations if invited.token == token]
        if flows:
            self.flow, self.hellos = flows[0], [*self.hellos[:63], hello]
            if self.joins and not self.in_session:
                if self.first_answered is None:
                    self.first_answered = hello.number
                self.send(self.join(hello, hello.number, self.nonce))
        return bool(flows)

    def answer(self, hello: Fields, nonce: bytes, zero: bool = False) -> bytes:
        """A JOIN's extension."""
        if self.accepts is None:
            return b""
        if not is_marked(hello.session):
            raise NotOfferedError("it knows only version 1")
        if nonce not in self._noise:
            offered = int.from_bytes(hello.extension[:2])
            noise = extended.handshake(
                True, self._key, self.name, hello.session, nonce, offered, zero
            )
            accepted = offered & self.accepts | extended.UNKNOWN_FEATURE
            self._noise[nonce] = noise, noise.write(accepted.to_bytes(2))
        return self._noise[nonce][1]

    def join(self, hello: Fields, number: int, nonce: bytes, answer: bytes = b"") -> bytes:
        fields = {"hello": number, "nonce": nonce, "extension": answer or self.answer(hello, nonce)}
        body = frames.build(Kind.JOIN, flow=self.flow, buffer=_BUFFER, **fields)
        return seal_join(join_keys(self._key, self.name, hello.session).join, body)

    def take_welcome(self, welcome: Fields) -> None:
        if self.stream and self.stream.welcome.nonce == welcome.nonce:
            first = self.stream.welcome
            changed = [name for name in first if name[0] != "_" and first[name] != welcome[name]]
            require(changed == ["number"], f"a repeated WELCOME differs in {', '.join(changed)}")
            return
        what = self.refusable.get(welcome.nonce, "a nonce that no JOIN held")
        require(welcome.nonce == self.nonce, f"it welcomed {what}")
        answered = self.first_answered
        require(answered is not None and welcome.epoch > answered, "`epoch` is before the JOIN")
        terms, parcels = self._agree(welcome), ParcelStore(welcome.packet_size - SHARED_SHORTFALL)
        self.stream = Stream(welcome, terms, self.expects(terms, parcels), parcels)
        self.pending, self._late, self._overtaken = [], [], []

    def _agree(self, welcome: Fields) -> Terms:
        if self.accepts is None:
            require(not welcome.extension, "a WELCOME confirms an extension that was not accepted")
            return Terms(
                flow_keys(self._key, self.name, welcome.session, welcome.nonce, welcome.epoch)
            )
        offer, (noise, _) = self.hellos[-1].extension[:2], self._noise[welcome.nonce]
        require(welcome.extension[:2] == offer, "a WELCOME does not repeat the offer")
        try:
            message = noise.read(welcome.extension[2:])
        except ProtocolError:
            raise MismatchError("its Noise message does not open") from None
        features = frames.parse_exactly(TERMS, message).features
        require(not features & ~self.accepts, "its TERMS hold a feature that was not accepted")
        return extended.agreed(noise, features)

    def overhear(self, number: int, data: Carrier | None) -> bool:
        """Whether the frame got through."""
        if not (self.in_session and self.answers) or self._random.random() < self.loss:
            return False
        late = data and self._random.random() < self.lateness
        (self._late if late else self.pending).append((number, data))
        return True

    def acknowledge(self) -> None:
        stream = self.stream
        if not (stream and self.in_session and self.answers):
            return
        arrived, self.pending, self._late = self.pending, self._late, []
        if arrived and stream.outcome is Outcome.OPEN and self._random.random() < self.ack_loss:
            # No later ACK covers these numbers, and nothing of them is kept.
            stream.covered_from = max(stream.covered_from, max(number for number, _ in arrived) + 1)
            stream.ack_number += 1
            return
        disorder = max((stream.highest - number for number, _ in arrived), default=0)
        for number, data in arrived:
            stream.hear(number, data)
        if isinstance(stream.content, SecondFile):
            stream.content.read_on()
        if stream.content.ended and self.confirms and stream.outcome is Outcome.OPEN:
            stream.outcome = Outcome.DONE
        if stream.heard:
            ack = stream.ack(self.room if self.reads else 0, min(max(disorder, 0), SPAN))
            self._overtaken.append(ack)
            if stream.outcome or self._random.random() >= self.lateness:
                while self._overtaken:
                    self.send(self._overtaken.pop())
        for frame in self.way_back.due_frames() if self.way_back else ():
            self.send(bytes([ExtendedKind.RETURN, self.flow]) + frame)
