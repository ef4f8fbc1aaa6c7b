"""Key files: versioned JSON that only its owner can read."""

import contextlib
import json
import os
import secrets
import stat
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from inc_proto.errors import InputError
from inc_proto.net.arguments import as_names
from inc_proto.protocol.medium import Medium
from inc_proto.wire.keys import Key, check_names

KeyLike = Key | str | os.PathLike[str]

FORMAT, VERSION = "inc-proto key", 1
_SENDER = "sender"
_MAX_FILE_SIZE = 1 << 16


class KeyChange(NamedTuple):
    written: list[Path]  # The sender's comes first.
    deleted: list[Path]
    others: list[str]  # The receivers whose keys work as before.


def generate_keys(names: Iterable[str], folder: str | os.PathLike[str]) -> list[Path]:
    """Write `sender.key`, and `NAME.key` for each receiver. No existing file is replaced."""
    # Release 0.1 takes a string as names of one letter each.
    key = Key.generate(as_names(list(names) if isinstance(names, str) else names))
    keys = {_SENDER: key} | _receivers_keys(key, key.receivers)
    with _all_or_none(folder) as written:
        Path(folder).mkdir(mode=0o700, parents=True, exist_ok=True)
        for name, each in keys.items():
            _write_new(Path(folder) / f"{name}.key", each, written)
    return written


def add_keys(names: Iterable[str], folder: str | os.PathLike[str]) -> KeyChange:
    """Give more receivers a place in the folder's `sender.key`, and each its own file."""
    fresh = Key.generate(names).receivers
    with _senders_key(folder) as (path, old), _all_or_none(folder) as written:
        if known := [name for name in fresh if name in old.receivers]:
            raise InputError(f"{path} already has {', '.join(known)}")
        check_names([*old.receivers, *fresh])
        key = Key(old.group, {**old.receivers, **fresh})
        for name, each in _receivers_keys(key, fresh).items():
            _write_new(Path(folder) / f"{name}.key", each, written)
        _rewrite(path, key, written)
    return KeyChange([path, *written], [], list(old.receivers))


def remove_keys(names: Iterable[str], folder: str | os.PathLike[str]) -> KeyChange:
    """Take receivers out of the folder's `sender.key`, and delete their files if they are there."""
    listed, deleted = check_names(names), []
    with _senders_key(folder) as (path, old), _all_or_none(folder) as written:
        removed = _receivers_keys(old, listed)
        kept = {name: secret for name, secret in old.receivers.items() if name not in removed}
        if not kept:
            raise InputError(f"that would leave no receiver; delete {path} instead")
        _rewrite(path, Key(old.group, kept), written)
        for name, key in removed.items():
            own = Path(folder) / f"{name}.key"
            with contextlib.suppress(InputError, OSError):  # Any other file of that name stays.
                if own.is_file() and load_key(own) == key:
                    own.unlink()
                    deleted.append(own)
    return KeyChange([path], deleted, list(kept))


def load_key(path: str | os.PathLike[str]) -> Key:
    try:
        with Path(path).open("rb") as file:
            exposed, text = _is_exposed(file.fileno()), file.read(_MAX_FILE_SIZE)
    except (OSError, ValueError) as error:
        reason = error.strerror if isinstance(error, OSError) else "not a path"
        raise InputError(f"cannot read the key {path}: {reason}") from None
    key = _parse(text, str(path))
    if exposed:
        raise InputError(
            f"other users can read or write the key {path}; run chmod 600 on it "
            "(a mounted secret may be open, if root owns it and it is read-only)"
        )
    return key


def key_for(medium: Medium, names: Iterable[str], key: KeyLike | None, insecure: bool) -> Key:
    """The key to use, which may be left out only on loopback or on purpose."""
    if isinstance(key, str | os.PathLike):
        key = load_key(key)
    if not isinstance(key, Key | None):
        raise InputError(f"give the key as a Key or a path, not as {type(key).__name__}")
    if key is None and not (insecure or medium.capabilities.private):
        raise InputError(
            f"{medium.address} is not loopback: give --key (see keygen), or --insecure"
        )
    key = key or Key.public(names)
    medium.use_group_key(key.group)
    return key


def _is_exposed(descriptor: int) -> bool:
    """A read-only file of root's is how containers and systemd hand a service its secrets."""
    status = os.fstat(descriptor)
    if os.name != "posix" or not stat.S_ISREG(status.st_mode) or not status.st_mode & 0o077:
        return False
    read_only = not status.st_mode & 0o222 or os.fstatvfs(descriptor).f_flag & os.ST_RDONLY
    return not (status.st_uid == 0 and read_only)


def _receivers_keys(key: Key, names: Iterable[str]) -> dict[str, Key]:
    if _SENDER in names:
        raise InputError("a receiver cannot be named 'sender': sender.key is the sender's")
    return {name: key.for_receiver(name) for name in names}


@contextlib.contextmanager
def _all_or_none(folder: str | os.PathLike[str]) -> Iterator[list[Path]]:
    """Half a set of files is of no use, and would block the next try."""
    written: list[Path] = []
    try:
        yield written
    except OSError as error:
        for path in written:
            path.unlink(missing_ok=True)
        name = error.filename or folder
        in_use = isinstance(error, FileExistsError) and Path(name).name == f"{_SENDER}.key"
        hint = "; use --add or --remove, which leave the other keys working" if in_use else ""
        raise InputError(f"cannot write {name}: {error.strerror}{hint}") from None


@contextlib.contextmanager
def _senders_key(folder: str | os.PathLike[str]) -> Iterator[tuple[Path, Key]]:
    """Under a lock, so that of two changes made at once neither is lost."""
    path = Path(folder) / f"{_SENDER}.key"
    with contextlib.ExitStack() as held:
        if sys.platform != "win32":
            import fcntl

            with contextlib.suppress(OSError):  # A missing folder is named just below.
                descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
                held.callback(os.close, descriptor)
                fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield path, load_key(path)


def _write_new(path: Path, key: Key, written: list[Path]) -> None:
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    written.append(path)
    with os.fdopen(descriptor, "w", encoding="utf-8") as file:
        file.write(_serialise(key))
        file.flush()
        os.fsync(descriptor)


def _rewrite(path: Path, key: Key, written: list[Path]) -> None:
    """A crash leaves the old file or the new. A service that could read it still can."""
    target = path.resolve()
    status, draft = target.stat(), target.with_name(f".{secrets.token_hex(8)}.key")
    _write_new(draft, key, written)
    if sys.platform != "win32":
        with contextlib.suppress(PermissionError):  # Then it stays ours, and private.
            os.chown(draft, status.st_uid, status.st_gid)
            draft.chmod(stat.S_IMODE(status.st_mode))
    draft.replace(target)
    written.remove(draft)


def _serialise(key: Key) -> str:
    receivers = {name: secret.hex() for name, secret in key.receivers.items()}
    fields = {"format": FORMAT, "version": VERSION, "group": key.group.hex()}
    return json.dumps({**fields, "receivers": receivers}, indent=2) + "\n"


def _parse(text: bytes, origin: str) -> Key:
    try:
        fields = json.loads(text)
        version = fields["version"] if fields["format"] == FORMAT else None
        if version == VERSION:
            receivers = {name: bytes.fromhex(each) for name, each in fields["receivers"].items()}
            check_names(receivers)
            return Key(bytes.fromhex(fields["group"]), receivers)
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
        version = None
    if isinstance(version, int) and version > VERSION:
        raise InputError(f"the key {origin} has version {version}; it needs a newer inc-proto")
    raise InputError(f"{origin} is not an inc-proto key file, or is damaged")
