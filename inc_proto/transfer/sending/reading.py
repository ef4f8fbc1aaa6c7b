"""The sender's reading of its files. What is worked out for one receiver serves them all."""

import asyncio
import hashlib
import logging
import os
import secrets
import zlib
from collections.abc import AsyncGenerator, Awaitable, Callable, Sequence
from functools import partial
from io import FileIO
from typing import NamedTuple, NoReturn, Protocol
from weakref import WeakValueDictionary

from inc_proto.transfer import chunks
from inc_proto.transfer.blocking import READ_SIZE, Result, give_way, in_thread, read_pipe
from inc_proto.transfer.contents import RunningHash, may_have_run, runs
from inc_proto.transfer.failures import ItemError
from inc_proto.transfer.listing.beneath import Passage
from inc_proto.transfer.listing.catalog import Content
from inc_proto.transfer.listing.source_file import CHANGED, WRONG_SIZE, SourceFile, unreadable
from inc_proto.transfer.listing.sources import Source
from inc_proto.transfer.packing import Packer
from inc_proto.wire.file_records import CHUNK, SALT_SIZE, Tag, deflate, header

Pieces = list[bytes | memoryview]

# Receivers ask for the same things at about the same time, so little needs to be remembered.
_MOST_PREFIXES = 4096
_MOST_CHUNK_LIST_BYTES = 1 << 25
_BETWEEN_TURNS = 16  # Files.
_HEAD = 4096  # Files of one size that begin with the same so many bytes may well be equal.

log = logging.getLogger("inc_proto.transfer")
_cut_short: set[tuple[int, int]] = set()  # Standard inputs of which only a start was read.


def data_records(number: int, offset: int, data: bytes) -> Pieces:
    if data and not may_have_run(data):
        return [header(Tag.DATA, number, offset, len(data)), data]
    pieces: Pieces = []
    for start, end, zeros in runs(data):
        pieces.append(header(Tag.ZEROS if zeros else Tag.DATA, number, offset + start, end - start))
        if not zeros:
            pieces.append(memoryview(data)[start:end])
    return pieces


class Span(NamedTuple):
    """A range of a file's own positions."""

    file: Content
    start: int
    end: int


class Reader:
    """It reads on another thread's loop, so the sender answers while a disk stalls."""

    def __init__(self, disk: asyncio.AbstractEventLoop) -> None:
        self._disk, self._files = disk, _Files()

    async def records(self, spans: list[Span]) -> list[Pieces | ItemError]:
        return await self._for_each(self._files.records, spans)

    def known_digest(self, file: Content) -> bytes | None:
        """It is known once a file's first bytes were read, if an earlier file may be equal."""
        return self._files.digests.get(file.number)

    async def pack(self, pieces: Pieces, packer: Packer | None) -> bytes:
        records = b"".join(pieces)
        if not packer or packer.declines(records):
            return records

        async def pack() -> bytes:
            return packer.pack(records)

        return await self._on_disk(pack)

    async def compare(self, starts: list[tuple[Content, int, bytes]]) -> list[bool | ItemError]:
        """Whether so many first bytes of each file have that digest."""
        return await self._for_each(self._files.starts_with, starts)

    async def read(self, file: Content, start: int, end: int) -> bytes:
        return await self._on_disk(lambda: self._files.read(file, start, end))

    async def digest(self, file: Content) -> bytes:
        return await self._on_disk(lambda: self._files.digest(file))

    async def starts_with(self, file: Content, length: int, digest: bytes) -> bool:
        return await self._on_disk(lambda: self._files.starts_with(file, length, digest))

    async def chunk_list(self, file: Content) -> bytes:
        return await self._on_disk(lambda: self._files.chunk_list(file))

    async def _for_each(
        self, call: Callable[..., Awaitable[Result]], arguments: Sequence[tuple[object, ...]]
    ) -> list[Result | ItemError]:
        """In one go, since a change of thread costs more than reading a small file."""

        async def in_turn() -> list[Result | ItemError]:
            results: list[Result | ItemError] = []
            for each in arguments:
                try:
                    results.append(await call(*each))
                except ItemError as error:
                    results.append(error)
                if len(results) % _BETWEEN_TURNS == 0:
                    await give_way()
            return results

        return await self._on_disk(in_turn) if arguments else []

    async def _on_disk(self, work: Callable[[], Awaitable[Result]]) -> Result:
        async def run() -> Result:
            with self._files.passage:  # A folder that is swapped meanwhile is noticed next time.
                return await work()

        return await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(run(), self._disk))


class _Files:
    """Each method may raise ItemError.

    A receiver checks its copy against the file's one digest. So no copy is mixed, whenever its
    bytes were read, if that digest is of bytes which the file held all at once.
    """

    def __init__(self) -> None:
        self.passage = Passage()
        self._salt = secrets.token_bytes(SALT_SIZE)
        self.digests: dict[int, bytes] = {}
        self._heads: dict[tuple[int, int], int] = {}
        self._hashing: dict[int, RunningHash] = {}
        self._doubted: set[int] = set()
        self._faults: dict[int, str] = {}  # Why a file has no digest.
        self._digesting: WeakValueDictionary[int, asyncio.Lock] = WeakValueDictionary()
        self._prefixes: dict[tuple[int, int], RunningHash] = {}
        self._chunk_lists: dict[int, bytes] = {}
        self._chunk_list_bytes = 0
        self._cutting: WeakValueDictionary[int, asyncio.Lock] = WeakValueDictionary()

    async def records(self, file: Content, start: int, end: int) -> Pieces:
        pieces: Pieces = []
        if start < file.size or not file.size:
            data = await self.read(file, start, min(end, file.size))
            pieces = data_records(file.number, start, data)
            if start == 0 and end <= file.size and await self._may_repeat(file, data):
                await self.digest(file)
        if end > file.size:
            digest = self.digests.get(file.number) or await self.digest(file)
            pieces += header(Tag.END, file.number, file.size, len(digest)), digest
        return pieces

    async def read(self, file: Content, start: int, end: int) -> bytes:
        with self._open(file) as handle:
            data = handle.read_range(start, end)
        number = file.number
        if len(data) < file.size or number in self._doubted or number in self._hashing:
            self._see(file, start, data)
        elif number not in self.digests:
            self.digests[number] = hashlib.sha256(data).digest()
        return data

    async def digest(self, file: Content) -> bytes:
        if digest := self.digests.get(file.number):
            return digest
        async with self._digesting.setdefault(file.number, asyncio.Lock()):
            if file.number in self._faults:
                raise ItemError(self._faults[file.number])
            if file.number not in self.digests:
                try:
                    self.digests[file.number] = await self._proven_digest(file)
                except ItemError as error:
                    self._faults[file.number] = str(error)
                    raise
                self._hashing.pop(file.number, None)
            return self.digests[file.number]

    async def starts_with(self, file: Content, length: int, digest: bytes) -> bool:
        if length == file.size:
            if length <= READ_SIZE and file.number not in self.digests:
                await self.read(file, 0, length)  # It is the quickest way to the digest.
            return digest == await self.digest(file)
        if len(self._prefixes) >= _MOST_PREFIXES:
            self._prefixes.clear()
        running = self._prefixes.setdefault((file.number, length), RunningHash())
        with self._open(file) as handle:
            return digest == await running.read_to(handle, length)

    async def chunk_list(self, file: Content) -> bytes:
        """The payload of CHUNKS."""
        async with self._cutting.setdefault(file.number, asyncio.Lock()):
            if file.number not in self._chunk_lists:
                listed = await self._cut(file)
                self._chunk_list_bytes += len(listed)
                while self._chunk_list_bytes > _MOST_CHUNK_LIST_BYTES:
                    oldest = self._chunk_lists.pop(next(iter(self._chunk_lists)))
                    self._chunk_list_bytes -= len(oldest)
                self._chunk_lists[file.number] = listed
            return self._chunk_lists[file.number]

    async def _may_repeat(self, file: Content, data: bytes) -> bool:
        if len(data) < _HEAD:  # The end of a block cut it short.
            data = await self.read(file, 0, min(_HEAD, file.size))
        head = file.size, zlib.crc32(data[:_HEAD])
        return self._heads.setdefault(head, file.number) != file.number

    def _open(self, file: Content) -> SourceFile:
        return SourceFile(self.passage, file.source, lambda: self._doubted.add(file.number))

    async def _proven_digest(self, file: Content) -> bytes:
        """If two readings agree, one after the other, the file held those bytes between them."""
        first = self._hashing.setdefault(file.number, RunningHash())
        if first.position == file.size and file.number not in self._doubted:
            return first.digest()
        with self._open(file) as handle:
            digest = await first.read_to(handle, file.size)
            if first.position < file.size:
                raise ItemError(WRONG_SIZE)
            if file.number not in self._doubted:
                return digest
            second = await RunningHash().read_to(handle, file.size)
            if digest != second or not handle.has_its_tail():
                raise ItemError(CHANGED)
            if handle.has_grown:
                name = file.source.item.name
                log.warning("%r is growing; its first %s bytes are sent", name, f"{file.size:,}")
        return digest

    async def _cut(self, file: Content) -> bytes:
        entries, total = bytearray(), 0
        with self._open(file) as handle:
            async for offset, chunk in chunks.cut(
                handle, file.size, chunks.shortest_chunk(file.size)
            ):
                entries += CHUNK.pack(len(chunk), chunks.fingerprint(self._salt, chunk))
                self._see(file, offset, chunk)
                total += len(chunk)
        if total != file.size:
            raise ItemError(WRONG_SIZE)
        return self._salt + deflate(bytes(entries))

    def _see(self, file: Content, offset: int, data: bytes) -> None:
        if file.number not in self.digests:
            self._hashing.setdefault(file.number, RunningHash()).see(offset, data)


class Failing(Protocol):
    async def failure(self) -> NoReturn: ...


async def pipe_bytes(source: Source, stream: Failing) -> AsyncGenerator[bytes, None]:
    """All that comes from a pipe. It may block for ever, and the stream may fail meanwhile."""

    def open_pipe() -> FileIO:
        return FileIO(0, closefd=False) if source.root is None else FileIO(source.path)

    async def unless_failed(call: Callable[[], Result]) -> Result:
        failure: asyncio.Future[Result] = asyncio.ensure_future(stream.failure())
        work = in_thread(call)
        try:
            await asyncio.wait([work, failure], return_when=asyncio.FIRST_COMPLETED)
            if failure.done():
                return failure.result()
            if isinstance(error := work.exception(), OSError):
                raise unreadable(error)
            return work.result()
        finally:
            work.cancel()
            failure.cancel()
            await asyncio.gather(failure, return_exceptions=True)

    with await unless_failed(open_pipe) as pipe:
        status = await unless_failed(partial(os.fstat, pipe.fileno()))
        if (identity := (status.st_dev, status.st_ino)) in _cut_short:
            raise ItemError("has lost its start to an earlier transfer")
        if source.root is None:  # A named pipe begins afresh whenever it is opened.
            _cut_short.add(identity)
        while data := await unless_failed(partial(read_pipe, pipe.fileno())):
            yield data
        _cut_short.discard(identity)
