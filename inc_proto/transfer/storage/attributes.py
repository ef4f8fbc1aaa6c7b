"""A copy's mode, owner and time. A file system that refuses them costs a warning, not the file."""

import contextlib
import errno
import logging
import os
import re
import stat
import sys
import threading
from pathlib import Path

from inc_proto.wire.file_records import MODE_BITS
from inc_proto.wire.items import Item
from inc_proto.wire.messages import ItemKind

log = logging.getLogger("inc_proto.transfer")

_GROUP, _OTHERS = 0o070, 0o007
_TAKES_DESCRIPTORS = os.utime in os.supports_fd  # Not on Windows.
_FAULTS = (errno.EIO, errno.ENOSPC, errno.EROFS)  # These are no refusals: the disk has failed.
_ACL = "system.posix_acl_access"
_reading_umask = threading.Lock()


class Attributes:
    def __init__(self, overwrite: bool) -> None:
        self._overwrite = overwrite
        self._warned = False
        self._umask = _umask()
        self._first_held_back, self._held_back = "", 0

    def set_on_new(
        self, descriptor: int, path: str, item: Item, old: os.stat_result | None, old_path: str
    ) -> None:
        """For a file that is about to be named, perhaps in place of an old one."""
        mode = self._mode(item, old)
        if old and not _inherit_owner(descriptor, old):
            mode &= ~_GROUP  # These were meant for another group.
        if old and not _inherit_acl(descriptor, old_path):
            mode &= ~(_GROUP | _OTHERS)  # It may have shut out some of them.
        self._note_held_back(item, mode)
        self._set(descriptor if _TAKES_DESCRIPTORS else path, item, mode & 0o777, item.modified)

    def set_on_folder(self, path: str, item: Item, old: os.stat_result | None) -> None:
        """`old` is what was here before the folder was opened up for filling."""
        status = os.lstat(path)
        if item.mode is not None:
            mode = self._mode_of_kept(item, old) if old else self._mode(item, None)
            mode |= status.st_mode & stat.S_ISGID  # It is inherited here, and was never sent.
            self._update(path, item, status, mode, item.modified)

    def set_on_kept(self, path: str, item: Item, status: os.stat_result) -> None:
        """For a file that was here already, with the right content."""
        if item.mode is not None:
            mode = self._mode_of_kept(item, status) & 0o777
            self._update(path, item, status, mode, item.modified if self._overwrite else None)

    def set_on_link(self, path: str, item: Item) -> None:
        if item.modified is not None and os.utime in os.supports_follow_symlinks:
            with contextlib.suppress(OSError):
                os.utime(path, ns=(item.modified, item.modified), follow_symlinks=False)

    def report(self) -> None:
        """Otherwise a mode that was corrected at the source would seem to have been passed on."""
        if self._held_back:
            others = f" and of {self._held_back - 1:,} more" if self._held_back > 1 else ""
            log.warning(
                "the mode of %r%s stays stricter than the source's; only chmod here opens it up",
                self._first_held_back,
                others,
            )

    def _note_held_back(self, item: Item, mode: int) -> None:
        if item.mode is not None and item.mode & 0o777 & ~self._umask & ~mode:
            self._first_held_back = self._first_held_back or item.name
            self._held_back += 1

    def _mode(self, item: Item, old: os.stat_result | None) -> int:
        """The source's, but a group or others that were shut out of the old copy stay shut out.

        The umask withholds what it names, unless the old copy had it.
        """
        if item.mode is not None:
            mode = item.mode & (~self._umask | (old.st_mode if old else 0))
        else:
            mode = old.st_mode & 0o777 if old else 0o666 & ~self._umask
            if item.kind is ItemKind.FILE:
                mode = mode | (mode & 0o444) >> 2 if item.executable else mode & ~0o111
        for whose in (_GROUP, _OTHERS):
            if old and not old.st_mode & whose:
                mode &= ~whose
        return mode

    def _mode_of_kept(self, item: Item, status: os.stat_result) -> int:
        """Unless it may be overwritten, what was here can only become less open."""
        mode = self._mode(item, status)
        if self._overwrite:
            return mode
        return mode & status.st_mode & 0o777 | (mode | status.st_mode) & stat.S_ISVTX

    def _update(
        self, path: str, item: Item, status: os.stat_result, mode: int, modified: int | None
    ) -> None:
        self._note_held_back(item, mode)
        compared = MODE_BITS | (stat.S_ISGID if item.kind is ItemKind.FOLDER else 0)
        new_mode = None if mode == status.st_mode & compared else mode
        self._set(path, item, new_mode, None if modified == status.st_mtime_ns else modified)

    def _set(self, file: int | str, item: Item, mode: int | None, modified: int | None) -> None:
        try:
            if modified is not None:
                os.utime(file, ns=(modified, modified))
        except OSError as error:
            self._warn(item, error)
        try:
            if mode is not None:
                os.chmod(file, mode)
        except OSError as error:
            self._warn(item, error)

    def _warn(self, item: Item, error: OSError) -> None:
        if error.errno in _FAULTS:
            raise error
        if not self._warned:
            self._warned = True
            log.warning(
                "cannot set the mode or time of %r, and perhaps of others: %s; the content is kept",
                item.name,
                error.strerror,
            )


def _umask() -> int:
    """The portable way sets it for a moment, which other threads would feel."""
    with contextlib.suppress(OSError):
        if match := re.search(rb"^Umask:\s*(\d+)", Path("/proc/self/status").read_bytes(), re.M):
            return int(match[1], 8)
    with _reading_umask:
        os.umask(umask := os.umask(0o077))
    return umask


def _inherit_acl(descriptor: int, old_path: str) -> bool:
    """Says whether it has the old file's ACL, or like it none.

    Under an ACL the group's bits are only a ceiling, so without it they would grant too much.
    """
    if sys.platform != "linux":
        return True
    try:
        if (acl := _acl_of(old_path)) is not None:
            os.setxattr(descriptor, _ACL, acl)
        elif _acl_of(descriptor) is not None:  # It came from the folder's default.
            os.removexattr(descriptor, _ACL)
    except OSError as error:
        if error.errno in _FAULTS:
            raise
        return False
    return True


def _acl_of(file: int | str) -> bytes | None:
    try:
        return os.getxattr(file, _ACL)
    except OSError as error:
        if error.errno in (errno.ENODATA, errno.ENOTSUP):
            return None
        raise


def _inherit_owner(descriptor: int, old: os.stat_result) -> bool:
    """As far as this user may. Says whether the group is the old file's."""
    new = os.fstat(descriptor)
    if (new.st_uid, new.st_gid) != (old.st_uid, old.st_gid):
        for user in (old.st_uid, -1):
            try:
                os.fchown(descriptor, user, old.st_gid)
            except OSError as error:
                if error.errno in _FAULTS:
                    raise
            else:
                return True
    return new.st_gid == old.st_gid
