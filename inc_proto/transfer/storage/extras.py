"""What else lies in the folders of a transfer: to find it, and for a mirror to remove it."""

import contextlib
import errno
import os
import re
import stat
from collections.abc import Iterator

from inc_proto.transfer.blocking import give_way
from inc_proto.transfer.failures import Failures
from inc_proto.transfer.storage.output import Found
from inc_proto.transfer.storage.partial import remove_partial
from inc_proto.transfer.storage.places import Places, status_of
from inc_proto.wire.items import PARTIAL_SUFFIX


def walk(places: Places, tops: set[str], failures: Failures | None) -> Iterator[Found]:
    """Through no link, and each folder before what it holds."""
    unvisited = sorted(tops - places.made)
    while unvisited:
        name = unvisited.pop()
        try:
            if not (status := status_of(places.path(name))):
                continue
            if stat.S_ISDIR(status.st_mode) and name not in places.made:
                entries = sorted(os.listdir(places.path(name)), reverse=True)
                unvisited += (f"{name}/{entry}" for entry in entries)
        except OSError as error:
            if failures is not None:
                failures.add(f"cannot read {name!r} here: {error.strerror}")
            continue
        size = status.st_size * stat.S_ISREG(status.st_mode)
        yield Found(name, size, status.st_mtime_ns, places.is_offered(name))


def neighbours(places: Places) -> set[str]:
    """For each top name, the latest of those that differ from it only in their digits."""
    latest: dict[str, tuple[int, str]] = {}
    wanted = set(map(_without_version, places.tops))
    with contextlib.suppress(OSError):
        for name in os.listdir(places.path("")):
            if name not in places.tops and (key := _without_version(name)) in wanted:
                found = os.lstat(places.path(name)).st_ctime_ns, name
                latest[key] = max(found, latest.get(key, found))
    return {name for _, name in latest.values()}


def _without_version(name: str) -> str:
    return re.sub(r"\d+(\.\d+)*", "0", name)


async def remove(places: Places, names: list[str], failures: Failures) -> list[str]:
    """They come in the order of `walk`. A folder that holds anything else stays.

    Gives those that it removed.
    """
    removed, opened = [], {}
    names = [name for name in names if not places.is_aliased(name)]
    for name in names:  # A copy of a read-only folder cannot be emptied as it is.
        with contextlib.suppress(OSError):
            mode = os.lstat(places.path(name)).st_mode
            if stat.S_ISDIR(mode) and mode & stat.S_IRWXU != stat.S_IRWXU:
                os.chmod(places.path(name), stat.S_IMODE(mode) | stat.S_IRWXU)
                opened[name] = stat.S_IMODE(mode)
    for name in reversed(names):
        try:
            if _remove(places.path(name), opened.get(name)):
                removed.append(name)
        except OSError as error:
            failures.add(f"cannot remove {name!r}: {error.strerror}")
        await give_way()
    return removed


def _remove(path: str, old_mode: int | None) -> bool:
    if not (status := status_of(path)):
        return False
    if not stat.S_ISDIR(status.st_mode):
        os.unlink(path)
        return True
    for entry in os.listdir(path):
        if entry.endswith(PARTIAL_SUFFIX):
            remove_partial(f"{path}/{entry}")
    try:
        os.rmdir(path)
    except OSError as error:
        is_in_use = error.errno in (errno.ENOTEMPTY, errno.EEXIST)
        if not is_in_use or _holds_only_partials(path):
            raise
        if old_mode is not None:
            os.chmod(path, old_mode)
        return False
    return True


def _holds_only_partials(path: str) -> bool:
    return all(entry.endswith(PARTIAL_SUFFIX) for entry in os.listdir(path))
