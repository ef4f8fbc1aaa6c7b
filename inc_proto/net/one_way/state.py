"""A listener's memory of what it has taken, as versioned JSON that outlasts a restart."""

import hashlib
import json
import os
import secrets
from pathlib import Path

from inc_proto.errors import InputError
from inc_proto.protocol.one_way.listener import Taken
from inc_proto.wire.keys import derive

FORMAT, VERSION = "inc-proto listener", 1
_MAX_FILE_SIZE = 1 << 16


class StateFile:
    """One for each key, name and destination, so that listeners on one host do not meet."""

    def __init__(
        self, folder: str | os.PathLike[str] | None, secret: bytes, name: str, destination: str
    ) -> None:
        salt = hashlib.sha256(os.fsencode(destination)).digest()
        label = derive(secret, salt, f"3 state {name}", 12).hex()
        self.path = Path(_usual_folder() if folder is None else folder) / f"listener-{label}.json"

    def load(self) -> Taken:
        """It also makes sure that the file can be written."""
        try:
            with self.path.open("rb") as file:
                taken = parse_state(file.read(_MAX_FILE_SIZE), str(self.path))
        except FileNotFoundError:
            taken = Taken()
        except OSError as error:
            raise self._cannot("read", error) from None
        self.save(taken)
        return taken

    def save(self, taken: Taken) -> None:
        """A crash leaves the old file or the new."""
        fields = {"format": FORMAT, "version": VERSION, "newest": taken.newest}
        text = json.dumps(fields | {"finished": [each.hex() for each in taken.finished]})
        draft = self.path.with_suffix(f".{secrets.token_hex(4)}")
        try:
            self.path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            with draft.open("x", encoding="utf-8") as file:
                try:
                    file.write(text + "\n")
                    file.flush()
                    os.fsync(file.fileno())
                    file.close()
                    draft.replace(self.path)
                finally:
                    draft.unlink(missing_ok=True)
        except OSError as error:
            raise self._cannot("write", error) from None

    def _cannot(self, action: str, error: OSError) -> InputError:
        return InputError(f"cannot {action} {self.path}: {error.strerror}; choose another --state")


def parse_state(text: bytes, origin: str) -> Taken:
    try:
        fields = json.loads(text)
        version = fields["version"] if fields["format"] == FORMAT else None
        if version == VERSION and isinstance(fields["newest"], int):
            return Taken(fields["newest"], [bytes.fromhex(each) for each in fields["finished"]])
    except (ValueError, TypeError, KeyError, RecursionError):
        version = None
    if isinstance(version, int) and version > VERSION:
        raise InputError(f"{origin} has version {version}; it needs a newer inc-proto")
    raise InputError(f"{origin} is damaged; delete it, and any recording will be taken once")


def _usual_folder() -> str:
    """systemd names one for a service, and the XDG Base Directory Specification for a user."""
    if given := os.environ.get("STATE_DIRECTORY"):
        return given.partition(":")[0]
    home = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")  # noqa: PTH111
    return f"{home}/inc-proto"
