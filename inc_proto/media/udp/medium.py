"""UDP as a medium: one socket, kept on its network, for a sender or for one who listens."""

import asyncio
import errno
import logging
import socket
import sys

from inc_proto.errors import IncProtoError, InputError, NetworkError
from inc_proto.limits import (
    DEFAULT_MTU,
    ETHERNET_HEADER,
    IPV4_HEADERS,
    IPV6_HEADERS,
    MAX_MTU,
    MAX_RATE,
    MIN_MTU,
    QUIET,
)
from inc_proto.media.announcing import AnnouncingLink
from inc_proto.media.udp.address import AddressLike, Endpoint, SocketAddress
from inc_proto.media.udp.following import follow_network, open_when_possible
from inc_proto.media.udp.sockets import (
    buffered_datagrams,
    destination_of,
    open_listener,
    open_sender,
    route_mtu,
)
from inc_proto.media.udp.transports.choice import open_transport
from inc_proto.protocol.machine import NEVER, Address, Batch
from inc_proto.protocol.medium import Medium, Station
from inc_proto.protocol.settings import check_rate

# To try in turn where the system does not know the path's MTU. More steps would fit it closer, but
# each that fails costs about two seconds. 1280 is the least that IPv6 allows.
_STEPS = (DEFAULT_MTU, 1280, 1000, MIN_MTU)
_LATE_REFUSALS = 0.5  # Seconds in which a refusal may still be of datagrams of the last size.
_ERROR_MEMORY = 10.0  # Seconds. Even a sender that nobody answers sends again within them.
_PASSING_ERRORS = (errno.ENOBUFS, errno.EAGAIN)  # A full queue is a loss like any other.
_LONGEST_FRAME = QUIET - 0.25  # Seconds. The margin is for late timers and jitter.

log = logging.getLogger("inc_proto.net")


def for_sender(
    to: AddressLike,
    *,
    interface: str | None = None,
    wait_for_network: bool = False,
    mtu: int = DEFAULT_MTU,
    rate: float | None = None,
    ttl: int = 1,
    port: int = 0,
) -> Medium:
    endpoint = Endpoint.resolve(to, zone_may_come=wait_for_network)
    check_rate(rate)
    _check_mtu(mtu, rate)
    if not 1 <= ttl <= 255:
        raise InputError(f"the TTL must be 1 to 255, not {ttl}")
    if not 0 <= port <= 65535:
        raise InputError(f"the port must be 1 to 65535, or 0 for any, not {port}")
    udp = UdpSender(endpoint, interface, wait_for_network, mtu, ttl, port)
    return AnnouncingLink(udp, endpoint.address) if endpoint.ip.is_loopback else udp


def for_receiver(
    listen: AddressLike, *, interface: str | None = None, wait_for_network: bool = False
) -> Medium:
    endpoint = Endpoint.resolve(listen, listening=True, zone_may_come=wait_for_network)
    return UdpListener(endpoint.on(interface), interface, wait_for_network)


class UdpListener(Medium):
    """It answers whoever it hears. With `waits`, opening waits for a network that is missing."""

    def __init__(self, endpoint: Endpoint, interface: str | None = None, waits: bool = False):
        self.endpoint, self._interface, local = endpoint, interface, endpoint.ip.is_loopback
        self._headers = IPV6_HEADERS if endpoint.ipv6 else IPV4_HEADERS
        super().__init__(
            overhead=self._headers + ETHERNET_HEADER, congestible=not local, private=local
        )
        self.address = str(endpoint)
        self._waits = waits and not local
        self._everyone: SocketAddress = ()
        self._refusal: tuple[OSError, float] | None = None
        self._batches_received = 0
        self.is_bulk = False

    async def open(self, station: Station) -> None:
        self.station, self._time = station, asyncio.get_running_loop().time
        sock = await open_when_possible(self._open_socket) if self._waits else self._open_socket()
        try:
            self.capabilities.buffer = buffered_datagrams(sock)
            self._opened(sock.getsockname()[1])
            self._transport = await open_transport(sock, self)
        except BaseException:
            sock.close()
            raise
        if not self.capabilities.private:
            station.run_beside(follow_network(self._reopen, lambda: self._batches_received))

    async def close(self) -> None:
        await self._transport.close()

    def room(self, now: float) -> int:
        return 0 if self._transport.blocked else sys.maxsize

    def ready_at(self) -> float:
        return NEVER if self._transport.blocked else -NEVER

    def send(self, batches: list[Batch], now: float) -> None:
        for frames, to, _ in batches:
            self._transport.send(frames, to or self._everyone)

    def may_gather(self, is_bulk: bool) -> None:
        self.is_bulk = is_bulk

    def frame_size_to(self, sender: Address) -> int:
        return self._fitting(MAX_MTU, Endpoint.resolve(sender)) - self._headers

    def refusal(self) -> str | None:
        if self._refusal and self._time() < self._refusal[1] + _ERROR_MEMORY:
            return self._refusal[0].strerror
        return None

    def advice(self, heard: Address) -> str:
        host, port = heard[:2]
        firewall = f"its firewall must let in UDP port {port}, which its --port can fix"
        return f" at {host}, but it does not hear me; {firewall}"

    # These four are what its transport reports.

    def received(self, datagrams: list[bytes], source: SocketAddress, age: float) -> None:
        self._batches_received += 1
        self.station.received(datagrams, source, age)

    def wake(self) -> None:
        self.station.wake()

    def fail(self, error: BaseException) -> None:
        self.station.fail(error)

    def send_failed(self, error: OSError) -> None:
        if error.errno == errno.EMSGSIZE:
            self._too_large()
        elif not isinstance(error, ConnectionError):  # That is the far end's closed port.
            if error.strerror != self.refusal() and error.errno not in _PASSING_ERRORS:
                log.warning("this host refuses to send: %s", error.strerror)
            self._refusal = error, self._time()

    def _too_large(self) -> None:
        """A listener's frames are as large as its sender chose."""

    def _fitting(self, mtu: int, to: Endpoint) -> int:
        try:
            return max(min(mtu, route_mtu(to, self._interface) or mtu), MIN_MTU)
        except IncProtoError:  # The route may be gone for the moment.
            return mtu

    def _open_socket(self) -> socket.socket:
        return open_listener(self.endpoint, self._interface)

    def _opened(self, port: int) -> None:
        self.endpoint = self.endpoint.with_port(port)
        self.address = str(self.endpoint)

    async def _reopen(self) -> None:
        """What waits in the old socket is lost, and repaired like any other loss."""
        old, self._transport = self._transport, await open_transport(self._open_socket(), self)
        self.station.wake()
        await asyncio.shield(old.close())


class UdpSender(UdpListener):
    """`endpoint` is a link, a multicast group, a broadcast address or one receiver."""

    def __init__(
        self, endpoint: Endpoint, interface: str | None, waits: bool, mtu: int, ttl: int, port: int
    ) -> None:
        super().__init__(endpoint, interface, waits)
        self._given_mtu, self._ttl, self._given_port, self._shrunk_at = mtu, ttl, port, -NEVER

    async def open(self, station: Station) -> None:
        self._port = self._given_port
        await super().open(station)

    def receive(
        self, frames: list[bytes], source: Address, now: float
    ) -> tuple[list[bytes], Address]:
        """A link that listens on every address may answer from another one of this host's."""
        is_link = self.capabilities.private and source[1] == self._everyone[1]
        return frames, self._everyone if is_link else source

    def shrink(self) -> bool:
        if (mtu := self.capabilities.frame_size + self._headers) == MIN_MTU:
            return False
        if (lower := self._fitting(mtu, self.endpoint)) == mtu:
            lower = next(step for step in _STEPS if step < mtu)
        log.info("datagrams are too large for the path; going on with an MTU of %d", lower)
        self.capabilities.frame_size, self._shrunk_at = lower - self._headers, self._time()
        self.station.wake()
        return True

    def advice(self, heard: Address) -> str:
        if heard:
            return ", and on the right --interface; replies do reach this host"
        return (
            "; no reply at all came, so let replies through this host's firewall "
            "(see --port), or choose the network with --interface"
        )

    def _too_large(self) -> None:
        if self._time() >= self._shrunk_at + _LATE_REFUSALS and not self.shrink():
            self.fail(NetworkError(f"the path's MTU is below {MIN_MTU}, the least that will do"))

    def _open_socket(self) -> socket.socket:
        return open_sender(self.endpoint, self._interface, self._ttl, self._port)

    def _opened(self, port: int) -> None:
        self._port, self._everyone = port, destination_of(self.endpoint, self._interface)
        self.capabilities.frame_size = self._fitting(self._given_mtu, self.endpoint) - self._headers


def _check_mtu(mtu: int, rate: float | None) -> None:
    if not MIN_MTU <= mtu <= MAX_MTU:
        raise InputError(f"the MTU must be {MIN_MTU} to {MAX_MTU} bytes, not {mtu}")
    if mtu > (most := int((rate or MAX_RATE) * _LONGEST_FRAME / 8) - ETHERNET_HEADER):
        raise InputError(
            f"at {rate:g} bits per second the MTU can be at most {most}, not {mtu}: "
            f"receivers take {QUIET:g} s between frames for a sender that has left"
        )
