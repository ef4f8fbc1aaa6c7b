"""The output folder, for one transfer. A file is named only when it is verified and on disk."""

import contextlib
import errno
import itertools
import logging
import os
import stat
from collections.abc import Iterator
from io import FileIO

from inc_proto.transfer.blocking import give_way
from inc_proto.transfer.contents import RunningHash
from inc_proto.transfer.failures import EXISTS, Failures, ItemError, explain
from inc_proto.transfer.storage import extras
from inc_proto.transfer.storage.attributes import Attributes
from inc_proto.transfer.storage.batches import Batches
from inc_proto.transfer.storage.output import Found, Held
from inc_proto.transfer.storage.partial import (
    NO_LINKS,
    PartialCopy,
    partial_name,
    remove_partial,
    usable_size,
)
from inc_proto.transfer.storage.places import Places, status_of
from inc_proto.transfer.storage.root import Root
from inc_proto.transfer.storage.syncing import sync
from inc_proto.wire.items import PARTIAL_SUFFIX, Item
from inc_proto.wire.messages import ItemKind

_OTHER_KIND = "exists, as another kind of file"
_PATHS_AT_ONCE = 1 << 11  # To sync. All of them together might not fit in memory.

log = logging.getLogger("inc_proto.transfer")


class OutputFolder:
    in_order = False

    def __init__(self, root: Root, receiver: str, overwrite: bool, delete: bool) -> None:
        root.make()  # It may have changed during a long wait.
        self.overwrite, self.delete = overwrite, delete
        self.failures = Failures()
        self.names: list[str] = []
        self._root, self._receiver = root, receiver
        self._places = Places(root.path)
        self._attributes = Attributes(overwrite)
        self._batches = Batches(self._settle)
        self._folders: list[tuple[Item, os.stat_result | None]] = []  # Each as it was found.
        self._links: list[Item] = []
        self._kept: list[str] = []
        self._blocked: list[tuple[str, Item]] = []  # Unnamed until a folder has been emptied.

    def is_empty(self) -> bool:
        with contextlib.suppress(OSError), os.scandir(self._root.path) as entries:
            return next(entries, None) is None
        return False

    def expect(self, item: Item) -> None:
        self._places.expect(item.name)

    def inspect(self, item: Item) -> Held:
        if item.name.rpartition("/")[0] in self._places.made:
            return Held()
        old = self._replaceable(item)
        if item.kind is not ItemKind.FILE:
            return Held()
        size = usable_size(self._partial_path(item))
        partial = size if size <= item.size else 0
        return Held(old.st_size, partial, old.st_mtime_ns) if old else Held(None, partial)

    def contents(self, with_neighbours: bool) -> Iterator[Found]:
        places = self._places
        if with_neighbours:
            found = extras.walk(places, places.tops | extras.neighbours(places), None)
        else:
            found = extras.walk(places, places.tops, self.failures)
        return (each for each in found if not each.name.endswith(PARTIAL_SUFFIX))

    def open_stored(self, item: Item) -> FileIO:
        try:
            return self.open_held(item, is_partial=True)  # It may still wait for its name.
        except FileNotFoundError:
            return self.open_held(item, is_partial=False)

    def open_held(self, item: Item, is_partial: bool) -> FileIO:
        path = self._partial_path(item) if is_partial else self._places.path(item.name)
        return FileIO(path, opener=lambda path, flags: os.open(path, flags | NO_LINKS))

    def add(self, item: Item) -> None:
        if item.kind is ItemKind.LINK:
            self._links.append(item)  # They are made last, so that none is in the way of a file.
            return
        path = self._places.path(item.name)
        if (status := self._places.status(item.name)) and not stat.S_ISDIR(status.st_mode):
            is_file_or_link = stat.S_ISREG(status.st_mode) or stat.S_ISLNK(status.st_mode)
            if not (self.overwrite and is_file_or_link):
                raise ItemError(_OTHER_KIND)
            os.unlink(path)
            status = None
        # Its owner must be able to fill it. It gets its own mode at the end.
        self._places.reach(item.name, 0o777 if item.mode is None else item.mode | stat.S_IRWXU)
        if status and item.mode is not None and status.st_mode & stat.S_IRWXU != stat.S_IRWXU:
            with contextlib.suppress(OSError):
                os.chmod(path, stat.S_IMODE(status.st_mode) | stat.S_IRWXU)
        self._folders.append((item, None if item.name in self._places.made else status))

    def begin(self, item: Item, resume: bool) -> PartialCopy:
        self._places.reach(item.name.rpartition("/")[0])
        return PartialCopy(self._partial_path(item), item, resume, self._commit)

    def keep(self, item: Item, held: Held) -> None:
        status = os.lstat(path := self._places.path(item.name))
        # The time of a file with several names may have been set through another of them.
        same_time = status.st_mtime_ns == held.modified or status.st_nlink > 1
        if not (stat.S_ISREG(status.st_mode) and status.st_size == held.old and same_time):
            raise ItemError("changed here while it was being compared")
        self._attributes.set_on_kept(path, item, status)
        self._kept.append(item.name)
        self.names.append(item.name)
        if status_of(self._partial_path(item)):
            self.begin(item, resume=False).remove()

    async def finish(self, absent: list[str] | None) -> int:
        await self._batches.drain()
        for link in self._links:
            with self.failures.alone(link.name):
                self._make_link(link)
            await give_way()
        removed = await self._mirror(absent) if self.delete else 0
        for folder, old in sorted(self._folders, key=lambda pair: pair[0].name, reverse=True):
            with self.failures.alone(folder.name):
                self._attributes.set_on_folder(self._places.path(folder.name), folder, old)
            await give_way()
        self._attributes.report()
        await self._sync_names()
        self._root.check_mounted()
        return removed

    async def close(self) -> None:
        try:
            await self._batches.drain()
        finally:
            self._batches.abandon()

    async def _mirror(self, absent: list[str] | None) -> int:
        """A file that was renamed is on disk under its new name before the old one goes."""
        removed: list[str] = []
        if absent is None and self._folders:
            log.warning("nothing is removed: a sender of release 0.1 or 0.2 cannot say what may be")
        if absent and not self.failures:
            await self._sync_names()
            self._root.check_mounted()
        if absent and self.failures:
            log.warning("nothing is removed, as not everything has arrived")
        elif absent:
            removed = await extras.remove(self._places, absent, self.failures)
        for unnamed, item in self._blocked:
            with self.failures.alone(item.name):
                self._replace_folder(unnamed, item)
                self._note_named(item)
        replaced = {item.name for _, item in self._blocked}
        self._kept += {name.rpartition("/")[0] for name in removed} - {*removed} - replaced
        return len(removed)

    async def _sync_names(self) -> None:
        """And the kept files: whoever wrote them may not have."""
        names = itertools.chain(self._kept, self._places.reached())
        paths = itertools.chain(map(self._places.path, names), self._root.above())
        while some := list(itertools.islice(paths, _PATHS_AT_ONCE)):
            for path, error in sync(some).items():
                name = str(path).removeprefix(self._places.path("")) or "."
                self.failures.add(explain(name, error))
            await give_way()

    def _partial_path(self, item: Item) -> str:
        return self._places.path(partial_name(self._receiver, item.name))

    def _replaceable(self, item: Item) -> os.stat_result | None:
        """The file that has the item's name, if it may be replaced or may already be the item."""
        status = self._in_the_way(item)
        return status if status and stat.S_ISREG(status.st_mode) else None

    def _in_the_way(self, item: Item) -> os.stat_result | None:
        """Whatever has the item's name. It raises ItemError if that rules the item out."""
        if not (status := self._places.status(item.name)):
            return None
        if self.overwrite and stat.S_ISDIR(status.st_mode):
            if not self.delete or item.name in self._places.folders:
                self._leftovers(item)
            return status
        if self.overwrite and stat.S_ISLNK(status.st_mode):
            return status  # The link itself is replaced.
        if not stat.S_ISREG(status.st_mode):
            raise ItemError(_OTHER_KIND)
        if not self.overwrite and item.kind is ItemKind.PIPE:
            raise ItemError("exists; move it, use --overwrite, or send with --stdin-name")
        if not self.overwrite and (item.kind is not ItemKind.FILE or status.st_size != item.size):
            raise ItemError(EXISTS)
        return status

    def _leftovers(self, item: Item) -> list[str]:
        """The unfinished copies in the folder that has the item's name. It may hold no more."""
        entries = os.listdir(path := self._places.path(item.name))
        is_in_use = item.name in self._places.folders
        if is_in_use or not all(entry.endswith(PARTIAL_SUFFIX) for entry in entries):
            raise ItemError("exists, as a folder that is not empty; move it")
        return [f"{path}/{entry}" for entry in entries]

    def _replace(self, unnamed: str, item: Item) -> bool:
        """False if that must wait for a mirror's removals."""
        # A file named since the offer may clash with it.
        if not ((status := self._in_the_way(item)) and stat.S_ISDIR(status.st_mode)):
            os.replace(unnamed, self._places.path(item.name))
        elif self.delete:
            self._blocked.append((unnamed, item))
            return False
        else:
            self._replace_folder(unnamed, item)
        return True

    def _replace_folder(self, unnamed: str, item: Item) -> None:
        """rmdir fails rather than lose what has come into a folder since it was looked at."""
        for path in self._leftovers(item):
            remove_partial(path)
        os.rmdir(target := self._places.path(item.name))
        os.replace(unnamed, target)

    def _note_named(self, item: Item) -> None:
        if item.kind is ItemKind.LINK:
            self._attributes.set_on_link(self._places.path(item.name), item)
        self.names.append(item.name)

    async def _commit(self, copy: PartialCopy) -> None:
        try:
            old = self._replaceable(copy.item) if self.overwrite else None
            old_path = self._places.path(copy.item.name)
            self._attributes.set_on_new(copy.file.fileno(), copy.path, copy.item, old, old_path)
        except (ItemError, OSError):
            copy.remove()
            raise
        await self._batches.add(copy)

    async def _settle(self, copy: PartialCopy, sync_error: OSError | None) -> None:
        with self.failures.alone(copy.item.name), contextlib.ExitStack() as afterwards:
            try:
                if sync_error:
                    raise sync_error
                if os.name == "posix":  # The lock must outlast the close. Windows has none.
                    afterwards.callback(os.close, os.dup(copy.file.fileno()))
                copy.close()  # NFS may report a full disk only here.
                if await self._name(copy):
                    self._note_named(copy.item)
            except (ItemError, OSError):
                with contextlib.suppress(OSError):
                    copy.close()
                with contextlib.suppress(OSError):
                    os.unlink(copy.path)
                raise

    async def _name(self, copy: PartialCopy) -> bool:
        if self.overwrite:
            return self._replace(copy.path, copy.item)
        try:
            _rename_without_replacing(copy.path, self._places.path(copy.item.name))
        except FileExistsError:
            if not (self._replaceable(copy.item) and await self._is_same(copy.item)):
                raise ItemError(EXISTS) from None
            os.unlink(copy.path)
            self._kept.append(copy.item.name)
        return True

    async def _is_same(self, item: Item) -> bool:
        with self.open_held(item, True) as new, self.open_held(item, False) as old:
            digests = [await RunningHash().read_to(file, item.size) for file in (new, old)]
        return digests[0] == digests[1]

    def _make_link(self, item: Item) -> None:
        path, target = self._places.path(item.name), os.fsdecode(item.target)
        if not (status := self._places.status(item.name)):
            os.symlink(target, path)
        elif stat.S_ISLNK(status.st_mode) and os.readlink(path) == target:
            if not self.overwrite:
                self.names.append(item.name)
                return
        elif not self.overwrite:
            raise ItemError(EXISTS)
        else:
            self._replaceable(item)
            unnamed = self._partial_path(item)
            with contextlib.suppress(FileNotFoundError):
                os.unlink(unnamed)
            os.symlink(target, unnamed)
            if not self._replace(unnamed, item):
                return
        self._note_named(item)


def _rename_without_replacing(path: str, target: str) -> None:
    """A hard link never replaces a file, as a rename would; but FAT and others have none."""
    try:
        os.link(path, target)
    except OSError:
        if status_of(target):
            raise FileExistsError(errno.EEXIST, "exists") from None
        os.rename(path, target)
    else:
        os.unlink(path)
