"""A frame as a card in monitor mode has it: a radiotap header, an 802.11 header, and a body.

Radiotap (radiotap.org) is little-endian. A bitmap names the fields that follow, in the order of
its bits, and each is aligned to its own size from the start of the header.
"""

import struct
from functools import cache, lru_cache
from typing import NamedTuple

from construct import Bytes, Const, Default, Int8sb, Int8ul, Int16ul, Int32ul, Struct

from inc_proto.channel.wifi_rates import BIT_RATES
from inc_proto.errors import ProtocolError
from inc_proto.wire.keys import derive

RADIOTAP = Struct(
    "version" / Const(0, Int8ul) * "0",
    "pad" / Default(Int8ul, 0) * "0",
    "length" / Int16ul * "Bytes in the whole radiotap header",
    "present" / Int32ul * "Bit k: field k follows. Bit 31: another such word follows first",
)
MCS_FIELD = Struct(
    "known" / Int8ul * "1: bandwidth, 2: index, 4: guard interval",
    "flags" / Int8ul * "0 for 20 MHz and the long guard interval",
    "index" / Int8ul * "The MCS",
)
INJECTED = Struct(*RADIOTAP.subcons, "tx_flags" / Int16ul * "8: expect no ACK", "mcs" / MCS_FIELD)
OVERHEARD = Struct(*RADIOTAP.subcons, "signal" / Int8sb * "dBm", "mcs" / MCS_FIELD)

LINK_NAME_SIZE, NO_SIGNAL = 4, 127
DOT11 = Struct(
    "control" / Const(b"\x08\0") * "A data frame, with no flag",
    "duration" / Const(0, Int16ul) * "0",
    "everyone" / Const(b"\xff" * 6) * "Address 1: broadcast",
    "local" / Const(b"\x02") * "Address 2 begins: locally administered",
    "uplink" / Int8ul * "0 from the sender, 1 from a receiver",
    "link" / Bytes(LINK_NAME_SIZE) * "Derived from the group's secret",
    "local_too" / Const(b"\x02") * "Address 3 begins: locally administered",
    "mcs" / Int8ul * "The MCS that this frame was to go at",
    "signal" / Int8sb * "Uplink: of the last frame heard, in dBm; 127 if unknown",
    "wrong_rate" / Int8ul * "Uplink: that frame's rate in 500 kbit/s, if not its `mcs`'s; else 0",
    "spare" / Default(Bytes(2), bytes(2)) * "0; ignored",
    "sequence" / Int16ul * "0, or whatever the driver writes",
)
SOURCE_PLACE = slice(10, 16)  # Address 2, by which a kernel filter knows the link's frames.
_NOTES = struct.Struct("<17xBbB4x")
OVERHEAD = INJECTED.sizeof() + DOT11.sizeof()

_FLAGS, _RATE, _SIGNAL, _TX_FLAGS, _MCS, _MORE = 1, 2, 5, 15, 19, 31
_HAS_CHECKSUM, _BAD_CHECKSUM, _NO_ACK = 0x10, 0x40, 8
# The size and alignment of each field up to MCS. None that follows matters here.
_SIZES = (8, 1, 1, 4, 2, 1, 1, 2, 2, 2, 1, 1, 1, 1, 2, 2, 1, 1, 8, 3)
_ALIGNMENTS = (8, 1, 1, 2, 2, 1, 1, 2, 2, 2, 1, 1, 1, 1, 2, 2, 1, 1, 4, 1)


class Radiotap(NamedTuple):
    frame: bytes  # From the 802.11 header on, with no checksum.
    signal: int | None
    mcs: int | None
    bit_rate: float | None
    is_own: bool  # It is being sent by this host, or is the echo of that.


class Notes(NamedTuple):
    """The fields of DOT11 that change."""

    mcs: int
    signal: int = NO_SIGNAL
    wrong_rate: int = 0


def link_name(group_secret: bytes) -> bytes:
    return derive(group_secret, b"", "3 link", LINK_NAME_SIZE)


def parse_radiotap(data: bytes) -> Radiotap:
    length = int.from_bytes(data[2:4], "little")
    if len(data) < length or length < RADIOTAP.sizeof() or data[0]:
        raise ProtocolError("not a radiotap header")
    start = RADIOTAP.sizeof()
    while start <= length and data[start - 1] >> _MORE % 8:
        start += 4
    places, end = _places(data[4:8], start)
    if end > length:
        raise ProtocolError("a radiotap header is shorter than its fields")
    flags = data[places[_FLAGS]] if _FLAGS in places else 0
    if flags & _BAD_CHECKSUM:
        raise ProtocolError("the frame's checksum is wrong")
    signal = (data[places[_SIGNAL]] ^ 0x80) - 0x80 if _SIGNAL in places else None
    mcs = data[places[_MCS] + 2] if _MCS in places and data[places[_MCS]] & 2 else None
    bit_rate = 5e5 * data[places[_RATE]] if _RATE in places else None
    if mcs is not None:
        bit_rate = BIT_RATES[mcs % 8] * (mcs // 8 + 1)  # Each eight more add a stream.
    frame = data[length:-4] if flags & _HAS_CHECKSUM else data[length:]
    return Radiotap(frame, signal, mcs, bit_rate, _TX_FLAGS in places)


@lru_cache(maxsize=64)  # A card gives the same few layouts again and again.
def _places(present: bytes, start: int) -> tuple[dict[int, int], int]:
    places, bits = {}, int.from_bytes(present, "little")
    for field, (size, alignment) in enumerate(zip(_SIZES, _ALIGNMENTS, strict=True)):
        if bits >> field & 1:
            places[field] = start + -start % alignment
            start = places[field] + size
    return places, start


@cache
def injected_header(mcs: int) -> bytes:
    fields = {"tx_flags": _NO_ACK, "mcs": {"known": 7, "flags": 0, "index": mcs}}
    present = 1 << _TX_FLAGS | 1 << _MCS
    header: bytes = INJECTED.build({"length": INJECTED.sizeof(), "present": present, **fields})
    return header


@cache
def overheard_header(mcs: int, signal: int) -> bytes:
    """As a card would write it: for the emulated link."""
    fields = {"signal": signal, "mcs": {"known": 7, "flags": 0, "index": mcs}}
    present = 1 << _SIGNAL | 1 << _MCS
    header: bytes = OVERHEARD.build({"length": OVERHEARD.sizeof(), "present": present, **fields})
    return header


@lru_cache(maxsize=1024)
def dot11_header(link: bytes, uplink: bool, notes: Notes) -> bytes:
    header: bytes = DOT11.build({"link": link, "uplink": uplink, "sequence": 0, **notes._asdict()})
    return header


def split_dot11(frame: bytes) -> tuple[Notes, bytes]:
    """A frame's notes and its body."""
    if len(frame) <= _NOTES.size or frame[0] != 0x08:
        raise ProtocolError("not an 802.11 data frame with a body")
    return Notes._make(_NOTES.unpack_from(frame)), frame[_NOTES.size :]
