"""A feed at a receiver: one sender's flow after another, all to the same address."""

import asyncio
import logging
from dataclasses import replace
from typing import NoReturn

from inc_proto.live.ports import Outlet
from inc_proto.net.datagrams import DatagramReceiver
from inc_proto.net.receiver import Receiver
from inc_proto.notices import Notices
from inc_proto.protocol.statistics import ReceivedDatagrams
from inc_proto.reconnecting import keep_connected

_log = logging.getLogger("inc_proto.live")


class ReceivedFeed:
    def __init__(self, receiver: Receiver, outlet: Outlet) -> None:
        self._receiver, self._outlet = receiver, outlet
        self._notices = Notices(_log, memory=10.0)
        self._flow: DatagramReceiver | None = None
        self._counts = ReceivedDatagrams()  # All but the open flow's late and dropped ones.
        self._answered = False

    @property
    def counts(self) -> ReceivedDatagrams:
        """A datagram that the system refuses to send on counts as dropped."""
        counts = replace(self._counts)
        if self._flow:
            counts.late += self._flow.counts.late
            counts.dropped += self._flow.counts.dropped
        return counts

    async def forward_one_flow(self) -> None:
        """Wait for a sender, and hand on its datagrams until it ends them."""
        await self._forward(await self._receiver.accept_datagrams())

    async def forward_each_flow(self) -> NoReturn:
        accept = self._receiver.accept_datagrams
        await keep_connected(
            accept, self._forward, _log, calling=False, meanwhile="waiting for a sender"
        )

    async def _forward(self, flow: DatagramReceiver) -> None:
        self._flow = flow
        self._notices.info("a sender has joined")
        watching = asyncio.create_task(self._warn_of_answers())
        try:
            while datagrams := await flow.receive_many():
                await self._hand_on_within(flow.latency, datagrams)
        finally:
            self._counts, self._flow = self.counts, None
            watching.cancel()
            await asyncio.wait([watching])
        self._notices.info("the sender has ended its feed")

    async def _hand_on_within(self, seconds: float | None, datagrams: list[bytes]) -> None:
        """A network that is slower than the feed must not build a queue here."""
        left = len(datagrams)
        try:
            async with asyncio.timeout(seconds):
                for datagram in datagrams:
                    await self._hand_on(datagram)
                    left -= 1
        except TimeoutError:
            self._counts.late += left
            self._notices.warn(f"the network to {self._outlet.endpoint} is slower than the feed")

    async def _hand_on(self, datagram: bytes) -> None:
        try:
            await self._outlet.send(datagram)
        except OSError as error:
            self._counts.dropped += 1
            self._notices.warn(f"cannot send to {self._outlet.endpoint}: {error.strerror}")
        else:
            self._counts.delivered += 1

    async def _warn_of_answers(self) -> None:
        if not self._answered:
            await self._outlet.answered()
            self._answered = True
            _log.warning(
                "the program at %s answers, but a feed goes one way, so its answers are lost; "
                "`inc-proto tunnel` carries both ways",
                self._outlet.endpoint,
            )
