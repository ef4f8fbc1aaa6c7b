"""Tell a log's titles and header from its data, so that no row of data is passed over."""

import re
from collections import Counter
from collections.abc import Sequence

from inc_proto.channel.logs.cells import Kind, Row, is_number, kind_of
from inc_proto.channel.text import quoted
from inc_proto.errors import InputError

Columns = Sequence[Sequence[str]]


def kind_of_column(column: Sequence[str]) -> Kind:
    kinds = Counter(kind for kind in map(kind_of, column) if kind is not Kind.MISSING)
    return kinds.most_common(1)[0][0] if kinds else Kind.MISSING


def first_data_row(rows: Sequence[Row], data: Columns) -> int:
    """`data` is the columns of rows that are far enough down to be data."""
    kinds = list(map(kind_of_column, data))
    surest = Kind.FLAG if Kind.FLAG in kinds else Kind.WHOLE
    telling = [at for at, kind in enumerate(kinds) if kind is surest]
    numeric = [2 * sum(map(is_number, column)) > len(column) for column in data]
    spellings = {cell.lower() for at in telling for cell in data[at]}
    for index, (_, cells, spaced) in enumerate(rows):
        # For each cell where data has numbers or flags, whether it looks like those.
        fits = [
            cell.lower() in spellings or (is_number(cell) and kind is not Kind.FLAG)
            for cell, kind, holds_numbers in zip(cells, kinds, numeric, strict=False)
            if (holds_numbers or kind is surest) and kind_of(cell) is not Kind.MISSING
        ]
        if len(cells) != len(kinds):
            has_words = re.search(r"[^\W\d]|[=*_-]{3}", " ".join(cells))
            if not has_words or (len(fits) > 1 and all(fits)):
                return index  # No title, but a row of the wrong width, which reading will name.
        elif not _numbers_the_columns(rows[index:], kinds):
            # With half of them fitting, it may be a title like "Run 2" or a header like "slot,1".
            tie = any(fits[:1]) or (not spaced and surest is Kind.WHOLE)
            if telling and any(fits) and sum(fits) + tie > fits.count(False):
                return index  # If it has a slip, reading will name that too.
            found = {kind_of(cells[at]) for at in telling}
            is_data = Kind.OTHER not in found and found != {Kind.MISSING}
            is_title = fits.count(False) > len(telling)  # Such as "Roof test, day 1".
            if is_data and not is_title and not _names_the_outcome(rows[index:], kinds):
                return index
    raise no_data(rows[-1])


def no_data(row: Row) -> InputError:
    pointed = any(re.fullmatch(r"[1-9]\d{0,2}(\.\d{3})+", cell) for cell in row.cells)
    return InputError(
        f"line {row.line}: expected a 0 or 1 for each receiver, or a sequence number, not"
        f" {quoted(' '.join(row.cells))}"
        + "; write numbers without points between thousands"
        * pointed
    )


def header_of(above: Sequence[Row], width: int) -> list[str] | None:
    """The first full row of those just above the data; a row of units may follow it."""
    full: list[list[str]] = []
    for _, cells, _ in reversed(above):
        if len(cells) == width - 1 and len(cells) > 1 and not full:
            cells = ["", *cells]  # R names no column for its row numbers.
        if len(cells) == width and re.search(r"\w", "".join(cells)):
            full.append(cells)
    return max(full, key=lambda cells: len(set(cells) - {""}), default=None)


def _numbers_the_columns(rows: Sequence[Row], kinds: Sequence[Kind]) -> bool:
    """Whether the first row is a header like `0,1,2` or `time,1,2`, and cannot be a slot."""
    cells = rows[0].cells
    names = [cell for cell, kind in zip(cells, kinds, strict=True) if kind is Kind.FLAG]
    if len(names) < 2 or not any(
        names == [str(first + offset) for offset in range(len(names))] for first in (0, 1)
    ):
        return False
    if names != ["0", "1"]:
        return True
    below = rows[min(1, len(rows) - 1)].cells
    if not cells[0] and below[0][:1].isdigit():
        return True  # pandas leaves its index unnamed.
    return any(
        cell[:1].isalpha() != other[:1].isalpha()
        for cell, other in zip(cells, below, strict=False)
        if Kind.MISSING not in (kind_of(cell), kind_of(other))
    )


def _names_the_outcome(rows: Sequence[Row], kinds: Sequence[Kind]) -> bool:
    """Whether the first row is a header like `seq,heard`, with a word that no slot uses."""
    for at, cell in enumerate(rows[0].cells):
        if kinds[at] is Kind.FLAG and cell.isalpha():
            below = {row.cells[at].lower() for row in rows[1:] if len(row.cells) == len(kinds)}
            if cell.lower() not in below and (len(below) > 1 or not "".join(below).isalpha()):
                return True
    return False
