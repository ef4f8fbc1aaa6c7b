"""A one-way sender's broadcasts, one after another on one medium."""

import asyncio
import contextlib
import numbers
import secrets
import sys
import time
from collections.abc import AsyncIterator, Iterable
from dataclasses import replace
from typing import TypeVar

from inc_proto.errors import InputError
from inc_proto.net.datagrams import load_linear_repair
from inc_proto.net.driver import Driver
from inc_proto.protocol.machine import NEVER
from inc_proto.protocol.one_way.broadcaster import Broadcaster
from inc_proto.protocol.one_way.feed_broadcaster import FeedBroadcaster
from inc_proto.protocol.one_way.provision import DEFAULT_LOSS, MAX_LOSS
from inc_proto.protocol.settings import SenderSettings
from inc_proto.protocol.statistics import SenderStatistics
from inc_proto.wire.broadcast import Flag
from inc_proto.wire.keys import Key

Machine = TypeVar("Machine", bound=Broadcaster)


class Broadcasting:
    def __init__(self, settings: SenderSettings, key: Key, loss: object, repeat: bool) -> None:
        loss = DEFAULT_LOSS if loss is None else loss
        if not isinstance(loss, numbers.Real) or not 0 <= float(loss) <= MAX_LOSS:
            raise InputError(f"the loss must be 0 to {MAX_LOSS}, such as 0.3, not {loss!r}")
        self.loss, self.repeat = float(loss), repeat
        self._settings, self._key = settings, key
        self._driver: Driver | None = None
        self._statistics = SenderStatistics()
        self._on_air = False

    @property
    def driver(self) -> Driver:
        if not self._driver:
            raise InputError("a Sender must be entered with `async with` first")
        return self._driver

    def open(self, driver: Driver) -> None:
        self._driver = driver

    async def close(self) -> None:
        await self.driver.close()

    def statistics(self) -> SenderStatistics:
        """Of all its broadcasts. It knows nothing of any receiver."""
        return replace(self._statistics)

    @contextlib.asynccontextmanager
    async def files(self, names: Iterable[str]) -> AsyncIterator[Broadcaster]:
        medium, now = self.driver.medium, asyncio.get_running_loop().time()
        has_pace = medium.capabilities.frame_time or medium.room(now) < sys.maxsize
        if not (self._settings.rate or has_pace):
            raise InputError("--one-way needs --rate, as nobody will say how fast the link is")
        machine = self._make(Broadcaster, names, Flag.REPEATS * self.repeat)
        async with self._sending(machine):
            yield machine

    @contextlib.asynccontextmanager
    async def feed(
        self, names: Iterable[str], latency: float | None, closing: float
    ) -> AsyncIterator[FeedBroadcaster]:
        """What is under way at the end gets `closing` seconds, or on a slow link its latency."""
        if self.repeat:
            raise InputError("--repeat is for files, not for a feed")
        load_linear_repair()
        machine = self._make(FeedBroadcaster, names, Flag.FEED)
        machine.begin(latency, asyncio.get_running_loop().time())
        async with self._sending(machine):
            yield machine
            machine.feed.end()
            self.driver.wake()
            patience = max(closing, machine.feed.latency or 0)
            await self.driver.linger(lambda: machine.has_sent_all, patience)

    def _make(self, kind: type[Machine], names: Iterable[str], flags: int) -> Machine:
        settings = replace(self._settings, names=tuple(names), scheme_name=None)
        entropy, now = secrets.token_bytes(32), asyncio.get_running_loop().time()
        epoch, medium = time.time() - now, self.driver.medium
        return kind(
            settings, medium, self._key, entropy, now, epoch=epoch, loss=self.loss, flags=flags
        )

    @contextlib.asynccontextmanager
    async def _sending(self, machine: Broadcaster) -> AsyncIterator[None]:
        """However it ends, the listeners are told."""
        if self._on_air:
            raise InputError("a one-way Sender makes one broadcast at a time")
        driver, self._on_air = self.driver, True
        self._statistics.packet_size, machine.out.statistics = machine.packet_size, self._statistics
        driver.run(machine)
        try:
            yield
        finally:
            machine.end()
            driver.wake()
            try:
                least = driver.medium.capabilities.timers.least_timeout
                await driver.linger(lambda: machine.finished, max(self._settings.timeout, least))
                await driver.linger(lambda: driver.medium.deadline() == NEVER, least)  # Its queue.
            finally:
                self._on_air = False
        driver.check()
