"""What `capacity`, `simulate` and `reproduce` share: options, the channel, and progress."""

from __future__ import annotations

import argparse
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from inc_proto.cli.options import CHANNEL_HELP
from inc_proto.cli.output import inform, print_table, printable

if TYPE_CHECKING:
    from inc_proto.channel.model import Channel

_SECONDS_BETWEEN_LINES = 5


def add_channel_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--channel", metavar="C", required=True, help=CHANNEL_HELP)
    parser.add_argument(
        "--ratio", metavar="A:B", type=_ratio, help="one part for each receiver (default: equal)"
    )
    parser.add_argument(
        "--receivers", metavar="K", type=int, help="how many (default: all of the channel's)"
    )
    parser.add_argument(
        "--unannounced", action="store_true", help="keep the channel's state from the sender"
    )


def add_executor_options(parser: argparse.ArgumentParser) -> None:
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--jobs", metavar="N", type=int, help="processes (default: one a core)")
    where.add_argument("--dask", metavar="ADDRESS", help="run on this Dask scheduler's cluster")


def channel_and_ratio(args: argparse.Namespace) -> tuple[Channel, tuple[float, ...]]:
    from inc_proto.channel.files import load_channel

    channel = load_channel(args.channel, args.receivers)
    if args.receivers is None and len(args.ratio or ()) > channel.receivers:
        channel = load_channel(args.channel, len(args.ratio))
    return channel, args.ratio or (1.0,) * channel.receivers


def channel_title(spec: str, receivers: int, announced: bool) -> str:
    many = "1 receiver" if receivers == 1 else f"{receivers} receivers"
    return f"{printable(spec)}: {many}, state {'announced' if announced else 'not announced'}"


def log_figures(channel: Channel) -> dict[str, Any]:
    """What was read from reception logs, for JSON. Other channels have none of it."""
    from inc_proto.channel.model import RecordedMode

    mode = channel.states[0][0]
    if not isinstance(mode, RecordedMode):
        return dict.fromkeys(("rows_read", "slots_read", "read_from", "loss"))
    return {
        "rows_read": channel.rows_read,
        "slots_read": len(mode.trace),
        "read_from": channel.read_from,
        "loss": [round(1 - mode.any_hears(1 << at), 12) + 0.0 for at in range(mode.receivers)],
    }


def print_log_figures(channel: Channel) -> None:
    """So that a log which was misread shows it."""
    if not channel.recorded:
        return
    read = log_figures(channel)
    counts = f"{read['rows_read']:,} rows of data give {read['slots_read']:,} slots"
    print(*map(printable, channel.read_as), counts, "", sep="\n")
    losses = (f"{loss:.1%}" for loss in read["loss"])
    print_table(("Receiver", "Loss"), zip(map(printable, channel.read_from), losses, strict=True))
    if 0 in read["loss"]:
        print("No loss at all may mean that the wrong column was read; choose with FILE#A,B.")


@contextmanager
def counting_progress(what: str, quiet: bool) -> Iterator[Callable[[int, int], None]]:
    """Gives a function to call with the count done and the total. It shows a bar, or lines."""
    if quiet or not sys.stderr.isatty():
        shown = time.monotonic()

        def line(done: int, total: int) -> None:
            nonlocal shown
            if not quiet and time.monotonic() - shown >= _SECONDS_BETWEEN_LINES:
                shown = time.monotonic()
                inform(f"{done} of {total} {what}")

        yield line
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(what, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def _ratio(text: str) -> tuple[float, ...]:
    try:
        return tuple(map(float, text.split(":")))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not like 1:1 or 10:1") from None
