"""An ACK's REPORT through `struct`, since Construct would take most of an idle link's CPU time.

The layout is derived from the definition, and a property test holds the two parsers equal.
"""

import struct
from collections.abc import Mapping
from typing import NamedTuple

from inc_proto.errors import ProtocolError
from inc_proto.limits import MAX_ACK_SPAN, MAX_PARCELS_HELD
from inc_proto.wire.extension import HELD_PARCEL
from inc_proto.wire.frames import REPORT, Outcome, bitmap, bitmap_value, struct_code

_FIXED = REPORT.subcons[:7]  # From `outcome` to `span`.
_HEADER = struct.Struct(">" + "".join(map(struct_code, _FIXED)) + "H")  # Then the bitmap's length.
_HELD = struct.Struct(">" + "".join(map(struct_code, HELD_PARCEL.subcons)))


class Report(NamedTuple):
    outcome: int
    highest: int
    delay: int
    disorder: int
    next: int
    room: int
    span: int
    missing: int  # The bitmap's value.
    note: bytes
    parcels: Mapping[int, int]  # What it lacks of each that it holds.

    def build(self) -> bytes:
        missing = bitmap(self.missing)
        header = _HEADER.pack(*self[: len(_FIXED)], len(missing))
        held = (_HELD.pack(*each) for each in self.parcels.items())
        return b"".join([header, missing, bytes([len(self.note)]), self.note, *held])


def parse_report(data: bytes, with_parcels: bool) -> Report:
    try:
        *fixed, length = _HEADER.unpack_from(data)
        note_at = _HEADER.size + length + 1
        end = note_at + data[note_at - 1]
        held = list(_HELD.iter_unpack(data[end:]))
    except (struct.error, IndexError):
        raise ProtocolError("a REPORT is cut short") from None
    missing = bitmap_value(data[_HEADER.size : note_at - 1])
    report = Report._make((*fixed, missing, data[note_at:end], dict(held)))
    if (
        end > len(data)
        or len(held) > MAX_PARCELS_HELD * with_parcels
        or report.outcome >= len(Outcome)
        or not 1 <= report.span <= MAX_ACK_SPAN
        or missing >> report.span - 1
    ):
        raise ProtocolError("a REPORT is malformed")
    return report
