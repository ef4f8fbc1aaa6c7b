"""Progress as text: lines for a log, or as much as fits a terminal of a given size."""

from typing import NamedTuple

from inc_proto.cli.output import amount, printable

AWAITED = "awaited"  # The state of one that has not answered yet.
COMPARING = "comparing"  # No bytes move while the ends find out what the receiver has.

# In columns.
_LONGEST_NAME, _SHORTEST_NAME, _SHORTEST_BAR, _GUTTER = 20, 6, 6, 3
_SHARE, _RATE, _AMOUNTS, _FIGURES = 4, 12, 17, 23
_NARROWEST = _SHORTEST_NAME + 1 + _SHARE + 1 + _RATE


class Row(NamedTuple):
    name: str
    done: int
    total: int  # Less than `done` where the size is not known, as of a pipe.
    rate: float
    state: str = ""  # Empty while it is moving.
    figures: str = ""
    seconds_left: float | None = None  # Only where it is long enough to matter.
    keeps_figures: bool = False  # The time left does not take their place, as on a changing link.


def as_lines(rows: list[Row]) -> list[str]:
    lines = [f"{row.name}: {_in_words(row)}" for row in rows if row.state != AWAITED]
    if lines and len(rows) > 1:
        lines.append(f"total: {_in_words(_total(rows))}")
    return lines + _waiting(rows)


def as_screen(rows: list[Row], width: int, height: int) -> list[str]:
    """A row for each receiver, in as few columns as the height allows, then the total."""
    from rich.cells import set_cell_size

    footer = (
        [f"total: {_in_words(_total(rows))}"]
        if len(rows) > 1 or any(row.keeps_figures for row in rows)
        else []
    )
    footer += _waiting(rows, width)
    room = max(height - len(footer), 1)
    columns = min(-(-len(rows) // room), max((width + _GUTTER) // (_NARROWEST + _GUTTER), 1))
    if len(rows) > columns * room:  # Those that need watching are kept.
        rows = sorted(rows, key=lambda row: row.state in ("done", AWAITED))[: columns * room]
    depth = -(-len(rows) // columns)
    cells = _cells(rows, (width - _GUTTER * (columns - 1)) // columns)
    lines = [(" " * _GUTTER).join(cells[at::depth]) for at in range(depth)]
    return [set_cell_size(line, width).rstrip() for line in lines + footer]


def _cells(rows: list[Row], width: int) -> list[str]:
    """Where room is short, the figures go first, then the amounts, the bar, and part of a name."""
    from rich.cells import cell_len

    longest = min(max(cell_len(printable(row.name)) for row in rows), _LONGEST_NAME)
    name_width = min(longest, max(width - _SHARE - _RATE - 2, _SHORTEST_NAME))
    spare = width - name_width - _SHARE - _RATE - 3
    with_amounts = spare > _SHORTEST_BAR + _AMOUNTS
    spare -= with_amounts * (_AMOUNTS + 1)
    with_figures = spare > _SHORTEST_BAR + _FIGURES
    spare -= with_figures * (_FIGURES + 1)
    cells = []
    for row in rows:
        share = row.done / row.total if 0 < row.total >= row.done else None
        filled = int(spare * (share or 0))
        figures = row.figures if row.keeps_figures else _time_left(row) or row.figures
        parts = [
            _shortened(printable(row.name), name_width),
            ("#" * filled).ljust(spare, ".") * (spare >= _SHORTEST_BAR),
            ("" if share is None else f"{int(100 * share)}%").rjust(_SHARE),
            _amounts(row, "/").rjust(_AMOUNTS) * with_amounts,
            (row.state or amount(row.rate, "bit/s")).rjust(_RATE),
            ("" if row.state else figures).ljust(_FIGURES) * with_figures,
        ]
        cells.append(" ".join(filter(None, parts)))
    return cells


def _shortened(name: str, width: int) -> str:
    """The middle gives way, as names in a fleet differ at the end."""
    from rich.cells import cell_len, set_cell_size

    if cell_len(name) > width:
        end = set_cell_size(name[::-1], width // 2)[::-1]
        name = set_cell_size(name, width - width // 2 - 1) + "~" + end
    return set_cell_size(name, width)


def _amounts(row: Row, between: str) -> str:
    return amount(row.done) + (between + amount(row.total) if 0 < row.total >= row.done else "")


def _time_left(row: Row) -> str:
    if row.seconds_left is None:
        return ""
    minutes = round(row.seconds_left / 60)
    if minutes < 2:
        return f"about {max(5 * round(row.seconds_left / 5), 5)} s left"
    hours = f"{minutes // 60} h " * (minutes >= 60)
    return f"about {hours}{minutes % 60} min left"


def _in_words(row: Row) -> str:
    moving = ", ".join(filter(None, (amount(row.rate, "bit/s"), row.figures, _time_left(row))))
    return f"{_amounts(row, ' of ')}, {row.state or moving}"


def _total(rows: list[Row]) -> Row:
    states = [row.state for row in rows]
    figures = f"{states.count('done')} of {len(rows)} done"
    for state in sorted(set(states) - {"", "done", AWAITED}):
        figures += f", {states.count(state)} {state}"
    done, total = sum(row.done for row in rows), sum(row.total for row in rows)
    known = all(row.total >= row.done for row in rows)
    rate = sum(row.rate for row in rows if not row.state)
    left = max((row.seconds_left or 0 for row in rows if not row.state), default=0) or None
    return Row("total", done, total * known, rate, "", figures, left)


def _waiting(rows: list[Row], width: int | None = None) -> list[str]:
    names = [printable(row.name) for row in rows if row.state == AWAITED]
    for shown in range(len(names), 0, -1):
        more = f" and {len(names) - shown} more" if shown < len(names) else ""
        line = f"waiting for {', '.join(names[:shown])}{more}"
        if width is None or len(line) <= width or shown == 1:
            return [line]
    return []
