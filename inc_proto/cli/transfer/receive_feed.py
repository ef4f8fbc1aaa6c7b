"""`receive --out udp://HOST:PORT`."""

import argparse
import asyncio
import contextlib
import time
from collections.abc import Awaitable, Callable
from dataclasses import asdict

from inc_proto.cli.output import print_json
from inc_proto.errors import InputError
from inc_proto.live.addresses import FeedAddress, hears, is_feed, refuse_other_url
from inc_proto.live.ports import Outlet
from inc_proto.live.receiving import ReceivedFeed
from inc_proto.media.choice import is_udp
from inc_proto.media.udp.address import Endpoint
from inc_proto.net.receiver import Receiver

Once = Callable[[Receiver, argparse.Namespace, Awaitable[None]], Awaitable[None]]


def destination(args: argparse.Namespace) -> FeedAddress | None:
    """None if --out is not a feed."""
    refuse_other_url(args.out)
    if not is_feed(args.out):
        return None
    if args.overwrite:
        raise InputError("--overwrite is for a folder, not for a udp:// feed")
    address = FeedAddress.parse(args.out)
    own = is_udp(args.listen) and Endpoint.resolve(args.listen, listening=True, zone_may_come=True)
    if own and hears(own, address.endpoint):
        raise InputError(f"a feed cannot go out to {address.endpoint}, where the receiver listens")
    return address


async def forward(
    receiver: Receiver, to: FeedAddress, args: argparse.Namespace, once: Once
) -> None:
    """Until it is stopped. With --once, `once` is given the first sender's flow to wait for."""
    began = time.monotonic()
    with contextlib.closing(Outlet(to)) as outlet, contextlib.suppress(asyncio.CancelledError):
        feed = ReceivedFeed(receiver, outlet)
        if args.once:
            await once(receiver, args, feed.forward_one_flow())
        else:
            await feed.forward_each_flow()
    counts, statistics = feed.counts, receiver.statistics()
    if args.json:
        # In a transfer's report, `dropped` counts frames. Here it is the feed's.
        frames = asdict(statistics) | {"dropped_frames": statistics.dropped}
        print_json(frames | asdict(counts) | {"seconds": time.monotonic() - began})
    else:
        print(
            f"{args.name}: {counts.delivered:,} datagrams delivered, {counts.late:,} late, "
            f"{counts.dropped:,} dropped; loss on the link: {statistics.loss:.1%}",
            flush=True,
        )
