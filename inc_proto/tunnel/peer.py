"""The far end of a tunnel: its present pair of datagram flows, and counts that outlive them."""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Callable, Coroutine
from dataclasses import replace
from typing import Any

from inc_proto.errors import TransferError
from inc_proto.limits import QUIET
from inc_proto.net.datagrams import DatagramReceiver, DatagramSender, ForIp
from inc_proto.notices import Notices
from inc_proto.protocol.medium import Medium
from inc_proto.tunnel.packets import LONGEST_WAIT, MTU, is_tcp, mark_congestion
from inc_proto.tunnel.status import PeerStatus

log = logging.getLogger("inc_proto.tunnel")

_WAITING_PACKETS = 64  # The newest, while the peer is away. More would deliver more that is stale.
# TCP's last retry may have gone to a peer that had died. Sent again to its successor, it spares TCP
# the rest of its backoff. It is kept for so many seconds, well inside a segment's lifetime.
_LONGEST_RETRY = 60.0

Flows = tuple[DatagramSender, DatagramReceiver]


def queueing(medium: Medium) -> ForIp:
    """On a slow medium, packets may wait as much longer as the protocol does."""
    lifetime = LONGEST_WAIT * medium.capabilities.timers.quiet / QUIET
    return {"lifetime": lifetime, "mark": mark_congestion}


class Peer:
    def __init__(self, name: str) -> None:
        self.name = name
        self.counts = PeerStatus()
        self._out: DatagramSender | None = None
        self._waiting: deque[tuple[bytes, int, float]] = deque()
        self._latest: dict[int, tuple[bytes, float]] = {}  # By lane. A retry is never a train.
        self._bad_packets = Notices(log, memory=60.0)

    def send(self, packet: bytes, lane: int) -> None:
        if len(packet) <= MTU:
            self._latest[lane] = packet, time.monotonic()
        if self._out:
            try:
                self._out.send(packet, lane)
            except TransferError:  # `carry` is about to learn of it.
                pass
            else:
                self.counts.sent_packets += 1
                self.counts.sent_bytes += len(packet)
                return
        self._waiting.append((packet, lane, time.monotonic()))
        if len(self._waiting) > _WAITING_PACKETS:
            self._waiting.popleft()
            self.counts.dropped["down"] += 1

    def refuse(self, reason: str, describe: Callable[[], str]) -> None:
        """Count a bad packet from this peer, and log it unless one like it came lately."""
        self.counts.dropped[reason] += 1
        if self._bad_packets.is_news(reason):
            log.warning("dropped a packet from %s: %s", self.name, describe())

    async def carry(self, flows: Flows, take: Callable[[bytes], None]) -> None:
        """Use these flows until either ends. `take` gets each packet that arrives."""
        out, into = flows

        async def receive() -> None:
            while packets := await into.receive_many():
                for packet in packets:
                    take(packet)

        self._out = out
        self.counts.connections += 1
        log.info("%s is connected", self.name)
        self._send_waiting()
        try:
            await until_one_ends(receive(), out.failure())
            log.warning("%s is disconnected: it ended its flow", self.name)
        except TransferError as error:
            log.warning("%s is disconnected: %s", self.name, error)
        finally:
            self.counts.dropped = self.status().dropped
            self._out = None

    def status(self) -> PeerStatus:
        status = replace(self.counts, dropped=dict(self.counts.dropped))
        if self._out:
            status.up, status.queue_delay = True, self._out.queue_delay
            status.dropped["queue"] += self._out.counts.dropped
        return status

    def _send_waiting(self) -> None:
        waiting, self._waiting = self._waiting, deque()
        latest, self._latest, now = self._latest, {}, time.monotonic()
        for packet, lane, since in waiting:
            if now < since + LONGEST_WAIT:
                self.send(packet, lane)
            else:
                self.counts.dropped["down"] += 1
        for lane, (packet, since) in latest.items():
            if lane not in self._latest and now < since + _LONGEST_RETRY and is_tcp(packet):
                self.send(packet, lane)
        self._latest.clear()  # So that no packet is kept young by being sent again.


async def until_one_ends(*work: Coroutine[Any, Any, object]) -> None:
    """Then cancel the others, and raise its error, if any."""
    tasks = [asyncio.create_task(each) for each in work]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
    next(task for task in tasks if task in done).result()
