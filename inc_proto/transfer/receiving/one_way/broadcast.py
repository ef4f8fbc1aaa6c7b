"""Take one broadcast of files. An ordinary download stores it, reading blocks for a stream."""

import asyncio
import contextlib
import os
import tempfile
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator

from inc_proto.errors import PeerTimeoutError, ProtocolError, TransferError
from inc_proto.net.one_way.listening import Listening
from inc_proto.protocol.one_way.listener import Broadcast
from inc_proto.transfer.blocking import on_own_loop
from inc_proto.transfer.failures import ItemError
from inc_proto.transfer.receiving.download import Download
from inc_proto.transfer.receiving.one_way.spool import Spool, spool_name
from inc_proto.transfer.storage.output import Held, Output, Tally
from inc_proto.wire.broadcast import Flag
from inc_proto.wire.extension import Feature, Shared
from inc_proto.wire.file_records import Record, Tag
from inc_proto.wire.items import Item
from inc_proto.wire.messages import ItemKind

_GATHERING = 0.05  # Seconds for which frames are gathered: waking the disk's thread is dear.


class _NoMoreBlocksError(Exception):
    pass


async def take_broadcast(
    listening: Listening,
    folder: str | None,
    open_output: Callable[[], Output],
    tally: Tally,
    expected: str | None,
    report: Callable[[], None],
) -> None:
    """`folder` is None for standard output. It returns only if all is verified and on disk."""
    broadcast = await listening.accept(os.path.realpath(folder) if folder else "-", feed=False)
    tally.restart()
    loop = asyncio.get_running_loop()

    async def fetch(waits: bool) -> tuple[list[Shared], bool]:
        report()
        if waits:
            await listening.driver.wait(lambda: broadcast.frames or broadcast.is_over)
            await asyncio.sleep(_GATHERING * (not broadcast.is_over))
        frames, broadcast.frames = broadcast.frames, []
        return frames, broadcast.is_over

    async def fetch_from_here(waits: bool) -> tuple[list[Shared], bool]:
        return await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(fetch(waits), loop))

    async def store() -> None:
        output = open_output()
        try:
            with _spooling(broadcast, folder, listening.name) as spool:
                blocks = _Blocks(
                    spool, fetch_from_here, lambda: output.in_order or not tally.offered
                )
                await _Download(broadcast, blocks, output, tally, expected).run()
        finally:
            await output.close()

    try:
        await on_own_loop(store())
        report()
        await listening.finish(broadcast)
    except asyncio.CancelledError:
        broadcast.error = PeerTimeoutError("stopped")  # A later call may go on with it.
        raise
    finally:
        listening.machine.leave()


@contextlib.contextmanager
def _spooling(broadcast: Broadcast, folder: str | None, name: str) -> Iterator[Spool]:
    """The frames stay while the rest may yet come."""
    beacon = broadcast.beacon
    resumable = bool(folder and beacon.flags & Flag.REPEATS)
    try:
        path = f"{folder}/{spool_name(name)}" if folder else tempfile.mkdtemp()
        spool, stays = Spool(path, broadcast.keys, beacon.packet_size, resumable), False
        try:
            yield spool
        except BaseException as error:
            was_cut_off = broadcast.error or isinstance(error, asyncio.CancelledError)
            stays = resumable and bool(was_cut_off)
            raise
        finally:
            if not stays:
                spool.remove()
    except OSError as error:
        raise TransferError(f"cannot keep the broadcast's blocks: {error.strerror}") from None


class _Blocks:
    """A download's source. Nobody hears what it answers."""

    features = Feature.COMPACT_FILES

    def __init__(
        self,
        spool: Spool,
        fetch: Callable[[bool], Awaitable[tuple[list[Shared], bool]]],
        in_order: Callable[[], bool],
    ) -> None:
        self.taken = 0
        self._spool, self._fetch, self._in_order = spool, fetch, in_order
        self._count = 0

    async def read(self) -> bytes:
        is_over = False
        while (block := self._next()) is not None or not is_over:
            frames, is_over = await self._fetch(block is None)
            self._spool.add(frames)
            if block is not None and (plaintext := self._spool.solve(block)) is not None:
                self._count, self.taken = self._count + 1, self.taken + len(plaintext)
                return plaintext
        raise _NoMoreBlocksError

    async def collect(self, ticket: bytes) -> bytes:
        raise ProtocolError("a broadcast holds PARCEL")

    async def answer(self, data: bytes = b"") -> None:
        pass

    end_answers = report = answer

    def _next(self) -> int | None:
        first = min(self._spool.ready, default=None)
        return None if self._in_order() and first != self._count else first


class _Download(Download):
    def __init__(
        self,
        broadcast: Broadcast,
        blocks: _Blocks,
        output: Output,
        tally: Tally,
        expected: str | None,
    ) -> None:
        super().__init__(blocks, output, tally, expected)
        self._broadcast = broadcast

    async def _survey(self) -> None:
        """There is nobody to tell what is here."""
        await self._inspect()

    async def _records(self) -> AsyncIterator[Record]:
        """When no more will come, each awaited file is settled as if by the sender."""
        with contextlib.suppress(_NoMoreBlocksError):
            async for record in super()._records():
                yield record
        reason = self._broadcast.error or "the broadcast ended"
        if not self._tally.offered:
            raise TransferError(f"{reason} before its list of files had come")
        for number, item in list(self._awaited.items()):
            if digest := await self._whole_with_earlier_bytes(number, item):
                yield Record(Tag.END, number, item.size, len(digest), digest)
            else:
                text = f"is unfinished, as {reason}: {self._note_missing(number, item)}".encode()
                yield Record(Tag.DROP, number, 0, len(text), text)

    async def _whole_with_earlier_bytes(self, number: int, item: Item) -> bytes | None:
        """An earlier broadcast may have left just those that this one lost."""
        incoming = self._begun.get(number)
        if incoming and incoming.digest and self._held.get(number, Held()).partial:
            with contextlib.suppress(ItemError, OSError):
                await self._take_in_hand(number, item, self._held[number])
                if await incoming.copy.digest(item.size) == incoming.digest:
                    self._tally.done += incoming.keep_partial(item.size)
                    return incoming.digest
        return None

    def _note_missing(self, number: int, item: Item) -> str:
        incoming = self._begun.get(number)
        if item.kind is ItemKind.PIPE and not (incoming and incoming.digest):
            self._tally.missing[item.name] = None
            return "its end is missing, so its size is not known"
        lacking, size = (incoming.missing.size, incoming.size) if incoming else (item.size,) * 2
        self._tally.missing[item.name] = lacking
        return f"{lacking:,} of {size:,} bytes are missing" if lacking else "its digest is missing"
