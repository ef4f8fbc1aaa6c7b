"""A file transfer of version 1 that holds one file, as the kit writes and reads it."""

import struct
from hashlib import sha256
from io import BytesIO

from inc_proto.conformance.mismatch import require

NOTHING_TO_RESUME = bytes(4 + 32 + 8 + 32)
_MAGIC, _END = b"INCF\x01", bytes(2)
_ITEM = struct.Struct(">BBQQq")
_FILE = 2


def _item(name: str, size: int) -> bytes:
    item = _ITEM.pack(_FILE, 0, size, 0, 0) + name.encode()
    return len(item).to_bytes(2) + item


def offer(name: str, size: int) -> bytes:
    return _MAGIC + _item(name, size) + _END


def body(name: str, content: bytes, digest: bytes | None = None) -> bytes:
    chunks = len(content).to_bytes(4) + content + bytes(4)
    return _item(name, len(content)) + chunks + (digest or sha256(content).digest()) + _END


def offer_size(stream: bytes) -> int:
    """Where the offer ends, or 0 if that has yet to come."""
    size = len(_MAGIC) + 2 + int.from_bytes(stream[len(_MAGIC) :][:2]) + len(_END)
    if len(stream) < size:
        return 0
    require(stream.startswith(_MAGIC), "the stream is not a file transfer of version 1")
    require(stream[:size].endswith(_END), "the offer does not hold just one item")
    return size


def check_transfer(stream: bytes, content: bytes) -> None:
    start = offer_size(stream)
    require(start, "the stream ends within the offer")
    offered, rest = stream[len(_MAGIC) : start - len(_END)], BytesIO(stream[start:])
    require(rest.read(len(offered)) == offered, "the item sent is not the one offered")
    chunks = []
    while length := int.from_bytes(rest.read(4)):
        chunks.append(rest.read(length))
    require(b"".join(chunks) == content, "the stream holds other bytes than the file")
    require(rest.read(32) == sha256(content).digest(), "the file's SHA-256 is wrong")
    require(rest.read() == _END, "the transfer does not end after its one file")
