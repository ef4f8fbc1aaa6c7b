"""Frames of unfinished blocks, on disk, where they outlast a restart.

The folder is `.<hash>.blocks-v1.inc-part`, with a file `<broadcast>-<block>-<packets>` for each
block. That holds records of one length: a frame's number, its position, and its padded payload.
All is still encrypted, and nothing is believed until a block's signature has been checked.
"""

import contextlib
import hashlib
import os
import re
import shutil
import stat
import struct
from collections.abc import Iterable
from dataclasses import dataclass

from inc_proto.coding.coefficients import selection
from inc_proto.coding.linear import BlockDecoder
from inc_proto.errors import ProtocolError
from inc_proto.limits import MAX_PARCEL_BYTES, MAX_PARCEL_PACKETS
from inc_proto.transfer.storage.partial import NO_LINKS
from inc_proto.transfer.storage.places import status_of
from inc_proto.wire.broadcast import ReadingKeys
from inc_proto.wire.extension import SUM_INDEX, Shared
from inc_proto.wire.items import PARTIAL_SUFFIX

SPOOL_VERSION = 1
_HEADER = struct.Struct(">QH")
_MOST_SPARE = 64  # Frames. With so many to spare and no solution, some were forged.


def spool_name(receiver: str) -> str:
    label = hashlib.sha256(receiver.encode()).hexdigest()[:24]
    return f".{label}.blocks-v{SPOOL_VERSION}{PARTIAL_SUFFIX}"


@dataclass(slots=True)
class _Stored:
    packets: int
    frames: int
    needed: int  # With fewer frames it cannot be whole.


class Spool:
    """With `keeps`, the frames of solved blocks stay too, so that a restart can begin from them."""

    def __init__(self, folder: str, keys: ReadingKeys, packet_size: int, keeps: bool) -> None:
        self._folder, self._keys, self._size, self._keeps = folder, keys, packet_size, keeps
        self._record_size = _HEADER.size + packet_size
        self._most_packets = min(MAX_PARCEL_PACKETS, MAX_PARCEL_BYTES // packet_size)
        self._label = keys.signer[:8].hex()
        self._stored: dict[int, _Stored] = {}
        self._solved: set[int] = set()
        self.ready: set[int] = set()  # Blocks that may be whole.
        self._take_over()

    def add(self, frames: Iterable[Shared]) -> None:
        records: dict[int, list[bytes]] = {}
        for number, _, block, packets, position, payload in frames:
            if block in self._solved or packets > self._most_packets:
                continue
            stored = self._stored.setdefault(block, _Stored(packets, 0, packets))
            if packets == stored.packets and stored.frames < packets + _MOST_SPARE:
                record = _HEADER.pack(number, position) + payload.ljust(self._size, b"\0")
                records.setdefault(block, []).append(record)
                self._count(block, stored, 1)
        for block, new in records.items():
            with open(self._path(block), "ab", opener=_private) as file:
                file.write(b"".join(new))

    def solve(self, block: int) -> bytes | None:
        """The plaintext of one that is `ready`; None if more frames are needed after all."""
        self.ready.remove(block)
        stored = self._stored[block]
        decoder = self._decoder_of(block, stored.packets)
        stored.needed = stored.frames + decoder.lacking
        if decoder.lacking and stored.needed <= stored.packets + _MOST_SPARE:
            return None
        plaintext = None
        with contextlib.suppress(ProtocolError):  # Then it begins again, from later frames.
            plaintext = None if decoder.lacking else self._keys.open_block(block, decoder.content())
        if plaintext is None or not self._keeps:
            os.unlink(self._path(block))
        if plaintext is not None:
            self._solved.add(block)
        del self._stored[block]
        return plaintext

    def remove(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)

    def _decoder_of(self, block: int, packets: int) -> BlockDecoder:
        with open(self._path(block), "rb", opener=_private) as file:
            records = memoryview(file.read((packets + _MOST_SPARE) * self._record_size))
        decoder = BlockDecoder(packets, self._size)
        for end in range(self._record_size, len(records) + 1, self._record_size):
            number, position = _HEADER.unpack_from(records, end - self._record_size)
            payload = bytes(records[end - self._size : end])
            if decoder.lacking and position == SUM_INDEX:
                decoder.add_sum(selection(number, packets), payload)
            elif decoder.lacking and position < packets:
                decoder.add_packet(position, payload)
        return decoder

    def _count(self, block: int, stored: _Stored, frames: int) -> None:
        stored.frames += frames
        if stored.frames >= stored.needed:
            self.ready.add(block)

    def _path(self, block: int) -> str:
        return f"{self._folder}/{self._label}-{block}-{self._stored[block].packets}"

    def _take_over(self) -> None:
        """Another broadcast's frames are of no use, since each has its own keys."""
        if (status := status_of(self._folder)) and not stat.S_ISDIR(status.st_mode):
            os.unlink(self._folder)
        os.makedirs(self._folder, 0o700, exist_ok=True)
        for entry in list(os.scandir(self._folder)):
            named = re.fullmatch(f"{self._label}-(0|[1-9][0-9]*)-([1-9][0-9]*)", entry.name)
            block, packets = map(int, named.groups()) if named else (0, 0)
            is_usable = 0 < packets <= self._most_packets and block not in self._stored
            if is_usable and entry.is_file(follow_symlinks=False):
                frames = entry.stat().st_size // self._record_size
                os.truncate(entry.path, frames * self._record_size)  # A write may have been cut.
                self._stored[block] = _Stored(packets, 0, packets)
                self._count(block, self._stored[block], frames)
            else:
                os.unlink(entry.path)


def _private(path: str, flags: int) -> int:
    return os.open(path, flags | NO_LINKS, 0o600)
