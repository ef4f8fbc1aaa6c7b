"""One file at a receiver, in version 2: which bytes it lacks, and where else they can be had."""

import contextlib
from collections.abc import Iterator
from io import FileIO

from inc_proto.errors import ProtocolError
from inc_proto.transfer import chunks
from inc_proto.transfer.blocking import READ_SIZE, give_way
from inc_proto.transfer.contents import read_at
from inc_proto.transfer.failures import ItemError
from inc_proto.transfer.ranges import Ranges
from inc_proto.transfer.storage.output import Held, Output, write_sparsely
from inc_proto.wire.file_records import (
    CHUNK,
    MAX_FILE_SIZE,
    RANGE,
    SALT_SIZE,
    Record,
    Tag,
    deflate,
    inflate,
)
from inc_proto.wire.items import Item
from inc_proto.wire.messages import ItemKind

_SEARCHED = 16  # Times the new size, of an old copy. Reading more would take longer than sending.


class Incoming:
    """Each method gives how many bytes the file gained."""

    def __init__(self, item: Item, held: Held, output: Output) -> None:
        self.item = item
        self.size = MAX_FILE_SIZE if item.kind is ItemKind.PIPE else item.size
        self.missing = Ranges(0, self.size)
        self.digest: bytes | None = None
        self.copy = output.begin(item, resume=held.partial > 0)
        self._held, self._output = held, output

    async def take(self, record: Record) -> int:
        """DATA or ZEROS. A parcel may hold bytes that only other receivers lack."""
        offset, end = record.offset, record.offset + record.length
        if end > self.size:
            raise ProtocolError(f"{self.item.name!r} is longer than was announced")
        gained = 0
        for start, stop in self.missing.remove(offset, end):
            if record.tag is Tag.ZEROS:
                await self.copy.write_zeros(start, stop - start)
            else:
                await self.copy.write(start, record.payload[start - offset : stop - offset])
            gained += stop - start
        return gained

    def end(self, size: int, digest: bytes) -> int:
        is_open = self.item.kind is ItemKind.PIPE and self.digest is None
        if is_open and self.missing.remove(size, self.size) == [(size, self.size)]:
            self.size = size  # No byte came beyond it.
        if size != self.size:
            raise ProtocolError(f"{self.item.name!r} does not end where it was announced to")
        self.digest = digest
        return 0

    def keep_partial(self, length: int) -> int:
        return sum(end - start for start, end in self.missing.remove(0, length))

    async def copy_from_old(self, length: int) -> int:
        with self._open_old() as old:
            return await self._copy_start(old, length)

    async def copy_from_equal(self, original: Item, digest: bytes) -> int:
        with self._output.open_stored(original) as file:
            return await self._copy_start(file, self.size) + self.end(self.size, digest)

    async def find_chunks(self, payload: bytes) -> int:
        """Look for the sender's chunks: in place in the partial copy, anywhere in the old one."""
        salt, entries = payload[:SALT_SIZE], inflate(payload[SALT_SIZE:], CHUNK.size)
        before, shortest = self.missing.size, chunks.shortest_chunk(self.size)
        if (
            self.size > chunks.LARGEST_FILE
            or len(entries) // CHUNK.size > self.size // shortest + 1
        ):
            raise ProtocolError(f"{self.item.name!r} is cut into too many chunks")
        if self._held.partial:
            await self._find_in_partial(salt, entries)
        # Otherwise the answers would let a sender guess its way through a file it may not touch.
        if self._held.old and self._output.overwrite:
            await self._find_in_old(salt, entries, min(self._held.old, _SEARCHED * self.size))
        return before - self.missing.size

    def found(self) -> bytes:
        """The payload of FOUND: all that is not missing."""
        listed, at = bytearray(), 0
        while at < self.size:
            start, end = self.missing.first_within(at, self.size) or (self.size, self.size)
            if at < start:
                listed += RANGE.pack(at, start)
            at = end
        return deflate(bytes(listed))

    def _lacked(self, entries: bytes) -> Iterator[tuple[int, int, bytes]]:
        """The offset, length and fingerprint of each chunk of which something is missing.

        Only the last may be short: tiny ones would leave a million gaps for a few bytes.
        """
        offset, shortest = 0, chunks.shortest_chunk(self.size)
        last = len(entries) // CHUNK.size - 1
        for index, (length, fingerprint) in enumerate(CHUNK.iter_unpack(entries)):
            if length > 4 * shortest or offset + length > self.size:
                raise ProtocolError(f"a chunk of {self.item.name!r} is too long")
            is_sought = length >= shortest or index == last
            if is_sought and self.missing.first_within(offset, offset + length):
                yield offset, length, fingerprint
            offset += length

    async def _find_in_partial(self, salt: bytes, entries: bytes) -> None:
        with self._output.open_held(self.item, is_partial=True) as partial:
            for offset, length, fingerprint in self._lacked(entries):
                if chunks.fingerprint(salt, read_at(partial, offset, length)) == fingerprint:
                    self.missing.remove(offset, offset + length)
                await give_way()

    async def _find_in_old(self, salt: bytes, entries: bytes, searched: int) -> None:
        places: dict[bytes, int | None] = {}
        for _, _, fingerprint in self._lacked(entries):
            places[fingerprint] = None
            await give_way()
        # An old copy that cannot be read is only a saving lost.
        with contextlib.ExitStack() as stack:
            with contextlib.suppress(OSError):
                old = stack.enter_context(self._open_old())
                async for offset, chunk in chunks.cut(
                    old, searched, chunks.shortest_chunk(self.size)
                ):
                    if (fingerprint := chunks.fingerprint(salt, chunk)) in places:
                        places[fingerprint] = offset
            for offset, length, fingerprint in self._lacked(entries):
                if (place := places[fingerprint]) is not None:
                    await self._copy(old, place, offset, length)

    def _open_old(self) -> FileIO:
        return self._output.open_held(self._held.old_of(self.item), is_partial=False)

    async def _copy_start(self, old: FileIO, length: int) -> int:
        gained = 0
        for offset in range(0, length, READ_SIZE):
            gained += await self._copy(old, offset, offset, min(READ_SIZE, length - offset))
        return gained

    async def _copy(self, old: FileIO, place: int, offset: int, length: int) -> int:
        if len(data := read_at(old, place, length)) < length:
            raise ItemError("changed here while it was being updated")
        gained = 0
        for start, end in self.missing.remove(offset, offset + length):
            await write_sparsely(self.copy, start, data[start - offset : end - offset])
            gained += end - start
        await give_way()
        return gained
