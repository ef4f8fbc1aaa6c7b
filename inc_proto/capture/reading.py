"""Read datagrams from pcap, pcapng, KISS or hex text, gzipped or not, one at a time."""

import gzip
import struct
import zlib
from collections.abc import Iterator
from functools import partial
from io import BufferedReader, BytesIO, RawIOBase
from itertools import chain
from typing import Any, BinaryIO, NamedTuple, cast

from inc_proto.capture.udp import Datagram, check_link_types, find_datagram
from inc_proto.errors import InputError
from inc_proto.wire.kiss import FEND, KissParser

_MAX_BLOCK = 16 << 20  # Wireshark's own limit.
_MAX_INTERFACES = 4096
_MAX_LINE = 1 << 18  # Enough for the largest datagram, with a space after each byte.

# The first four bytes give the byte order, and the ticks in a second.
_PCAP_MAGICS = {
    struct.pack(f"{order}I", magic): (order, ticks)
    for order in "<>"
    for magic, ticks in ((0xA1B2C3D4, 10**6), (0xA1B23C4D, 10**9))
}
_GZIP_MAGIC = b"\x1f\x8b"
_SECTION = b"\n\r\r\n"
_SECTION_ORDERS = {struct.pack(f"{order}I", 0x1A2B3C4D): order for order in "<>"}
_INTERFACE_BLOCK, _SIMPLE_PACKET_BLOCK = 1, 3
_PACKET_BLOCKS = {2: "HxxIIII", 6: "IIIII"}  # Obsolete and enhanced.
_RESOLUTION_OPTION, _OFFSET_OPTION = 9, 14


class _Interface(NamedTuple):
    link_type: int
    snapshot: int
    ticks: int
    offset: int


class _Rewound(RawIOBase):
    """A file with its first bytes put back, since a pipe cannot seek."""

    def __init__(self, start: bytes, file: BinaryIO) -> None:
        self._start, self._file = BytesIO(start), file

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        return self._start.readinto(buffer) or cast(BufferedReader, self._file).readinto1(buffer)


def read_capture(file: BinaryIO) -> Iterator[Datagram | None]:
    """One item for each packet, None if it is not UDP. A fault in the file raises InputError."""
    start = file.read(4)
    if not start.startswith(_GZIP_MAGIC):
        yield from _read_plain(file, start)
        return
    try:
        with gzip.open(_Rewound(start, file)) as unpacked:
            yield from _read_plain(cast(BinaryIO, unpacked), unpacked.read(4))
    except EOFError:
        raise InputError("it is cut short") from None
    except (gzip.BadGzipFile, zlib.error):
        raise InputError("it is damaged: its gzip data is wrong") from None


def _read_plain(file: BinaryIO, start: bytes) -> Iterator[Datagram | None]:
    if start in _PCAP_MAGICS:
        yield from _read_pcap(file, *_PCAP_MAGICS[start])
    elif start == _SECTION:
        try:
            yield from _read_pcapng(file)
        except struct.error:
            raise InputError("it is damaged: a block is too short for its fields") from None
    elif start.startswith(FEND):
        yield from _read_kiss(file, start)
    else:
        yield from _read_hex(file, start)


def _exactly(file: BinaryIO, size: int, already: bytes = b"") -> bytes:
    if size > _MAX_BLOCK:
        raise InputError(f"it is damaged: a record claims {size:,} bytes")
    data = already + file.read(size - len(already))
    if len(data) < size:
        raise InputError("it is cut short")
    return data


def _read_pcap(file: BinaryIO, order: str, ticks: int) -> Iterator[Datagram | None]:
    major, link_type = struct.unpack(f"{order}H14xI", _exactly(file, 20))
    if major != 2:
        raise InputError(f"its pcap version, {major}, is unknown")
    link_type &= 0xFFFF  # The high bits describe a trailing checksum.
    check_link_types([link_type])
    while start := file.read(1):
        seconds, fraction, size, _ = struct.unpack(f"{order}IIII", _exactly(file, 16, start))
        yield find_datagram(link_type, _exactly(file, size), seconds + fraction / ticks)


def _read_pcapng(file: BinaryIO) -> Iterator[Datagram | None]:
    interfaces: list[_Interface] = []
    link_types: set[int] = set()

    def interface_at(index: int) -> _Interface:
        if index >= len(interfaces):
            raise InputError("it is damaged: a packet is from an unknown interface")
        link_types.add(interfaces[index].link_type)
        return interfaces[index]

    for order, kind, body in _blocks(file):
        if kind == int.from_bytes(_SECTION):
            if (major := struct.unpack_from(f"{order}4xH", body)[0]) != 1:
                raise InputError(f"its pcapng version, {major}, is unknown")
            interfaces.clear()
        elif kind == _INTERFACE_BLOCK:
            if len(interfaces) == _MAX_INTERFACES:
                raise InputError(f"it has over {_MAX_INTERFACES} interfaces")
            interfaces.append(_parse_interface(order, body))
        elif kind == _SIMPLE_PACKET_BLOCK:
            (size,), interface = struct.unpack_from(f"{order}I", body), interface_at(0)
            size = min(size, interface.snapshot or size)
            yield find_datagram(interface.link_type, body[4 : 4 + size], None)
        elif kind in _PACKET_BLOCKS:
            index, high, low, size, _ = struct.unpack_from(order + _PACKET_BLOCKS[kind], body)
            (packet,), interface = struct.unpack_from(f"{size}s", body, 20), interface_at(index)
            time = interface.offset + (high << 32 | low) / interface.ticks
            yield find_datagram(interface.link_type, packet, time)
    check_link_types(link_types)


def _blocks(file: BinaryIO) -> Iterator[tuple[str, int, bytes]]:
    """Each block's byte order, type and body. The first four bytes have been read."""
    start, order = _SECTION, ""
    while start:
        head = _exactly(file, 12, start)
        if head.startswith(_SECTION):
            if head[8:] not in _SECTION_ORDERS:
                raise InputError("it is damaged: a section has no byte order")
            order = _SECTION_ORDERS[head[8:]]
        kind, size = struct.unpack_from(f"{order}II", head)
        if size < 12 or size % 4 or (block := _exactly(file, size, head))[-4:] != head[4:8]:
            raise InputError("it is damaged: a block has a wrong length")
        yield order, kind, block[8:-4]
        start = file.read(1)


def _parse_interface(order: str, body: bytes) -> _Interface:
    link_type, snapshot = struct.unpack_from(f"{order}HxxI", body)
    ticks, offset, place = 10**6, 0, 8
    while place < len(body):
        code, size = struct.unpack_from(f"{order}HH", body, place)
        if code == _RESOLUTION_OPTION:
            (resolution,) = struct.unpack_from("B", body, place + 4)
            ticks = (2 if resolution & 0x80 else 10) ** (resolution & 0x7F)
        elif code == _OFFSET_OPTION:
            (offset,) = struct.unpack_from(f"{order}q", body, place + 4)
        place += 4 + size + -size % 4
    return _Interface(link_type, snapshot, ticks, offset)


def _read_kiss(file: BinaryIO, start: bytes) -> Iterator[Datagram]:
    """A modem's own bytes. From a pipe, each frame is given as it comes."""
    parser, read = KissParser(), partial(getattr(file, "read1", file.read), 1 << 12)
    for data in chain([start], iter(read, b"")):
        yield from map(Datagram, parser.feed(data))


def _read_hex(file: BinaryIO, start: bytes) -> Iterator[Datagram]:
    read_line = partial(file.readline, _MAX_LINE)
    for number, line in enumerate(chain(BytesIO(start + read_line()), iter(read_line, b"")), 1):
        digits = line.partition(b"#")[0].replace(b":", b" ").replace(b"0x", b" ")
        try:
            payload = bytes.fromhex(digits.decode("ascii"))
        except ValueError:
            if number == 1:
                raise InputError("it is not pcap, pcapng, or hex with one frame a line") from None
            raise InputError(f"line {number} is not whole bytes in hex") from None
        if len(line) >= _MAX_LINE:
            raise InputError(f"line {number} is too long for a datagram")
        if payload:
            yield Datagram(payload)
