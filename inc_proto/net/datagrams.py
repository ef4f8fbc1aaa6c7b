"""The two ends of a flow of datagrams, as an application sees them."""

import asyncio
from collections.abc import AsyncIterator, Callable
from dataclasses import replace
from typing import NoReturn, TypedDict, Unpack

from inc_proto.errors import InputError
from inc_proto.net.arguments import as_latency
from inc_proto.net.streams import ReadingEnd, notes_reader
from inc_proto.net.writing import Writing
from inc_proto.protocol.sending.flows.flow_queues import QueueRules
from inc_proto.protocol.statistics import ReceivedDatagrams, SentDatagrams


class ForIp(TypedDict, total=False):
    """What a fair flow may also be given."""

    lifetime: float  # Seconds after which a datagram is given up after all.
    mark: Callable[[bytes], bytes | None]  # Marks a datagram in place of a drop, if it can: ECN.


def load_linear_repair() -> None:
    """Call it before datagrams flow. Left to the first repair, it would make all of those late."""
    from inc_proto.coding import gf256, linear  # noqa: F401

    gf256.scale_to_one(gf256.combine(b"\1", [b"\1"]), 0)  # This builds the tables.


class DatagramSender:
    """Datagrams for one peer. Every method raises the flow's error once it has failed."""

    def __init__(self, writing: Writing, rules: QueueRules) -> None:
        self._writing = writing
        if rules.fair and rules.latency is None:
            timers = writing.driver.medium.capabilities.timers
            rules = rules._replace(latency=timers.queue_latency or None)
        self._queue = writing.outbox.carry_datagrams(rules)
        self._time = asyncio.get_running_loop().time
        self._back: DatagramReceiver | None = None

    @property
    def counts(self) -> SentDatagrams:
        return replace(self._queue.counts)

    @property
    def queue_delay(self) -> float:
        """The seconds that datagrams have lately waited for their turn."""
        return self._queue.queue_delay

    def send(
        self, data: bytes | bytearray | memoryview, lane: int = 0, *, age: float = 0.0
    ) -> None:
        """It never waits: a full queue drops its oldest. Each lane is in order by itself.

        `age` is the seconds of its latency that the datagram has used already.
        """
        if not isinstance(data, bytes | bytearray | memoryview):
            raise InputError(f"a datagram holds bytes, not {type(data).__name__}")
        self._writing.check()
        self._queue.send(bytes(data), self._time() - age, lane)
        self._writing.driver.wake()

    async def close(self) -> None:
        """End the flow, and wait until the peer's application has taken all that came."""
        await self._writing.close()

    async def failure(self) -> NoReturn:
        """Raise the flow's error when there is one."""
        while True:
            await self._writing.until(lambda: False)

    def way_back(self) -> "DatagramReceiver":
        """What the receiver sends back, for as long as this flow lasts."""
        self._back = self._back or DatagramReceiver(self._writing.reverse())
        return self._back


class DatagramReceiver(ReadingEnd):
    """Datagrams from one peer: each whole, at most once, and in the order of its lane."""

    _back: DatagramSender | None = None

    @property
    def counts(self) -> ReceivedDatagrams:
        datagrams = self._reading.inbox.datagrams
        return replace(datagrams.counts) if datagrams else ReceivedDatagrams()

    @property
    def latency(self) -> float | None:
        """The sender's latency, as far as its packets have shown it; None if it has none."""
        datagrams = self._reading.inbox.datagrams
        return datagrams.latency if datagrams else None

    @notes_reader
    async def receive_many(self) -> list[bytes]:
        """All that are ready, at least one; or [] at the end."""
        return await self._reading.read_datagrams()

    async def __aiter__(self) -> AsyncIterator[bytes]:
        while taken := await self._reading.read_datagrams(1):
            self._reading.note_reader()
            yield taken[0]

    def way_back(
        self, latency: float | str | None = None, fair: bool = False, **ip: Unpack[ForIp]
    ) -> DatagramSender:
        """For sending back, for as long as this flow lasts. The first call's options hold."""
        rules = QueueRules(as_latency(latency), fair, **ip)
        self._back = self._back or DatagramSender(Writing.answering(self._reading), rules)
        return self._back
