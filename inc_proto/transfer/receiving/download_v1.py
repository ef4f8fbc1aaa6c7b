"""One transfer from a sender of release 0.1: vet the offer, say what is here, verify the rest."""

import hashlib
from collections.abc import AsyncIterator

from inc_proto.errors import IncProtoError, ProtocolError, TransferError
from inc_proto.transfer.blocking import READ_SIZE, give_way
from inc_proto.transfer.contents import RunningHash
from inc_proto.transfer.failures import ItemError, explain
from inc_proto.transfer.receiving.relay import Relay
from inc_proto.transfer.receiving.vetting import Vetting
from inc_proto.transfer.storage.output import Copy, Held, Output, Tally, write_sparsely
from inc_proto.wire.items import CHUNK_LENGTH, ITEM_LENGTH, Item, decode_item
from inc_proto.wire.messages import DIGEST_SIZE, RESUME, ItemKind


class _DamagedCopyError(ProtocolError):
    """What was written is not what was sent, so it is no use for resuming either."""


def _is_from_disk(error: BaseException) -> bool:
    """A peer's timeout is an OSError too."""
    return isinstance(error, OSError) and not isinstance(error, IncProtoError)


class DownloadV1:
    """Version 1 cannot decline one file, so one that cannot be written ends the transfer."""

    def __init__(self, relay: Relay, output: Output, tally: Tally, expected: str | None) -> None:
        self._relay, self._output, self._tally = relay, output, tally
        self._received, self._expected = tally.received, expected
        self._current = ""  # The name in hand, for errors.
        self._whole: list[tuple[Item, Held]] = []
        self._resumable: tuple[str, int] | None = None

    async def run(self) -> None:
        """The stream's first five bytes have been read."""
        try:
            await self._relay.reply(await self._answer(await self._read_offer()))
            files = await self._read_items()
        except (ItemError, OSError) as error:
            if not isinstance(error, ItemError) and not _is_from_disk(error):
                raise
            raise TransferError(explain(self._current, error)) from None
        if self._received.files not in (files, files + len(self._whole)):
            raise ProtocolError("the sender did not send the files that it offered")
        for item, held in self._whole if files < self._received.files else ():
            with self._output.failures.alone(item.name):
                self._output.keep(item, held)
            await give_way()
        self._tally.comparing = False
        await self._output.finish(None)
        if self._output.failures:
            raise TransferError(str(self._output.failures))

    async def _items(self, vetting: Vetting) -> AsyncIterator[tuple[Item, int]]:
        """Those of one list, each with its offset."""
        relay = self._relay
        while length := ITEM_LENGTH.unpack(await relay.read_exactly(ITEM_LENGTH.size))[0]:
            item, offset = decode_item(await relay.read_exactly(length))
            vetting.admit(item, relay.taken)
            self._current = item.name
            yield item, offset

    async def _read_offer(self) -> list[Item]:
        offer, vetting = [], Vetting(self._expected)
        async for item, _ in self._items(vetting):
            offer.append(item)
            self._output.expect(item)
            self._received.files += item.kind is not ItemKind.FOLDER
            self._received.size += item.size
        vetting.end()
        self._tally.note_offer()
        await self._relay.report()
        return offer

    async def _answer(self, offer: list[Item]) -> bytes:
        """Files are sent in order, so a past run left some whole ones, then one partial one."""
        whole, all_here, partial_digest = hashlib.sha256(), True, RunningHash().digest()
        for item in offer:
            await give_way()
            self._current = item.name
            if item.kind is ItemKind.FOLDER:
                self._output.add(item)
                continue
            held = self._output.inspect(item)
            if item.kind is not ItemKind.FILE or not all_here:
                continue
            if held.old == item.size and not held.partial:
                whole.update(await self._digest(item, False, item.size))
                self._whole.append((item, held))
                self._tally.done += item.size
                continue
            all_here = False
            if held.partial:
                partial_digest = await self._digest(item, True, held.partial)
                self._resumable = item.name, held.partial
        reply: bytes = RESUME.build(
            {
                "whole": len(self._whole),
                "whole_digest": whole.digest(),
                "partial": self._resumable[1] if self._resumable else 0,
                "partial_digest": partial_digest,
            }
        )
        return reply

    async def _digest(self, item: Item, is_partial: bool, length: int) -> bytes:
        self._tally.comparing = True
        with self._output.open_held(item, is_partial) as file:
            return await RunningHash().read_to(file, length)

    async def _read_items(self) -> int:
        """Gives how many of them were files."""
        files = 0
        async for item, offset in self._items(Vetting(self._expected)):
            if item.kind is ItemKind.FOLDER:
                self._output.add(item)
                continue
            if offset and (item.name, offset) != self._resumable:
                raise ProtocolError(f"{item.name!r} resumes from bytes that are not here")
            if self._whole and item.name == self._whole[0][0].name:
                self._tally.done = 0  # The files that were here differ, and all come again.
            files += 1
            self._tally.comparing = False
            copy = self._output.begin(item, resume=offset > 0)
            try:
                await self._read_file(item, offset, copy)
            except BaseException as error:
                copy.abandon(damaged=isinstance(error, _DamagedCopyError) or _is_from_disk(error))
                raise
            with self._output.failures.alone(item.name):
                await copy.commit()
        return files

    async def _read_file(self, item: Item, offset: int, copy: Copy) -> None:
        relay, size = self._relay, offset
        self._tally.done += offset
        while left := CHUNK_LENGTH.unpack(await relay.read_exactly(CHUNK_LENGTH.size))[0]:
            if item.kind is ItemKind.FILE and size + left > item.size:
                raise _DamagedCopyError(f"{item.name!r} is longer than was announced")
            while left:
                data = await relay.read(min(left, READ_SIZE))
                await write_sparsely(copy, size, data)
                left, size = left - len(data), size + len(data)
                self._tally.done += len(data)
        short = item.kind is ItemKind.FILE and size < item.size
        if await relay.read_exactly(DIGEST_SIZE) != await copy.digest(size) or short:
            raise _DamagedCopyError(f"{item.name!r} failed its SHA-256 check")
        self._received.transferred += size - offset
        self._received.size += size - item.size
