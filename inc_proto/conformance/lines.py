"""The line protocol: `ID WORD name=value ...`, in both directions."""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import BinaryIO, NamedTuple

from inc_proto.errors import InputError

MAX_LINE = 65536  # Bytes, with the newline.
OK, REFUSED, UNSUPPORTED, ERROR = "ok", "refused", "unsupported", "error"

Values = Mapping[str, str]


class Answer(NamedTuple):
    status: str
    values: Values = MappingProxyType({})
    remark: str = ""  # Free text, after any status but `ok`.


Ask = Callable[[str, Values], Answer]


def excerpt(text: str, most: int = 72) -> str:
    return text if len(text) <= most else text[:most] + "..."


def split_list(text: str, separator: str = ",") -> list[str]:
    return text.split(separator) if text else []


def integers(text: str, separator: str = ",") -> list[int]:
    return [int(entry) for entry in split_list(text, separator)]


def byte_strings(text: str) -> list[bytes]:
    return [bytes.fromhex(entry) for entry in split_list(text)]


def named_bytes(values: Values, *names: str) -> list[bytes]:
    return [bytes.fromhex(values[name]) for name in names]


def format_line(number: int | str, word: str, values: Values, remark: str = "") -> bytes:
    pairs = (f"{name}={value}" for name, value in values.items())
    line = " ".join((str(number), word, *pairs, *remark.split()))
    return line.encode("ascii", "backslashreplace") + b"\n"


def parse_answer(line: bytes, number: int) -> Answer:
    """Raises ValueError unless the line answers the request of that number."""
    echoed, status, words = _split(line)
    if echoed != str(number):
        raise ValueError(f"it does not start with the request's id, {number}")
    if status == OK:
        return Answer(OK, _pairs(words))
    if status not in (REFUSED, UNSUPPORTED, ERROR):
        raise ValueError("its second word is not ok, refused, unsupported or error")
    return Answer(status, remark=excerpt(" ".join(words), 200))


def serve(ask: Ask, requests: BinaryIO, answers: BinaryIO) -> None:
    """Answer each request until the input ends."""
    while line := requests.readline(MAX_LINE):
        if len(line) == MAX_LINE and not line.endswith(b"\n"):
            raise InputError(f"a request is longer than {MAX_LINE} bytes")
        try:
            number, verb, words = _split(line)
            values = _pairs(words)
        except ValueError as error:
            raise InputError(f"bad request {excerpt(repr(line)[1:])}: {error}") from None
        answers.write(format_line(number, *ask(verb, values)))
        answers.flush()


def _split(line: bytes) -> tuple[str, str, list[str]]:
    words = line.decode(errors="replace").split()
    if len(words) < 2 or not (words[0].isascii() and words[0].isdigit()):
        raise ValueError("it does not start with an id and a word")
    return words[0], words[1], words[2:]


def _pairs(words: list[str]) -> dict[str, str]:
    values = {name: value for name, equals, value in (w.partition("=") for w in words) if equals}
    if len(values) < len(words):
        raise ValueError("a word is not name=value, or a name is repeated")
    return values
