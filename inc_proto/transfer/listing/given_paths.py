"""The paths that a program gives to `send_files`, in any of the forms that it may use."""

import inspect
import os
from collections.abc import Iterable, Mapping
from itertools import islice

from inc_proto.errors import InputError
from inc_proto.transfer import PathLike
from inc_proto.wire.messages import MAX_ITEMS, TOO_MANY_ITEMS

Paths = Mapping[str, PathLike | Iterable[PathLike]]


def as_lists(paths: Paths) -> dict[str, list[str]]:
    """An iterator is read once, here in its owner's thread, whoever else is given it."""
    if not isinstance(paths, Mapping):
        raise InputError(f"give the paths by receiver, as in {{name: path}}, not as {paths!r}")
    given = dict(paths)  # It keeps each value alive, and so keeps their ids apart.
    distinct = {id(each): each for each in given.values()}
    lists = {key: _as_list(each) for key, each in distinct.items()}
    return {name: lists[id(each)] for name, each in given.items()}


def _as_list(given: PathLike | Iterable[PathLike]) -> list[str]:
    if inspect.isgenerator(given) and inspect.getgeneratorstate(given) == inspect.GEN_CLOSED:
        raise InputError("a generator of paths is used up; give a list to send them again")
    try:
        listed = [given] if isinstance(given, str | bytes | os.PathLike) else given
        roots = [os.fsdecode(path) for path in islice(listed, MAX_ITEMS + 1)]
    except TypeError:
        raise InputError(f"give each receiver a path or a list of paths, not {given!r}") from None
    if len(roots) > MAX_ITEMS:
        raise InputError(TOO_MANY_ITEMS)
    if any("\0" in root for root in roots):
        raise InputError("a path holds a NUL character")
    return roots
