"""`inc-proto receive`."""

import argparse
import asyncio
import contextlib
import logging
import sys
from collections.abc import Awaitable
from dataclasses import asdict
from pathlib import Path

from inc_proto.cli import options
from inc_proto.cli.moderation import loop_for
from inc_proto.cli.output import amount, complain, inform, print_json, printable, signal_in_brief
from inc_proto.cli.running import run_command, showing_notices
from inc_proto.cli.transfer import receive_feed
from inc_proto.cli.transfer.progress import ProgressDisplay
from inc_proto.cli.transfer.progress_layout import COMPARING
from inc_proto.cli.transfer.reception_log import logging_receptions
from inc_proto.errors import (
    IncProtoError,
    InputError,
    NetworkError,
    PeerTimeoutError,
    TransferError,
)
from inc_proto.live.addresses import is_feed
from inc_proto.net.reading import UnexpectedDatagramsError
from inc_proto.net.receiver import Receiver
from inc_proto.protocol.settings import DEFAULT_TIMEOUT
from inc_proto.transfer.receiving.destination import STANDARD_OUTPUT, Destination
from inc_proto.transfer.storage.output import Tally

_HINT_AFTER = 20.0  # Seconds without a sender, after which it says what to check.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_listening(parser, "sender")
    parser.add_argument(
        "--out",
        required=True,
        metavar="DIR",
        help="a folder, udp://HOST:PORT for a feed, or - for standard output (implies --once)",
    )
    options.add_security(parser)
    parser.add_argument("--once", action="store_true", help="exit after one whole transfer")
    parser.add_argument(
        "--one-way", action="store_true", help="take broadcasts, and never transmit"
    )
    parser.add_argument(
        "--state",
        metavar="DIR",
        help="with --one-way, where to note what was taken (default: ~/.local/state/inc-proto)",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace files that differ")
    parser.add_argument(
        "--delete",
        action="store_true",
        help="with --overwrite, remove from the sent folders what the source no longer has",
    )
    parser.add_argument(
        "--expect", metavar="NAME", help="refuse all but the file or folder of this name"
    )
    parser.add_argument(
        "--timeout",
        type=options.duration,
        metavar="SECONDS",
        help=f"how long a sender may be silent (default: {DEFAULT_TIMEOUT:g}); "
        "with --once, also how long to wait for one (default: for ever)",
    )
    parser.add_argument(
        "--log", metavar="FILE", type=Path, help="record which frames are heard, for `capacity`"
    )
    options.add_reporting(parser)


def run(args: argparse.Namespace) -> int:
    if args.out == STANDARD_OUTPUT:
        if args.json:
            raise InputError("--json and --out - would both write to standard output")
        args.once = True
    receiver = Receiver(
        args.name,
        args.listen,
        timeout=DEFAULT_TIMEOUT if args.timeout is None else args.timeout,
        # A script that wants one transfer must not hang for ever on a mistyped interface.
        wait_for_network=not args.once or args.timeout is not None,
        one_way=args.one_way,
        state=args.state,
        **options.security(args),
    )
    with showing_notices(logging.INFO):
        # SIGTERM is how a service is restarted; Ctrl-C is somebody giving up.
        run_command(
            _serve(receiver, args),
            args.stop_with_stdin,
            on_sigterm=receiver.hand_over,
            make_loop=loop_for(args.listen, is_feed(str(args.out))),
        )
    return 0


async def _serve(receiver: Receiver, args: argparse.Namespace) -> None:
    destination = Destination(args.out, args.overwrite, args.expect, args.delete)
    if not (feed_to := receive_feed.destination(args)):
        await destination.prepare()
    elif args.expect or args.delete:
        raise InputError(
            f"{'--expect' if args.expect else '--delete'} is for files, not for a udp:// feed"
        )
    async with contextlib.AsyncExitStack() as entered:
        try:
            async with asyncio.timeout(args.timeout if args.once else None):
                await entered.enter_async_context(receiver)
        except TimeoutError:
            raise NetworkError(f"the network did not come in {args.timeout:g} s") from None
        except asyncio.CancelledError:
            if args.once:
                raise
            return
        if args.log:  # Only now, so that a receiver that cannot start leaves an earlier log alone.
            await entered.enter_async_context(logging_receptions(receiver, args.log))
        inform(f"{args.name} is listening on {receiver.address}")
        hinting = asyncio.create_task(_hint(receiver))
        try:
            if feed_to:
                await receive_feed.forward(receiver, feed_to, args, _once)
            elif args.once:
                await _receive_once(receiver, destination, args)
            else:
                await _receive_until_stopped(receiver, destination, args)
        finally:
            hinting.cancel()
            await asyncio.gather(hinting, return_exceptions=True)


async def _receive_until_stopped(
    receiver: Receiver, destination: Destination, args: argparse.Namespace
) -> None:
    complaint = ""
    with contextlib.suppress(asyncio.CancelledError):  # Being stopped is how a server ends.
        while True:
            tally = Tally()
            try:
                await _receive(receiver, destination, tally, args)
                complaint = ""
            except TransferError as error:
                # The sender of a feed tries again for ever, several times a second.
                if not isinstance(error, UnexpectedDatagramsError) or str(error) != complaint:
                    _report_as_json(receiver, tally, error, args)
                    complain(complaint := str(error))


async def _receive_once(
    receiver: Receiver, destination: Destination, args: argparse.Namespace
) -> None:
    tally = Tally()
    try:
        await _once(receiver, args, _receive(receiver, destination, tally, args))
    except IncProtoError as error:
        _report_as_json(receiver, tally, error, args)
        raise


async def _once(receiver: Receiver, args: argparse.Namespace, work: Awaitable[None]) -> None:
    receiving = asyncio.ensure_future(work)
    try:
        await asyncio.wait([receiving], timeout=args.timeout)
        if not receiving.done() and not receiver.statistics().sessions:
            raise PeerTimeoutError(f"no sender came in {args.timeout:g} s; {_advice(receiver)}")
        await receiving
    finally:
        receiving.cancel()
        await asyncio.wait([receiving])


async def _hint(receiver: Receiver) -> None:
    def advise() -> None:
        inform(f"no sender yet; {_advice(receiver)}")

    timer = asyncio.get_running_loop().call_later(_HINT_AFTER, advise)
    try:
        if not await receiver.first_key_fits():
            advise()
    finally:
        timer.cancel()


def _advice(receiver: Receiver) -> str:
    usual = "check the address and the name, and choose the network with --interface"
    return receiver.diagnosis() or usual


async def _receive(
    receiver: Receiver, destination: Destination, tally: Tally, args: argparse.Namespace
) -> None:
    def describe(_: str) -> str:
        statistics = receiver.statistics()
        buffered = statistics.decoding_buffer + statistics.reorder_buffer
        signal = signal_in_brief(statistics.signal, statistics.rate)
        return f"loss {statistics.loss:.0%}{signal or f', {buffered:,} packets buffered'}"

    display = ProgressDisplay(
        describe,
        state=lambda _: COMPARING * tally.comparing,
        keeps_figures=bool(receiver.medium.learner),
    )
    async with display.showing(args.quiet):
        try:
            await destination.receive(receiver, tally, display.update)
        except UnexpectedDatagramsError as error:
            remedy = "for a feed, give --out udp://HOST:PORT"
            raise UnexpectedDatagramsError(f"{error}; {remedy}") from None
        except TransferError:
            _name_the_unfinished(tally)
            raise
    if args.json:
        _report_as_json(receiver, tally, None, args)
    else:
        _report(receiver, tally, args)


def _name_the_unfinished(tally: Tally) -> None:
    """Each on a line of its own, as the error names only the first few."""
    for name, lacking in tally.missing.items() if len(tally.missing) > 1 else ():
        inform(f"unfinished: {name!r} lacks {'its end' if not lacking else f'{lacking:,} bytes'}")


def _report_as_json(
    receiver: Receiver, tally: Tally, error: IncProtoError | None, args: argparse.Namespace
) -> None:
    if args.json:
        outcome = {"verified": not error, "error": error and str(error), "names": tally.names}
        figures = asdict(tally.received) | {"seconds": tally.seconds}
        figures |= {"missing": tally.missing} if args.one_way else {}
        print_json(outcome | figures | asdict(receiver.statistics()))


def _report(receiver: Receiver, tally: Tally, args: argparse.Namespace) -> None:
    received, statistics = tally.received, receiver.statistics()
    kept = received.size - received.transferred
    summary = [
        f"{args.name}: verified {received.files:,} file{'s' * (received.files != 1)}, "
        f"{amount(received.size)}{f' ({amount(kept)} was already here)' if kept else ''}, "
        f"in {tally.seconds:.2f} s{f'; removed {received.removed:,}' if received.removed else ''}",
        f"loss: {statistics.loss:.1%}; "
        f"peak decoding buffer in packets: {statistics.peak_decoding_buffer:,}; "
        f"datagrams dropped: {statistics.dropped:,}",
    ]
    if args.out == STANDARD_OUTPUT:  # Nothing else shows which file it was.
        summary += (f"wrote {name!r} to standard output" for name in tally.names)
    stream = sys.stderr if args.out == STANDARD_OUTPUT else sys.stdout
    print(*map(printable, summary), sep="\n", file=stream, flush=True)
