"""Reach what lies in a sent folder through no link, though one may take a name at any time."""

import contextlib
import os
from collections.abc import Iterator
from typing import NamedTuple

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


@contextlib.contextmanager
def reach(root: str, name: str, follow_links: bool) -> Iterator[Entry]:
    """The first part of the name stands for `root`, whose own links are always followed."""
    inner = name.split("/")[1:]
    if not inner or follow_links or not _HAS_FOLDER_DESCRIPTORS:
        yield Entry(None, "/".join([root, *inner]), not inner or follow_links)
        return
    folder = os.open(root, _PASSAGE)
    try:
        for part in inner[:-1]:
            above, folder = folder, Entry(folder, part, False).open(_PASSAGE)
            os.close(above)
        yield Entry(folder, inner[-1], False)
    finally:
        os.close(folder)
