"""Write and read the file that `INC_PROTO_KEYLOG` names."""

import contextlib
import os
import stat
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from inc_proto.cli.output import complain
from inc_proto.errors import InputError
from inc_proto.wire import keylog

_LONGEST_LINE, _MOST_LINES = 1024, 100_000
_FLAGS = os.O_RDWR | os.O_APPEND | os.O_CREAT | getattr(os, "O_NOFOLLOW", 0)


@contextlib.contextmanager
def logging_keys(path: str) -> Iterator[None]:
    """Each line is one write, so that both ends can share a file."""
    try:
        file = os.open(path, _FLAGS, 0o600)
    except OSError as error:
        reason = "it is a symbolic link" if Path(path).is_symlink() else error.strerror
        raise InputError(f"cannot open the key log {path}: {reason}") from None

    def write(keys: keylog.LoggedKeys) -> None:
        try:
            os.write(file, keys.line())
        except OSError as error:  # The transfer matters more than its log.
            complain(f"cannot write to the key log {path}: {error.strerror}")

    try:
        _check(file, path)
        complain(
            f"warning: INC_PROTO_KEYLOG is set; whoever has {path} can read ACKs and the reverse "
            "channel, and forge them"
        )
        keylog.listeners.append(write)
        try:
            yield
        finally:
            keylog.listeners.remove(write)
    finally:
        os.close(file)


def _check(file: int, path: str) -> None:
    status = os.fstat(file)
    exposed = sys.platform != "win32" and (status.st_uid != os.geteuid() or status.st_mode & 0o077)
    if exposed or not stat.S_ISREG(status.st_mode):
        raise InputError(f"the key log {path} must be a plain file that only you can open")
    if start := os.read(file, _LONGEST_LINE):
        _parse(start.partition(b"\n")[0], 1, path)


def read_key_log(path: str) -> list[keylog.LoggedKeys]:
    logged = []
    with Path(path).open("rb") as file:
        for number, line in enumerate(iter(partial(file.readline, _LONGEST_LINE), b""), 1):
            if number > _MOST_LINES:
                raise InputError(f"the key log {path} has over {_MOST_LINES:,} lines")
            logged.append(_parse(line, number, path))
    return logged


def _parse(line: bytes, number: int, path: str) -> keylog.LoggedKeys:
    try:
        return keylog.parse_line(line)
    except ValueError as error:
        raise InputError(f"line {number} of {path} {error}") from None
