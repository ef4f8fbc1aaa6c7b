"""Version 2 of the file transfer: records, in a stream, on its way back and in parcels.

docs/spec/files.md is the specification.
"""

import struct
import zlib
from collections.abc import Iterable, Iterator
from enum import IntEnum
from typing import NamedTuple

from inc_proto.errors import ProtocolError
from inc_proto.wire.compression import Decompressor
from inc_proto.wire.items import Item, decode_name
from inc_proto.wire.messages import ItemKind

MAGIC_2 = b"INCF\x02"
MAX_LENGTH = 1 << 24  # Of a record, and of what its payload inflates to.
MAX_OFFER_BYTES = 1 << 28  # All entries of an offer, inflated.
MAX_EXTRA_BYTES = 1 << 26  # All names in EXTRA records, inflated.
RECORD_COST = 64  # What a record counts towards a parser's `may_unpack`, besides its payload.
MAX_SAMPLES = 32
MAX_TARGET_BYTES = 4095
MAX_FILE_SIZE = (1 << 63) - 1
MODE_BITS = 0o1777  # Neither setuid nor setgid.
SALT_SIZE = FINGERPRINT_SIZE = 8

CHUNK = struct.Struct(f">I{FINGERPRINT_SIZE}s")  # A length and a fingerprint.
RANGE = struct.Struct(">QQ")  # A start and an end.
SAMPLE = struct.Struct(">II")  # The lengths of two chunks in a row.
_ENTRY = struct.Struct(">BHiQqH")  # Kind, mode, step, size, time, and the name's length.
_NO_TIME = -(1 << 63)
LIST_BLOCK = 1 << 16  # Bytes of entries or names deflated together: twice deflate's window.
_LONGEST_HEADER = 1 + 3 * 9


class Tag(IntEnum):
    # From the sender.
    OFFER = 1
    OMITTED = 2
    OFFERED = 3
    KEEP_OLD = 4
    KEEP_PARTIAL = 5
    CHUNKS = 6
    DATA = 7
    ZEROS = 8
    END = 9
    DROP = 10
    PARCEL = 11
    PACKED = 12
    COPY = 13
    ABSENT = 14
    # From the receiver.
    HAVE_OLD = 17
    HAVE_FINAL = 18
    HAVE_PARTIAL = 19
    REFUSE = 20
    READY = 21
    FOUND = 22
    FAILED = 23
    HAVE_OTHER = 24
    EXTRA = 25


class Presence(IntEnum):
    """What ABSENT says of a name."""

    STAYS = 0
    ABSENT = 1
    UNKNOWN = 2


CONTENT_TAGS = frozenset({Tag.DATA, Tag.ZEROS, Tag.END, Tag.DROP, Tag.COPY})  # A parcel's.
_PACKABLE = CONTENT_TAGS | {Tag.KEEP_OLD, Tag.KEEP_PARTIAL}
IN_ORDER = 1  # In READY's offset: this receiver cannot seek.


class Record(NamedTuple):
    tag: Tag
    number: int  # Which file.
    offset: int
    length: int  # Of the payload; for ZEROS, which has none, of the run.
    payload: bytes | memoryview


def header(tag: Tag, number: int, offset: int, length: int) -> bytes:
    return bytes((tag, *_varint(number), *_varint(offset), *_varint(length)))


def _varint(value: int) -> tuple[int, ...]:
    if value < 1 << 7:
        return (value,)
    if value < 1 << 14:
        return value & 0x7F | 0x80, value >> 7
    return value & 0x7F | 0x80, *_varint(value >> 7)


def record(tag: Tag, number: int = 0, offset: int = 0, payload: bytes = b"") -> bytes:
    return header(tag, number, offset, len(payload)) + payload


def text_record(tag: Tag, number: int, text: str) -> bytes:
    return record(tag, number, 0, text.encode(errors="backslashreplace"))


def text_of(record: Record) -> str:
    return bytes(record.payload).decode(errors="replace")


class RecordParser:
    """Takes bytes cut anywhere. DATA is handed on as it comes, as several shorter records.

    `compact` allows the records of the feature Compact files. PACKED is replaced by those that it
    holds, until they have used up `may_unpack`.
    """

    def __init__(self, compact: bool = False) -> None:
        self._tags = _ALL_TAGS if compact else _PLAIN_TAGS
        self.may_unpack = 0
        self._packed: tuple[Decompressor, RecordParser] | None = None
        self._unparsed = b""  # The start of a header.
        self._open: tuple[Tag, int, int] | None = None  # A record whose payload is under way,
        self._left = 0  # how much of it is still to come,
        self._payload = bytearray()  # and what has come. A list of pieces would cost far more.

    @property
    def between_records(self) -> bool:
        return not (self._unparsed or self._open)

    def feed(self, data: bytes) -> Iterator[Record]:
        data, self._unparsed = self._unparsed + data, b""
        view, at = memoryview(data), 0
        while at < len(data):
            if self._open is None:
                if not (parsed := _parse_header(data, at, self._tags)):
                    self._unparsed = data[at:]
                    return
                tag, number, offset, self._left, at = parsed
                if tag is Tag.ZEROS:
                    yield Record(tag, number, offset, self._left, b"")
                    continue
            else:
                tag, number, offset = self._open
            piece = view[at : at + self._left]
            at += len(piece)
            self._left -= len(piece)
            if tag is Tag.DATA:
                self._open = (tag, number, offset + len(piece)) if self._left else None
                yield Record(tag, number, offset, len(piece), piece)
                continue
            if tag is Tag.PACKED:
                self._open = (tag, number, offset) if self._left else None
                yield from self._unpack(piece)
                continue
            if not (self._left or self._open):
                yield Record(tag, number, offset, len(piece), bytes(piece))
                continue
            self._payload += piece
            self._open = (tag, number, offset) if self._left else None
            if not self._left:
                payload, self._payload = bytes(self._payload), bytearray()
                yield Record(tag, number, offset, len(payload), payload)

    def _unpack(self, piece: memoryview) -> Iterator[Record]:
        self._spend(RECORD_COST)
        decompressor, inner = self._packed = self._packed or (
            Decompressor(),
            RecordParser(compact=True),
        )
        for data in decompressor.feed(piece, is_last=not self._left):
            self._spend(len(data))
            for each in inner.feed(data):
                if each.tag not in _PACKABLE:
                    raise ProtocolError(f"PACKED holds {each.tag.name}")
                self._spend(RECORD_COST)
                yield each
        if not self._left:
            if not inner.between_records:
                raise ProtocolError("PACKED ends within a record")
            self._packed = None

    def _spend(self, cost: int) -> None:
        self.may_unpack -= cost
        if self.may_unpack < 0:
            raise ProtocolError("PACKED is out of place, or unpacks to far more than was offered")


_ALL_TAGS = {tag.value: tag for tag in Tag}
_COMPACT_TAGS = (Tag.PACKED, Tag.COPY, Tag.ABSENT, Tag.HAVE_OTHER, Tag.EXTRA)
_PLAIN_TAGS = {tag.value: tag for tag in Tag if tag not in _COMPACT_TAGS}


def _parse_header(
    data: bytes, start: int, tags: dict[int, Tag]
) -> tuple[Tag, int, int, int, int] | None:
    """The tag, the three integers and where they end; None if more bytes are needed."""
    if (tag := tags.get(data[start])) is None:
        raise ProtocolError(f"the file transfer holds a record of the unknown kind {data[start]}")
    values, value, shift = [], 0, 0
    for end, byte in enumerate(data[start + 1 : start + _LONGEST_HEADER], start + 2):
        value |= (byte & 0x7F) << shift
        if byte & 0x80:
            if (shift := shift + 7) == 63:
                raise ProtocolError("a record holds an integer of over 63 bits")
            continue
        values.append(value)
        if len(values) == 3:
            if value > MAX_LENGTH:
                raise ProtocolError(f"a record is longer than {MAX_LENGTH:,} bytes")
            return tag, values[0], values[1], value, end
        value = shift = 0
    return None


def deflate(data: bytes) -> bytes:
    return zlib.compress(data, wbits=-zlib.MAX_WBITS)


def inflate(data: bytes | memoryview, unit: int = 1) -> bytes:
    """A whole number of entries of `unit` bytes."""
    inflater = zlib.decompressobj(-zlib.MAX_WBITS)
    try:
        plain = inflater.decompress(data, MAX_LENGTH + 1)
    except zlib.error:
        plain = b""
    if not inflater.eof or inflater.unused_data or len(plain) > MAX_LENGTH or len(plain) % unit:
        raise ProtocolError("a compressed list is damaged or too long")
    return plain


def encode_names(names: Iterable[str]) -> bytes:
    """The payload of EXTRA."""
    return deflate(b"".join(name.encode(errors="surrogateescape") + b"\0" for name in names))


def decode_names(payload: bytes) -> list[str]:
    if len(listed := inflate(payload)) > 2 * LIST_BLOCK or not listed.endswith(b"\0"):
        raise ProtocolError("a list of names is too long, or cut short")
    names = listed.decode(errors="surrogateescape").split("\0")[:-1]
    if any({"", ".", ".."} & {*name.split("/")} for name in names):
        raise ProtocolError("a list of names holds one that is not a plain relative path")
    return names


def entry_size(item: Item) -> int:
    """What an item counts towards MAX_OFFER_BYTES."""
    return _ENTRY.size + len(item.name.encode()) + len(item.target)


def encode_offer(entries: Iterable[tuple[int, Item]]) -> Iterator[bytes]:
    """OFFER records for these items, each with its number if it is a file or a pipe."""
    block, previous = bytearray(), 0
    for number, item in entries:
        step = number - previous if item.kind in (ItemKind.FILE, ItemKind.PIPE) else 0
        previous += step
        name, size, time = item.name.encode(), item.size or len(item.target), item.modified
        time = time if time is not None and abs(time) < 1 << 63 else _NO_TIME
        block += _ENTRY.pack(item.kind, item.mode or 0, step, size, time, len(name))
        block += name + item.target
        if len(block) >= LIST_BLOCK:
            yield record(Tag.OFFER, payload=deflate(bytes(block)))
            block, previous = bytearray(), 0
    if block:
        yield record(Tag.OFFER, payload=deflate(bytes(block)))


def decode_offer(payload: bytes | memoryview) -> Iterator[tuple[int, Item]]:
    block, at, number = inflate(payload), 0, 0
    while at < len(block):
        try:
            code, mode, step, size, time, name_length = _ENTRY.unpack_from(block, at)
            kind = ItemKind(code)
        except (struct.error, ValueError):
            raise ProtocolError(
                "an entry of the offer is cut short or of an unknown kind"
            ) from None
        name_end = at + _ENTRY.size + name_length
        name, at = decode_name(block[at + _ENTRY.size : name_end]), name_end
        target = b""
        if kind is ItemKind.LINK:
            target, at, size = block[at : at + size], at + size, 0
            if not 0 < len(target) <= MAX_TARGET_BYTES or b"\0" in target:
                raise ProtocolError(f"the link {name!r} has an impossible target")
        if step and kind in (ItemKind.FOLDER, ItemKind.LINK):
            raise ProtocolError(f"{name!r} has a number, though it has no content")
        number += step
        if at > len(block) or number < 0 or size > MAX_FILE_SIZE * (kind is ItemKind.FILE):
            raise ProtocolError(f"{name!r} has an impossible length, number or size")
        modified = None if time == _NO_TIME else time
        known_mode = None if kind is ItemKind.PIPE else mode & MODE_BITS
        yield number, Item(kind, name, size, modified, False, known_mode, target)
