"""What commands print. Text from a user or a peer never reaches the terminal as control codes."""

import json
import sys
from collections.abc import Iterable, Mapping, Sequence


def printable(text: str) -> str:
    """The text on one line, with control characters spelled out."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def amount(size: float, unit: str = "B") -> str:
    for prefix, scale in (("G", 1e9), ("M", 1e6), ("k", 1e3)):
        if size >= scale:
            return f"{size / scale:.1f} {prefix}{unit}"
    return f"{size:.0f} {unit}"


def inform(message: str) -> None:
    print(printable(message), file=sys.stderr, flush=True)


def complain(message: str) -> None:
    inform(f"inc-proto: {message}")


def print_json(report: Mapping[str, object]) -> None:
    print(json.dumps(report, allow_nan=False), flush=True)


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print plain columns: the first flush left, the others flush right."""
    lines = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for first, *others in lines:
        cells = (cell.rjust(width) for cell, width in zip(others, widths[1:], strict=True))
        print("  ".join((first.ljust(widths[0]), *cells)).rstrip(), flush=True)


def signal_cells(signal: float | None, rate: float | None) -> list[str]:
    """For a table, on a medium that tells a receiver's signal and bit rate."""
    return ["-" if signal is None else f"{signal:.0f} dBm", amount(rate, "bit/s") if rate else "-"]


def signal_in_brief(signal: float | None, rate: float | None) -> str:
    """The same, to follow the loss on a line of progress. It is empty on other media."""
    return ("" if signal is None else f", {signal:.0f} dBm") + (
        f", {rate / 1e6:.0f}M" if rate else ""
    )
