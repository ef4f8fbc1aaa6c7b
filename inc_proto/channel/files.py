"""From what a user names (a preset, a loss rate, logs or a TOML file) to a channel."""

# Unlike pathlib, os.path takes a name that no file could have as one that does not exist.
# ruff: noqa: PTH110, PTH111, PTH112, PTH207

import glob
import gzip
import re
import zlib
from dataclasses import replace
from os.path import exists, expanduser, isdir, isfile
from pathlib import Path
from typing import Literal

from inc_proto.channel.logs.joining import channel_of_logs, naming
from inc_proto.channel.logs.reading import is_empty
from inc_proto.channel.mode import Mode
from inc_proto.channel.model import BurstyMode, Channel
from inc_proto.channel.presets import PRESETS
from inc_proto.channel.text import decode_text, quoted
from inc_proto.channel.toml_format import parse_toml
from inc_proto.errors import InputError
from inc_proto.limits import MAX_RECEIVERS, check_receivers

Kind = Literal["toml", "trace"]

MAX_FILE_BYTES: dict[Kind, int] = {"toml": 1 << 20, "trace": 64 << 20}

_TOML_STATE = re.compile(r"""^[ \t]*+\[*+[ \t]*+["']?state["']?[ \t]*+[]=.]""", re.I | re.MULTILINE)
_WORKBOOKS = (b"PK\3\4", b"\xd0\xcf\x11\xe0")


def load_channel(spec: str | Path, receivers: int | None = None) -> Channel:
    """The channel that `spec` names. With `receivers`, only that many: its first ones."""
    if receivers is not None:
        check_receivers(receivers)
    name = spec.strip().lower() if isinstance(spec, str) else ""
    if name in PRESETS:
        channel = PRESETS[name]
    elif name.startswith("loss:"):
        channel = _parse_losses(name.removeprefix("loss:"), receivers or 2)
    elif name.startswith("bursty:"):
        channel = _parse_bursty(name.removeprefix("bursty:"), receivers or 2)
    elif name.startswith("fading:") and not exists(str(spec)):
        raise InputError("a fading channel has no slots, so it is for link and demo only")
    else:
        channel = _read(str(spec))
    return channel if receivers is None else channel.first_receivers(receivers)


def parse_channel(data: bytes, kind: Kind) -> Channel:
    """The channel in the contents of a file. Any bytes give a channel or an InputError."""
    if len(data) > MAX_FILE_BYTES[kind]:
        raise InputError(f"a {kind} file may hold at most {MAX_FILE_BYTES[kind] >> 20} MiB")
    text = decode_text(data)
    return channel_of_logs({"": text}) if kind == "trace" else parse_toml(text)


def _read(spec: str) -> Channel:
    names, _, columns = (spec, "", "") if exists(spec) else _split_columns(spec)
    paths = _paths(names)
    if len(paths) > MAX_RECEIVERS:
        raise InputError(f"{names} is {len(paths)} files, but at most {MAX_RECEIVERS} may be given")
    named = {Path(expanduser(name)) for name in names.split(",")}
    texts, empty, room = {}, [], MAX_FILE_BYTES["trace"]
    for path in paths:
        data = _contents(path, room + 1)
        with naming(str(path)):
            if str(path) in texts:
                raise InputError("it is given twice")
            if data.startswith(_WORKBOOKS):
                raise InputError("this is a workbook or an archive; save the log as CSV")
            text, suffix = decode_text(data), path.suffix.lower()
            if suffix == ".toml" or (suffix != ".trace" and _TOML_STATE.search(text)):
                if len(paths) > 1 or columns:
                    raise InputError("a TOML file must be given alone")
                return parse_channel(data, "toml")
            if (room := room - len(data)) < 0:
                raise InputError(
                    f"logs may hold at most {MAX_FILE_BYTES['trace'] >> 20} MiB in all"
                )
            # Whoever names each file counts on their order, so none of those is left out.
            if path not in named and len(paths) > 1 and is_empty(text):
                empty.append(f"{path} holds no slots, and is left out")
            else:
                texts[str(path)] = text
    if not texts:
        raise InputError(f"{names}: the logs hold no slots")
    channel = channel_of_logs(texts, columns.split(",") if columns else ())
    return replace(channel, read_as=(*empty, *channel.read_as)) if empty else channel


def _split_columns(spec: str) -> tuple[str, str, str]:
    """A column's name may hold a # too, as a file's may."""
    for mark in reversed([at for at, character in enumerate(spec) if character == "#"]):
        if exists(spec[:mark]):
            return spec[:mark], "#", spec[mark + 1 :]
    return spec.rpartition("#") if "#" in spec else (spec, "", "")


def _paths(names: str) -> list[Path]:
    """A file, a folder's files, a pattern's, or several of these between commas."""
    paths = []
    for name in [names] if exists(names) else names.split(","):
        name = expanduser(name)
        pattern = f"{glob.escape(name)}/*" if isdir(name) else name
        if pattern == name and exists(name):
            paths.append(Path(name))
        else:
            found = [] if "\0" in name else filter(isfile, glob.glob(pattern))
            paths += map(Path, sorted(found, key=_naturally) or [name])
    return paths


def _naturally(name: str) -> str:
    """A key by which rx2 comes before rx10."""
    return re.sub(r"\d+", lambda number: number[0].zfill(20), name)


def _contents(path: Path, most: int) -> bytes:
    try:
        with (gzip.open if path.suffix.lower() == ".gz" else open)(path, "rb") as file:
            return file.read(most)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"cannot unpack {path}: {error}") from None
    except (OSError, ValueError) as error:
        if isinstance(error, OSError) and (path.suffix[1:].isalpha() or len(path.parts) > 1):
            raise InputError(f"cannot read channel file {path}: {error.strerror}") from None
        raise InputError(
            f"unknown channel {str(path)!r}; give {', '.join(PRESETS)}, loss:P,"
            " bursty:LOSS,LENGTH, a TOML file or reception logs"
        ) from None


def _parse_losses(text: str, spread: int) -> Channel:
    try:
        losses = tuple(map(float, text.split(",")))
    except ValueError:
        raise InputError(
            f"cannot read the loss rates {quoted(text)}; write loss:0.3 or loss:0.1,0.4"
        ) from None
    return Channel(((Mode(loss=losses * spread if len(losses) == 1 else losses),),))


def _parse_bursty(text: str, receivers: int) -> Channel:
    try:
        loss, burst = map(float, text.split(","))
    except ValueError:
        raise InputError(
            f"cannot read the loss and the mean burst length {quoted(text)}; write bursty:0.3,20"
        ) from None
    return Channel(((BurstyMode(loss=(loss,) * receivers, burst=burst),),))
