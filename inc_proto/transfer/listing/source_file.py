"""Read a listed file, and notice whether it is still the one that was listed."""

import errno
import hashlib
import os
from collections.abc import Callable
from io import FileIO

from inc_proto.transfer.blocking import READ_SIZE
from inc_proto.transfer.contents import read_at
from inc_proto.transfer.failures import ItemError
from inc_proto.transfer.listing.beneath import Passage
from inc_proto.transfer.listing.sources import Source, Stamp, Tail

CHANGED = "changed while it was being sent"
WRONG_SIZE = "does not have the size that it claims"

# Opening must not wait if a pipe has taken the file's place.
_NO_WAITING = getattr(os, "O_NONBLOCK", 0)


class SourceFile(FileIO):
    """Each read raises ItemError if the listed bytes have changed, as far as `stat` shows.

    It cannot tell an append from a rewrite that also grows the file, or a new mode from a rewrite
    that restores the time. Such a read calls `on_doubt`, and only another reading can tell.
    Use it with `with`, which turns an OSError into an ItemError.
    """

    def __init__(self, passage: Passage, source: Source, on_doubt: Callable[[], None]) -> None:
        self._source, self._on_doubt = source, on_doubt
        self._size = source.item.size
        try:
            super().__init__(
                source.item.name, opener=lambda _, flags: _open(passage, source, flags)
            )
        except OSError as error:
            is_swapped = error.errno in (errno.ELOOP, errno.ENOTDIR)
            raise ItemError(CHANGED) if is_swapped else unreadable(error) from None

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        try:  # noqa: SIM105  (It runs for every file, and `suppress` is slow.)
            self.close()
        except OSError:
            pass  # Nothing was written, so nothing can be lost.
        if isinstance(error, OSError):
            raise unreadable(error) from None

    def read(self, size: int | None = -1, /) -> bytes:
        data = super().read(size)
        self._check(os.fstat(self.fileno()))
        return data

    def read_range(self, start: int, end: int) -> bytes:
        """Call it first. Files in /proc and /sys hold more or fewer bytes than their size."""
        if start:
            self.seek(start)
        data = self.read(end - start + (end == self._source.item.size))
        if len(data) < end - start:
            data += read_at(self, start + len(data), end - start - len(data))
        if len(data) < end - start or start + len(data) > self._size:
            raise ItemError(WRONG_SIZE)
        return data[: end - start]

    def has_its_tail(self) -> bool:
        """Whether the bytes that were noted at the start, if any, are still there."""
        tail, size = self._source.tail, self._source.item.size
        return not tail or tail.digest == _digest(self, tail.start, size)

    def _check(self, status: os.stat_result) -> None:
        if (now := Stamp.of(status)).pack() == self._source.stamp:
            return
        listed = Stamp.unpack(self._source.stamp)
        if (now.device, now.inode) != (listed.device, listed.inode):
            # FAT and some network file systems number a file anew once it has left the cache.
            may_be_intact = now._replace(inode=listed.inode) == listed
        elif now.size > listed.size:
            may_be_intact, self._size = self._source.tail is not None, now.size
        else:
            may_be_intact = (now.size, now.modified) == (listed.size, listed.modified)
        if not may_be_intact:
            raise ItemError(CHANGED)
        self._on_doubt()

    @property
    def has_grown(self) -> bool:
        """As of the latest read."""
        return self._size > self._source.item.size


def with_tail(passage: Passage, source: Source, most: int) -> Source:
    """The file as it is now, with a digest of its last bytes, by which an append is known."""
    try:
        with FileIO(source.path, opener=lambda _, flags: _open(passage, source, flags)) as file:
            listed, now = Stamp.unpack(source.stamp), Stamp.of(status := os.fstat(file.fileno()))
            if (now.device, now.inode) != (listed.device, listed.inode):
                return source
            start = max(now.size - most, 0)
            tail = Tail(start, _digest(file, start, now.size))
    except OSError:  # It fails by name when its turn comes.
        return source
    item = source.item._replace(size=now.size, modified=status.st_mtime_ns)
    return source._replace(item=item, stamp=now.pack(), tail=tail)


def unreadable(error: OSError) -> ItemError:
    return ItemError(f"cannot be read by the sender: {error.strerror}")


def _open(passage: Passage, source: Source, flags: int) -> int:
    assert source.root is not None
    entry = passage.reach(source.root, source.item.name, source.follows_links)
    return entry.open(flags | _NO_WAITING)


def _digest(file: FileIO, start: int, end: int) -> bytes:
    digest = hashlib.sha256()
    for offset in range(start, end, READ_SIZE):
        digest.update(read_at(file, offset, min(end - offset, READ_SIZE)))
    return digest.digest()
