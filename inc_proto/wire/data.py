"""The frames that carry every packet, DATA and SLOT, through `struct` rather than Construct.

The layouts are derived from the definitions, and a property test holds the two parsers equal.
"""

import struct
from collections.abc import Sequence
from functools import cache, partial
from operator import itemgetter
from typing import NamedTuple

from inc_proto.coding.packets import SEQUENCE_MASK, packet_id
from inc_proto.errors import ProtocolError
from inc_proto.wire import frames
from inc_proto.wire.frames import TAG_SIZE, Kind, struct_code

COEFFICIENT_WIDTH = {2: 0, 256: 1, 65536: 2, 257: 2}
LOW_32 = 0xFFFFFFFF
DATA_KIND, SLOT_KIND = int(Kind.DATA), int(Kind.SLOT)  # Looking up an enum member is slow.


class Data(NamedTuple):
    number: int
    packets: Sequence[int]
    coefficients: Sequence[int]
    payload: bytes
    ack_now: bool = False
    keep: bool = False
    width: int = 0


class _Layout(NamedTuple):
    header: struct.Struct
    flags: int
    terms: int
    width: int
    ack_now: bool
    keep: bool


@cache
def _layout(count: int, width: int, ack_now: bool, keep: bool) -> _Layout:
    fields = {"terms": count, "width": width, "ack_now": ack_now, "keep": keep}
    codes = struct_code(frames.DATA.number) + struct_code(frames.DATA.packets) * count
    if width:
        codes += struct_code(frames.COEFFICIENT.cases[width]) * count
    flags = frames.DATA_FLAGS.build(fields)[0]
    return _Layout(struct.Struct(f">BB{codes}"), flags, count, width, ack_now, keep)


@cache
def _layout_of(flags: int) -> _Layout | None:
    try:
        fields = frames.parse_exactly(frames.DATA_START, bytes([flags])).flags
    except ProtocolError:
        return None
    return _layout(fields.terms, fields.width, fields.ack_now, fields.keep)


def build_data(
    number: int,
    packets: Sequence[int],
    coefficients: Sequence[int],
    payload: bytes,
    ack_now: bool = False,
    keep: bool = False,
    width: int = 0,
) -> bytes:
    """The frame without its tag, from the fields of `Data`."""
    layout = _layout(len(packets), width, ack_now, keep)
    terms = (*packets, *coefficients) if width else packets
    return layout.header.pack(DATA_KIND, layout.flags, number & LOW_32, *terms) + payload


def parse_data(frame: bytes) -> Data:
    """Check the form of a frame that starts with `Kind.DATA`, but not its tag."""
    layout = _layout_of(frame[1]) if len(frame) > 1 else None
    if layout is None or len(frame) <= layout.header.size + TAG_SIZE:
        raise ProtocolError("DATA is cut short, or its flags are invalid")
    header, _, count, width, ack_now, keep = layout
    values = header.unpack_from(frame)
    packets, coefficients = values[3 : 3 + count], values[3 + count :] or (1,) * count
    if count > 1 and (len(set(packets)) < count or not all(coefficients)):
        raise ProtocolError("DATA names a packet twice, or has a zero coefficient")
    payload = frame[header.size : -TAG_SIZE]
    return Data._make((values[2], packets, coefficients, payload, ack_now, keep, width))


_PLAIN = _layout(1, 0, False, False)
# From a truncated number and a packet id, the header of a frame with one packet and no flag.
plain_header = partial(_PLAIN.header.pack, DATA_KIND, _PLAIN.flags)
PLAIN_START = bytes([DATA_KIND, _PLAIN.flags])
PLAIN_OVERHEAD = _PLAIN.header.size + TAG_SIZE
_PLAIN_PAYLOAD = itemgetter(slice(_PLAIN.header.size, -TAG_SIZE))


def parse_plain(
    run: Sequence[bytes], packet_size: int
) -> tuple[Sequence[int], dict[int, bytes]] | None:
    """For DATA frames with the same flags, their truncated numbers, and their packets by id.

    None unless each has one packet and no flag. `map` keeps the loops fast.
    """
    if not run[0].startswith(PLAIN_START):
        return None
    sizes = set(map(len, run))
    if min(sizes) <= PLAIN_OVERHEAD or max(sizes) > PLAIN_OVERHEAD + packet_size:
        return None
    _, _, numbers, ids = zip(*map(_PLAIN.header.unpack_from, run), strict=True)
    return numbers, dict(zip(ids, map(_PLAIN_PAYLOAD, run), strict=True))


def plain_headers(number: int, flow: int, sequence: int, count: int) -> list[bytes]:
    """`plain_header` for consecutive frames that carry consecutive packets."""
    number, packet = number & LOW_32, packet_id(flow, sequence)
    unwrapped = min(count, LOW_32 + 1 - number, SEQUENCE_MASK + 1 - (packet & SEQUENCE_MASK))
    numbers, packets = range(number, number + unwrapped), range(packet, packet + unwrapped)
    headers = list(map(plain_header, numbers, packets))
    if unwrapped < count:
        headers += plain_headers(number + unwrapped, flow, sequence + unwrapped, count - unwrapped)
    return headers


def packing_overhead(field: int, packet_size: int) -> int:
    """The most by which a sum can be longer than its longest packet."""
    return 3 + 2 * (packet_size // 257) if field == 257 else 0


def packet_size_for(datagram_size: int, field: int, max_terms: int) -> int:
    """The largest packet for which every sum fits a datagram. It is even, for 16-bit symbols."""
    coded = max_terms > 1
    header = _layout(max_terms, COEFFICIENT_WIDTH[field] if coded else 0, False, False).header
    room = datagram_size - header.size - TAG_SIZE
    return (room - (packing_overhead(field, room) if coded else 0)) & ~1


SLOT_HEADER = struct.Struct(f">B{struct_code(frames.SLOT.slot)}{struct_code(frames.SLOT.mode)}")


def stamp(slot: int, mode: int, frame: bytes) -> bytes:
    return SLOT_HEADER.pack(SLOT_KIND, slot & LOW_32, mode) + frame
