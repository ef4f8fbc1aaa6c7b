"""Where items go. No path passes through a link, and no two items get the same place."""

import os
import stat
import unicodedata
from collections.abc import Iterable, Iterator

from inc_proto.transfer.failures import ItemError


def status_of(path: str) -> os.stat_result | None:
    try:
        return os.lstat(path)
    except FileNotFoundError:
        return None


class Places:
    """One transfer's view of the output folder. Names are relative, with / between their parts.

    One name can imply 1,500 folders, so only those are remembered that are items or hold one.
    """

    def __init__(self, root: str) -> None:
        self._root = root
        self.folders = {""}  # Those seen to be real. Nothing that a sender does can replace one.
        self.made: set[str] = set()
        self.tops: set[str] = set()  # The first parts of the offered names.
        self._offered: set[str] = set()
        self._listed: set[str] = set()  # Folders whose entries have been read,
        self._spelled: set[str] = set()  # and the offered names that were among them.
        self._aliases: dict[str, str] = {}  # Entries that an item reaches under another spelling.

    def path(self, name: str) -> str:
        return f"{self._root}/{name}"

    def expect(self, name: str) -> None:
        self.tops.add(name.partition("/")[0])
        self._offered.add(name)

    def is_offered(self, name: str) -> bool:
        return name in self._offered

    def is_aliased(self, name: str) -> bool:
        """Whether it, or a folder above it, is an offered item under another spelling."""
        return bool(self._aliases) and any(map(self._aliases.get, self._up_to_a_known(name)))

    def status(self, name: str) -> os.stat_result | None:
        """Of what has this name now. Its folders are made if they are missing."""
        self.reach(name.rpartition("/")[0])
        return self._status(name)

    def reach(self, folder: str, mode: int = 0o777) -> None:
        """Make sure that this is a folder, as are all above it. The mode is for a new one."""
        if folder in self.folders:
            return
        for length in reversed([len(name) for name in self._up_to_a_known(folder)]):
            name = folder[:length]
            try:
                os.mkdir(self.path(name), mode if name == folder else 0o777)
                if name == folder:
                    self.made.add(folder)
            except FileExistsError:
                if not ((status := self._status(name)) and stat.S_ISDIR(status.st_mode)):
                    raise ItemError("would pass through a link or a file") from None
        self.folders.add(folder)
        self._offered.add(folder)

    def reached(self) -> Iterator[str]:
        """Every folder on the way to an item."""
        for folder in self.folders:
            yield folder
            yield from self._up_to_a_known(folder.rpartition("/")[0])

    def _up_to_a_known(self, folder: str) -> Iterator[str]:
        while folder not in self.folders:
            yield folder
            folder = folder.rpartition("/")[0]

    def _status(self, name: str) -> os.stat_result | None:
        if (status := status_of(self.path(name))) and name not in self._spelled:
            self._check_spelling(name)
        return status

    def _check_spelling(self, name: str) -> None:
        """Many file systems ignore case, accents or final dots, each in its own way.

        So ask the file system: if it finds a name that it does not list, that name is an alias.
        """
        folder, slash, last = name.rpartition("/")
        if folder in self.folders and folder not in self._listed:
            self._listed.add(folder)
            entries = (folder + slash + entry for entry in os.listdir(self.path(folder)))
            self._spelled |= self._offered.intersection(entries)
        if name in self._spelled or last in (listed := os.listdir(self.path(folder))):
            return
        twins = [folder + slash + entry for entry in _alike(last, listed)]
        if len(twins) != 1 or name not in self._offered:
            raise ItemError("clashes with another name on this file system")
        if twins[0] in self._offered or self._aliases.setdefault(twins[0], name) != name:
            raise ItemError(f"clashes with {twins[0]!r} on this file system")


def _alike(name: str, entries: Iterable[str]) -> list[str]:
    def folded(text: str) -> str:
        return unicodedata.normalize("NFKD", text).casefold().rstrip(". ")

    wanted = folded(name)
    return [entry for entry in entries if folded(entry) == wanted]
