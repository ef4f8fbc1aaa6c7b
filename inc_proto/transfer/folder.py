"""The output folder, for one transfer. A file is named only when it is verified and on disk."""

import contextlib
import errno
import os
import stat
from io import FileIO

from inc_proto.errors import InputError
from inc_proto.transfer import PathLike
from inc_proto.transfer.attributes import Attributes
from inc_proto.transfer.batches import Batches
from inc_proto.transfer.blocking import give_way, in_thread
from inc_proto.transfer.contents import RunningHash
from inc_proto.transfer.failures import EXISTS, Failures, ItemError, explain
from inc_proto.transfer.output import Held
from inc_proto.transfer.partial import NO_LINKS, PartialCopy, partial_name, usable_size
from inc_proto.transfer.places import Places, status_of
from inc_proto.transfer.syncing import sync
from inc_proto.wire.items import Item
from inc_proto.wire.messages import ItemKind

_OTHER_KIND = "exists, as another kind of file"


class OutputFolder:
    in_order = False

    def __init__(self, path: PathLike, receiver: str, overwrite: bool) -> None:
        self.overwrite = overwrite
        self.failures = Failures()
        self._root, self._receiver = os.fspath(path) or ".", receiver
        try:
            os.makedirs(self._root, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot make the folder {path}: {error.strerror}") from None
        if not os.access(self._root, os.W_OK):
            raise InputError(f"cannot write to the folder {path}")
        self._places = Places(self._root)
        self._attributes = Attributes(overwrite)
        self._batches = Batches(self._settle)
        self._folders: list[tuple[Item, os.stat_result | None]] = []  # Each as it was found.
        self._links: list[Item] = []
        self._kept: list[str] = []

    def is_empty(self) -> bool:
        with contextlib.suppress(OSError), os.scandir(self._root) as entries:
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
        return Held(old.st_size if old else None, size if size <= item.size else 0)

    def open_held(self, item: Item, is_partial: bool) -> FileIO:
        path = self._partial_path(item) if is_partial else self._places.path(item.name)
        return FileIO(path, opener=lambda path, flags: os.open(path, flags | NO_LINKS))

    def add(self, item: Item) -> None:
        if item.kind is ItemKind.LINK:
            self._links.append(item)  # They are made last, so that none is in the way of a file.
            return
        path = self._places.path(item.name)
        if (status := self._places.status(item.name)) and not stat.S_ISDIR(status.st_mode):
            raise ItemError(_OTHER_KIND)
        # Its owner must be able to fill it. It gets its own mode at the end.
        self._places.reach(item.name, 0o777 if item.mode is None else item.mode | stat.S_IRWXU)
        if status and item.mode is not None and status.st_mode & stat.S_IRWXU != stat.S_IRWXU:
            with contextlib.suppress(OSError):
                os.chmod(path, stat.S_IMODE(status.st_mode) | stat.S_IRWXU)
        self._folders.append((item, None if item.name in self._places.made else status))

    def begin(self, item: Item, resume: bool) -> PartialCopy:
        self._places.reach(item.name.rpartition("/")[0])
        return PartialCopy(self._partial_path(item), item, resume, self._commit)

    def keep(self, item: Item) -> None:
        self._kept.append(self._places.path(item.name))
        self._attributes.set_on_kept(self._kept[-1], item)
        if status_of(self._partial_path(item)):
            self.begin(item, resume=False).remove()

    async def drain(self) -> None:
        await self._batches.drain()

    async def finish(self) -> None:
        await self.drain()
        for link in self._links:
            with self.failures.alone(link.name):
                self._make_link(link)
            await give_way()
        for folder, old in sorted(self._folders, key=lambda pair: pair[0].name, reverse=True):
            with self.failures.alone(folder.name):
                self._attributes.set_on_folder(self._places.path(folder.name), folder, old)
            await give_way()
        paths = [*self._kept, *map(self._places.path, self._places.folders)]
        above = self._places.path("..")  # It holds the name of the output folder, which may be new.
        for path, error in (await in_thread(lambda: sync(paths) | sync([above]))).items():
            self.failures.add(explain(os.path.relpath(str(path), self._root), error))

    def close(self) -> None:
        self._batches.abandon()

    def _partial_path(self, item: Item) -> str:
        return self._places.path(partial_name(self._receiver, item.name))

    def _replaceable(self, item: Item) -> os.stat_result | None:
        """The file that has the item's name, if it may be replaced or may already be the item."""
        if not (status := self._places.status(item.name)):
            return None
        if self.overwrite and stat.S_ISLNK(status.st_mode):
            return None  # The link itself is replaced.
        if not stat.S_ISREG(status.st_mode):
            raise ItemError(_OTHER_KIND)
        if not self.overwrite and item.kind is ItemKind.PIPE:
            raise ItemError("exists; move it, use --overwrite, or send with --stdin-name")
        if not self.overwrite and (item.kind is not ItemKind.FILE or status.st_size != item.size):
            raise ItemError(EXISTS)
        return status

    async def _commit(self, copy: PartialCopy) -> None:
        try:
            old = self._replaceable(copy.item) if self.overwrite else None
        except ItemError:
            copy.remove()
            raise
        self._attributes.set_on_new(copy.file.fileno(), copy.path, copy.item, old)
        await self._batches.add(copy)

    async def _settle(self, copy: PartialCopy, sync_error: OSError | None) -> None:
        with self.failures.alone(copy.item.name), contextlib.ExitStack() as afterwards:
            try:
                if sync_error:
                    raise sync_error
                if os.name == "posix":  # The lock must outlast the close. Windows has none.
                    afterwards.callback(os.close, os.dup(copy.file.fileno()))
                copy.close()  # NFS may report a full disk only here.
                await self._name(copy)
            except (ItemError, OSError):
                copy.abandon()
                with contextlib.suppress(OSError):
                    os.unlink(copy.path)
                raise

    async def _name(self, copy: PartialCopy) -> None:
        target = self._places.path(copy.item.name)
        if self.overwrite:
            self._replaceable(copy.item)  # A file named since the offer may clash with it.
            os.replace(copy.path, target)
            return
        try:
            _rename_without_replacing(copy.path, target)
        except FileExistsError:
            if not (self._replaceable(copy.item) and await self._is_same(copy.item)):
                raise ItemError(EXISTS) from None
            os.unlink(copy.path)
            self._kept.append(target)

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
                return
        elif not self.overwrite:
            raise ItemError(EXISTS)
        else:
            self._replaceable(item)
            unnamed = self._partial_path(item)
            with contextlib.suppress(FileNotFoundError):
                os.unlink(unnamed)
            os.symlink(target, unnamed)
            os.replace(unnamed, path)
        self._attributes.set_on_link(path, item)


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
