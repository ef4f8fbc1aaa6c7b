"""List what is to be sent. A bad path is refused; a bad file in a folder is left out, by name."""

import errno
import os
import stat
import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, get_args

from inc_proto.errors import InputError
from inc_proto.transfer import PathLike
from inc_proto.transfer.failures import ItemError
from inc_proto.transfer.listing.beneath import Entry, Passage
from inc_proto.transfer.listing.exclusion import Exclusion
from inc_proto.wire.file_records import MAX_TARGET_BYTES, MODE_BITS
from inc_proto.wire.items import Item, name_fault
from inc_proto.wire.messages import MAX_ITEMS, TOO_MANY_ITEMS, ItemKind

STANDARD_INPUT = "-"

Links = Literal["keep", "follow", "skip"]
LINK_CHOICES = get_args(Links)
_STAMP = struct.Struct("5Q")
_64_BITS = (1 << 64) - 1


@dataclass(frozen=True)
class Choices:
    links: Links | None = None  # None refuses a folder that holds one.
    exclude: tuple[str, ...] = ()
    stdin_name: str = "stdin"

    def __post_init__(self) -> None:
        if self.links not in (None, *LINK_CHOICES):
            raise InputError(f"links must be keep, follow or skip, not {self.links!r}")
        if not all(isinstance(text, str) for text in (*self.exclude, self.stdin_name)):
            raise InputError("patterns to exclude, and the name of standard input, must be text")
        if any("\0" in pattern for pattern in self.exclude):
            raise InputError("a pattern to exclude holds a NUL character")
        if fault := "holds a slash" if "/" in self.stdin_name else name_fault(self.stdin_name):
            raise InputError(f"the name {self.stdin_name!r} for standard input {fault}")


class Stamp(NamedTuple):
    """All that `stat` shows of which file this is, and of whether it has changed."""

    device: int
    inode: int
    size: int
    modified: int
    changed: int  # The ctime, which no program can set.

    @classmethod
    def of(cls, status: os.stat_result) -> "Stamp":
        """The times of a pipe or a device say nothing of what it holds."""
        device, inode = status.st_dev & _64_BITS, status.st_ino & _64_BITS
        if stat.S_IFMT(status.st_mode) in (stat.S_IFIFO, stat.S_IFBLK):
            return cls(device, inode, 0, 0, 0)
        modified, changed = status.st_mtime_ns & _64_BITS, status.st_ctime_ns & _64_BITS
        return tuple.__new__(cls, (device, inode, status.st_size, modified, changed))

    @classmethod
    def unpack(cls, packed: bytes) -> "Stamp":
        return cls(*_STAMP.unpack(packed))

    def pack(self) -> bytes:
        """A quarter of the memory, which counts in a tree of a million files."""
        return _STAMP.pack(*self)


class Tail(NamedTuple):
    """The SHA-256 of a file from `start` to its listed size."""

    start: int
    digest: bytes


class Source(NamedTuple):
    item: Item
    root: str | None  # What the first part of the item's name stands for; None is standard input.
    stamp: bytes = b""
    follows_links: bool = False
    tail: Tail | None = None

    @property
    def identity(self) -> bytes:
        """The same for one file or pipe, by whatever path it was reached.

        Some file systems have no inode numbers or repeat them, so size and times must agree too.
        """
        if self.root is None or _STAMP.unpack(self.stamp)[1]:  # The inode.
            return self.stamp
        return os.fsencode(os.path.realpath(self.path))

    @property
    def changed(self) -> int:
        ctime: int = _STAMP.unpack(self.stamp)[-1]
        return ctime

    @property
    def path(self) -> str:
        assert self.root is not None
        _, slash, rest = self.item.name.partition("/")
        return self.root + slash + rest


@dataclass
class Listing:
    """One path's items. Folders come before what they hold, sorted by name."""

    name: str
    sources: list[Source] = field(default_factory=list)
    omitted: list[str] = field(default_factory=list)  # Why each file that is left out is.


def list_sources(paths: Iterable[PathLike]) -> list[Source]:
    """All that the paths hold; any file that cannot be sent is an error."""
    listings = [list_path(os.fspath(path), Choices(), Exclusion(())) for path in paths]
    for listing in listings:
        if listing.omitted:
            raise InputError(listing.omitted[0])
    return [source for listing in listings for source in listing.sources]


def list_path(root: str, choices: Choices, exclusion: Exclusion) -> Listing:
    """The path arrives under its last part."""
    if not root:
        raise InputError("a path is empty")
    if root == STANDARD_INPUT:
        pipe = Source(Item(ItemKind.PIPE, choices.stdin_name), None)
        return Listing(choices.stdin_name, [pipe])
    # Not `realpath`: a link is sent under its own name, but `.` under its folder's.
    listing = Listing(os.path.basename(os.path.abspath(root)))
    with Passage() as passage:
        for found in _walk(passage, root, listing.name, choices.links, exclusion):
            if len(listing.sources) + len(listing.omitted) == MAX_ITEMS:
                raise InputError(TOO_MANY_ITEMS)
            if isinstance(found, str):
                listing.omitted.append(found)
            else:
                listing.sources.append(found)
    return listing


def _walk(
    passage: Passage, root: str, root_name: str, links: Links | None, exclusion: Exclusion
) -> Iterator[Source | str]:
    """Each source, or why it is left out."""
    unvisited: list[tuple[str, tuple[bytes, ...]]] = [(root_name, ())]
    while unvisited:
        name, ancestors = unvisited.pop()
        path = root + name[len(root_name) :]
        try:
            if exclusion.covers(root, name, is_folder=False):
                continue
            entry = passage.reach(root, name, links == "follow")
            status = entry.status()
            is_folder = stat.S_ISDIR(status.st_mode)
            if is_folder and exclusion.covers(root, name, is_folder):
                continue
            if stat.S_ISLNK(status.st_mode) and links != "keep":
                if links == "skip":
                    continue
                choose = "choose --links keep, follow or skip"
                raise InputError(f"cannot send {path}: it is a symbolic link; {choose}")
            item = _describe(entry, name, status, is_root=not ancestors)
            source = Source(item, root, Stamp.of(status).pack(), links == "follow")
            if is_folder:
                if source.identity in ancestors:
                    raise ItemError("it leads back to a folder that holds it")
                inside = (*ancestors, source.identity)
                children = sorted(entry.children(), reverse=True)
                unvisited += ((f"{name}/{child}", inside) for child in children)
        except (OSError, ItemError) as error:
            # A receiver hears of an omission, and should not learn the sender's own paths.
            shown = repr(name) if ancestors else path
            if isinstance(error, OSError):
                reason = f"cannot read {shown}: {error.strerror}"
            else:
                reason = f"cannot send {shown}: {error}"
            if not ancestors:
                raise InputError(reason) from None
            yield reason
        else:
            yield source


def _describe(entry: Entry, name: str, status: os.stat_result, is_root: bool) -> Item:
    if fault := name_fault(name):
        raise ItemError(f"its name {fault}")
    kind, mode, modified = status.st_mode, status.st_mode & MODE_BITS, status.st_mtime_ns
    if stat.S_ISLNK(kind):
        target = os.fsencode(os.readlink(entry.name, dir_fd=entry.folder))
        if len(target) > MAX_TARGET_BYTES:
            raise ItemError(f"its target is longer than {MAX_TARGET_BYTES} bytes")
        return Item(ItemKind.LINK, name, 0, modified, target=target)
    if not os.access(entry.name, os.R_OK, dir_fd=entry.folder):
        raise OSError(errno.EACCES, os.strerror(errno.EACCES))
    if os.name == "nt":
        mode &= 0o755  # Windows reports every file as writable by all.
    if stat.S_ISDIR(kind):
        return Item(ItemKind.FOLDER, name, 0, modified, mode=mode)
    if stat.S_ISREG(kind):
        return Item(ItemKind.FILE, name, status.st_size, modified, bool(mode & 0o100), mode)
    if is_root and stat.S_ISFIFO(kind):
        return Item(ItemKind.PIPE, name)
    if is_root and stat.S_ISBLK(kind):
        with open(entry.name, "rb", buffering=0) as device:
            # The device's group, such as `disk`, is not the copy's.
            return Item(ItemKind.FILE, name, device.seek(0, os.SEEK_END), mode=mode & 0o600)
    raise ItemError("it is not a file or folder")
