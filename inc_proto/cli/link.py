"""`inc-proto link`."""

import argparse
import asyncio
import contextlib
import time
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from typing import Any

from inc_proto.capture.udp import RADIOTAP, RAW_IP
from inc_proto.capture.writing import PcapWriter
from inc_proto.channel.fading import FadingChannel
from inc_proto.cli import options
from inc_proto.cli.output import inform, print_json, print_table
from inc_proto.cli.running import run_command
from inc_proto.link.fading import FadingLink, check_settings
from inc_proto.link.machine import LinkSettings
from inc_proto.net.link import RunningLink, address_of, load_link_channel, run_link
from inc_proto.protocol.statistics import LinkStatistics
from inc_proto.wire.keys import check_names


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "receivers",
        nargs="+",
        metavar="NAME=HOST:PORT",
        help="where each receiver listens, in the channel's order",
    )
    parser.add_argument(
        "--listen", required=True, metavar="HOST:PORT", help="what the sender gives as --to"
    )
    options.add_link_options(parser, channel=None)
    options.add_reporting(parser)


def link_settings(args: argparse.Namespace) -> LinkSettings:
    given: dict[str, Any] = {"seed": args.seed, "announce": not args.unannounced}
    given |= options.impairments(args)
    if FadingChannel.is_named_by(args.channel):
        check_settings(given)
    return LinkSettings(**given)


def run(args: argparse.Namespace) -> int:
    statistics = run_command(_relay(args), args.stop_with_stdin)
    if args.json:
        print_json({"slots": round(statistics.airtime), **asdict(statistics)})
    else:
        rows = ([name, f"{heard:,}"] for name, heard in statistics.heard.items())
        print_table(["receiver", "frames heard"], rows)
        frames = f"{statistics.transmissions:,} frames"
        if FadingChannel.is_named_by(args.channel):
            frames += f"; {_on_the_air(asdict(statistics))}"
        else:
            frames = f"{statistics.airtime:,.0f} slots: {frames}, {statistics.skipped:,} skipped"
        print(f"{frames}; datagrams dropped: {statistics.dropped:,}")
        if args.half_duplex is not None:
            print(radio_summary(asdict(statistics)))
    return 0


def radio_summary(link: Mapping[str, Any]) -> str:
    key_ups = f"{link['key_ups']:,} key-ups, of which {link['collisions']:,} collided"
    return f"{_on_the_air(link)}, in {key_ups}"


def _on_the_air(link: Mapping[str, Any]) -> str:
    down, up = link["downlink_seconds"], link["uplink_seconds"]
    return f"on the air: {down:,.2f} s down and {up:,.2f} s up"


async def _relay(args: argparse.Namespace) -> LinkStatistics:
    receivers = [options.assignment(text, "NAME=HOST:PORT") for text in args.receivers]
    check_names(name for name, _ in receivers)
    channel = load_link_channel(args.channel, len(receivers))
    async with run_link(receivers, args.listen, channel, link_settings(args)) as link:
        # Only now, so that a link that cannot start leaves an earlier capture alone.
        with contextlib.nullcontext() if args.pcap is None else _recording(link, args.pcap):
            inform(f"the link is listening on {address_of(link.endpoint, channel)}")
            for note in () if args.quiet or isinstance(channel, FadingChannel) else channel.read_as:
                inform(note)
            with contextlib.suppress(asyncio.CancelledError):  # Being stopped is how a link ends.
                await link.driver.wait(lambda: False)
        return link.machine.statistics


@contextlib.contextmanager
def _recording(link: RunningLink, path: str) -> Iterator[None]:
    to_wall_clock = time.time() - asyncio.get_running_loop().time()
    link_type = RADIOTAP if isinstance(link.machine, FadingLink) else RAW_IP
    with contextlib.closing(PcapWriter(path, link_type)) as capture:
        link.machine.tap = lambda frame, source, now: capture.write(
            frame, source[:2], link.endpoint.address[:2], now + to_wall_clock
        )
        yield
