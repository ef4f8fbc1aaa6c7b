"""Load, select and export the vectors."""

import json
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple

from inc_proto.errors import InputError

VECTORS_VERSION = 1
GROUPS = (
    "frames",
    "invalid",
    "keys",
    "sealing",
    "acks",
    "records",
    "counters",
    "fields",
    "operations",
    "table-1",
    "pruning",
    "transfer",
    "sessions",
    "conversations",
)
# Run only when asked for, since a program that knows only version 1 refuses their frames.
EXTENSION_GROUPS = (
    "extension-frames",
    "noise",
    "rekeying",
    "repair",
    "shared",
    "tickets",
    "datagrams",
    "files-2",
    "status",
    "compact-files",
    "radio",
    "wifi",
    "broadcast",
)
ALL_GROUPS = (*GROUPS, *EXTENSION_GROUPS)

Step = dict[str, Any]


class Case(NamedTuple):
    name: str  # Its group, a slash, and its name there.
    steps: list[Step]
    receiver: dict[str, str]  # What is needed to check a receiver's JOINs and ACKs.

    @property
    def group(self) -> str:
        return self.name.partition("/")[0]


def vector_file(group: str) -> bytes:
    return (files(__package__) / "vectors" / f"{group}.json").read_bytes()


def load_cases(selection: Sequence[str] = (), extensions: bool = False) -> list[Case]:
    """The cases of the named groups and the named cases. With no names, a whole set or both."""
    cases = [
        Case(f"{group}/{case['name']}", case["steps"], case.get("receiver", {}))
        for group in (ALL_GROUPS if selection or extensions else GROUPS)
        for case in json.loads(vector_file(group))["cases"]
    ]
    known = {*ALL_GROUPS, *(case.name for case in cases)}
    for name in selection:
        if name not in known:
            groups = ", ".join(ALL_GROUPS)
            raise InputError(f"no group or case is named {name!r}; groups: {groups}")
    return [case for case in cases if not selection or {case.name, case.group} & {*selection}]


def export_vectors(folder: Path, extensions: bool = False) -> list[Path]:
    """Copy the files as they are. A file with other content is never replaced."""
    groups = ALL_GROUPS if extensions else GROUPS
    contents = {folder / f"{group}.json": vector_file(group) for group in groups}
    try:
        for path, content in contents.items():
            if path.exists() and (
                path.stat().st_size != len(content) or path.read_bytes() != content
            ):
                raise InputError(f"{path} exists with other content; choose another folder")
        folder.mkdir(parents=True, exist_ok=True)
        for path, content in contents.items():
            path.write_bytes(content)
    except OSError as error:
        raise InputError(f"cannot export to {folder}: {error.strerror}") from None
    return list(contents)
