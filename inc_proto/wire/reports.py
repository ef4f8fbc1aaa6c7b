"""An ACK's REPORT through `struct`, since Construct would take most of an idle link's CPU time.

The layout is derived from the definition, and a property test holds the two parsers equal.
"""

import re
import struct
from collections.abc import Mapping
from typing import NamedTuple

from inc_proto.errors import ProtocolError
from inc_proto.limits import MAX_ACK_SPAN, MAX_PARCELS_HELD
from inc_proto.wire.extension import HELD_PARCEL, Status
from inc_proto.wire.frames import REPORT, Outcome, bitmap, bitmap_value, struct_code

LONGEST_DELAY = 0xFFFF  # A REPORT's `delay` goes no higher.
_FIXED = REPORT.subcons[:7]  # From `outcome` to `span`.
_HEADER = struct.Struct(">" + "".join(map(struct_code, _FIXED)) + "H")  # Then the bitmap's length.
_HELD = struct.Struct(">" + "".join(map(struct_code, HELD_PARCEL.subcons)))
_LEFT_NOTE = re.compile(rb"the receiver was stopped, having read (\d{1,20}) bytes")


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
    status: Mapping[int, int] | None = None  # By code. None without that feature.

    def build(self) -> bytes:
        missing = bitmap(self.missing)
        header = _HEADER.pack(*self[: len(_FIXED)], len(missing))
        parts = [header, missing, bytes([len(self.note)]), self.note]
        if self.status is not None:
            parts.append(bytes([len(self.status)]))
            for code, value in self.status.items():
                size = (value.bit_length() + 7) // 8
                parts += bytes([code, size]), value.to_bytes(size)
        return b"".join([*parts, *(_HELD.pack(*each) for each in self.parcels.items())])

    @property
    def left_after(self) -> int | None:
        """How many bytes a receiver had taken, if it then left with no objection to them."""
        if self.outcome != Outcome.FAILED:
            return None
        if self.status is not None:
            return self.status.get(Status.LEFT)
        told = _LEFT_NOTE.fullmatch(self.note)  # Release 0.2 has no code for it.
        return int(told[1]) if told else None


def left_note(taken: int) -> str:
    """Release 0.2 goes by these very words."""
    return f"the receiver was stopped, having read {taken} bytes"


def parse_report(data: bytes, with_parcels: bool, with_status: bool = False) -> Report:
    status: dict[int, int] | None = None
    try:
        *fixed, length = _HEADER.unpack_from(data)
        note_at = _HEADER.size + length + 1
        end = note_end = note_at + data[note_at - 1]
        if with_status:
            status, end = {}, end + 1
            for _ in range(data[note_end]):
                start, end = end, end + 2 + data[end + 1]
                status[data[start]] = int.from_bytes(data[start + 2 : end])
        held = list(_HELD.iter_unpack(data[end:]))
    except (struct.error, IndexError):
        raise ProtocolError("a REPORT is cut short") from None
    missing = bitmap_value(data[_HEADER.size : note_at - 1])
    report = Report._make((*fixed, missing, data[note_at:note_end], dict(held), status))
    if (
        end > len(data)
        or len(held) > MAX_PARCELS_HELD * with_parcels
        or report.outcome >= len(Outcome)
        or not 1 <= report.span <= MAX_ACK_SPAN
        or missing >> report.span - 1
    ):
        raise ProtocolError("a REPORT is malformed")
    return report
