"""One feed for several receivers, who come and go."""

import asyncio
import contextlib
from collections.abc import Iterable
from dataclasses import asdict
from typing import Self

from inc_proto.errors import DeliveryError, IncProtoError, InputError
from inc_proto.limits import MAX_DATAGRAM
from inc_proto.live.sending import SentCounts, SentFeed
from inc_proto.net.arguments import as_latency, as_names
from inc_proto.net.feeds import SharedFeed
from inc_proto.net.sender import Sender
from inc_proto.protocol.one_way.feed_broadcaster import FeedBroadcaster

_CLOSING = 2.0  # Seconds, on leaving, for the datagrams that are under way.


class Feed:
    """Use it with `async with`, inside the Sender's own block. `names` are all of its by default.

    It goes on the air once, but a receiver of release 0.2 gets a copy of its own. It waits for no
    receiver, and calls each again whenever it is lost. One that can never take it is put in
    `failures`, and is named by a DeliveryError when the block is left.
    """

    def __init__(
        self,
        sender: Sender,
        names: Iterable[str] | None = None,
        *,
        latency: float | str | None = None,
    ) -> None:
        self.names = as_names(sender.names if names is None else names)
        self.failures: dict[str, IncProtoError] = {}
        self._sender, self._latency = sender, as_latency(latency)
        self._shared: SharedFeed | None = None
        self._one_way: FeedBroadcaster | None = None
        self._each: dict[str, SentFeed] = {}
        self._serving: list[asyncio.Task[None]] = []
        self._offered = self._too_long = 0
        self._entered: contextlib.AsyncExitStack | None = None

    @property
    def counts(self) -> dict[str, SentCounts]:
        """By name. What a receiver was away for counts as late or dropped."""
        if not self._one_way:
            return {name: feed.counts for name, feed in self._each.items()}
        counts = SentCounts(self._offered, **asdict(self._one_way.feed.packets.counts))
        counts.dropped += self._too_long
        return dict.fromkeys(self.names, counts)

    async def __aenter__(self) -> Self:
        sender, latency = self._sender, self._latency
        if self._entered or self._each or self._one_way:
            raise InputError("this Feed has been entered already")
        for name in self.names:
            sender.check_serves(name)
        entered = contextlib.AsyncExitStack()
        if sender.one_way:
            broadcast = sender.one_way.feed(self.names, latency, _CLOSING)
            self._one_way = await entered.enter_async_context(broadcast)
        else:
            self._shared = sender.share_feed(latency) if len(self.names) > 1 else None
            self._each = {at: SentFeed(sender, at, latency, self._shared) for at in self.names}
            self._serving = [asyncio.create_task(self._serve(name)) for name in self.names]
            entered.push_async_callback(self._close)
        self._entered = entered
        return self

    async def __aexit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        entered, self._entered = self._entered, None
        assert entered
        await entered.aclose()
        if self.failures and error is None:
            raise DeliveryError(self.failures)

    def send(self, data: bytes | bytearray | memoryview, *, age: float = 0.0) -> None:
        """It never waits. `age` is the seconds of its latency that the datagram has used."""
        if not isinstance(data, bytes | bytearray | memoryview):
            raise InputError(f"a datagram holds bytes, not {type(data).__name__}")
        if len(datagram := bytes(data)) > MAX_DATAGRAM:
            raise InputError(f"a datagram holds at most {MAX_DATAGRAM} bytes, not {len(datagram)}")
        self.offer(datagram, age)

    def offer(self, datagram: bytes, age: float) -> None:
        """As `send`, for what came from a socket: one that is too long counts as dropped."""
        if not self._entered:
            raise InputError("a Feed must be entered with `async with` first")
        fits = len(datagram) <= MAX_DATAGRAM
        self._offered, self._too_long = self._offered + 1, self._too_long + (not fits)
        for feed in self._each.values():
            feed.offer(datagram, age)
        if fits and self._shared:
            self._shared.send(datagram, age if self._latency else 0.0)
        elif fits and self._one_way and self._sender.one_way:
            self._one_way.feed.packets.send(datagram, asyncio.get_running_loop().time() - age)
            self._sender.one_way.driver.wake()

    async def until_failure(self) -> None:
        """Return when one more receiver has failed for good. One way, raise the medium's error."""
        if self._sender.one_way:
            await self._sender.one_way.driver.wait(lambda: False)
        waiting = [task for task in self._serving if not task.done()]
        for task in (await asyncio.wait(waiting, return_when=asyncio.FIRST_COMPLETED))[0]:
            task.result()

    async def _serve(self, name: str) -> None:
        try:
            await self._each[name].serve()
        except InputError as error:
            self.failures[name] = error

    async def _close(self) -> None:
        for task in self._serving:
            task.cancel()
        results = await asyncio.gather(*self._serving, return_exceptions=True)
        seconds = max(_CLOSING, self._sender.medium.capabilities.timers.head_start)  # Some turns.
        await asyncio.gather(*(feed.close(seconds) for feed in self._each.values()))
        for result in results:
            if isinstance(result, Exception):
                raise result
