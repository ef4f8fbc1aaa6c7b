"""Patterns for what is not to be sent. Each is tried in every way that it may have been meant."""

import os
from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase

_ANY_DEPTH = "**"


class Exclusion:
    def __init__(self, patterns: Iterable[str]) -> None:
        self._patterns = [_Pattern(text) for text in dict.fromkeys(patterns)]
        self._root = ""
        self._root_paths: list[list[str]] = []

    @property
    def unused(self) -> list[str]:
        return [pattern.text for pattern in self._patterns if not pattern.used]

    def covers(self, root: str, name: str, is_folder: bool) -> bool:
        """`root` is the path that was given, for which the first part of `name` stands."""
        if not self._patterns:
            return False
        if root != self._root:
            self._root = root
            self._root_paths = [_parts(os.path.abspath(root)), _parts(os.path.realpath(root))]
        parts = name.split("/")
        paths = [start + parts[1:] for start in self._root_paths]
        matching = [each for each in self._patterns if each.matches(parts, paths, is_folder)]
        for pattern in matching:
            pattern.used = True
        return bool(matching)


class _Pattern:
    def __init__(self, text: str) -> None:
        self.text, self.used = text, False
        plain = text.replace(os.sep, "/")
        self._only_folders = plain.endswith("/")
        parts = _globs(plain)
        if plain.startswith("/"):
            self._as_name = parts
        else:  # `./` is the folder that is sent.
            self._as_name = ["*" if plain.startswith("./") else _ANY_DEPTH, *parts]
        if not parts:
            self._as_name = []
        is_path = bool(parts) and "/" in plain.rstrip("/")
        self._as_path = _globs(os.path.abspath(os.path.expanduser(text))) if is_path else []
        # `/tmp` and `**/tmp` may be meant as names, and must not leave out all that is in /tmp.
        self._reaches_inside = is_path and not plain.startswith(("/", "*"))

    def matches(self, name: list[str], paths: list[list[str]], is_folder: bool) -> bool:
        if (is_folder or not self._only_folders) and (
            _match(self._as_name, name) or any(_match(self._as_path, path) for path in paths)
        ):
            return True
        # No walk comes past the folders that lead to a path which was given by itself.
        inside = [*self._as_path, _ANY_DEPTH, "*"]
        return self._reaches_inside and len(name) == 1 and _match(inside, paths[0])


def _parts(path: str) -> list[str]:
    return [part for part in path.replace(os.sep, "/").split("/") if part not in ("", ".")]


def _globs(pattern: str) -> list[str]:
    """`**.key` is `**/*.key`. A final `**` is what a folder holds, and not the folder."""
    globs: list[str] = []
    for part in _parts(pattern):
        globs += [_ANY_DEPTH, part[1:]] if part.startswith("**") and part != "**" else [part]
    return [*globs, "*"] if globs[-1:] == [_ANY_DEPTH] else globs


def _match(globs: Sequence[str], parts: Sequence[str]) -> bool:
    """From the end, where most names differ. It never backtracks, however many `**` there are."""
    unmatched = {len(parts)}
    for glob in reversed(globs):
        if glob == _ANY_DEPTH:
            unmatched = set(range(max(unmatched) + 1))
        else:  # A real path may hold brackets, so a part also matches itself.
            unmatched = {
                count - 1
                for count in unmatched
                if count and (parts[count - 1] == glob or fnmatchcase(parts[count - 1], glob))
            }
        if not unmatched:
            return False
    return bool(globs) and 0 in unmatched
