"""A sender that does only what a case tells it to, and checks every JOIN and ACK."""

import secrets
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from inc_proto.coding.fields import field_of_order
from inc_proto.coding.linear import Window
from inc_proto.coding.packets import nearest, packet_id
from inc_proto.conformance.mismatch import MismatchError, require, within
from inc_proto.conformance.programs import extended
from inc_proto.conformance.programs.stage import Address, NotOfferedError, Stage
from inc_proto.conformance.programs.way_back import WayBackEnd
from inc_proto.errors import ProtocolError
from inc_proto.wire import agreement, extension, frames
from inc_proto.wire.agreement import ACK_EVERY, SESSION_MARK
from inc_proto.wire.data import COEFFICIENT_WIDTH, LOW_32, build_data
from inc_proto.wire.extension import (
    ACCEPTANCE,
    SUM_INDEX,
    TERMS,
    ExtendedKind,
    Feature,
    Poll,
    Repair,
    Shared,
)
from inc_proto.wire.frames import Fields, Kind, Outcome
from inc_proto.wire.keys import flow_keys, frame_key, join_keys
from inc_proto.wire.records import RecordWriter
from inc_proto.wire.sealing import AckSeal, FrameSeal, verify_join

NAME, FLOW, PACKET_SIZE = "a", 5, 256
_REPEAT = 0.03  # Seconds between repeats of a frame that must draw an answer.

Draft = Callable[[int], bytes]  # From a transmission number, a frame without its tag.


class Frame(NamedTuple):
    number: int
    data: bytes


@dataclass(frozen=True)
class Terms:
    field: int = 2
    max_terms: int = 1
    first_number: int = 1000
    first_sequence: int = 70
    offer: int | None = None  # Features; with None, the sender knows only version 1.


class PlayedSender:
    def __init__(self, stage: Stage, address: Address, terms: Terms) -> None:
        self.stage, self.terms = stage, terms
        self.session = (bytes(4) if terms.offer is None else SESSION_MARK) + secrets.token_bytes(12)
        self.number = self.epoch = terms.first_number
        self._address = address
        self._seal = FrameSeal(frame_key(stage.key, self.session))
        self._join_keys = join_keys(stage.key, NAME, self.session)
        self._invitations: set[int] = set()
        self._answered = -1
        self._refusable: dict[int, str] = {}
        self.forget_stream()

    def forget_stream(self) -> None:
        self.nonce = self.answer = b""  # Its JOIN's nonce and extension.
        self.accepted = 0
        self.parcels: dict[int, int] = {}  # What it lacks of each that it holds.
        self.way_back: WayBackEnd | None = None
        self.packets: list[bytes] = []  # The stream so far. An index counts from its start.
        self.given: set[int] = set()  # Indices of the packets that the receiver could have.
        self.heard: set[int] = set()
        self.next = self.limit = 0
        self.outcome, self.note = Outcome.OPEN, b""
        self.may_end: set[Outcome] = set()
        self._valid: set[int] = set()
        self._acks: AckSeal | None = None
        self._last_ack: int | None = None

    # Drafts

    def hello(self, token: bytes | None = None, offer: bytes | None = None) -> Draft:
        if offer is None:
            offered = self.terms.offer
            offer = b"" if offered is None else offered.to_bytes(2).ljust(extended.JOIN_SIZE, b"\0")
        others = [{"flow": 0, "token": bytes(8)}]  # Also makes it longer than a JOIN.
        invited = [*others, {"flow": FLOW, "token": token or self._join_keys.token}]
        return lambda number: frames.build(
            Kind.HELLO, number=number, session=self.session, invitations=invited, extension=offer
        )

    def welcome(self, nonce: bytes | None = None, extension: bytes = b"") -> Draft:
        return lambda number: frames.build(
            Kind.WELCOME,
            number=number,
            session=self.session,
            flow=FLOW,
            nonce=nonce or self.nonce,
            epoch=self.epoch,
            field=self.terms.field,
            max_terms=self.terms.max_terms,
            packet_size=PACKET_SIZE,
            first_sequence=self.terms.first_sequence & LOW_32,
            extension=extension,
        )

    def own(self, index: int) -> dict[int, bytes]:
        """A packet of the stream, as a term for `data`."""
        return {packet_id(FLOW, self.terms.first_sequence + index): self.packets[index]}

    def data(self, terms: Mapping[int, bytes], keep: bool = False) -> Draft:
        order, packets, payloads = self.terms.field, list(terms), list(terms.values())
        if len(terms) == 1:
            return lambda number: build_data(number, packets, [1], payloads[0])
        factors = [1 + 40503 * (at + 1) % (order - 1) for at in range(len(terms))]
        total, width = field_of_order(order).combine(factors, payloads), COEFFICIENT_WIDTH[order]
        return lambda number: build_data(number, packets, factors, total, False, keep, width)

    def repair(self, first: int, count: int) -> Draft:
        window, packet = Window(self.packets[first : first + count]), min(self.own(first))
        return lambda number: Repair(count - 1, number, packet, window.sum(number, False)).build()

    @staticmethod
    def shared(packets: Sequence[bytes], index: int = SUM_INDEX) -> Draft:
        """A frame of parcel 0."""

        def draft(number: int) -> bytes:
            payload = Window(packets).sum(number, True) if index == SUM_INDEX else packets[index]
            return Shared(number, 1 << FLOW, 0, len(packets), index, payload).build()

        return draft

    @staticmethod
    def prune(ranges: Sequence[Mapping[str, object]] = ()) -> Draft:
        return lambda number: frames.build(
            Kind.PRUNE, ack_now=1, number=number & LOW_32, ranges=ranges
        )

    @staticmethod
    def poll(number: int) -> bytes:
        return Poll(number, 1 << FLOW).build()

    @staticmethod
    def close(flows: int = 1 << FLOW) -> Draft:
        return lambda number: frames.build(Kind.CLOSE, number=number & LOW_32, flows=flows)

    # Sending

    def seal(self, draft: Draft, number: int | None = None) -> Frame:
        """By default under the next number. A frame that is then not sent is a lost one."""
        if number is None:
            number, self.number = self.number, self.number + 1
        return Frame(number, self._seal.seal_run([draft(number)], number)[0])

    def send(self, frame: Frame) -> None:
        self._valid.add(frame.number)
        if frame.data[0] == Kind.HELLO:
            self._invitations.add(frame.number)
        self.stage.socket.sendto(frame.data, self._address)

    def send_refusable(self, frame: Frame, what: str) -> None:
        """Any later sign that the receiver took this frame fails the case."""
        self._refusable[frame.number] = what
        self.stage.socket.sendto(frame.data, self._address)

    def repeat(self, draft: Draft, task: str, until: Callable[[], object]) -> None:
        due = 0.0
        for _ in self.stage.patience(task):
            if until():
                return
            if time.monotonic() >= due:
                self.send(self.seal(draft))
                due = time.monotonic() + _REPEAT
            self.listen()

    def sync(self, task: str = "answer a poll") -> None:
        """Return once the receiver has dealt with all that was sent."""
        start = self.number
        self.repeat(self.prune(), task, lambda: max(self.heard, default=0) >= start)

    def deliver(self, draft: Draft) -> None:
        """Send it until it is reported as heard."""
        for _ in self.stage.patience("report a valid frame as heard"):
            self.send(frame := self.seal(draft))
            self.sync()
            if frame.number in self.heard:
                return

    def invite(self) -> None:
        """Return once a JOIN shows that the receiver has dealt with all that was sent."""
        start = self.number
        self.repeat(self.hello(), "answer a HELLO", lambda: self._answered >= start)

    def confirm(
        self, features: int | None = None, zero: bool = False
    ) -> tuple[agreement.Terms, bytes]:
        """The stream's terms, and the WELCOME's extension: by default for all that was accepted."""
        key, offered = self.stage.key, self.terms.offer
        if offered is None:
            return agreement.Terms(flow_keys(key, NAME, self.session, self.nonce, self.epoch)), b""
        if not self.answer:
            raise NotOfferedError("it knows only version 1")
        noise = extended.handshake(False, key, NAME, self.session, self.nonce, offered, zero)
        try:
            acceptance = noise.read(self.answer)
        except ProtocolError:
            raise MismatchError("the Noise message in its JOIN does not open") from None
        self.accepted = frames.parse_exactly(ACCEPTANCE, acceptance).features
        allowed = offered & ~extended.UNKNOWN_FEATURE
        require(
            not self.accepted & ~allowed, "it accepted a feature that is unknown or not offered"
        )
        terms = {"ack_every": ACK_EVERY, "round_trip": 1, "later": b""}
        message = noise.write(TERMS.build({"features": features or self.accepted, **terms}))
        return extended.agreed(noise, self.accepted), offered.to_bytes(2) + message

    def begin(self) -> None:
        self.invite()
        self.epoch = self.number
        self.agreed, confirmation = self.confirm()
        self._records = RecordWriter(self.agreed.keys.stream, self.agreed.extended)
        self._acks = AckSeal(self.agreed.keys.ack)
        if self.accepted & Feature.WAY_BACK:
            self.way_back = WayBackEnd(self.agreed)
        self.number += 3  # The first WELCOMEs are lost.
        self.repeat(self.welcome(None, confirmation), "acknowledge a WELCOME", lambda: self.heard)

    def write(self, *plaintexts: bytes, last: bool = False) -> None:
        """A record for each. They begin a new packet."""
        data = b"".join(b"".join(self._records.seal(each, last)) for each in plaintexts)
        self.packets += [data[at : at + PACKET_SIZE] for at in range(0, len(data), PACKET_SIZE)]

    # Checking

    def listen(self) -> None:
        if not (arrival := self.stage.listen()):
            return
        datagram = arrival[0]
        returned = self.way_back and datagram[:1] == bytes([ExtendedKind.RETURN])
        with within(f"a frame of {len(datagram)} bytes that begins {datagram[:6].hex()}"):
            kind, fields = extension.parse(datagram) if returned else frames.parse(datagram)
        require(returned or kind in (Kind.JOIN, Kind.ACK), f"it sent a {kind.name}")
        require(fields.flow == FLOW, f"its {kind.name} names flow {fields.flow}, not {FLOW}")
        if kind is Kind.JOIN:
            with within(f"JOIN for #{fields.hello & LOW_32}"):
                self._check_join(datagram, fields)
        elif kind is Kind.ACK:
            with within(f"ACK {fields.counter}"):
                self._check_ack(datagram)
        elif self.way_back and (ack := self.way_back.take(fields.frame)):
            self.stage.socket.sendto(bytes([ExtendedKind.RETURN_ACK, FLOW]) + ack, self._address)

    def _check_join(self, datagram: bytes, join: Fields) -> None:
        what = self._refusable.get(join.hello, "a HELLO that was not sent")
        require(join.hello in self._invitations, f"it answered {what}")
        require(verify_join(self._join_keys.join, datagram), "its tag is wrong")
        offered = self.terms.offer is not None
        require(offered or not join.extension, "a JOIN accepts an extension that was not offered")
        require(self.nonce in (b"", join.nonce), "its nonce changed between HELLOs of one session")
        require(self.answer in (b"", join.extension), "a repeated JOIN has another extension")
        self.nonce, self.answer = join.nonce, join.extension
        self._answered = join.hello

    def _check_ack(self, datagram: bytes) -> None:
        if self._acks is None:
            what = next(reversed(self._refusable.values()), "no WELCOME")
            raise MismatchError(f"it began a session after {what}")
        try:
            counter, plain = self._acks.decrypt(datagram, self._last_ack or self.epoch)
        except ProtocolError:
            raise MismatchError("it does not open: a wrong key, nonce or byte") from None
        layout = extension.EXTENDED_REPORT if self.accepted & Feature.PARCELS else frames.REPORT
        report = frames.parse_exactly(layout, plain)
        self.parcels = {held.parcel: held.lacking for held in report.get("parcels", ())}
        if self._last_ack is None:
            require(counter == self.epoch, "the first ACK's number is not `epoch`")
        else:
            require(counter > self._last_ack, "it used an ACK number (a nonce) twice")
        self._last_ack = counter
        oldest = nearest(report.highest, self.number, 32) - report.span + 1
        missing = frames.bitmap_value(report.missing)
        claimed = {oldest + bit for bit in range(report.span) if not missing >> bit & 1}
        if false := claimed - self._valid:
            what = self._refusable.get(max(false), "a lost frame")
            raise MismatchError(f"it reported as heard #{max(false) & LOW_32}, {what}")
        self.heard |= claimed
        first = self.terms.first_sequence
        self.next = nearest(report.next, first, 32) - first
        require(
            0 <= self.next <= len(self.given) and self.given.issuperset(range(self.next)),
            "its `next` is past a packet that no valid frame gave it",
        )
        require(self.next + report.room >= self.limit, "`next + room` went down")
        self.limit = self.next + report.room
        self._check_outcome(Outcome(report.outcome), report.note)

    def _check_outcome(self, outcome: Outcome, note: bytes) -> None:
        if outcome is not self.outcome:
            final = self.outcome is not Outcome.OPEN and outcome is not Outcome.CLOSED
            require(not final, f"it took back the outcome `{self.outcome.name.lower()}`")
            reason = f": {note.decode(errors='replace')}" if outcome is Outcome.FAILED else ""
            require(
                outcome in self.may_end, f"it wrongly reported `{outcome.name.lower()}`{reason}"
            )
        self.outcome, self.note = outcome, note
