"""`inc-proto send`."""

import argparse
import contextlib
import functools
import logging
import time
from dataclasses import asdict

from inc_proto.cli import options
from inc_proto.cli.moderation import loop_for
from inc_proto.cli.output import amount, print_json, print_table, signal_cells, signal_in_brief
from inc_proto.cli.running import run_command, showing_notices, without_collection
from inc_proto.cli.transfer import send_feeds, send_one_way, send_paths
from inc_proto.cli.transfer.progress import ProgressDisplay
from inc_proto.cli.transfer.progress_layout import AWAITED, COMPARING
from inc_proto.errors import DeliveryError
from inc_proto.net.sender import Sender
from inc_proto.protocol.settings import DEFAULT_TIMEOUT
from inc_proto.protocol.statistics import SenderStatistics
from inc_proto.transfer.listing.catalog import Catalog
from inc_proto.transfer.packing import Packer
from inc_proto.transfer.sending.delivery import Delivery


def add_arguments(parser: argparse.ArgumentParser) -> None:
    send_paths.add_arguments(parser)
    parser.add_argument(
        "--to",
        required=True,
        metavar="HOST:PORT",
        help=f"a link, a multicast group, a broadcast address or one receiver{options.RADIOS}",
    )
    parser.add_argument("--no-compress", action="store_true", help="send files as they are")
    options.add_security(parser)
    options.add_sending(parser)
    send_feeds.add_arguments(parser)
    send_one_way.add_arguments(parser)
    parser.add_argument(
        "--timeout",
        type=options.duration,
        default=DEFAULT_TIMEOUT,
        metavar="SECONDS",
        help="how long to wait for an absent or silent receiver (default: %(default)g)",
    )
    options.add_reporting(parser)


def run(args: argparse.Namespace) -> int:
    paths = send_paths.paths_by_receiver(args)
    names, feeds = list(paths), send_feeds.Feeds(paths, args)
    sender = Sender(
        names,
        args.to,
        timeout=args.timeout,
        repair=not args.no_repair,
        one_way=args.one_way,
        loss=args.loss,
        repeat=args.repeat,
        **options.sending(args),
    )
    # Warnings show even if quiet: a secret may be about to leave.
    with showing_notices(logging.WARNING), without_collection():
        catalog = Catalog(paths, send_paths.choices(args))  # Before the receivers' time runs.
    if args.one_way:
        send_one_way.check(catalog, feeds, args)
    began, send = time.monotonic(), send_one_way.send if args.one_way else _send
    with showing_notices(logging.ERROR if args.quiet else logging.INFO):
        failure = run_command(
            send(sender, catalog, feeds, args),
            args.stop_with_stdin,
            make_loop=loop_for(args.to, bool(feeds.sources)),
        )
    statistics, seconds = sender.statistics(), time.monotonic() - began
    if args.one_way:
        send_one_way.report(sender, feeds, seconds, failure, args.json)
    elif args.json:
        print_json(_as_json(statistics, seconds, failure) | feeds.as_json())
    elif any(flow.state == "done" for flow in statistics.receivers.values()):
        _print_summary(statistics, seconds, failure)
    if not args.json:
        feeds.print_summary()
    if failure and not args.stop_with_stdin:  # `demo` reports it, from the JSON.
        raise failure
    return int(failure is not None)


async def _send(
    sender: Sender, catalog: Catalog, feeds: send_feeds.Feeds, args: argparse.Namespace
) -> DeliveryError | None:
    delivery = Delivery(sender, catalog, None if args.no_compress else Packer(args.rate))

    async def files() -> None:
        display = _display(sender, delivery, tuple(catalog.orders))
        for name, order in catalog.orders.items():  # The total counts those awaited too.
            display.update(name, 0, order.size)
        async with display.showing(args.quiet):
            await delivery.run(display.update)

    try:
        async with sender:
            with contextlib.suppress(DeliveryError):
                await feeds.run_beside(sender, files)
    except DeliveryError as error:
        return error
    failures = feeds.failures | delivery.failures
    return DeliveryError(failures) if failures else None


def _display(sender: Sender, delivery: Delivery, names: tuple[str, ...]) -> ProgressDisplay:
    @functools.lru_cache(maxsize=1)
    def statistics_at(_tenth_of_a_second: int) -> SenderStatistics:
        return sender.statistics()  # Once for a whole screen, not for each figure on it.

    def statistics() -> SenderStatistics:
        return statistics_at(int(10 * time.monotonic()))

    def describe(name: str) -> str:
        flow = statistics().receivers[name]
        rtt = "" if flow.round_trip is None else f", rtt {_milliseconds(flow.round_trip)}"
        return f"loss {flow.loss:.0%}{signal_in_brief(flow.signal, flow.rate) or rtt}"

    def state(name: str) -> str:
        word = statistics().receivers[name].state
        active = COMPARING * delivery.is_comparing(name)
        return {"active": active, "absent": AWAITED, "welcomed": AWAITED}.get(word, word)

    def carried(name: str) -> int:
        return statistics().receivers[name].packets * statistics().packet_size

    return ProgressDisplay(describe, names, state, carried, bool(sender.medium.learner))


def _milliseconds(seconds: float | None) -> str:
    return "-" if seconds is None else f"{1000 * seconds:.1f} ms"


def _as_json(
    statistics: SenderStatistics, seconds: float, failure: DeliveryError | None
) -> dict[str, object]:
    failures = failure.failures if failure else {}
    return vars(statistics) | {
        "verified": failure is None,
        "error": failure and str(failure),
        "failures": {name: str(error) for name, error in failures.items()},
        "receivers": {name: asdict(flow) for name, flow in statistics.receivers.items()},
        "airtime_saved": statistics.airtime_saved,
        "seconds": seconds,
        "rate": 8 * statistics.bytes_sent / seconds,
    }


def _print_summary(
    statistics: SenderStatistics, seconds: float, failure: DeliveryError | None
) -> None:
    has_rates = any(flow.rate for flow in statistics.receivers.values())
    print_table(
        ["receiver", "result", "packets", "loss", "round trip", *["signal", "rate"] * has_rates],
        (
            [
                name,
                "failed" if failure and name in failure.failures else flow.state,
                f"{flow.packets:,}",
                f"{flow.loss:.1%}",
                _milliseconds(flow.round_trip),
                *signal_cells(flow.signal, flow.rate) * has_rates,
            ]
            for name, flow in statistics.receivers.items()
        ),
    )
    rate = amount(8 * statistics.bytes_sent / seconds, "bit/s")
    print(f"{amount(statistics.bytes_sent)} on the medium in {seconds:.2f} s, at {rate}")
    print(f"airtime saved by coding and by sending once: about {statistics.airtime_saved:.0%}")
    print(
        f"peak backlog in packets: {statistics.peak_backlog:,}; "
        f"datagrams dropped: {statistics.dropped:,}"
    )
