"""Guess which file here was renamed, moved or revised to make one that is offered.

The sender checks each guess. A wrong one costs a digest, a few samples, and the time to read.
"""

import os
import re
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping
from itertools import takewhile
from operator import eq

from inc_proto.transfer.chunks import WORTH_A_ROUND_TRIP
from inc_proto.transfer.storage.output import Found, Held
from inc_proto.wire.items import Item
from inc_proto.wire.messages import ItemKind

_SMALLEST = 256  # Bytes. On fewer, a right guess would save little more than it costs.
_MOST_GROWTH = 4  # Times, between versions.

_File = Item | Found


def _base(file: _File) -> str:
    return file.name.rpartition("/")[2]


def _extension(file: _File) -> str:
    return os.path.splitext(file.name)[1].rstrip("0123456789")


def _family(file: _File) -> tuple[str, str]:
    """`fw-1.0.img` and `fw_rc2.img` are of one."""
    return re.split(r"[\W\d_]", _base(file).lstrip("."))[0], _extension(file)


def _moved(file: _File) -> Hashable:
    return file.size, file.modified


def _revised(key: Callable[[_File], Hashable]) -> Callable[[_File], Hashable]:
    """A small file would gain less from another version than wrong guesses cost."""
    return lambda file: file.size >= WORTH_A_ROUND_TRIP and key(file)


# What the two files must have in common, from the surest sign down. False matches nothing.
_SIGNS: list[Callable[[_File], Hashable]] = [
    _moved,
    lambda file: (file.size, _base(file)),
    _revised(_base),
    _revised(_family),
    _revised(lambda file: file.size),
    _revised(lambda file: not (isinstance(file, Found) and file.is_offered) and _extension(file)),
]


def is_sought(item: Item, held: Held) -> bool:
    has_changed = held.old is None or held.modified != item.modified
    return item.kind is ItemKind.FILE and item.size >= _SMALLEST and has_changed


def guess(sought: Mapping[int, Item], contents: list[Found]) -> dict[int, Found]:
    """A file that has an old copy, as a rotated log has, gives it up only for the surest sign."""
    guesses: dict[int, Found] = {}
    used: set[str] = set()
    here = {each.name for each in contents if each.is_offered}
    for sign in _SIGNS:
        keys = {number: key for number, item in sought.items() if (key := sign(item)) is not False}
        wanted, groups = set(keys.values()), defaultdict(list)
        for each in contents if wanted else ():
            if (key := sign(each)) in wanted:
                groups[key].append((_inside_out(each), each))
        for group in groups.values():
            group.sort()
        for number, key in keys.items():
            if key not in groups:
                continue
            found = _nearest(item := sought[number], groups[key])
            # Or each new photograph would be compared with the last of the old ones.
            is_free = sign is _moved or _base(found) == _base(item) or found.name not in used
            if is_free and item.size / _MOST_GROWTH <= found.size <= item.size * _MOST_GROWTH:
                guesses[number] = found
                used.add(found.name)
        sought = {n: at for n, at in sought.items() if n not in guesses and at.name not in here}
    return guesses


def _inside_out(file: _File) -> str:
    return "/".join(reversed(file.name.split("/")))


def _nearest(item: Item, group: list[tuple[str, Found]]) -> Found:
    """By its name, and then by the folders above it."""
    at = bisect_left(group, (path := _inside_out(item),))
    around = group[max(at - 1, 0) : at + 1]
    return max(around, key=lambda each: sum(takewhile(bool, map(eq, path, each[0]))))[1]
