"""Reach what lies in a sent folder through no link, though one may take a name at any time."""

import contextlib
import os
from typing import NamedTuple, Self

_HAS_FOLDER_DESCRIPTORS = os.open in os.supports_dir_fd  # Windows has none.
_NO_LINK = getattr(os, "O_NOFOLLOW", 0)
_FOLDER = os.O_RDONLY | getattr(os, "O_DIRECTORY", 0)
_PASSAGE = _FOLDER | getattr(os, "O_PATH", 0)


class Entry(NamedTuple):
    """A name in an open folder, or else a whole path."""

    folder: int | None
    name: str
    follows: bool

    def status(self) -> os.stat_result:
        return os.stat(self.name, dir_fd=self.folder, follow_symlinks=self.follows)

    def open(self, flags: int) -> int:
        return os.open(self.name, flags | (0 if self.follows else _NO_LINK), dir_fd=self.folder)

    def children(self) -> list[str]:
        if self.folder is None:
            return os.listdir(self.name)
        descriptor = self.open(_FOLDER)
        try:
            return os.listdir(descriptor)
        finally:
            os.close(descriptor)


class Passage:
    """Use it with `with`. The latest folder stays open, as the next name is usually in it too."""

    def __init__(self) -> None:
        self._place: tuple[str, str] | None = None
        self._folder: int | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._move(None)

    def reach(self, root: str, name: str, follow_links: bool) -> Entry:
        """The first part of the name stands for `root`, whose own links are always followed.

        The entry is good until the next call.
        """
        folder, slash, last = name.rpartition("/")
        if not slash or follow_links or not _HAS_FOLDER_DESCRIPTORS:
            return Entry(None, "/".join([root, *name.split("/")[1:]]), not slash or follow_links)
        if self._place != (root, folder):
            self._move(os.open(root, _PASSAGE))
            for part in folder.split("/")[1:]:
                self._move(Entry(self._folder, part, False).open(_PASSAGE))
            self._place = root, folder
        return Entry(self._folder, last, False)

    def _move(self, folder: int | None) -> None:
        left, self._folder, self._place = self._folder, folder, None
        if left is not None:
            with contextlib.suppress(OSError):  # Nothing was written, so nothing can be lost.
                os.close(left)
