"""A feed at a receiver: one sender's flow after another, all to the same address."""

import logging
from dataclasses import replace

from inc_proto.live.notices import Notices
from inc_proto.live.ports import Outlet
from inc_proto.net.datagrams import DatagramReceiver
from inc_proto.net.receiver import Receiver
from inc_proto.protocol.statistics import ReceivedDatagrams


class ReceivedFeed:
    def __init__(self, receiver: Receiver, outlet: Outlet) -> None:
        self.notices = Notices()
        self._receiver, self._outlet = receiver, outlet
        self._flow: DatagramReceiver | None = None
        self._counts = ReceivedDatagrams()  # All but the open flow's late and dropped ones.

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
        self._flow = await self._receiver.accept_datagrams()
        self.notices.say(logging.INFO, "a sender has joined")
        try:
            async for datagram in self._flow:
                await self._hand_on(datagram)
        finally:
            self._counts, self._flow = self.counts, None
        self.notices.say(logging.INFO, "the sender has ended its feed")

    async def _hand_on(self, datagram: bytes) -> None:
        try:
            await self._outlet.send(datagram)
        except OSError as error:
            self._counts.dropped += 1
            reason = f"cannot send to {self._outlet.endpoint}: {error.strerror}"
            self.notices.say(logging.WARNING, reason)
        else:
            self._counts.delivered += 1
