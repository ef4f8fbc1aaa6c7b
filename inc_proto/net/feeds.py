"""A feed that goes on the air once: to viewers who report, or one way."""

import asyncio
import secrets
from collections.abc import AsyncIterator
from dataclasses import replace
from typing import NoReturn

from inc_proto.errors import InputError, TransferError, raised_again
from inc_proto.net.datagrams import DatagramReceiver, DatagramSender, load_linear_repair
from inc_proto.net.driver import Driver
from inc_proto.net.writing import Writing
from inc_proto.protocol.one_way.listener import Broadcast
from inc_proto.protocol.sending.flows.feed import FeedFlow
from inc_proto.protocol.statistics import ReceivedDatagrams, SentDatagrams
from inc_proto.wire.broadcast import SigningKeys
from inc_proto.wire.cleartext import ClearKey
from inc_proto.wire.extension import FEED_OVERHEAD, Feature

VIEWING = Feature.FEEDS | Feature.DATAGRAMS | Feature.REPAIR | Feature.STATUS


class SharedFeed:
    """Its datagrams wait, within the bounds of a flow's queue, until it has a viewer."""

    def __init__(self, driver: Driver, latency: float | None) -> None:
        load_linear_repair()
        self._driver, self.latency = driver, latency
        self._time = asyncio.get_running_loop().time
        self._flow = self._begin()

    def send(self, datagram: bytes, age: float) -> None:
        self._flow.packets.send(datagram, self._time() - age)
        self._driver.wake()

    def admit(self, writing: Writing) -> "Viewing":
        if self._flow.packet_size > self._packet_size:  # The MTU fell, and every stream ended.
            self._flow = self._begin()
        return Viewing(writing, self._flow, self._time())

    @property
    def _packet_size(self) -> int:
        return self._driver.medium.capabilities.frame_size - FEED_OVERHEAD

    def _begin(self) -> FeedFlow:
        kind = ClearKey if self._driver.medium.capabilities.cleartext else bytes
        keys = SigningKeys(kind(secrets.token_bytes(32)))
        return FeedFlow(keys, self._packet_size, self.latency)


class Viewing(DatagramSender):
    """One viewer's part in a shared feed. It only counts what it is given: the feed sends that."""

    def __init__(self, writing: Writing, feed: FeedFlow, now: float) -> None:
        self._writing, self._queue, self._back = writing, feed.packets, None
        self._before, self._given = writing.outbox.view(feed, now).before, 0
        writing.driver.wake()

    @property
    def counts(self) -> SentDatagrams:
        counts, left = SentDatagrams(), self._given
        for name in ("sent", "late", "dropped"):
            count = min(getattr(self._queue.counts, name) - getattr(self._before, name), left)
            setattr(counts, name, count)
            left -= count
        return counts

    def send(
        self, data: bytes | bytearray | memoryview, lane: int = 0, *, age: float = 0.0
    ) -> None:
        self._writing.check()
        self._given += 1


class HeardFeed(DatagramReceiver):
    """A one-way feed at a listener."""

    def __init__(self, broadcast: Broadcast, driver: Driver) -> None:
        assert broadcast.feed is not None
        self._broadcast, self._inbox, self._driver = broadcast, broadcast.feed, driver
        self._raised = False

    @property
    def counts(self) -> ReceivedDatagrams:
        return replace(self._inbox.counts)

    @property
    def latency(self) -> float | None:
        return self._inbox.latency

    async def receive_many(self) -> list[bytes]:
        return await self._read(None)

    async def __aiter__(self) -> AsyncIterator[bytes]:
        while taken := await self._read(1):
            yield taken[0]

    def abort(self, reason: str) -> None:
        self._broadcast.error = self._broadcast.error or TransferError(reason)
        self._driver.wake()

    def way_back(self, *arguments: object, **options: object) -> NoReturn:
        raise InputError("a one-way feed has no way back")

    async def _read(self, most: int | None) -> list[bytes]:
        broadcast, inbox, time = self._broadcast, self._inbox, asyncio.get_running_loop().time

        def has_news() -> bool:
            inbox.expire(time())
            if broadcast.is_over:
                inbox.finish()
            return inbox.readable or broadcast.is_over

        await self._driver.wait(has_news)
        if not (taken := inbox.read(most)) and broadcast.error:
            told, self._raised = self._raised, True
            raise raised_again(broadcast.error) if told else broadcast.error
        return taken
