"""Get files onto the disk. These calls block, so they belong in a thread."""

import errno
import functools
import os
import re
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

# Each fsync costs a commit of the journal. One syncfs costs one, but also waits for whatever
# other programs have written, so it pays only for more files than this.
_FEW = 16
# Not EROFS: that is how a file system that has shut down after an error answers.
_UNSUPPORTED = (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS)
_SYNCFS_REPORTS_ERRORS = (5, 8)  # The first version of Linux in which it does.


def sync(files: Sequence[int | str]) -> dict[int | str, OSError]:
    """Files by descriptor, in the order of opening; or files and folders by path. Gives the errors.

    syncfs reports the writes that have failed since its descriptor was opened.
    """
    errors: dict[int | str, OSError] = {}
    synced_whole: dict[int, bool] = {}
    unopened = False
    for file in files:
        try:
            if len(files) > _FEW:
                if (device := os.stat(file).st_dev) not in synced_whole:
                    synced_whole[device] = _sync_file_system(file, device)
                if synced_whole[device]:
                    continue
            _with_descriptor(file, os.fsync)
        except OSError as error:
            # A folder's mode may forbid opening it, and on Windows none can be opened.
            if isinstance(file, str) and isinstance(error, PermissionError):
                unopened = True
            elif error.errno not in _UNSUPPORTED:
                errors[file] = error
    if unopened and sys.platform != "win32":
        os.sync()
    return errors


def _with_descriptor(file: int | str, call: Callable[[int], int | None]) -> int | None:
    if isinstance(file, int):
        return call(file)
    descriptor = os.open(file, os.O_RDONLY | getattr(os, "O_NONBLOCK", 0))
    try:
        return call(descriptor)
    finally:
        os.close(descriptor)


def _sync_file_system(file: int | str, device: int) -> bool:
    """False if it cannot be relied on, or failed: fsync then tells which files are affected."""
    if sys.platform != "linux":
        return False
    try:
        mounts = Path("/proc/self/mountinfo").read_bytes().splitlines()
        number = f"{os.major(device)}:{os.minor(device)}".encode()
        # The kernel does not pass syncfs on to a file system in user space.
        if any(line.split()[2] == number and b" - fuse" in line for line in mounts):
            return False
        # Even where its result means nothing, it leaves each fsync little to do.
        failed = _with_descriptor(file, _syncfs())
    except (OSError, AttributeError, ImportError):
        return False
    version = tuple(map(int, re.findall(r"\d+", os.uname().release)[:2]))
    if failed or version < _SYNCFS_REPORTS_ERRORS:
        return False
    # syncfs also succeeds on a file system that an error has made read-only. fsync does not.
    _with_descriptor(file, os.fsync)
    return True


@functools.cache
def _syncfs() -> Callable[[int], int]:
    import ctypes

    call: Callable[[int], int] = ctypes.CDLL(None).syncfs
    return call
