"""`send --one-way`. It can say what it sent, and never that anything arrived."""

import argparse
import asyncio
import contextlib

from inc_proto.cli.output import amount, print_json
from inc_proto.cli.transfer import send_feeds
from inc_proto.cli.transfer.progress import ProgressDisplay
from inc_proto.errors import DeliveryError, InputError
from inc_proto.net.sender import Sender
from inc_proto.protocol.one_way.provision import DEFAULT_LOSS
from inc_proto.transfer.listing.catalog import Catalog
from inc_proto.transfer.packing import Packer
from inc_proto.transfer.sending.one_way.broadcast import broadcast_files
from inc_proto.transfer.sending.one_way.filling import only_order

_ROW = "broadcast"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--one-way", action="store_true", help="broadcast to listeners that never answer"
    )
    parser.add_argument(
        "--loss",
        type=float,
        metavar="P",
        help=f"with --one-way, the worst loss to provide for (default: {DEFAULT_LOSS})",
    )
    parser.add_argument(
        "--repeat", action="store_true", help="with --one-way, send fresh repair until stopped"
    )


def check(catalog: Catalog, feeds: send_feeds.Feeds, args: argparse.Namespace) -> None:
    if len(set(feeds.sources.values())) + bool(catalog.orders) > 1:
        raise InputError("--one-way sends one feed, or files, to all; give it with --all")
    if catalog.orders:
        only_order(catalog)
    elif args.repeat:
        raise InputError("--repeat is for files, not for a udp:// feed")


async def send(
    sender: Sender, catalog: Catalog, feeds: send_feeds.Feeds, args: argparse.Namespace
) -> DeliveryError | None:
    async def files() -> None:
        assert sender.one_way
        display = ProgressDisplay(lambda _: "", carried=lambda _: sender.statistics().bytes_sent)
        packer = None if args.no_compress else Packer(sender.rate)
        stopping = (asyncio.CancelledError,) * sender.one_way.repeat  # That is how it ends.
        async with display.showing(args.quiet):
            with contextlib.suppress(*stopping):
                await broadcast_files(
                    sender.one_way, catalog, packer, lambda _, *at: display.update(_ROW, *at)
                )

    try:
        async with sender:
            await feeds.run_beside(sender, files)
    except DeliveryError as error:
        return error
    return DeliveryError(feeds.failures) if feeds.failures else None


def report(
    sender: Sender,
    feeds: send_feeds.Feeds,
    seconds: float,
    failure: DeliveryError | None,
    as_json: bool,
) -> None:
    assert sender.one_way
    statistics, loss = sender.statistics(), sender.one_way.loss
    rate = 8 * statistics.bytes_sent / seconds
    if as_json:
        outcome = {"confirmed": False, "error": failure and str(failure), "loss": loss}
        counted = ("transmissions", "control_frames", "bytes_sent", "packet_size")
        figures = {name: getattr(statistics, name) for name in counted}
        print_json(outcome | figures | {"seconds": seconds, "rate": rate} | feeds.as_json())
        return
    sent, provided = amount(statistics.bytes_sent), f", with repair for {loss:.0%} loss"
    print(
        f"{sent} on the medium in {seconds:.2f} s, at {amount(rate, 'bit/s')}"
        f"{provided * (not sender.one_way.repeat)}\n"
        "nothing was confirmed: only each listener knows what it got"
    )
