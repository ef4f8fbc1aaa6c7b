"""A receiver that knows just what it has reported: frames are decoded as an ACK is made."""

import secrets
from collections.abc import Callable
from random import Random

from inc_proto.coding.fields import field_of_order
from inc_proto.coding.packets import SEQUENCE_BITS, LiveRange, flow_of, nearest, packet_id
from inc_proto.conformance.mismatch import MismatchError, require
from inc_proto.conformance.programs import extended, one_file
from inc_proto.conformance.programs.stage import NotOfferedError
from inc_proto.errors import ProtocolError
from inc_proto.protocol.receiving.repair import RepairDecoder
from inc_proto.wire import frames
from inc_proto.wire.agreement import is_marked
from inc_proto.wire.data import LOW_32, Data
from inc_proto.wire.extension import TERMS, Repair
from inc_proto.wire.frames import Fields, Kind, Outcome
from inc_proto.wire.keys import FlowKeys, Key, flow_keys, join_keys
from inc_proto.wire.noise import Handshake
from inc_proto.wire.records import RecordReader
from inc_proto.wire.sealing import AckSeal, seal_join

_SPAN = 512
_BUFFER = 128  # Datagrams. One socket serves all the played receivers.
_MOST_OVERHEAD = 1 << 20  # Bytes of a stream beyond its file.


class Stream:
    """All that follows one WELCOME."""

    def __init__(self, welcome: Fields, keys: FlowKeys, features: int, content: bytes) -> None:
        self.welcome, self.features = welcome, features
        self.next = self.limit = welcome.first_sequence
        self.known: dict[int, bytes] = {}
        self.sums: list[Data] = []
        self.outcome = Outcome.OPEN
        self.note = b""
        self.heard: set[int] = set()
        self.highest = self.covered_from = self.ack_number = welcome.epoch
        self.records = RecordReader(keys.stream, rekeys=bool(welcome.extension))
        self._acks = AckSeal(keys.ack)
        self._repairs = RepairDecoder(welcome.first_sequence)
        self._field = field_of_order(welcome.field)
        self._content = content
        self._waiting: dict[int, bytes] = {}
        self._plaintext = bytearray()
        self._replied = False

    def sequence(self, packet: int) -> int | None:
        """None for a packet of another flow."""
        own = flow_of(packet) == self.welcome.flow
        return nearest(packet, self.next, SEQUENCE_BITS) if own else None

    def lacks(self, packet: int) -> bool:
        sequence = self.sequence(packet)
        return sequence is not None and sequence >= self.next and sequence not in self._waiting

    def hear(self, number: int, data: Data | Repair | None) -> None:
        self.heard.add(number)
        self.highest = max(self.highest, number)
        if isinstance(data, Repair):
            if (first := self.sequence(data.first)) is not None:
                self._learn_own(self._repairs.add(first, data.last + 1, number, data.payload) or [])
        elif data and not self._solve(data) and data.keep:
            self.sums.append(data)
        while self.next in self._waiting:
            self._read(self._waiting.pop(self.next))
            self.next += 1

    def needs(self, dead: LiveRange) -> int | None:
        """A packet of this range's flow that is declared dead, and cannot be had from a sum."""
        stored = {packet for data in self.sums for packet in data.packets}
        for sequence in range(self.next, self.limit):
            packet = packet_id(self.welcome.flow, sequence)
            if self.lacks(packet) and packet not in stored and dead.declares_dead(packet):
                return sequence
        return None

    def ack(self, room: int, disorder: int = 0, **lies: object) -> bytes:
        """An ACK under the next number. `lies` replace fields of its REPORT."""
        self.limit = max(self.limit, self.next + room)
        oldest = min(max(self.covered_from, self.highest - _SPAN + 1), self.highest)
        numbers = range(oldest, self.highest + 1)
        missing = sum(1 << bit for bit, number in enumerate(numbers) if number not in self.heard)
        report = {
            "outcome": self.outcome,
            "highest": self.highest & LOW_32,
            "delay": 0,
            "disorder": disorder,
            "next": self.next & LOW_32,
            "room": self.limit - self.next,
            "span": len(numbers),
            "missing": frames.bitmap(missing),
            "note": self.note,
        }
        self.ack_number += 1
        sealed = frames.REPORT.build(report | lies)
        return self._acks.seal(self.welcome.flow, self.ack_number - 1, sealed)

    def _solve(self, data: Data) -> bool:
        """False if it has two unknown packets or more."""
        factors = dict(zip(data.packets, data.coefficients, strict=True))
        unknown = [packet for packet in factors if packet not in self.known]
        if len(unknown) != 1:
            return not unknown
        packet, payload = unknown[0], data.payload
        factor = factors.pop(packet)
        if factors:
            self._field.check(payload)
            others = [self.known[other] for other in factors]
            payload = self._field.isolate(payload, factor, list(factors.values()), others)
        self._learn(packet, payload)
        return True

    def _learn_own(self, solved: list[tuple[int, bytes]]) -> None:
        for sequence, payload in solved:
            self._learn(packet_id(self.welcome.flow, sequence), payload)

    def _learn(self, packet: int, payload: bytes) -> None:
        self.known[packet] = payload
        if self.lacks(packet):
            sequence = nearest(packet, self.next, SEQUENCE_BITS)
            self._waiting[sequence] = payload
            self._learn_own(self._repairs.learn({sequence: payload}))
        for opened in [data for data in self.sums if packet in data.packets]:
            if opened in self.sums:
                self.sums.remove(opened)
                self._solve(opened)

    def _read(self, packet: bytes) -> None:
        if self.records.ended or self.outcome is not Outcome.OPEN:
            return
        self.note = b""
        try:
            self._plaintext += b"".join(self.records.feed([packet]))
        except ProtocolError:
            raise MismatchError("a record does not open: a wrong key, nonce or byte") from None
        require(len(self._plaintext) < len(self._content) + _MOST_OVERHEAD, "the stream is endless")
        if not self._replied and (size := one_file.offer_size(bytes(self._plaintext))):
            require(size == len(self._plaintext), "it wrote on without waiting for the reply")
            self._replied, self.note = True, one_file.NOTHING_TO_RESUME
        if self.records.ended:
            one_file.check_transfer(bytes(self._plaintext), self._content)


class PlayedReceiver:
    """A case sets the attributes of the first group, at any time."""

    def __init__(self, name: str, key: Key, content: bytes, send: Callable[[bytes], None]) -> None:
        self.loss = self.lateness = self.ack_loss = 0.0  # Chances, for each frame or ACK.
        self.room = 1024
        self.accepts: int | None = None  # Features; with None, it knows only version 1.
        self.joins = self.answers = self.confirms = self.reads = True

        self.name, self.content, self.send = name, content, send
        self.stream: Stream | None = None
        self.nonce = secrets.token_bytes(16)
        self.flow = 0
        self.hellos: list[Fields] = []  # Those that invited it.
        self.refusable: dict[bytes, str] = {}  # By nonce: JOINs that must not be accepted.
        self.first_answered: int | None = None
        self.pending: list[tuple[int, Data | Repair | None]] = []
        self._key = key
        self._noise: dict[bytes, tuple[Handshake, bytes]] = {}  # By nonce, with its message.
        self._random = Random(name)
        self._late: list[tuple[int, Data | Repair | None]] = []
        self._overtaken: list[bytes] = []

    @property
    def in_session(self) -> bool:
        return self.stream is not None and self.stream.welcome.nonce == self.nonce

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

    def answer(self, hello: Fields, nonce: bytes) -> bytes:
        """A JOIN's extension."""
        if self.accepts is None:
            return b""
        if not is_marked(hello.session):
            raise NotOfferedError("it knows only version 1")
        if nonce not in self._noise:
            offered = int.from_bytes(hello.extension[:2])
            noise = extended.handshake(True, self._key, self.name, hello.session, nonce, offered)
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
        self.stream = Stream(welcome, *self._agree(welcome), self.content)
        self.pending, self._late, self._overtaken = [], [], []

    def _agree(self, welcome: Fields) -> tuple[FlowKeys, int]:
        if self.accepts is None:
            require(not welcome.extension, "a WELCOME confirms an extension that was not accepted")
            return flow_keys(self._key, self.name, welcome.session, welcome.nonce, welcome.epoch), 0
        offer, (noise, _) = self.hellos[-1].extension[:2], self._noise[welcome.nonce]
        require(welcome.extension[:2] == offer, "a WELCOME does not repeat the offer")
        features = frames.parse_exactly(TERMS, noise.read(welcome.extension[2:])).features
        require(not features & ~self.accepts, "its TERMS hold a feature that was not accepted")
        return extended.forward_keys(noise), features

    def overhear(self, number: int, data: Data | Repair | None) -> bool:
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
        if stream.records.ended and self.confirms and stream.outcome is Outcome.OPEN:
            stream.outcome = Outcome.DONE
        if stream.heard:
            ack = stream.ack(self.room if self.reads else 0, min(max(disorder, 0), _SPAN))
            self._overtaken.append(ack)
            if stream.outcome or self._random.random() >= self.lateness:
                while self._overtaken:
                    self.send(self._overtaken.pop())
