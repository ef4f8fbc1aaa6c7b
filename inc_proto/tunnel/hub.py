"""The hub: one flow to each spoke and one back, and a switch between them and the device."""

import functools
from ipaddress import ip_address

from inc_proto.errors import InputError, TransferError
from inc_proto.net.sender import Sender
from inc_proto.reconnecting import keep_connected
from inc_proto.tunnel.addresses import AddressPlan
from inc_proto.tunnel.device import Device
from inc_proto.tunnel.packets import heading_of
from inc_proto.tunnel.peer import Flows, Peer, log, queueing, until_one_ends
from inc_proto.tunnel.status import TunnelStatus


class Hub:
    """With `relay` off, packets between spokes go to the kernel, and so through its firewall."""

    def __init__(
        self,
        sender: Sender,
        plan: AddressPlan,
        device: Device,
        *,
        latency: float | None = None,
        relay: bool = True,
    ) -> None:
        self._sender, self._device = sender, device
        self._owner = plan.owner
        self._latency, self._relay = latency, relay
        self._spokes = {name: Peer(name) for name in sender.names}
        self._dropped = {"malformed": 0, "unroutable": 0}
        self._began = False

    async def run(self) -> None:
        """Until it is cancelled, or the device or the socket is lost for good."""
        async with self._sender:
            self._began = True
            log.info("the hub is up on %s, for %s", self._device.name, ", ".join(self._spokes))
            serving = map(self._serve, self._spokes.values())
            await until_one_ends(self._device.read_into(self.take_from_device), *serving)

    def status(self) -> TunnelStatus:
        peers = {name: spoke.status() for name, spoke in self._spokes.items()}
        dropped = self._dropped | {"stale": self._device.stale_packets}
        if not self._began:
            return TunnelStatus(peers, dropped, 0, 0.0)
        statistics = self._sender.statistics()
        for name, flow in statistics.receivers.items():
            peers[name].up &= flow.state == "active"
            peers[name].loss, peers[name].round_trip = flow.loss, flow.round_trip
            peers[name].signal, peers[name].rate = flow.signal, flow.rate
        return TunnelStatus(peers, dropped, statistics.dropped, statistics.airtime_saved)

    def take_from_device(self, packet: bytes) -> None:
        if not (heading := heading_of(packet)):
            self._dropped["malformed"] += 1
        elif name := self._owner(heading[1]):
            self._spokes[name].send(packet, heading[2])
        else:
            self._dropped["unroutable"] += 1

    def take_from_spoke(self, name: str, packet: bytes) -> None:
        spoke = self._spokes[name]
        if not (heading := heading_of(packet)):
            spoke.refuse("malformed", lambda: "it is not a whole IP packet")
            return
        source, destination, lane = heading
        if self._owner(source) != name:
            spoke.refuse("spoofed", lambda: f"{ip_address(source)} is not among its addresses")
            return
        target = self._owner(destination)
        if target == name:
            spoke.refuse("unroutable", lambda: f"{ip_address(destination)} is on its own side")
            return
        spoke.counts.received_packets += 1
        spoke.counts.received_bytes += len(packet)
        if target and self._relay:
            self._spokes[target].send(packet, lane)
        elif not self._device.write(packet):
            spoke.counts.dropped["device"] += 1

    async def _serve(self, spoke: Peer) -> None:
        take = functools.partial(self.take_from_spoke, spoke.name)
        call = functools.partial(self._call, spoke.name)
        await keep_connected(call, lambda flows: spoke.carry(flows, take), log, calling=True)

    async def _call(self, name: str) -> Flows:
        try:
            out = await self._sender.open_datagrams(
                name, self._latency, fair=True, **queueing(self._sender.medium)
            )
            return out, out.way_back()
        except InputError as error:
            # The spoke is of release 0.1, or our last flow has outlived its way back.
            self._sender.abort(name)
            raise TransferError(str(error)) from None
