"""Standard output in place of an output folder. It takes one file, in order, and cannot resume."""

import os
import stat
from collections.abc import Iterator
from io import FileIO
from typing import Self

from inc_proto.errors import ProtocolError, TransferError
from inc_proto.transfer.blocking import READ_SIZE, give_way, write_pipe
from inc_proto.transfer.contents import RunningHash
from inc_proto.transfer.failures import Failures
from inc_proto.transfer.storage.output import Found, Held
from inc_proto.transfer.storage.syncing import sync
from inc_proto.wire.items import Item
from inc_proto.wire.messages import ItemKind

_DESCRIPTOR = 1


class StandardOutput:
    """It stands for both the folder and the one copy in it."""

    overwrite, delete, in_order = False, False, True

    def __init__(self) -> None:
        self.failures = Failures()
        self.names: list[str] = []
        self._expected: Item | None = None
        self._hash = RunningHash()

    def expect(self, item: Item) -> None:
        if self._hash.position:
            raise TransferError("standard output already holds part of an earlier transfer")
        if item.kind in (ItemKind.FOLDER, ItemKind.LINK) or self._expected not in (None, item):
            raise TransferError("standard output takes one file, not several or a folder")
        self._expected = item

    def is_empty(self) -> bool:
        return True

    def add(self, item: Item) -> None:
        self.expect(item)

    def inspect(self, item: Item) -> Held:
        return Held()

    def contents(self, with_neighbours: bool) -> Iterator[Found]:
        return iter(())

    def open_held(self, item: Item, is_partial: bool = False) -> FileIO:
        raise ProtocolError("standard output holds no copy")

    open_stored = open_held

    async def finish(self, absent: list[str] | None) -> int:
        return 0

    def keep(self, item: Item, held: Held) -> None:
        raise ProtocolError("standard output holds no copy")

    def begin(self, item: Item, resume: bool) -> Self:
        self.expect(item)
        return self

    async def write(self, offset: int, data: bytes | memoryview) -> None:
        if offset != self._hash.position:
            raise ProtocolError("the sender skipped bytes, and standard output cannot")
        self._hash.see(offset, data)
        write_pipe(_DESCRIPTOR, bytes(data))
        await give_way()

    async def write_zeros(self, offset: int, count: int) -> None:
        for start in range(offset, offset + count, READ_SIZE):
            await self.write(start, bytes(min(READ_SIZE, offset + count - start)))

    async def digest(self, size: int) -> bytes:
        return self._hash.digest()

    async def commit(self) -> None:
        """A disk reports a failed write only when it is synced."""
        assert self._expected
        mode = os.fstat(_DESCRIPTOR).st_mode
        if stat.S_ISREG(mode) or stat.S_ISBLK(mode):
            for error in sync([_DESCRIPTOR]).values():
                raise error
        self.names[:] = [self._expected.name]

    def abandon(self, damaged: bool = False) -> None:
        """What has been written cannot be taken back."""

    async def _nothing_waits(self) -> None:
        """Every write has gone out at once, and the descriptor is not ours to close."""

    set_aside = close = _nothing_waits
