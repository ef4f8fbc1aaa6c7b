"""Split a log's text into rows of cells, and say what a cell holds."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from enum import Enum
from functools import lru_cache
from itertools import chain, islice
from typing import NamedTuple

from inc_proto.errors import InputError

SAMPLE = 1000  # The lines from which a log's layout is judged.
_LONGEST_LINE = 1 << 20

_HEARD = (
    "1 true t yes y ok on heard received rx ack success pass wahr vrai verdadero vero ja oui ✓ ✔"
)
_LOST = (
    "0 false f no n off lost loss miss missed drop dropped nack fail failed"
    " falsch faux falso nein non ✗ ✘"
)
_FLAGS = dict.fromkeys(_HEARD.split(), True) | dict.fromkeys(_LOST.split(), False)
_MISSING = frozenset({"", "-", "?", "na", "n/a", "nan", "null", "none"})
_WHOLE = re.compile(r"\+?(\d{1,18})(?:[.,]0*)?|0x([0-9a-f]{1,15})", re.ASCII)
_FRACTION = re.compile(r"[+-]?(\d+[.,]?|[.,]\d)\d*(e[+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"\d{1,3}([,' ]\d{3}){1,5}", re.ASCII)
# A spreadsheet's #N/A or #REF! is a cell, and no comment.
_COMMENT = re.compile(r"^\s*+(%|//|```).*|(?<![\"'])#(?!N/A|[A-Z/0]{3,5}[!?]).*")
_REMARK = re.compile(r'(?<=\w) ++#[^"]+$')
_CONTENT = re.compile(r"""[^\s,;|"']""")
_WORD = re.compile(r'"[^"]*"|\S+')


class Line(NamedTuple):
    number: int
    content: str  # Without its comment.
    whole: str


class Row(NamedTuple):
    line: int
    cells: list[str]
    spaced: bool = False  # Only spaces part its cells, as they part a title's words.


class Kind(Enum):
    MISSING = "missing"
    FLAG = "flag"  # Heard or lost.
    WHOLE = "whole"
    OTHER = "other"  # A time, a signal strength, a name.


@lru_cache(maxsize=256)
def flag(cell: str) -> bool | None:
    text = cell.lower()
    if _FRACTION.fullmatch(text):
        return {0.0: False, 1.0: True}.get(float(text.replace(",", ".")))
    return _FLAGS.get(text)


def whole(cell: str) -> int | None:
    text = cell.lower()
    if _GROUPED.fullmatch(text):
        return int(re.sub(r"\D", "", text))
    if found := _WHOLE.fullmatch(text):
        return int(found[1]) if found[1] else int(found[2], 16)
    if _FRACTION.fullmatch(text) and "e" in text:  # As numpy's savetxt writes whole numbers.
        number = float(text.replace(",", "."))
        return int(number) if 0 <= number < 2**53 and number.is_integer() else None
    return None


def is_number(cell: str) -> bool:
    return bool(_FRACTION.fullmatch(cell.lower())) or whole(cell) is not None


def kind_of(cell: str) -> Kind:
    if cell.lower() in _MISSING:
        return Kind.MISSING
    if flag(cell) is not None:
        return Kind.FLAG
    return Kind.OTHER if whole(cell) is None else Kind.WHOLE


def lines_of(text: str) -> Iterator[Line]:
    """The lines that hold more than comments and separators."""
    for number, line in enumerate(io.StringIO(text), 1):
        if len(line) > _LONGEST_LINE:
            raise InputError(f"line {number} is longer than {_LONGEST_LINE >> 20} MiB")
        line = unicodedata.normalize("NFKC", line).rstrip("\n")
        content = _COMMENT.sub("", line)
        if _CONTENT.search(content):
            yield Line(number, content, line)


def rows_of(text: str) -> Iterator[Row]:
    lines = lines_of(text)
    sample = list(islice(lines, SAMPLE))
    lower = sample[len(sample) // 2 :]
    separator = _separator([line.content for line in lower])
    counts = Counter(line.whole.count(separator) for line in lower) if separator else Counter()
    usual = max(counts, key=counts.__getitem__, default=0)
    for number, content, line in chain(sample, lines):
        # A # that would cut cells off a row of the usual width belongs to a cell, as in "node#2".
        if separator and content.count(separator) < usual == line.count(separator):
            content = separator.join(_REMARK.sub("", part) for part in line.split(separator))
        try:
            cells = _split(content, separator) if separator else _WORD.findall(content)
        except csv.Error as error:
            raise InputError(f"line {number}: {error}") from None
        yield Row(number, [cell.strip(" \t\"'") for cell in cells], not separator)


def _separator(lines: list[str]) -> str | None:
    """None stands for spaces. Commas come last, since beside another separator they are decimal."""
    for separator in ";|\t,":
        if 2 * sum(separator in line.strip() for line in lines) > len(lines):
            if separator == "\t" and all(",\t" in line for line in lines):
                continue
            return separator
    return None


def _split(line: str, separator: str) -> list[str]:
    if '"' not in line:
        return line.split(separator)
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
