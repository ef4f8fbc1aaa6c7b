"""Where a download puts what it gets: a folder, or standard output."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from io import FileIO
from typing import NamedTuple, Protocol

from inc_proto.transfer.contents import runs
from inc_proto.transfer.failures import Failures
from inc_proto.wire.items import Item


@dataclass
class Received:
    """One whole, verified transfer."""

    files: int = 0
    size: int = 0  # Bytes in those files.
    transferred: int = 0  # Those of the bytes that were not already here.
    removed: int = 0  # Files, links and folders that the source no longer has.


class Tally:
    """How far one transfer has come. The download's thread writes it, and others may read it."""

    def __init__(self) -> None:
        self._began: float | None = None
        self.restart()

    def restart(self) -> None:
        self.received = Received()
        self.done = 0  # Bytes of `received.size`.
        self.offered = False  # Whether the whole offer has been read.
        self.comparing = False  # Whether the ends are still finding out what is here.
        self.names: list[str] = []
        self.missing: dict[str, int | None] = {}  # One way: bytes that never came, if known.

    def note_offer(self) -> None:
        self.offered, self._began = True, self._began or time.monotonic()

    @property
    def seconds(self) -> float:
        """Since the first sender's offer."""
        return time.monotonic() - self._began if self._began else 0.0


class Held(NamedTuple):
    """The sizes of what is here of a file: under its name, and as a partial copy."""

    old: int | None = None
    partial: int = 0
    modified: int | None = None  # The old file's time.
    other: str | None = None  # The old file's name, if that is not the item's.

    def old_of(self, item: Item) -> Item:
        return item._replace(name=self.other) if self.other else item


class Found(NamedTuple):
    """Something that lies in the output folder."""

    name: str
    size: int  # 0 for all but a file.
    modified: int
    is_offered: bool


class Copy(Protocol):
    """One file under way. Each byte is written at most once."""

    async def write(self, offset: int, data: bytes | memoryview) -> None: ...

    async def write_zeros(self, offset: int, count: int) -> None: ...

    async def digest(self, size: int) -> bytes:
        """Of the whole file, once all of it has been written."""

    async def commit(self) -> None:
        """It is verified. If it cannot be named later, that is added to the output's failures."""

    async def set_aside(self) -> None:
        """Another file is written next."""

    def abandon(self, damaged: bool = False) -> None:
        """It is damaged if it is wrong, or if the file system failed while it was written."""


async def write_sparsely(copy: Copy, offset: int, data: bytes) -> None:
    for start, end, zeros in runs(data):
        if zeros:
            await copy.write_zeros(offset + start, end - start)
        else:
            await copy.write(offset + start, memoryview(data)[start:end])


class Output(Protocol):
    """A call about one item raises ItemError or OSError if that item cannot be kept."""

    failures: Failures
    names: list[str]  # The files and links that are verified and in place.
    overwrite: bool
    delete: bool
    in_order: bool  # It cannot seek.

    def is_empty(self) -> bool: ...

    def expect(self, item: Item) -> None:
        """Call it for the whole offer, before anything else."""

    def add(self, item: Item) -> None:
        """A folder or a link."""

    def inspect(self, item: Item) -> Held: ...

    def contents(self, with_neighbours: bool) -> Iterator[Found]:
        """Of the offered folders. A neighbour's name differs from an offered one in its digits."""

    def open_stored(self, item: Item) -> FileIO:
        """To read a file that was kept or committed."""

    def open_held(self, item: Item, is_partial: bool) -> FileIO:
        """To read what `inspect` found."""

    def keep(self, item: Item, held: Held) -> None:
        """The file that `inspect` found has the right content."""

    def begin(self, item: Item, resume: bool) -> Copy: ...

    async def finish(self, absent: list[str] | None) -> int:
        """Afterwards, all that is not in `failures` is on disk. Gives how many it removed.

        `absent` is what the source lacks of the contents, or None if its sender cannot tell.
        """

    async def close(self) -> None:
        """After a failure too, what has been committed gets its name."""
