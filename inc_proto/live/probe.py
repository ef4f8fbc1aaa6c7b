"""Feeds of numbered datagrams at random times, and how long each takes to come back."""

import asyncio
import contextlib
import math
import struct
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from random import Random

from inc_proto.errors import TransferError
from inc_proto.live.addresses import FeedAddress
from inc_proto.live.ports import Outlet, listening
from inc_proto.media.udp.address import Endpoint

DATAGRAM_SIZE = 1316  # Seven MPEG-TS packets, as video tools send them.
WARM_UP = 2.0  # Seconds at the full rate before any is timed, in which the loss is learned.

_NUMBER = struct.Struct("!Q")
_KNOCK_EVERY, _KNOCK_FOR = 0.05, 60.0  # Seconds, until a feed's first datagram comes back.


@dataclass(frozen=True)
class Delays:
    """In seconds and in rising order, one for each datagram offered; infinite if it never came."""

    values: Sequence[float]

    def share_within(self, seconds: float = math.inf) -> float:
        in_time = sum(value <= seconds and value < math.inf for value in self.values)
        return in_time / max(len(self.values), 1)

    def percentile(self, percent: float) -> float:
        rank = math.ceil(len(self.values) * percent / 100)
        return self.values[rank - 1] if rank else math.inf


class _Feed:
    def __init__(self, filler: bytes) -> None:
        self.sent_at: list[float] = []
        self.came_at: dict[int, float] = {}
        self.faults = 0
        self._filler, self._highest = filler, -1

    def make(self) -> bytes:
        self.sent_at.append(time.monotonic())
        return _NUMBER.pack(len(self.sent_at) - 1) + self._filler

    def take(self, datagram: bytes, _age: float) -> None:
        whole = datagram[_NUMBER.size :] == self._filler
        number = _NUMBER.unpack_from(datagram)[0] if whole else -1
        if self._highest < number < len(self.sent_at):
            self._highest, self.came_at[number] = number, time.monotonic()
        else:
            self.faults += 1


class Probe:
    """Have each feed delivered to its entry in `outputs`. One clock times both ends."""

    def __init__(self, feeds: int, seed: int) -> None:
        self.outputs: list[Endpoint] = []
        self._random = Random(seed)
        size = DATAGRAM_SIZE - _NUMBER.size
        self._feeds = [_Feed(self._random.randbytes(size)) for _ in range(feeds)]

    @property
    def delivered_bytes(self) -> int:
        """Timed or not."""
        return DATAGRAM_SIZE * sum(len(feed.came_at) for feed in self._feeds)

    @contextlib.contextmanager
    def listening(self) -> Iterator["Probe"]:
        any_port = FeedAddress.parse("udp://127.0.0.1:0", listening=True)
        with contextlib.ExitStack() as ports:
            self.outputs = [ports.enter_context(listening(any_port, f.take)) for f in self._feeds]
            yield self

    async def measure(
        self, inputs: Sequence[str], per_second: float, seconds: float, path: float, patience: float
    ) -> Delays:
        """Offer so many a second in all. Gives their delays beyond the path's.

        It ends once all have come, or none has for `patience` seconds.
        """
        with contextlib.ExitStack() as opened:
            outlets = [
                opened.enter_context(
                    contextlib.closing(Outlet(FeedAddress.parse(f"udp://{address}")))
                )
                for address in inputs
            ]
            await self._knock(outlets)
            await self._offer(outlets, per_second, WARM_UP)
            firsts = [len(feed.sent_at) for feed in self._feeds]
            await self._offer(outlets, per_second, seconds)
        await self._settle(patience)
        if faults := sum(feed.faults for feed in self._feeds):
            raise TransferError(f"{faults} datagrams came damaged, twice or out of order")
        delays = (
            feed.came_at.get(number, math.inf) - feed.sent_at[number] - path
            for feed, first in zip(self._feeds, firsts, strict=True)
            for number in range(first, len(feed.sent_at))
        )
        return Delays(sorted(delays))

    async def _knock(self, outlets: Sequence[Outlet]) -> None:
        give_up = time.monotonic() + _KNOCK_FOR
        while not all(feed.came_at for feed in self._feeds):
            if time.monotonic() > give_up:
                raise TransferError(f"a feed delivered nothing in {_KNOCK_FOR:g} s")
            for feed, outlet in zip(self._feeds, outlets, strict=True):
                if not feed.came_at:
                    await outlet.send(feed.make())
            await asyncio.sleep(_KNOCK_EVERY)

    async def _offer(self, outlets: Sequence[Outlet], per_second: float, seconds: float) -> None:
        due = time.monotonic()
        end = due + seconds
        while (due := due + self._random.expovariate(per_second)) < end:
            await asyncio.sleep(due - time.monotonic())
            chosen = self._random.randrange(len(outlets))
            await outlets[chosen].send(self._feeds[chosen].make())

    async def _settle(self, patience: float) -> None:
        delivered, moved_at = self.delivered_bytes, time.monotonic()
        while time.monotonic() < moved_at + patience:
            if all(len(feed.sent_at) - 1 in feed.came_at for feed in self._feeds):
                return
            await asyncio.sleep(_KNOCK_EVERY)
            if self.delivered_bytes > delivered:
                delivered, moved_at = self.delivered_bytes, time.monotonic()
