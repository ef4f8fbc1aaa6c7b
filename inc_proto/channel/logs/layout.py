"""Judge from a log's first rows which columns say who heard, and refuse what reads two ways."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby

from inc_proto.channel.logs.cells import Kind, Row, flag
from inc_proto.channel.logs.columns import Column
from inc_proto.channel.logs.header import first_data_row, header_of, kind_of_column, no_data
from inc_proto.channel.text import quoted
from inc_proto.errors import InputError
from inc_proto.limits import MAX_RECEIVERS

CHOOSE = "choose columns with FILE#A,B"
_MOST_COLUMNS = 256


@dataclass(frozen=True)
class Layout:
    start: int  # The first row of data.
    names: list[str]  # Of all columns: from the header, or else their numbers from 1.
    header: list[str] | None
    sequence: int | None  # The column that numbers the transmissions.
    flags: dict[int, bool]  # A column for each receiver, with the value that means heard.
    bits: int | None  # Or one column with a digit for each. With neither, every row was heard.


def find_layout(rows: Sequence[Row], chosen: Sequence[str]) -> Layout:
    """`chosen` names the user's columns; `~` before a name says that true means lost.

    The first of them may hold the sequence numbers.
    """
    start, header, columns = _table(rows)
    names = [column.name for column in columns]
    sequence = next((at for at, each in enumerate(columns) if each.is_named_sequence), None)
    if chosen:
        picked = {_column(name, names): not name.startswith("~") for name in chosen}
        first = next(iter(picked))
        if columns[first].kind is Kind.WHOLE and not columns[first].is_bits:
            sequence = first
            del picked[first]
    else:
        picked = {at: True for at, column in enumerate(columns) if column.says_who_heard}
        if picked:
            _check_names(list(picked), columns)
            _check_gaps(list(picked), sequence, columns)
        else:
            sequence = _only_sequence(columns, rows[-1])
    flags = {at: heard for at, heard in picked.items() if not columns[at].is_bits}
    bits = min(picked) if picked and not flags and sequence not in picked else None
    if bits is not None and (len(picked) > 1 or not picked[bits]):
        raise InputError("only one column may hold a digit for each receiver, with 1 for heard")
    if sequence is not None and all(len(set(columns[at].cells)) == 1 for at in picked):
        _check_one_row_a_slot(columns[sequence], [c for c in columns if c.could_name_receivers])
    return Layout(start, names, header, sequence, flags, bits)


def listed(names: Sequence[str]) -> str:
    return ", ".join(map(quoted, names[: MAX_RECEIVERS + 2]))


def _table(rows: Sequence[Row]) -> tuple[int, list[str] | None, list[Column]]:
    """The first row of data, the header, and the columns."""
    # Titles and headers are at the top, so the lower half shows what data looks like.
    lower = rows[len(rows) // 2 :]
    width = Counter(len(row.cells) for row in lower).most_common(1)[0][0]
    if width > _MOST_COLUMNS:
        raise InputError(f"a log has a row for each slot, and at most {_MOST_COLUMNS} columns")

    def transposed(rows: Sequence[Row]) -> list[Sequence[str]]:
        return list(zip(*(row.cells for row in rows if len(row.cells) == width), strict=True))

    surely_data = transposed(lower)
    start = first_data_row(rows, surely_data)
    header = header_of(rows[:start], width)
    if not (data := transposed(rows[start:])):
        raise no_data(rows[start])
    names = [(header and header[at]) or str(at + 1) for at in range(width)]
    return start, header, list(map(Column, names, data, map(kind_of_column, surely_data)))


def _column(choice: str, names: Sequence[str]) -> int:
    wanted = choice.removeprefix("~").strip().lower()
    for known in ([name.lower() for name in names], [str(n + 1) for n in range(len(names))]):
        if wanted in known:
            return known.index(wanted)
    raise InputError(f"there is no column {quoted(wanted)}, only {listed(names)}")


def _check_names(picked: Sequence[int], columns: Sequence[Column]) -> None:
    for at in picked:
        if columns[at].is_named_loss:
            raise InputError(
                f"in column {quoted(columns[at].name)}, true may mean lost; write FILE#~A,~B for"
                " such columns, and FILE#A,B for those in which it means heard"
            )
    if len(picked) != 1 or columns[picked[0]].is_bits:
        return
    for at, column in enumerate(columns):
        if (
            at not in picked
            and column.has_few_values
            and all(c[:1].isalpha() for c in column.cells)
        ):
            raise InputError(
                f"column {quoted(column.name)} seems to name receivers; give each its own column"
                f" or file, or {CHOOSE}"
            )


def _check_gaps(picked: Sequence[int], sequence: int | None, columns: Sequence[Column]) -> None:
    """A list of the frames heard shows its losses as gaps, and may have a status of 0 or 1 too.

    Taking that status for a receiver would hide the losses.
    """
    rows = zip(*(columns[at].cells for at in picked), strict=True)
    heard = (any(flag(cell) or "1" in cell for cell in row) for row in rows)
    silences = sum(not anyone for anyone, _ in groupby(heard))  # Runs of rows that nobody heard.
    if sequence is None:
        counters = [at for at, each in enumerate(columns) if at not in picked and each.is_counter]
    else:
        counters = [sequence] if silences else []  # Otherwise its gaps do count as losses.
    for at in counters:
        if columns[at].gaps > silences:
            flags = ",".join(str(each + 1) for each in picked)
            both = f", or FILE#{at + 1},{flags} if both do" * (len(picked) > 1 and not silences)
            raise InputError(
                f"column {quoted(columns[at].name)} skips numbers, which may be lost frames;"
                f" write FILE#{at + 1} if those gaps show the losses, FILE#{flags} if the flags in"
                f" {listed([columns[each].name for each in picked])} do{both}"
            )


def _check_one_row_a_slot(sequence: Column, candidates: Sequence[Column]) -> None:
    """Rows of several receivers would pass for doubled frames of one that hears nearly all."""
    most_rows = max(Counter(sequence.cells).values())
    for column in candidates if most_rows > 1 else ():
        # If the column names the receivers, then some frame is heard by half of them.
        few_enough = not column.is_numeric or len(set(column.cells)) <= 2 * most_rows
        told_apart = len(set(zip(sequence.cells, column.cells, strict=True)))
        repeats = len(sequence.cells) - len(set(sequence.cells))
        if few_enough and 2 * (len(sequence.cells) - told_apart) < repeats:
            raise InputError(
                f"column {quoted(column.name)} seems to name receivers, as rows with the same"
                " sequence number differ in it; give each receiver its own column or file"
            )


def _only_sequence(columns: Sequence[Column], row: Row) -> int:
    """In a log that lists the frames heard."""
    numeric = [at for at, column in enumerate(columns) if column.is_numeric]
    candidates = [at for at in numeric if columns[at].is_named_sequence] or numeric
    if not any(len(columns) == 1 or columns[at].could_number_frames for at in candidates):
        raise no_data(row)
    counters = [at for at in candidates if columns[at].is_counter]
    # A counter with no gaps may only number the rows, unless no other column could number frames.
    rivals = [at for at in candidates if at not in counters and columns[at].is_mostly_distinct]
    if len(counters) == 1 and (not rivals or columns[counters[0]].gaps):
        candidates = counters
    if len(candidates) > 1:
        raise InputError(
            f"no column holds 0 or 1, and any of {listed([columns[at].name for at in candidates])}"
            " could hold sequence numbers; choose one with FILE#A"
        )
    only = columns[candidates[0]]
    if only.is_time and not only.is_evenly_spaced:
        raise InputError(
            f"column {quoted(only.name)} seems to hold times, which do not show what was lost;"
            f" if it does number the frames, write FILE#{candidates[0] + 1}"
        )
    return candidates[0]
