"""The receiving end of a flow. It knows just what it has reported: it decodes as an ACK is made."""

from collections import OrderedDict

from inc_proto.coding.fields import field_of_order
from inc_proto.coding.packets import (
    SEQUENCE_BITS,
    SEQUENCE_MASK,
    LiveRange,
    flow_of,
    nearest,
    packet_id,
)
from inc_proto.conformance.mismatch import require, within
from inc_proto.conformance.programs.contents import Content
from inc_proto.protocol.receiving.parcels import ParcelStore
from inc_proto.protocol.receiving.repair import RepairDecoder
from inc_proto.wire import frames
from inc_proto.wire.agreement import Terms
from inc_proto.wire.data import LOW_32, Data
from inc_proto.wire.extension import HELD_PARCEL, Repair, Shared
from inc_proto.wire.frames import Fields, Outcome
from inc_proto.wire.sealing import AckSeal

Carrier = Data | Repair | Shared
SPAN = 512
_MOST_KNOWN = 49152  # Packets: the largest decoding buffer that a sender may count on.
_MOST_PARCELS = 4


def packet_name(packet: int) -> str:
    """As `dissect` shows it."""
    return f"{flow_of(packet)}:{packet & SEQUENCE_MASK}"


class Stream:
    """All that follows one WELCOME."""

    def __init__(
        self, welcome: Fields, terms: Terms, content: Content, parcels: ParcelStore | None = None
    ) -> None:
        self.welcome, self.features, self.content = welcome, terms.features, content
        self.next = self.limit = welcome.first_sequence
        self.known: OrderedDict[int, bytes] = OrderedDict()
        self.sums: list[Data] = []
        self.outcome = Outcome.OPEN
        self.note = b""
        self.heard: set[int] = set()
        self.highest = self.covered_from = self.ack_number = welcome.epoch
        self._acks = AckSeal(terms.keys.ack)
        self._repairs = RepairDecoder(welcome.first_sequence)
        self._field = field_of_order(welcome.field)
        self._parcels = parcels
        self._waiting: dict[int, bytes] = {}

    def sequence(self, packet: int) -> int | None:
        """None for a packet of another flow."""
        own = flow_of(packet) == self.welcome.flow
        return nearest(packet, self.next, SEQUENCE_BITS) if own else None

    def lacks(self, packet: int) -> bool:
        sequence = self.sequence(packet)
        return sequence is not None and sequence >= self.next and sequence not in self._waiting

    def hear(self, number: int, data: Carrier | None) -> None:
        self.heard.add(number)
        self.highest = max(self.highest, number)
        if isinstance(data, Repair):
            if (first := self.sequence(data.first)) is not None:
                self._learn_own(self._repairs.add(first, data.last + 1, number, data.payload) or [])
        elif isinstance(data, Shared):
            if self._parcels and data.flows >> self.welcome.flow & 1:
                self._parcels.add(data, number)
                few = len(self._parcels.report()) <= _MOST_PARCELS
                require(few, f"parcel {data.parcel} is a fifth that is not yet collected")
        elif data and not self._solve(data) and data.keep:
            self.sums.append(data)
        while self.next in self._waiting:
            self._read(self._waiting.pop(self.next))
            self.next += 1
        self._repairs.follow(self.next)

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
        oldest = min(max(self.covered_from, self.highest - SPAN + 1), self.highest)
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
        for parcel, lacking in self._parcels.report().items() if self._parcels else ():
            sealed += HELD_PARCEL.build({"parcel": parcel, "lacking": lacking})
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
        if len(self.known) > _MOST_KNOWN:
            self.known.popitem(last=False)
        if self.lacks(packet):
            sequence = nearest(packet, self.next, SEQUENCE_BITS)
            self._waiting[sequence] = payload
            self._learn_own(self._repairs.learn({sequence: payload}))
        for opened in [data for data in self.sums if packet in data.packets]:
            if opened in self.sums:
                self.sums.remove(opened)
                self._solve(opened)

    def _read(self, packet: bytes) -> None:
        if not self.content.ended and self.outcome is Outcome.OPEN:
            with within(f"packet {packet_name(packet_id(self.welcome.flow, self.next))}"):
                self.note = self.content.take(packet)
