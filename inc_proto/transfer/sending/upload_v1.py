"""One attempt at a transfer to a receiver of release 0.1: a private copy, resumed in order."""

import contextlib
import hashlib
from collections.abc import Awaitable, Callable

from inc_proto.errors import PeerAbortedError, TransferError
from inc_proto.net.streams import SendStream
from inc_proto.transfer.blocking import READ_SIZE
from inc_proto.transfer.contents import RunningHash
from inc_proto.transfer.failures import Failures, ItemError
from inc_proto.transfer.listing.catalog import Content, Order
from inc_proto.transfer.listing.sources import Source
from inc_proto.transfer.sending.reading import Reader, pipe_bytes
from inc_proto.wire.frames import Fields, parse_exactly
from inc_proto.wire.items import CHUNK_LENGTH, END_OF_ITEMS
from inc_proto.wire.messages import MAGIC, RESUME, ItemKind


class UploadV1:
    def __init__(self, stream: SendStream, name: str, order: Order, reader: Reader) -> None:
        self.pipe_opened = self.comparing = False
        self._stream, self._name, self._order, self._reader = stream, name, order, reader
        self._written = 0
        self._failures = Failures()
        self._skipped_one = False
        self._report: Callable[[], None] = lambda: None

    @property
    def done(self) -> int:
        """About how many bytes the receiver has."""
        return max(self._written - self._stream.undelivered, 0)

    async def run(
        self, start: Callable[[bool], Awaitable[None]], report: Callable[[], None]
    ) -> None:
        stream, order, self._report = self._stream, self._order, report
        for reason in order.omitted:
            self._failures.add(reason)
        await stream.write(MAGIC)
        for source in order.sources:
            if source.item.kind is ItemKind.LINK:
                self._failures.add(f"{source.item.name!r} is a link, which 0.1 cannot take")
            else:
                await stream.write(source.item.encode())
        await stream.write(END_OF_ITEMS)
        self.comparing = True
        resume = parse_exactly(RESUME, await stream.read_reply())
        files = [each for each in order.contents if each and each.source.item.kind is ItemKind.FILE]
        to_skip = resume.whole if await self._has_whole(files, resume) else 0
        resumable = files[resume.whole] if resume.partial and resume.whole < len(files) else None
        self.comparing = False
        await start(False)
        for source, content in zip(order.sources, order.contents, strict=True):
            try:
                if source.item.kind is ItemKind.FOLDER:
                    await stream.write(source.item.encode())
                elif source.item.kind is ItemKind.PIPE:
                    await self._send_pipe(source)
                elif source.item.kind is ItemKind.FILE and to_skip:
                    to_skip -= 1
                    self._written += source.item.size
                elif content:
                    await self._send_file(source, content, resume if content is resumable else None)
            except ItemError as error:  # Version 1 cannot give up a file that it has begun.
                raise TransferError(f"{source.item.name!r} {error}") from None
        await stream.write(END_OF_ITEMS)
        try:
            await stream.close(patient=True)
        except PeerAbortedError:
            if not self._skipped_one:  # If so, it objects to the count, having kept the others.
                raise
        if self._failures:
            raise TransferError(f"{self._name} did not get everything: {self._failures}")

    async def _has_whole(self, files: list[Content], resume: Fields) -> bool:
        whole = hashlib.sha256()
        with contextlib.suppress(ItemError):
            for file in files[: resume.whole]:
                whole.update(await self._reader.digest(file))
        return bool(whole.digest() == resume.whole_digest)

    async def _send_file(self, source: Source, file: Content, resume: Fields | None) -> None:
        reader, position = self._reader, 0

        async def read_on() -> bytes:
            """The digest is proven before the last bytes go, so a small file fails alone."""
            end = min(position + READ_SIZE, file.size)
            data = await reader.read(file, position, end)
            if end == file.size:
                await reader.digest(file)
            return data

        try:
            if resume and resume.partial <= file.size:
                is_right = await reader.starts_with(file, resume.partial, resume.partial_digest)
                position = resume.partial if is_right else 0
            data = await read_on()
        except ItemError as error:
            self._failures.add(f"{source.item.name!r} {error}")
            self._skipped_one = True
            return
        self._written += position
        await self._stream.write(source.item.encode(position))
        while data:
            await self._send_chunk(data)
            position += len(data)
            data = await read_on() if position < file.size else b""
        await self._stream.write(CHUNK_LENGTH.pack(0) + await reader.digest(file))

    async def _send_pipe(self, source: Source) -> None:
        self.pipe_opened, running = True, RunningHash()
        await self._stream.write(source.item.encode())
        async with contextlib.aclosing(pipe_bytes(source, self._stream)) as pieces:
            async for data in pieces:
                running.see(running.position, data)
                await self._send_chunk(data)
        await self._stream.write(CHUNK_LENGTH.pack(0) + running.digest())

    async def _send_chunk(self, data: bytes) -> None:
        await self._stream.write(CHUNK_LENGTH.pack(len(data)))
        await self._stream.write(data)
        self._written += len(data)
        self._report()
