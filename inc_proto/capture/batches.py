"""Undo UDP segmentation offload: Linux shows a capture a whole batch as one datagram."""

import re
from itertools import pairwise, starmap

from inc_proto.capture.layouts import COUNTED, WRAPPED
from inc_proto.coding.packets import nearest
from inc_proto.errors import ProtocolError
from inc_proto.wire import frames
from inc_proto.wire.extension import RETURN_HEADER_SIZE, ExtendedKind
from inc_proto.wire.frames import NUMBER_PLACE, Kind

_MAX_SEGMENTS = 64
_SMALLEST_FRAME = 17
# How far apart the counters of neighbours may be. More allows for longer gaps, but mistakes more
# lone frames for batches. A short last frame could begin anywhere, so it gets less: random bytes
# pass for one in about one full-sized frame of a million.
_NEAR, _NEAR_IF_SHORT = 4096, 64
_WRAPPER_SIZES: dict[int, int] = {
    Kind.SLOT: 6,
    ExtendedKind.RETURN: RETURN_HEADER_SIZE,
    ExtendedKind.RETURN_ACK: RETURN_HEADER_SIZE,
}
# Where each frame has the low 32 bits of its counter.
_COUNTER_PLACES: dict[int, int] = {
    **{kind: place.start for kind, place in NUMBER_PLACE.items()},
    Kind.DATA: 2,
    Kind.JOIN: 6,
    Kind.ACK: 2,
    Kind.SLOT: 1,
    ExtendedKind.REPAIR: 2,
    ExtendedKind.FEED: 2,
    ExtendedKind.SHARED: 1,
    ExtendedKind.POLL: 1,
    ExtendedKind.RETURN: 4,
    ExtendedKind.RETURN_ACK: 4,
}
_FIRST_BYTE = re.compile(b"[" + re.escape(bytes(_COUNTER_PLACES)) + b"]")
# Its counter is unlike those around it, but its first four bytes are as telling.
_RETURN_ACK = re.compile(
    b"%b[\0-\x1f]%c\0" % (re.escape(bytes([ExtendedKind.RETURN_ACK])), Kind.ACK)
)


def split_batch(payload: bytes) -> list[bytes]:
    """A batch's frames have close counters and one size, but the last may be shorter."""
    if (first := _counter(payload)) is None or _is_one_prune(payload):
        return [payload]
    least = max(_SMALLEST_FRAME, len(payload) // _MAX_SEGMENTS)
    for size in map(re.Match.start, _FIRST_BYTE.finditer(payload, least)):
        second = _counter(payload[size : size + _SMALLEST_FRAME])
        if _are_near(first, second, _NEAR) or _RETURN_ACK.match(payload, size):
            pieces = [payload[at : at + size] for at in range(0, len(payload), size)]
            if all(starmap(_are_neighbours, pairwise(pieces))) and not _is_cut_welcome(pieces[0]):
                return pieces
    return [payload]


def _is_one_prune(payload: bytes) -> bool:
    """A bitmap is far from random, and could pass for the start of a frame."""
    frame = _unwrapped(payload)
    return frame[0] == Kind.PRUNE and _is_well_formed(frame)


def _is_cut_welcome(piece: bytes) -> bool:
    """The end of its nonce and the zeros of its epoch could pass for a kind and a low counter."""
    frame = _unwrapped(piece)
    return frame[0] == Kind.WELCOME and not _is_well_formed(frame)


def _unwrapped(frame: bytes) -> bytes:
    return frame[_WRAPPER_SIZES.get(frame[0], 0) :]


def _is_well_formed(frame: bytes) -> bool:
    try:
        frames.parse(frame)
    except ProtocolError:
        return False
    return True


def _are_neighbours(frame: bytes, following: bytes) -> bool:
    if _RETURN_ACK.match(following) and len(following) >= _SMALLEST_FRAME:
        return frame[0] in WRAPPED[Kind.SLOT][0]
    near = _NEAR if len(frame) == len(following) else _NEAR_IF_SHORT
    alike = _family(frame) == _family(following)
    return alike and _are_near(_counter(frame), _counter(following), near)


def _are_near(first: int | None, second: int | None, near: int) -> bool:
    if first is None or second is None:
        return False
    return abs(nearest(second, first, 32) - first) <= near


def _family(frame: bytes) -> int:
    """Frames of one family count alike."""
    return Kind.DATA if frame[0] in COUNTED else frame[0]


def _counter(frame: bytes) -> int | None:
    if len(frame) < _SMALLEST_FRAME or frame[0] not in _COUNTER_PLACES:
        return None
    if frame[0] in WRAPPED and frame[_WRAPPER_SIZES[frame[0]]] not in WRAPPED[frame[0]][0]:
        return None
    place = _COUNTER_PLACES[frame[0]]
    return int.from_bytes(frame[place : place + 4])
