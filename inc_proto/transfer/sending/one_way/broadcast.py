"""Broadcast files: each block with repair for an assumed loss, or as a carousel without end."""

import contextlib
import itertools
import logging
import os
import tempfile
from collections.abc import AsyncIterator, Callable
from functools import partial
from io import FileIO
from math import ceil

from inc_proto.errors import DeliveryInputError, InputError, TransferError
from inc_proto.net.driver import Driver
from inc_proto.net.one_way.broadcasting import Broadcasting
from inc_proto.protocol.one_way.broadcaster import Broadcaster
from inc_proto.protocol.one_way.provision import SMALL_BROADCAST, Provision, interleave
from inc_proto.protocol.sending.flows.shared import Parcel
from inc_proto.transfer import Progress
from inc_proto.transfer.blocking import Result, in_thread, write_pipe
from inc_proto.transfer.contents import read_at
from inc_proto.transfer.listing.catalog import Catalog
from inc_proto.transfer.packing import Packer
from inc_proto.transfer.sending.disk_loop import disk_loop
from inc_proto.transfer.sending.one_way.filling import Filling, only_order
from inc_proto.transfer.sending.progress import reporting
from inc_proto.transfer.sending.reading import Reader
from inc_proto.wire.messages import ItemKind

_OFFER_EVERY = 128  # Frames. A listener that loses too much can still name what it lacks.
# A carousel gives each block a share of its packets at a turn. A listener may wait two turns longer
# than it had to, and the sender reads the block again for each.
_TURNS_PER_PASS = 32
_PIPE_BLOCKS = 1000  # What a pipe is taken to hold, for sharing out the risk.
_IN_HAND = 256  # Frames.

log = logging.getLogger("inc_proto.transfer")


async def broadcast_files(
    broadcasting: Broadcasting, catalog: Catalog, packer: Packer | None, progress: Progress | None
) -> None:
    """It returns when all has been sent; whether anybody heard is not known."""

    def tell(done: int) -> None:
        if progress:
            for name in catalog.orders:
                progress(name, done, filling.order.size)

    if not catalog.orders:
        return
    only_order(catalog)
    async with disk_loop() as disk, broadcasting.files(catalog.orders) as machine:
        if packer and (frame_time := machine.out.frame_time):
            packer.rate = 8 * machine.packet_size / frame_time
        filling = Filling(catalog, Reader(disk), packer, broadcasting.driver, machine.block_size)
        sending = _Sending(broadcasting.driver, machine, filling)
        with reporting(lambda: sending.done, tell) as report:
            report()
            async with contextlib.aclosing(filling.contents()) as blocks:
                await (sending.repeat(blocks) if broadcasting.repeat else sending.once(blocks))
    report()
    if filling.failures:
        error = TransferError(f"not everything was sent: {filling.failures}")
        raise DeliveryInputError(dict.fromkeys(catalog.orders, error))


class _Sending:
    def __init__(self, driver: Driver, machine: Broadcaster, filling: Filling) -> None:
        self._driver, self._machine, self._filling = driver, machine, filling
        self._offer = [machine.parcel(*machine.seal(block)) for block in filling.offer()]
        self._reminders = itertools.cycle(self._offer)
        self._frames = self._bytes = 0  # Scheduled so far, and the bytes of files in them.

    @property
    def done(self) -> int:
        """About how many bytes of files have gone."""
        return self._bytes - self._bytes * len(self._machine.schedule) // max(self._frames, 1)

    async def once(self, blocks: AsyncIterator[bytes]) -> None:
        machine, order = self._machine, self._filling.order
        pipes = sum(source.item.kind is ItemKind.PIPE for source in order.sources)
        expected = order.size // machine.block_size + 1 + _PIPE_BLOCKS * pipes
        provision = Provision(machine.loss, expected + len(self._offer), machine.out.frame_time)
        waiting: list[Parcel] = []
        offer, is_small = self._offer, True

        async def send(count: int) -> None:
            nonlocal offer, waiting
            group, offer, waiting = offer + waiting[:count], [], waiting[count:]
            counts = provision.frames([parcel.size for parcel in group], is_small)
            await self._schedule(interleave(list(zip(group, counts, strict=True))))
            self._bytes = max(self._filling.taken - len(waiting) * machine.block_size, self._bytes)

        async for block in blocks:
            waiting.append(machine.parcel(*machine.seal(block)))
            is_small = is_small and len(waiting) <= SMALL_BROADCAST
            while not is_small and len(waiting) >= provision.depth:
                await send(provision.depth)
        await send(len(waiting))
        await self._driver.wait(lambda: not machine.schedule)

    async def repeat(self, blocks: AsyncIterator[bytes]) -> None:
        """All blocks take short turns, so whatever time a listener misses, it misses of each."""
        machine, places = self._machine, []
        with _spool() as spool:
            async for block in blocks:
                index, content = machine.seal(block)
                places.append((index, spool.tell(), len(content)))
                await _on_spool(partial(write_pipe, spool.fileno(), content))
            if self._filling.failures:  # The end, at which it would be raised, never comes.
                log.warning("not everything is sent: %s", self._filling.failures)
            for turn in itertools.count():
                for parcel in self._offer:
                    await self._schedule([parcel] * ceil(parcel.size / _TURNS_PER_PASS))
                for index, offset, size in places:
                    content = await _on_spool(partial(read_at, spool, offset, size))
                    frames = ceil(size / machine.packet_size / _TURNS_PER_PASS)
                    await self._schedule([machine.parcel(index, content, turn * frames)] * frames)
                self._bytes = (
                    self._filling.taken * min(turn + 1, _TURNS_PER_PASS) // _TURNS_PER_PASS
                )

    async def _schedule(self, turns: list[Parcel]) -> None:
        """A frame of each. Enough are kept in hand to fill the time in which the next are made."""
        schedule = self._machine.schedule
        await self._driver.wait(lambda: len(schedule) <= max(len(turns) // 4, _IN_HAND))
        for parcel in turns:
            reminds = self._frames % _OFFER_EVERY == _OFFER_EVERY - 1
            schedule += [parcel, next(self._reminders)] if reminds else [parcel]
            self._frames += 1 + reminds
        self._driver.wake()


def _spool() -> FileIO:
    """Not /tmp, which is often in memory."""
    folder = os.environ.get("TMPDIR") or ("/var/tmp" if os.access("/var/tmp", os.W_OK) else None)
    try:
        return tempfile.TemporaryFile(buffering=0, dir=folder)
    except OSError as error:
        raise _no_spool(error) from None


async def _on_spool(call: Callable[[], Result]) -> Result:
    try:
        return await in_thread(call)
    except OSError as error:
        raise _no_spool(error) from None


def _no_spool(error: OSError) -> InputError:
    return InputError(
        f"--repeat cannot keep its copy: {error.strerror}; set TMPDIR to a larger disk"
    )
