"""What version 1's `extension` fields hold, and the frames that they unlock, in Construct.

As in `frames`, a definition covers what follows the first byte and precedes the tag.
"""

import struct
from enum import IntEnum, IntFlag
from typing import Any, NamedTuple

from construct import (
    Bytes,
    GreedyBytes,
    GreedyRange,
    Int8ub,
    Int16ub,
    Int32ub,
    Int64ub,
    OneOf,
    Prefixed,
    PrefixedArray,
    Struct,
    len_,
    this,
)

from inc_proto.errors import ProtocolError
from inc_proto.limits import MAX_ACK_EVERY, MAX_MTU, MAX_PARCEL_PACKETS, MAX_PARCELS_HELD
from inc_proto.wire.data import LOW_32
from inc_proto.wire.frames import (
    FLOW,
    NUMBER,
    REPORT,
    TAG_SIZE,
    Fields,
    parse_among,
    rule,
    struct_code,
)


class Feature(IntFlag):
    REPAIR = 1
    WAY_BACK = 2
    DATAGRAMS = 4
    PARCELS = 8
    FILES_2 = 16
    STATUS = 32
    COMPACT_FILES = 64
    FEEDS = 128


NO_FEATURES, ALL_FEATURES = Feature(0), ~Feature(0)


class ExtendedKind(IntEnum):
    """First bytes that a peer of version 1 refuses."""

    REPAIR = 0x21
    SHARED = 0x22
    POLL = 0x23
    RETURN_ACK = 0x24
    BEACON = 0x25
    FEED = 0x26
    RETURN = 0x28
    RELAYS = 0x2C


# Sent to everyone with a transmission number and a tag, as DATA is.
NUMBERED = frozenset(
    {ExtendedKind.REPAIR, ExtendedKind.SHARED, ExtendedKind.POLL, ExtendedKind.FEED}
)

OFFER = Struct(
    "features" / Int16ub * "The features that the sender offers",
    "padding" / GreedyBytes * "Ignored; it makes the HELLO as long as the JOIN that it draws",
)

ACCEPTANCE = Struct(
    "features" / Int16ub * "Those of the offer that the receiver has too",
    "later" / GreedyBytes * "Empty; ignore it",
)

CONFIRMATION = Struct(
    "offered" / Int16ub * "The `features` of the OFFER",
    "noise" / GreedyBytes * "The second Noise message, whose payload is TERMS",
)

TERMS = Struct(
    "features" / Int16ub * "Those of the accepted features that may be used",
    "ack_every" / OneOf(Int16ub, range(1, MAX_ACK_EVERY + 1)) * "Numbers between ACKs, 1 to 512",
    "round_trip" / Int16ub * "The sender's estimate, in milliseconds",
    "later" / GreedyBytes * "Empty; ignore it",
)

REPAIR = Struct(
    "last" / Int8ub * "Packets in the window, less one",
    NUMBER,
    "first" / Int32ub * "The id of the window's first packet",
    "payload" / GreedyBytes * "The sum",
    rule(len_(this.payload) > 0, "no payload"),
)

SUM_INDEX = 0xFFFF

SHARED = Struct(
    NUMBER,
    "flows" / Int32ub * "Bit k (of value 2^k): flow k wants this parcel",
    "parcel" / Int32ub * "The parcel's id",
    "count" / OneOf(Int16ub, range(1, MAX_PARCEL_PACKETS + 1)) * "Its packets, 1 to 1024",
    "index" / Int16ub * "Which of them this is; 65535 for a sum",
    rule((this["index"] < this["count"]) | (this["index"] == SUM_INDEX), "index past the count"),
    "payload" / GreedyBytes * "The packet, or the sum",
    rule(len_(this.payload) > 0, "no payload"),
)

FEED = Struct(
    "last" / Int8ub * "Packets in the window, less one",
    NUMBER,
    "flows" / Int32ub * "Bit k (of value 2^k): flow k views this feed",
    "start" / Int32ub * "The index of the window's first packet, low 32 bits",
    "payload" / GreedyBytes * "The sum; or if `last` is 0, the packet itself",
    rule(len_(this.payload) > 0, "no payload"),
)

POLL = Struct(NUMBER, "flows" / Int32ub * "Bit k (of value 2^k): flow k is to acknowledge now")

RETURN = Struct(*FLOW, "frame" / GreedyBytes * "A whole DATA, PRUNE or REPAIR of the way back")

RETURN_ACK = Struct(*FLOW, "frame" / GreedyBytes * "A whole ACK of the way back")

RELAYS = Struct()

WRAPPED_SIZE, LEAST_BROADCAST_PACKET = 32, 128

BEACON = Struct(
    "signer" / Bytes(32) * "The broadcast's Ed25519 public key, which is also its id",
    "time" / Int64ub * "Microseconds since 1970; above that of its every earlier beacon",
    "number" / Int64ub * "The next transmission number",
    "flags" / Int8ub * "1: a feed, not files. 2: it repeats. 4: it has ended. Ignore other bits",
    "patience" / Int16ub * "Seconds for which the sender may have to be silent; 0 on most links",
    "packet_size" / Int16ub * "Bytes in a full packet",
    rule(this.packet_size >= LEAST_BROADCAST_PACKET, "a packet size below 128"),
    rule(this.packet_size <= MAX_MTU, "one above 9000"),
    "position" / Int64ub * "Files: the blocks so far. A feed: the packet to begin at",
    "wrapped" / GreedyRange(Bytes(WRAPPED_SIZE)) * "32 bytes for each of some listeners' names",
    rule(len_(this.wrapped) > 0, "no wrapped secret"),
)

HELD_PARCEL = Struct(
    "parcel" / Int32ub * "The parcel's id",
    "lacking" / Int16ub * "Independent frames still needed; 0 while it waits to be collected",
)

EXTENDED_REPORT = Struct(
    *REPORT.subcons,
    "parcels" / GreedyRange(HELD_PARCEL) * "HELD_PARCEL for each parcel that the receiver holds",
    rule(len_(this.parcels) <= MAX_PARCELS_HELD, "over 8 parcels"),
)


class Status(IntEnum):
    """What a STATUS_ITEM tells."""

    TAKEN = 1  # The bytes that the application has taken, which were all authenticated.
    LEFT = 2  # With the outcome `failed`: it took so many and stopped, with no objection.
    FEED = 7  # A viewer's first packet of the feed that it has neither had nor given up.


STATUS_ITEM = Struct(
    "code" / Int8ub * "1 taken, 2 left, 7 feed; ignore any other",
    "value" / Prefixed(Int8ub, GreedyBytes) * "An unsigned integer; empty for 0",
)

STATUS_REPORT = Struct(
    *REPORT.subcons,
    "status" / PrefixedArray(Int8ub, STATUS_ITEM) * "STATUS_ITEM; of two alike, the last holds",
    *EXTENDED_REPORT.subcons[len(REPORT.subcons) :],
)

# Each frame's definition, and the size of the tag that ends it.
FRAMES: dict[int, tuple[Any, int]] = {
    ExtendedKind.REPAIR: (REPAIR, TAG_SIZE),
    ExtendedKind.SHARED: (SHARED, TAG_SIZE),
    ExtendedKind.POLL: (POLL, TAG_SIZE),
    ExtendedKind.RETURN_ACK: (RETURN_ACK, 0),
    ExtendedKind.BEACON: (BEACON, 0),
    ExtendedKind.FEED: (FEED, TAG_SIZE),
    ExtendedKind.RETURN: (RETURN, 0),
    ExtendedKind.RELAYS: (RELAYS, 0),
}


def parse(frame: bytes) -> tuple[ExtendedKind, Fields]:
    """Check a whole frame's form, but not its tag."""
    fields = parse_among(FRAMES, frame)
    return ExtendedKind(frame[0]), fields


def build(kind: ExtendedKind, **fields: object) -> bytes:
    """A frame without its tag."""
    body: bytes = FRAMES[kind][0].build(fields)
    return bytes([kind]) + body


# The frames that carry every packet also go through `struct`. A test holds the two ways equal.


def _header(definition: Any) -> struct.Struct:
    named = (field for field in definition.subcons if not field.name.startswith("_"))
    return struct.Struct(">B" + "".join(struct_code(f) for f in named if f.name != "payload"))


_REPAIR_HEADER, _SHARED_HEADER, _POLL_HEADER = map(_header, (REPAIR, SHARED, POLL))
_FEED_HEADER = _header(FEED)
SHARED_SHORTFALL = 8  # A parcel's packets are so much smaller, so that SHARED fits where DATA does.
SHARED_OVERHEAD, FEED_OVERHEAD = _SHARED_HEADER.size + TAG_SIZE, _FEED_HEADER.size + TAG_SIZE
RETURN_HEADER_SIZE = 2


class Repair(NamedTuple):
    last: int
    number: int
    first: int
    payload: bytes

    def build(self) -> bytes:
        header = _REPAIR_HEADER.pack(
            ExtendedKind.REPAIR, self.last, self.number & LOW_32, self.first
        )
        return header + self.payload


class Shared(NamedTuple):
    number: int
    flows: int
    parcel: int
    packets: int  # SHARED's `count` and `index`, which as names would hide a tuple's methods.
    position: int
    payload: bytes

    def build(self) -> bytes:
        number, *fields, payload = self
        return _SHARED_HEADER.pack(ExtendedKind.SHARED, number & LOW_32, *fields) + payload


class Feed(NamedTuple):
    last: int
    number: int
    flows: int
    start: int
    payload: bytes

    def build(self) -> bytes:
        fields = self.last, self.number & LOW_32, self.flows, self.start & LOW_32
        return _FEED_HEADER.pack(ExtendedKind.FEED, *fields) + self.payload


class Poll(NamedTuple):
    number: int
    flows: int

    def build(self) -> bytes:
        return _POLL_HEADER.pack(ExtendedKind.POLL, self.number & LOW_32, self.flows)


Numbered = Repair | Shared | Feed | Poll
_HEADERS: dict[int, struct.Struct] = {
    ExtendedKind.REPAIR: _REPAIR_HEADER,
    ExtendedKind.SHARED: _SHARED_HEADER,
    ExtendedKind.FEED: _FEED_HEADER,
}


def parse_numbered(frame: bytes) -> Numbered:
    """Check the form of a frame whose first byte is in NUMBERED, but not its tag."""
    if frame[0] == ExtendedKind.POLL:
        if len(frame) != _POLL_HEADER.size + TAG_SIZE:
            raise ProtocolError("POLL has the wrong length")
        return Poll._make(_POLL_HEADER.unpack_from(frame)[1:])
    header = _HEADERS[frame[0]]
    if len(frame) <= header.size + TAG_SIZE:
        raise ProtocolError("no payload")
    fields = (*header.unpack_from(frame)[1:], frame[header.size : -TAG_SIZE])
    if header is _REPAIR_HEADER:
        return Repair._make(fields)
    if header is _FEED_HEADER:
        return Feed._make(fields)
    shared = Shared._make(fields)
    in_range = shared.position < shared.packets or shared.position == SUM_INDEX
    if not in_range or not 1 <= shared.packets <= MAX_PARCEL_PACKETS:
        raise ProtocolError("SHARED has a count or an index out of range")
    return shared
