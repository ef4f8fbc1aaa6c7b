"""The files and folders of a transfer, and which names are safe to write."""

import os
import re
import struct
from typing import NamedTuple

from inc_proto.errors import ProtocolError
from inc_proto.wire import messages
from inc_proto.wire.frames import parse_exactly, struct_code
from inc_proto.wire.messages import ItemKind

MAX_PART_BYTES, MAX_PATH_BYTES = 255, 3072
PARTIAL_SUFFIX = ".inc-part"
ITEM_LENGTH = struct.Struct(f">{struct_code(messages.ITEM_LENGTH)}")
CHUNK_LENGTH = struct.Struct(f">{struct_code(messages.CHUNK_LENGTH)}")
END_OF_ITEMS = ITEM_LENGTH.pack(0)

# Most names, which need no closer look: printable ASCII, and no part that ends in a dot or "-part".
_PLAINLY_FIT = re.compile(
    r"(?:[ -.0-~]++(?<!\.)(?<!-part)(?:/(?!$)|$))++", re.IGNORECASE | re.ASCII
)
_UNFIT_FOR_WINDOWS = re.compile(
    r'[<>:"\\|?*\x01-\x1f]|[. ]$|^(con|prn|aux|nul|com\d|lpt\d)(\.|$)', re.IGNORECASE
)


class Item(NamedTuple):
    kind: ItemKind
    name: str
    size: int = 0
    modified: int | None = None  # Nanoseconds since 1970.
    executable: bool = False  # All that version 1 says of the mode.
    mode: int | None = None
    target: bytes = b""  # What a link points to.

    def encode(self, offset: int = 0) -> bytes:
        """In version 1."""
        fields = self._asdict() | {"name": self.name.encode(), "offset": offset}
        if self.modified is None or abs(self.modified) >= 1 << 63 or self.kind != ItemKind.FILE:
            fields["modified"] = 0
        body: bytes = messages.ITEM.build(fields)
        return ITEM_LENGTH.pack(len(body)) + body


def name_fault(name: str) -> str | None:
    """Why a relative path may not be written, if it may not."""
    if _PLAINLY_FIT.fullmatch(name) and len(name) <= MAX_PART_BYTES and os.name != "nt":
        return None
    try:
        if len(name.encode()) > MAX_PATH_BYTES:
            return f"is longer than {MAX_PATH_BYTES} bytes"
    except UnicodeError:
        return "is not valid UTF-8"
    for part in name.split("/"):
        if part in ("", ".", "..") or "\0" in part:
            return "is not a plain relative path"
        if len(part.encode()) > MAX_PART_BYTES:
            return f"has a part longer than {MAX_PART_BYTES} bytes"
        if part.lower().endswith(PARTIAL_SUFFIX):
            return f"ends in {PARTIAL_SUFFIX}, which marks unfinished copies"
        if os.name == "nt" and _UNFIT_FOR_WINDOWS.search(part):
            return "is not allowed on Windows"
    return None


def decode_name(encoded: bytes) -> str:
    name = encoded.decode(errors="surrogateescape")
    if fault := name_fault(name):
        raise ProtocolError(f"the name {name[:100]!r} {fault}")
    return name


def decode_item(body: bytes) -> tuple[Item, int]:
    """An item of version 1, and its offset."""
    fields = parse_exactly(messages.ITEM, body)
    name = decode_name(fields.name)
    if fields.offset > fields.size or (fields.size and fields.kind != ItemKind.FILE):
        raise ProtocolError(f"{name!r} has an impossible size or offset")
    kind, modified = ItemKind(fields.kind), fields.modified or None
    return Item(kind, name, fields.size, modified, bool(fields.executable)), fields.offset
