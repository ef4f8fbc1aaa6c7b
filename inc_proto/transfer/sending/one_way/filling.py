"""What is sent, as the plaintext of blocks. Each block after the offer holds whole records."""

import contextlib
from collections.abc import AsyncGenerator
from typing import NoReturn

from inc_proto.errors import InputError
from inc_proto.net.driver import Driver
from inc_proto.transfer.contents import RunningHash
from inc_proto.transfer.failures import Failures, ItemError, explain
from inc_proto.transfer.listing.catalog import Catalog, Content, Order
from inc_proto.transfer.packing import Packer
from inc_proto.transfer.sending.reading import Pieces, Reader, Span, data_records, pipe_bytes
from inc_proto.wire.file_records import Tag, record
from inc_proto.wire.messages import ItemKind

_RECORDS_COST = 100  # Bytes. The most that a span's records add to it.
_LONGEST_REASON = 70  # So that a DROP costs no more.
_FULL = 7 / 8  # Of a block. Ever shorter runs of records would fill the rest, and compress badly.


def only_order(catalog: Catalog) -> Order:
    first, *others = catalog.orders.values()
    if any(other.sources != first.sources for other in others):
        raise InputError("one way, all listeners get the same; give the paths with --all")
    return first


class Filling:
    def __init__(
        self,
        catalog: Catalog,
        reader: Reader,
        packer: Packer | None,
        driver: Driver,
        block_size: int,
    ) -> None:
        self.order, self.failures = only_order(catalog), Failures()
        self.taken = 0  # Bytes of files.
        self._files, self._reader, self._driver = catalog.files, reader, driver
        self._packer = packer
        self._size, self._block = block_size, bytearray()
        for reason in self.order.omitted:
            self.failures.add(reason)

    def offer(self) -> list[bytes]:
        whole, size = b"".join(self.order.offer()), self._size
        return [whole[at : at + size] for at in range(0, len(whole), size)]

    async def contents(self) -> AsyncGenerator[bytes, None]:
        async with contextlib.aclosing(self._records()) as runs:
            async for records in runs:
                self._block += await self._reader.pack(records, self._packer)
                if len(self._block) > _FULL * self._size:
                    yield self._take()
        if self._block:
            yield self._take()

    async def failure(self) -> NoReturn:
        """A pipe may block for ever, and the medium be lost meanwhile."""
        while True:
            await self._driver.wait(lambda: False)

    @property
    def _room(self) -> int:
        return self._size - len(self._block)

    def _take(self) -> bytes:
        block, self._block = bytes(self._block), bytearray()
        return block

    async def _records(self) -> AsyncGenerator[Pieces, None]:
        """In runs that fit the room left."""
        index = start = 0
        while index < len(self._files):
            spans, run, room = [], Pieces(), self._room
            while index < len(self._files) and room > _RECORDS_COST:
                file = self._files[index]
                end = min(file.size + 1, start + room - _RECORDS_COST)
                spans.append(Span(file, start, end))
                room -= end - start + _RECORDS_COST
                index, start = (index + 1, 0) if end > file.size else (index, end)
            for span, pieces in zip(spans, await self._reader.records(spans), strict=True):
                self.taken += min(span.end, span.file.size) - span.start
                run += self._drop(span.file, pieces) if isinstance(pieces, ItemError) else pieces
                if isinstance(pieces, ItemError) and span.end <= span.file.size:
                    index, start = index + 1, 0
            yield run
        for content in self.order.contents:
            if content and content.source.item.kind is ItemKind.PIPE:
                async with contextlib.aclosing(self._pipe_records(content)) as runs:
                    async for records in runs:
                        yield records

    async def _pipe_records(self, pipe: Content) -> AsyncGenerator[Pieces, None]:
        running = RunningHash()
        try:
            async with contextlib.aclosing(pipe_bytes(pipe.source, self)) as pieces:
                async for data in pieces:
                    while data:
                        offset, most = running.position, self._room - _RECORDS_COST
                        part, data = data[:most], data[most:]
                        running.see(offset, part)
                        self.taken += len(part)
                        yield data_records(pipe.number, offset, part)
            yield [record(Tag.END, pipe.number, running.position, running.digest())]
        except ItemError as error:
            yield self._drop(pipe, error)

    def _drop(self, file: Content, error: ItemError) -> Pieces:
        self.failures.add(explain(file.source.item.name, error))
        return [record(Tag.DROP, file.number, 0, str(error).encode()[:_LONGEST_REASON])]
