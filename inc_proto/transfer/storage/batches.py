"""Verified files wait here to be synced together, and each is named only after that."""

import asyncio
import contextlib
import sys
from collections.abc import Awaitable, Callable
from functools import partial

from inc_proto.transfer.blocking import give_way, in_thread
from inc_proto.transfer.storage.partial import PartialCopy
from inc_proto.transfer.storage.syncing import sync

_LONGEST_WAIT = 0.2  # Seconds for which a file waits for others, when few come.
_LARGEST_BATCH = 1024


def _batch_size() -> int:
    """Waiting files stay open, to stay locked, and two batches may wait."""
    if sys.platform == "win32":
        return _LARGEST_BATCH
    import resource

    descriptors = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    return min(max(descriptors // 8, 1), _LARGEST_BATCH) if descriptors > 0 else _LARGEST_BATCH


def _sync_copies(copies: list[PartialCopy]) -> list[OSError | None]:
    descriptors = [copy.file.fileno() for copy in copies]
    errors = sync(descriptors)
    for copy, descriptor in zip(copies, descriptors, strict=True):
        # A write may have failed before any of these was opened. Only the file itself remembers.
        if copy.reopened:
            errors |= sync([descriptor])
    return [errors.get(descriptor) for descriptor in descriptors]


class Batches:
    """`settle` is called for each copy, with the error if it could not be synced."""

    def __init__(self, settle: Callable[[PartialCopy, OSError | None], Awaitable[None]]) -> None:
        self._settle = settle
        self._size = _batch_size()
        self._waiting: list[PartialCopy] = []
        self._syncing: list[PartialCopy] = []
        self._task: asyncio.Task[None] | None = None
        self._draining = False
        self._hurry = asyncio.Event()
        self._has_room = asyncio.Event()

    async def add(self, copy: PartialCopy) -> None:
        self._waiting.append(copy)
        if self._task is None or self._task.done():
            if self._task:
                self._task.result()
            self._task = asyncio.create_task(self._sync_all())
        if len(self._waiting) >= self._size:
            self._hurry.set()
            self._has_room.clear()
            await self._has_room.wait()

    async def drain(self) -> None:
        """No copy is added after this."""
        self._draining = True
        self._hurry.set()
        if self._task:
            await asyncio.shield(self._task)  # Or the error of a sync under way would be lost.

    def abandon(self) -> None:
        """Whole copies that have no name yet cost nothing to resume."""
        if self._task:
            self._task.cancel()
        for copy in self._syncing + self._waiting:
            copy.abandon()

    async def _sync_all(self) -> None:
        try:
            while self._waiting:
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(0 if self._draining else _LONGEST_WAIT):
                        await self._hurry.wait()
                self._hurry.clear()
                self._syncing, self._waiting = self._waiting, []
                self._has_room.set()
                errors = await in_thread(partial(_sync_copies, self._syncing))
                for copy, error in zip(self._syncing, errors, strict=True):
                    await self._settle(copy, error)
                    await give_way()
                self._syncing = []
        finally:
            self._has_room.set()
