"""A spoke: whatever enters its device goes to the hub, and the reverse."""

import asyncio

from inc_proto.errors import InputError, TransferError
from inc_proto.net.receiver import Receiver
from inc_proto.notices import Notices
from inc_proto.reconnecting import keep_connected
from inc_proto.tunnel.ack_delay import DEFAULT_ACK_DELAY, AckDelay
from inc_proto.tunnel.device import Device
from inc_proto.tunnel.packets import heading_of, is_unicast
from inc_proto.tunnel.peer import Flows, Peer, log, queueing, until_one_ends
from inc_proto.tunnel.status import TunnelStatus

_ADVICE_AFTER = 10.0  # Seconds without a hub. Sooner would speak up at every restart.


class Spoke:
    def __init__(
        self,
        receiver: Receiver,
        device: Device,
        *,
        latency: float | None = None,
        ack_delay: float = DEFAULT_ACK_DELAY,
    ) -> None:
        self._receiver, self._device = receiver, device
        self._latency = latency
        self._hub = Peer("hub")
        self._to_hub = AckDelay(ack_delay, lambda: receiver.statistics().loss, self._hub.send)
        self._dropped = {"malformed": 0, "unroutable": 0}
        self._began = False

    async def run(self) -> None:
        """Until it is cancelled, or the device or the socket is lost for good."""
        async with self._receiver as receiver:
            self._began = True
            log.info(
                "%s is up on %s, and is listening on %s",
                receiver.name,
                self._device.name,
                receiver.address,
            )
            serving = keep_connected(self._accept, self._carry, log, calling=False)
            await until_one_ends(
                self._device.read_into(self.take_from_device), serving, self._advise()
            )

    def status(self) -> TunnelStatus:
        hub, rejected = self._hub.status(), 0
        if self._began:
            statistics = self._receiver.statistics()
            hub.loss, rejected = statistics.loss, statistics.dropped
            hub.signal, hub.rate = statistics.signal, statistics.rate
        dropped = self._dropped | {"stale": self._device.stale_packets}
        return TunnelStatus({self._hub.name: hub}, dropped, rejected)

    def take_from_device(self, packet: bytes) -> None:
        if not (heading := heading_of(packet)):
            self._dropped["malformed"] += 1
        elif is_unicast(heading[1]):
            self._to_hub.send(packet, heading[2])
        else:
            self._dropped["unroutable"] += 1

    def take_from_hub(self, packet: bytes) -> None:
        hub = self._hub
        if not heading_of(packet):
            hub.refuse("malformed", lambda: "it is not a whole IP packet")
            return
        hub.counts.received_packets += 1
        hub.counts.received_bytes += len(packet)
        if not self._device.write(packet):
            hub.counts.dropped["device"] += 1

    async def _accept(self) -> Flows:
        try:
            into = await self._receiver.accept_datagrams()
            return into.way_back(self._latency, fair=True, **queueing(self._receiver.medium)), into
        except InputError as error:
            raise TransferError(str(error)) from None

    async def _carry(self, flows: Flows) -> None:
        await self._hub.carry(flows, self.take_from_hub)
        flows[1].abort("the spoke is reconnecting")

    async def _advise(self) -> None:
        """While there is no hub, log each new sign of why."""
        advice, connections = Notices(log), 0
        while True:
            await asyncio.sleep(_ADVICE_AFTER)
            hub = self._hub.status()
            if hub.up or hub.connections > connections:
                advice.clear()
                connections = hub.connections
                continue
            usual = "check that it runs, with this address and this network (--interface)"
            advice.warn(f"no hub: {self._receiver.diagnosis() or usual}")
