"""Read one reception log: a plain trace, a table, or a list of the sequence numbers heard."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice

from inc_proto.channel.logs.cells import SAMPLE, Kind, Row, flag, kind_of, lines_of, rows_of, whole
from inc_proto.channel.logs.layout import CHOOSE, Layout, find_layout, listed
from inc_proto.channel.logs.sequence_numbers import check_repeats, unwrapped
from inc_proto.channel.text import quoted
from inc_proto.errors import InputError
from inc_proto.limits import MAX_RECEIVERS, MAX_TRACE_SLOTS

_SEPARATORS = str.maketrans("", "", " \t,;\"'")


@dataclass
class Log:
    receivers: list[str]  # How a message names each.
    masks: list[int]  # Who heard, by row.
    numbers: list[int] | None = None  # Each row's sequence number, if the log gives them.
    modulus: int | None = None  # Of their counter, if it wrapped.
    taken: str = ""  # Which columns were read; empty for a plain trace.


def read_log(text: str, chosen: Sequence[str] = ()) -> Log:
    """Any text gives a log or an InputError."""
    if not chosen and _is_plain(text):
        return _read_plain(text)
    rows = rows_of(text)
    sample = list(islice(rows, SAMPLE))
    if is_empty(text):
        raise InputError("the log holds no slots")
    if len(sample) == 1 and all(whole(cell) is not None for cell in sample[0].cells):
        sample = [Row(sample[0].line, [cell]) for cell in sample[0].cells]  # A list on one line.
    layout = find_layout(sample[:SAMPLE], chosen)
    return _read_table(chain(sample[layout.start :], rows), layout)


def is_empty(text: str) -> bool:
    """Whether it holds no more than comments and a header."""
    rows = list(islice(rows_of(text), 2))
    return len(rows) < 2 and not any(
        kind_of(cell) in (Kind.FLAG, Kind.WHOLE) for row in rows for cell in row.cells
    )


def _is_plain(text: str) -> bool:
    """Nothing but zeros, ones and separators, apart from slips that reading will name."""
    sample = [line.content.translate(_SEPARATORS) for line in islice(lines_of(text), SAMPLE)]
    slips = [line for line in sample if line.strip("01")]
    if not sample or sample[0] in slips or 2 * len(slips) > len(sample):
        return False
    return not any(digit in line for line in slips for digit in "23456789")


def _read_plain(text: str) -> Log:
    masks: list[int] = []
    columns = 0
    for number, line, _ in lines_of(text):
        digits = line.translate(_SEPARATORS)
        columns = columns or len(digits)
        masks.append(_mask_of_digits(digits, columns, number))
        _check_length(masks, number)
    return Log([f"receiver {index + 1}" for index in range(columns)], masks)


def _mask_of_digits(digits: str, columns: int, line: int) -> int:
    if digits.strip("01") or not digits:
        problem = f"expected a 0 or 1 for each receiver, not {quoted(digits)}"
    elif len(digits) != columns:
        problem = f"the first slot has {columns} receivers, but this one has {len(digits)}"
    elif columns > MAX_RECEIVERS:
        problem = f"a log may have at most {MAX_RECEIVERS} receivers, not {columns}"
    else:
        return int(digits[::-1], 2)
    raise InputError(f"line {line}: {problem}")


def _read_table(rows: Iterator[Row], layout: Layout) -> Log:
    names, digits = layout.names, 0
    masks: list[int] = []
    numbers, lines = [], []
    for row in rows:
        if row.cells == layout.header:  # Logs were joined.
            continue
        if len(row.cells) != len(names):
            row = _padded(row, layout)
        if layout.bits is not None:
            digits = digits or len(row.cells[layout.bits])
            masks.append(_mask_of_digits(row.cells[layout.bits], digits, row.line))
        else:
            masks.append(_mask_of_flags(row, layout) if layout.flags else 1)
        if layout.sequence is not None:
            if (number := whole(row.cells[layout.sequence])) is None:
                raise _unexpected(row, layout.sequence, names, "a sequence number")
            numbers.append(number)
            lines.append(row.line)
        _check_length(masks, row.line)
    if not masks:
        raise InputError("the log holds no slots")
    log = _described(layout, masks, digits)
    if numbers:
        log.numbers, log.modulus = unwrapped(numbers)
        check_repeats(log.numbers, masks, lines)
        if repeats := len(numbers) - len(set(log.numbers)):
            log.taken += f"; {repeats:,} rows repeat a sequence number, and count once"
    return log


def _padded(row: Row, layout: Layout) -> Row:
    """A row may lack cells that are not read, or end in empty ones."""
    width = len(layout.names)
    last_read = max(*layout.flags, layout.bits or 0, layout.sequence or 0)
    if any(row.cells[width:]) or len(row.cells) <= last_read:
        raise InputError(
            f"line {row.line}: most rows have {width} columns, but this one has {len(row.cells)};"
            " a remark must start with #"
        )
    return Row(row.line, (row.cells + [""] * width)[:width])


def _mask_of_flags(row: Row, layout: Layout) -> int:
    mask = 0
    for receiver, (column, means_heard) in enumerate(layout.flags.items()):
        if (value := flag(row.cells[column])) is None:
            raise _unexpected(row, column, layout.names, "a 0 or 1")
        mask |= (value == means_heard) << receiver
    return mask


def _unexpected(row: Row, column: int, names: Sequence[str], wanted: str) -> InputError:
    found = quoted(row.cells[column]) if row.cells[column] else "an empty cell"
    return InputError(
        f"line {row.line}: expected {wanted} in column {quoted(names[column])}, not {found};"
        f" mend the line, or {CHOOSE}"
    )


def _described(layout: Layout, masks: list[int], digits: int) -> Log:
    names = layout.names
    if layout.bits is not None:
        receivers = [f"receiver {index + 1}" for index in range(digits)]
        taken = [f"a digit for each receiver in column {quoted(names[layout.bits])}"]
    elif layout.flags:
        receivers = [f"column {quoted(names[column])}" for column in layout.flags]
        shown = [("" if heard else "~") + names[column] for column, heard in layout.flags.items()]
        taken = [f"receivers in columns {listed(shown)}"]
    else:
        receivers, taken = ["the receiver"], ["one receiver"]
    if layout.sequence is not None:
        taken.append(f"sequence numbers in column {quoted(names[layout.sequence])}")
    read = {*layout.flags, layout.bits, layout.sequence}
    if ignored := [name for column, name in enumerate(names) if column not in read]:
        taken.append(f"ignored {listed(ignored)}")
    return Log(receivers, masks, taken="; ".join(taken))


def _check_length(masks: Sequence[int], line: int) -> None:
    if len(masks) > MAX_TRACE_SLOTS:
        raise InputError(f"line {line}: a log may hold at most {MAX_TRACE_SLOTS:,} slots")
