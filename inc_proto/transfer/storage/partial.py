"""A file on its way. It lies beside its target as `.<hash>.v1.inc-part`, for its owner alone.

It is the only resume state. Any of its bytes may be missing or wrong: none is used again before it
has been checked against the sender's.
"""

import asyncio
import contextlib
import hashlib
import os
import stat
import sys
import threading
from collections.abc import Awaitable, Callable
from io import FileIO

from inc_proto.transfer.blocking import READ_SIZE, give_way
from inc_proto.transfer.contents import RunningHash, read_at
from inc_proto.transfer.failures import ItemError
from inc_proto.transfer.storage.places import status_of
from inc_proto.transfer.storage.syncing import sync
from inc_proto.wire.items import PARTIAL_SUFFIX, Item
from inc_proto.wire.messages import ItemKind

PARTIAL_VERSION = 1
NO_LINKS = getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_NONBLOCK", 0)

_OPEN_FLAGS = os.O_RDWR | NO_LINKS | getattr(os, "O_BINARY", 0)
_PRIVATE = 0o600
_SYNC_EVERY = 1 << 23  # Bytes. Writing them out meanwhile leaves little to wait for at the end.


def partial_name(receiver: str, name: str) -> str:
    label = hashlib.sha256(f"{receiver}/{name}".encode()).hexdigest()[:24]
    folder, slash, _ = name.rpartition("/")
    return f"{folder}{slash}.{label}.v{PARTIAL_VERSION}{PARTIAL_SUFFIX}"


def usable_size(path: str) -> int:
    """A second hard link means that a run was killed while naming it: it is the target now."""
    status = status_of(path)
    return status.st_size if status and stat.S_ISREG(status.st_mode) and status.st_nlink < 2 else 0


class PartialCopy:
    def __init__(
        self,
        path: str,
        item: Item,
        resume: bool,
        commit: Callable[["PartialCopy"], Awaitable[None]],
    ) -> None:
        self.path, self.item = path, item
        self.reopened = False  # Whether an earlier descriptor wrote some of it.
        self._resume, self._commit = resume, commit
        self._touched = False
        self._file: FileIO | None = None
        self._hash = RunningHash()
        self._size = 0
        self._stale_end = 0  # Below this, bytes that were not written may be other than zero.
        self._unsynced = 0
        self._syncing: threading.Thread | None = None
        self._sync_errors: dict[int | str, OSError] = {}

    @property
    def file(self) -> FileIO:
        """Open and locked, until `close`."""
        if self._file is None:
            self._file = self._open()
        return self._file

    async def write(self, offset: int, data: bytes | memoryview) -> None:
        file, left = self.file, memoryview(data)
        file.seek(offset)
        while left:
            left = left[file.write(left) :]
        self._hash.see(offset, data)
        self._size = max(self._size, offset + len(data))
        self._unsynced += len(data)
        if self._unsynced >= _SYNC_EVERY and not (self._syncing and self._syncing.is_alive()):
            self._wait_for_sync()
            self._unsynced, descriptor = 0, file.fileno()
            self._syncing = threading.Thread(
                target=lambda: self._sync_errors.update(sync([descriptor])), daemon=True
            )
            self._syncing.start()

    async def write_zeros(self, offset: int, count: int) -> None:
        """They stay a hole, unless other bytes lie there."""
        file = self.file
        for start in range(offset, offset + count, READ_SIZE):
            zeros = bytes(min(READ_SIZE, offset + count - start))
            if start < self._stale_end and not zeros.startswith(read_at(file, start, len(zeros))):
                await self.write(start, zeros)
            self._hash.see(start, zeros)
            await give_way()

    async def digest(self, size: int) -> bytes:
        file = self.file
        if self._size != size:
            self._size = file.truncate(size)
        self._wait_for_sync()
        return await self._hash.read_to(file, size)

    async def commit(self) -> None:
        await self._commit(self)

    async def set_aside(self) -> None:
        self._wait_for_sync()
        self.close()

    def close(self) -> None:
        file, self._file = self._file, None
        if file:
            self._hash = RunningHash()  # Unlocked, it could be changed by another receiver.
            file.close()

    def abandon(self, damaged: bool = False) -> None:
        """Keep it only if a later transfer could resume from it.

        After a failed write the cache may show bytes that the disk lacks, and no later sync would
        tell. And a file that has filled the disk must leave room for the others.
        """
        if self._touched and (damaged or self.item.kind is ItemKind.PIPE or not self._size):
            self.remove()
            return
        try:
            self._wait_for_sync()
            self.close()
        except OSError:
            self.remove()

    def remove(self) -> None:
        """Unless another receiver is writing it."""
        with contextlib.suppress(OSError):
            self._wait_for_sync()
        with contextlib.suppress(ItemError, OSError):
            self._file = self.file
            with contextlib.suppress(OSError):
                self.close()
            self._touched = False
            os.unlink(self.path)

    def _wait_for_sync(self) -> None:
        """The kernel reports a failed write once, so the last sync would not hear of this one."""
        if self._syncing:
            self._syncing.join()
        for error in self._sync_errors.values():
            raise error

    def _open(self) -> FileIO:
        try:
            descriptor = os.open(self.path, _OPEN_FLAGS | os.O_CREAT | os.O_EXCL, _PRIVATE)
            is_new = True
        except FileExistsError:
            status = os.lstat(self.path)
            if status.st_nlink > 1 or not stat.S_ISREG(status.st_mode):
                os.unlink(self.path)
                return self._open()
            with contextlib.suppress(OSError):
                if status.st_mode & _PRIVATE != _PRIVATE:  # It was about to be named.
                    os.chmod(self.path, _PRIVATE)
            descriptor, is_new = os.open(self.path, _OPEN_FLAGS), False
        file = FileIO(descriptor, "r+")
        try:
            _lock(descriptor)
            if not is_new:
                self._take_over(file)
        except BaseException:
            file.close()
            raise
        self._resume = self._touched = True
        self.reopened = not is_new
        return file

    def _take_over(self, file: FileIO) -> None:
        status, named = os.fstat(file.fileno()), status_of(self.path)
        if not (named and os.path.samestat(status, named)):
            raise ItemError("is being written by another receiver")
        with contextlib.suppress(OSError):
            os.chmod(self.path, _PRIVATE)  # Release 0.1 left it readable by all.
        self._size = self._stale_end = status.st_size if self._resume else file.truncate(0)


def remove_partial(path: str) -> None:
    """One that an earlier transfer left, unless another receiver is writing it."""
    PartialCopy(path, Item(ItemKind.FILE, path), True, lambda _: asyncio.sleep(0)).remove()


def _lock(descriptor: int) -> None:
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ItemError("is being written by another receiver") from None
        except OSError:
            pass  # The file system has no locks.
