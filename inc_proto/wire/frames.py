"""Every frame of the wire format, defined once in Construct. Integers are big-endian.

A definition covers what follows the first byte and precedes the tag.
"""

from collections.abc import Mapping
from enum import IntEnum
from typing import Any

from construct import (
    Array,
    BitsInteger,
    BitStruct,
    Bytes,
    Check,
    ConstructError,
    Flag,
    Float32b,
    GreedyBytes,
    If,
    Int8ub,
    Int16ub,
    Int32ub,
    Int64ub,
    OneOf,
    PascalString,
    Prefixed,
    PrefixedArray,
    StringError,
    Struct,
    Switch,
    Terminated,
    len_,
    this,
)

from inc_proto.coding.packets import ALL_EARLIER
from inc_proto.errors import ProtocolError
from inc_proto.limits import (
    FIELD_ORDERS,
    MAX_ACK_SPAN,
    MAX_MODES,
    MAX_MTU,
    MAX_PRUNE_RANGES,
    MAX_RECEIVERS,
    MAX_STATES,
    MAX_TERMS,
    MIN_EXTENDED_PACKET_SIZE,
    MIN_PACKET_SIZE,
)

VERSION = 1
TAG_SIZE = 12
GCM_TAG_SIZE = 16
SESSION_SIZE = NONCE_SIZE = 16
INVITATION_SIZE = 8

Fields = Any  # A Construct container: the fields of a definition, by attribute.


class Kind(IntEnum):
    """A frame's first byte: the version in the high four bits, the type in the low four."""

    HELLO = 0x11
    WELCOME = 0x12
    DATA = 0x13
    PRUNE = 0x14
    CLOSE = 0x15
    JOIN = 0x18
    ACK = 0x19
    SLOT = 0x1C
    CHANNEL = 0x1D
    QUALITY = 0x1E


DOWNLINK = frozenset({Kind.HELLO, Kind.WELCOME, Kind.DATA, Kind.PRUNE, Kind.CLOSE})
UPLINK = frozenset({Kind.JOIN, Kind.ACK})


class Outcome(IntEnum):
    """What a receiver says of its stream."""

    OPEN = 0
    DONE = 1
    FAILED = 2
    CLOSED = 3


def rule(condition: Any, reason: str) -> Any:
    """A check that takes no bytes; the reason is its name, so an error can quote it."""
    return f"_{reason}" / Check(condition)


FLOW = ("flow" / Int8ub * "The receiver's index", rule(this.flow < MAX_RECEIVERS, "flow over 31"))
_LONG_NUMBER = "number" / Int64ub * "Transmission number"
NUMBER = "number" / Int32ub * "Transmission number, low 32 bits"
_SESSION = "session" / Bytes(SESSION_SIZE) * "Random, new for each run of a sender"
_EXTENSION = "extension" / Prefixed(Int8ub, GreedyBytes) * "Empty in version 1; ignore it"

# Where HELLO and WELCOME both hold what is needed to check their tag.
LONG_NUMBER_PLACE = slice(1, 1 + _LONG_NUMBER.sizeof())
SESSION_PLACE = slice(LONG_NUMBER_PLACE.stop, LONG_NUMBER_PLACE.stop + SESSION_SIZE)

INVITATION = Struct(*FLOW, "token" / Bytes(INVITATION_SIZE) * "Tells a receiver that it is meant")

HELLO = Struct(
    _LONG_NUMBER,
    _SESSION,
    "invitations"
    / PrefixedArray(Int8ub, INVITATION)
    * "INVITATION for each receiver that should join",
    rule(lambda this: 1 <= len(this.invitations) <= MAX_RECEIVERS, "not 1 to 32 invitations"),
    _EXTENSION,
)

JOIN = Struct(
    *FLOW,
    "hello" / Int64ub * "The number of the HELLO that this answers",
    "nonce" / Bytes(NONCE_SIZE) * "Never the same for two streams",
    "buffer" / Int16ub * "Datagrams of 1500 bytes that the receiver's socket can hold",
    _EXTENSION,
)

_PACKET_SIZES = range(MIN_EXTENDED_PACKET_SIZE, MAX_MTU, 2)

WELCOME = Struct(
    _LONG_NUMBER,
    _SESSION,
    *FLOW,
    "nonce" / Bytes(NONCE_SIZE) * "From the JOIN",
    "epoch" / Int64ub * "The number of the first transmission after the JOIN was accepted",
    rule(this.epoch <= this.number, "epoch after number"),
    rule(this.number < 1 << 63, "number over 63 bits"),
    "field" / OneOf(Int32ub, FIELD_ORDERS) * "The order of the field: 2, 256, 65536 or 257",
    "max_terms" / OneOf(Int8ub, range(1, MAX_TERMS + 1)) * "The most packets in one sum, 1 to 8",
    "packet_size" / OneOf(Int16ub, _PACKET_SIZES) * "Bytes in a full packet",
    "first_sequence" / Int32ub * "The sequence number of the stream's first packet",
    _EXTENSION,
    rule(
        lambda this: this.packet_size >= MIN_PACKET_SIZE or this.extension,
        "packet_size under 256 with no extension",
    ),
)

DATA_FLAGS = BitStruct(
    "ack_now" / Flag * "Acknowledge without delay",
    "keep" / Flag * "A premixed sum: store it if neither packet is known",
    "width" / OneOf(BitsInteger(2), range(3)) * "Bytes in each coefficient, 0 to 2",
    "terms" / OneOf(BitsInteger(4), range(1, MAX_TERMS + 1)) * "Packets in the sum, 1 to 8",
)

COEFFICIENT = Switch(this.flags.width, {1: Int8ub, 2: Int16ub})

DATA_START = Struct(
    "flags" / DATA_FLAGS * "DATA_FLAGS, below",
    rule(lambda this: this.flags.terms == 2 or not this.flags.keep, "keep without two packets"),
    rule(lambda this: this.flags.terms > 1 or not this.flags.width, "a lone packet is scaled"),
)

DATA = Struct(
    *DATA_START.subcons,
    NUMBER,
    "packets" / Array(this.flags.terms, Int32ub) * "Packet ids",
    rule(lambda this: len(set(this.packets)) == len(this.packets), "a packet is named twice"),
    "coefficients"
    / If(this.flags.width > 0, Array(this.flags.terms, COEFFICIENT))
    * "With a width of 0 there are none, and all count as 1",
    rule(lambda this: all(this.coefficients or ()), "a coefficient is zero"),
    "payload" / GreedyBytes * "The sum",
    rule(len_(this.payload) > 0, "no payload"),
)

LIVE_RANGE = Struct(
    "first" / Int32ub * "A packet id",
    "dead_before" / Int32ub * "So many packets just before `first` are dead",
    rule(this.dead_before <= ALL_EARLIER, "too many dead"),
    "span" / Int16ub * "Packets from `first` on that the bitmap covers",
    "live" / Prefixed(Int16ub, GreedyBytes) * "Bitmap: 1 is live, 0 is dead",
    rule(lambda this: bitmap_value(this.live) >> this.span == 0, "bits past the span"),
)

PRUNE = Struct(
    "ack_now" / OneOf(Int8ub, range(2)) * "1: acknowledge without delay; else 0",
    NUMBER,
    "ranges" / PrefixedArray(Int8ub, LIVE_RANGE) * "LIVE_RANGE; none in a mere poll",
    rule(len_(this.ranges) <= MAX_PRUNE_RANGES, "over 64 ranges"),
)

CLOSE = Struct(NUMBER, "flows" / Int32ub * "Bit k (of value 2^k) ends flow k")

ACK = Struct(
    *FLOW,
    "counter" / Int32ub * "ACK number, low 32 bits",
    "report" / GreedyBytes * "An encrypted REPORT",
)

REPORT = Struct(
    "outcome" / OneOf(Int8ub, range(len(Outcome))) * "0 open, 1 done, 2 failed, 3 closed",
    "highest" / Int32ub * "The highest transmission number heard, low 32 bits",
    "delay" / Int16ub * "Time since it was heard, in units of 100 microseconds",
    "disorder" / Int16ub * "By how many numbers frames have lately arrived out of order",
    "next" / Int32ub * "The first sequence number not yet decoded, low 32 bits",
    "room" / Int16ub * "How many packets from `next` on may be sent",
    "span" / OneOf(Int16ub, range(1, MAX_ACK_SPAN + 1)) * "Numbers covered, ending at `highest`",
    "missing" / Prefixed(Int16ub, GreedyBytes) * "Bitmap, oldest first: 1 is not heard",
    rule(lambda this: bitmap_value(this.missing) >> this.span - 1 == 0, "bits past the span"),
    "note" / Prefixed(Int8ub, GreedyBytes) * "The application's reply, or why it failed",
)

SLOT = Struct(
    "slot" / Int32ub * "Slot number, low 32 bits",
    "mode" / Int8ub * "Index among the modes of that slot's quality",
    "frame" / GreedyBytes * "The frame to broadcast; if empty, a request for announcements",
)

MODE = Struct(
    "airtime" / Float32b * "In slots; finite",
    rule(lambda this: 0 < this.airtime < float("inf"), "airtime not positive"),
    "joint" / OneOf(Int8ub, range(2)) * "0: a loss for each receiver; 1: a reception vector",
    "chances" / PrefixedArray(Int8ub, Int16ub) * "Probabilities times 65535",
)

CHANNEL = Struct(
    "slot" / Int32ub * "The first free slot",
    "names"
    / PrefixedArray(Int8ub, PascalString(Int8ub, "utf8"))
    * "The link's receivers: each a length byte, then UTF-8",
    rule(lambda this: 1 <= len(this.names) <= MAX_RECEIVERS, "not 1 to 32 names"),
    "states"
    / PrefixedArray(Int8ub, PrefixedArray(Int8ub, MODE))
    * "For each quality, a counted list of MODE; none if quality is not announced",
    rule(len_(this.states) <= MAX_STATES, "over 64 states"),
    rule(lambda this: all(1 <= len(s) <= MAX_MODES for s in this.states), "not 1 to 8 modes"),
    rule(
        lambda this: all(
            len(mode["chances"]) == (1 << len(this.names) if mode["joint"] else len(this.names))
            for state in this.states
            for mode in state
        ),
        "chances do not match the names",
    ),
)

QUALITY = Struct(
    "slot" / Int32ub * "The first free slot",
    "qualities" / GreedyBytes * "For it and each following slot, an index into `states`",
)

# Each frame's definition, and the size of the tag that ends it.
FRAMES: dict[int, tuple[Any, int]] = {
    Kind.HELLO: (HELLO, TAG_SIZE),
    Kind.WELCOME: (WELCOME, TAG_SIZE),
    Kind.DATA: (DATA, TAG_SIZE),
    Kind.PRUNE: (PRUNE, TAG_SIZE),
    Kind.CLOSE: (CLOSE, TAG_SIZE),
    Kind.JOIN: (JOIN, TAG_SIZE),
    Kind.ACK: (ACK, GCM_TAG_SIZE),
    Kind.SLOT: (SLOT, 0),
    Kind.CHANNEL: (CHANNEL, 0),
    Kind.QUALITY: (QUALITY, 0),
}


def _number_place(definition: Any) -> slice:
    end = 1
    for field in definition.subcons:
        end += field.sizeof()
        if field.name == "number":
            break
    return slice(end - NUMBER.sizeof(), end)


# Where the low 32 bits of a sender's frame's number are: enough to check its tag before parsing.
NUMBER_PLACE: dict[int, slice] = {
    kind: _number_place(FRAMES[kind][0]) for kind in DOWNLINK - {Kind.DATA}
}


def struct_code(field: Any) -> str:
    """The `struct` code of a Construct integer, or of the elements of an array of them."""
    while not hasattr(field, "fmtstr"):
        field = field.subcon
    return str(field.fmtstr[1:])


def bitmap(value: int) -> bytes:
    """Bit k goes to byte k // 8 with the value 2 ** (k % 8). Trailing zero bytes are left out."""
    return value.to_bytes((value.bit_length() + 7) // 8, "little")


def bitmap_value(data: bytes) -> int:
    return int.from_bytes(data, "little")


_WHOLE: dict[int, Any] = {}  # By the id of a definition, the same with no byte allowed after it.


def parse_exactly(definition: Any, data: bytes) -> Fields:
    """Parse with a definition, refusing too few bytes or too many."""
    if id(definition) not in _WHOLE:
        _WHOLE[id(definition)] = Struct(*definition.subcons, "_trailing bytes" / Terminated)
    try:
        return _WHOLE[id(definition)].parse(data)
    except StringError:  # Unlike the others, it comes with no path.
        raise ProtocolError("text is not UTF-8") from None
    except ConstructError as error:
        # PrefixedArray adds two names of its own to the path.
        place = [name for name in error.path.split(" -> ") if name not in ("count", "items")][-1]
        reason = place[1:] if place.startswith("_") else f"`{place}` is cut short or out of range"
        raise ProtocolError(reason) from None


def parse_among(kinds: Mapping[int, tuple[Any, int]], frame: bytes) -> Fields:
    """The fields of a frame whose first byte must be in a table like FRAMES."""
    if not frame or frame[0] not in kinds:
        raise ProtocolError("unknown version or frame type")
    definition, tag_size = kinds[frame[0]]
    if len(frame) <= tag_size:
        raise ProtocolError("no room for a tag")
    return parse_exactly(definition, frame[1 : len(frame) - tag_size])


def parse(frame: bytes) -> tuple[Kind, Fields]:
    """Check a whole frame's form, but not its tag."""
    fields = parse_among(FRAMES, frame)
    return Kind(frame[0]), fields


def build(kind: Kind, **fields: object) -> bytes:
    """A frame without its tag."""
    body: bytes = FRAMES[kind][0].build({"extension": b"", **fields})
    return bytes([kind]) + body
