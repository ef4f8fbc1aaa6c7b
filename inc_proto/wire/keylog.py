"""The lines of a key log: what opens a stream's ACKs and its way back, but not what it carries."""

import json
from collections.abc import Callable
from typing import NamedTuple

FORMAT, VERSION = "inc-proto key log", 1


class LoggedKeys(NamedTuple):
    session: bytes
    nonce: bytes
    features: int
    ack_key: bytes
    back: bytes

    def line(self) -> bytes:
        values = self._asdict().items()
        plain = {name: value.hex() if isinstance(value, bytes) else value for name, value in values}
        return json.dumps({"format": FORMAT, "version": VERSION, **plain}).encode() + b"\n"


# Not a logger, whose records a program might collect without knowing what they hold.
listeners: list[Callable[[LoggedKeys], None]] = []

_SIZES = {"session": 16, "nonce": 16, "ack_key": 16, "back": 32}


def parse_line(line: bytes) -> LoggedKeys:
    """Raises ValueError, with words that quote nothing of the line."""
    try:
        fields = json.loads(line)
        if fields["format"] == FORMAT and fields["version"] == VERSION:
            keys = {name: bytes.fromhex(fields[name]) for name in _SIZES}
            if all(len(keys[name]) == size for name, size in _SIZES.items()):
                return LoggedKeys(features=fields["features"] & 0xFFFF, **keys)
    except (ValueError, LookupError, TypeError, RecursionError):
        pass
    raise ValueError(f"is not of a key log of version {VERSION}")
