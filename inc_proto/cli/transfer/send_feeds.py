"""`send NAME=udp://HOST:PORT`: feeds, alone or beside files."""

import argparse
import asyncio
import contextlib
import os
from collections.abc import Awaitable, Callable
from dataclasses import asdict, astuple, fields
from typing import Any

from inc_proto.cli import options
from inc_proto.cli.output import complain, inform, print_table
from inc_proto.errors import DeliveryError, IncProtoError, InputError
from inc_proto.live.addresses import FeedAddress, hears, is_feed, refuse_other_url
from inc_proto.live.feed import Feed
from inc_proto.live.ports import listening
from inc_proto.live.sending import SentCounts
from inc_proto.media.choice import is_udp
from inc_proto.media.udp.address import Endpoint
from inc_proto.net.arguments import as_latency
from inc_proto.net.sender import Sender


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--latency",
        type=options.duration,
        metavar="TIME",
        help="for udp:// feeds, the delay allowed on top of the path's own, such as 100ms "
        "(default: give nothing up)",
    )
    parser.add_argument(
        "--no-repair", action="store_true", help="never send repair ahead of a reported loss"
    )


class Feeds:
    """It takes the receivers of feeds out of `paths`, which leaves those of files."""

    def __init__(self, paths: dict[str, list[str]], args: argparse.Namespace) -> None:
        self.sources: dict[str, FeedAddress] = {}
        for name, given in list(paths.items()):
            for path in given:
                if not os.path.lexists(path):
                    refuse_other_url(path)
            if any(map(is_feed, given)):
                if len(given) > 1:
                    raise InputError(f"{name} can take one udp:// feed, or files, but not more")
                self.sources[name] = FeedAddress.parse(paths.pop(name)[0], listening=True)
        if args.latency is not None and not self.sources:
            raise InputError("--latency is for feeds, given as NAME=udp://HOST:PORT")
        sends_to = is_udp(args.to) and self.sources and Endpoint.resolve(args.to)
        if sends_to and any(hears(each.endpoint, sends_to) for each in self.sources.values()):
            raise InputError(f"a feed cannot come from {args.to}, where the sender sends")
        self._latency = as_latency(args.latency)
        self._with_files, self._quiet = tuple(paths), args.quiet
        self._one_way = args.one_way
        self._feeds: list[Feed] = []
        self.failures: dict[str, IncProtoError] = {}

    async def run_beside(self, sender: Sender, send_files: Callable[[], Awaitable[None]]) -> None:
        """Until cancelled, which is no failure for a feed."""
        if not self.sources:
            await send_files()
            return
        async with contextlib.AsyncExitStack() as entered:
            entered.push_async_exit(self._close)
            for names in self._audiences():
                feed = Feed(sender, names, latency=self._latency)
                self._feeds.append(await feed.__aenter__())
            self._listen(entered)
            work = [self._watch(feed) for feed in self._feeds]
            if self._with_files:
                work.append(self._send_files(send_files))
            tasks = [asyncio.create_task(each) for each in work]
            try:
                with contextlib.suppress(asyncio.CancelledError):  # That is how feeds end.
                    await asyncio.gather(*tasks)
            finally:
                for task in tasks:
                    task.cancel()
                await asyncio.wait(tasks)

    def as_json(self) -> dict[str, object]:
        counts = {name: asdict(each) for name, each in self._counts().items()}
        return {"feeds": counts} if counts else {}

    def print_summary(self) -> None:
        if self._feeds:
            print_table(
                ["feed", *(field.name for field in fields(SentCounts))],
                (
                    [name, *(f"{count:,}" for count in astuple(counts))]
                    for name, counts in self._counts().items()
                ),
            )

    async def _close(self, *raised: Any) -> None:
        """All at once, as each takes a round trip."""
        closing = (feed.__aexit__(*raised) for feed in self._feeds)
        for outcome in await asyncio.gather(*closing, return_exceptions=True):
            if isinstance(outcome, BaseException) and not isinstance(outcome, DeliveryError):
                raise outcome  # A DeliveryError is in `failures` already.

    def _counts(self) -> dict[str, SentCounts]:
        counts = {name: each for feed in self._feeds for name, each in feed.counts.items()}
        return {name: counts[name] for name in self.sources if name in counts}

    def _audiences(self) -> list[list[str]]:
        """Receivers with the same address share its feed. Port 0 is a new port for each."""
        names: dict[object, list[str]] = {}
        for name, source in self.sources.items():
            is_common = source.endpoint.address[1] or self._one_way
            names.setdefault(source if is_common else name, []).append(name)
        return list(names.values())

    def _listen(self, ports: contextlib.AsyncExitStack) -> None:
        bound: dict[str, Endpoint] = {}
        for feed in self._feeds:
            port = ports.enter_context(listening(self.sources[feed.names[0]], feed.offer))
            bound |= dict.fromkeys(feed.names, port)
        for name in self.sources:
            inform(f"the feed for {name} is listening on {bound[name]}")

    async def _watch(self, feed: Feed) -> None:
        while len(feed.failures) < len(feed.names):
            await feed.until_failure()
            self._fail(
                {at: error for at, error in feed.failures.items() if at not in self.failures}
            )

    async def _send_files(self, send_files: Callable[[], Awaitable[None]]) -> None:
        try:
            await send_files()
            if not self._quiet:
                inform("all files are verified; the feeds go on")
        except DeliveryError as error:
            self._fail(error.failures)

    def _fail(self, failures: dict[str, IncProtoError]) -> None:
        self.failures |= failures
        if not self.failures.keys() >= self.sources.keys():  # The end may be far off.
            complain(str(DeliveryError(failures)))
