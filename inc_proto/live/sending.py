"""One receiver's feed at the sender. It outlasts the flows that carry it."""

import asyncio
import contextlib
import functools
import logging
from collections import deque
from dataclasses import dataclass, replace
from typing import NoReturn

from inc_proto.errors import IncProtoError, TransferError
from inc_proto.limits import MAX_DATAGRAM, MAX_QUEUED_BYTES, MAX_QUEUED_DATAGRAMS
from inc_proto.net.datagrams import DatagramSender
from inc_proto.net.feeds import SharedFeed
from inc_proto.net.sender import Sender
from inc_proto.notices import Notices
from inc_proto.reconnecting import keep_connected

_log = logging.getLogger("inc_proto.live")


@dataclass
class SentCounts:
    offered: int = 0
    sent: int = 0
    late: int = 0  # They waited for longer than the latency, and were never sent.
    dropped: int = 0  # The queue was full, or their flow ended first.


class SentFeed:
    """While the receiver is away, datagrams wait here, within the bounds of a flow's own queue."""

    def __init__(
        self, sender: Sender, name: str, latency: float | None, shared: SharedFeed | None = None
    ) -> None:
        self._shared = shared
        self._sender, self._name, self._latency = sender, name, latency
        self._time = asyncio.get_running_loop().time
        self._flow: DatagramSender | None = None
        self._counts = SentCounts()  # All but the open flow's.
        self._notices = Notices(_log, memory=10.0)
        self._given_to_flow = 0
        self._waiting: deque[tuple[float, bytes]] = deque()
        self._waiting_bytes = 0

    @property
    def counts(self) -> SentCounts:
        counts = replace(self._counts)
        if self._flow:
            of_flow = self._flow.counts
            counts.sent += of_flow.sent
            counts.late += of_flow.late
            counts.dropped += of_flow.dropped
        return counts

    def offer(self, datagram: bytes, age: float = 0.0) -> None:
        """`age` is the seconds that it has waited already, as it does while we are paused."""
        self._counts.offered += 1
        if len(datagram) > MAX_DATAGRAM:  # IPv6 allows 20 bytes more.
            self._counts.dropped += 1
        elif self._latency and age > self._latency:
            self._counts.late += 1
        elif not self._give_to_flow(datagram, age):
            self._waiting.append((self._time() - age, datagram))
            self._waiting_bytes += len(datagram)
            self._trim()

    async def serve(self) -> NoReturn:
        """Raises only what another try would not mend, such as a receiver that is too old."""
        call = functools.partial(self._sender.open_datagrams, self._name, self._latency)
        if self._shared:
            call = functools.partial(self._sender.open_viewer, self._name, self._shared)
        await keep_connected(
            call, self._carry, _log, calling=True, meanwhile="its feed waits for it"
        )

    async def close(self, seconds: float) -> None:
        """Once `serve` has ended: take up to so long to deliver what is under way."""
        try:
            with contextlib.suppress(TransferError, TimeoutError):
                async with asyncio.timeout(seconds):
                    if self._flow:
                        await self._flow.close()
        finally:
            self._sender.abort(self._name)
            self._retire_flow()
            self._trim()
            while self._waiting:
                self._take_oldest()
                self._counts.dropped += 1

    async def _carry(self, flow: DatagramSender) -> None:
        self._flow = flow
        self._notices.info(f"{self._name} has joined")
        self._trim()
        while self._waiting:
            born, datagram = self._waiting[0]
            if not self._give_to_flow(datagram, self._time() - born):
                break
            self._take_oldest()
        try:
            await flow.failure()
        except TransferError:  # When it is cancelled, `close` still needs the flow.
            self._retire_flow()
            raise

    def _give_to_flow(self, datagram: bytes, age: float) -> bool:
        if not self._flow:
            return False
        try:
            self._flow.send(datagram, age=age if self._latency else 0.0)
        except IncProtoError:  # `serve` is about to hear of it.
            return False
        self._given_to_flow += 1
        return True

    def _retire_flow(self) -> None:
        if self._flow:
            of_flow = self._flow.counts
            self._counts.sent += of_flow.sent
            self._counts.late += of_flow.late
            self._counts.dropped += self._given_to_flow - of_flow.sent - of_flow.late
        self._flow, self._given_to_flow = None, 0

    def _trim(self) -> None:
        while self._waiting:
            if self._latency and self._time() - self._waiting[0][0] > self._latency:
                self._counts.late += 1
            elif (
                len(self._waiting) > MAX_QUEUED_DATAGRAMS or self._waiting_bytes > MAX_QUEUED_BYTES
            ):
                self._counts.dropped += 1
            else:
                return
            self._take_oldest()

    def _take_oldest(self) -> None:
        self._waiting_bytes -= len(self._waiting.popleft()[1])
