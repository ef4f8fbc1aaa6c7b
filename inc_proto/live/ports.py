"""The udp:// ends of a feed, where other programs' datagrams come in and go out."""

import asyncio
import contextlib
import socket
import sys
from collections.abc import Callable, Iterator

from inc_proto.errors import IncProtoError, NetworkError
from inc_proto.live.addresses import FeedAddress
from inc_proto.media import timestamps
from inc_proto.media.udp.address import Endpoint
from inc_proto.media.udp.sockets import open_listener

_LARGEST = 65535  # More than any UDP datagram, so that none is cut short.
_BATCH = 64  # Datagrams read at one go. More saves wake-ups, and holds up the rest of the loop.


@contextlib.contextmanager
def listening(address: FeedAddress, take: Callable[[bytes, float], None]) -> Iterator[Endpoint]:
    """Hand each datagram to `take`, with the seconds that it has waited in the socket.

    Gives the address, with the port it got.
    """

    def read() -> None:
        for _ in range(_BATCH):
            try:
                datagram, age = _receive(sock)
            except OSError:  # None is waiting.
                return
            take(datagram, age)

    loop = asyncio.get_running_loop()
    with _open_input(address) as sock:
        if sys.platform == "linux":
            timestamps.enable(sock)
        loop.add_reader(sock, read)
        try:
            yield address.endpoint.with_port(sock.getsockname()[1])
        finally:
            loop.remove_reader(sock)


def _open_input(address: FeedAddress) -> socket.socket:
    try:
        return open_listener(address.endpoint, address.local)
    except NetworkError as error:
        # Its advice is --interface, which chooses the link's network and not the feed's.
        if address.endpoint.ip.is_multicast and isinstance(cause := error.__cause__, OSError):
            remedy = "choose its network with ?localaddr=IP, an address of this host"
            raise _cannot("listen on", address, cause, remedy) from cause
        raise


def _receive(sock: socket.socket) -> tuple[bytes, float]:
    if sys.platform != "linux":
        return sock.recv(_LARGEST), 0.0
    datagram, control, _, _ = sock.recvmsg(_LARGEST, timestamps.CONTROL_SPACE)
    return datagram, timestamps.age(control)


class Outlet:
    """Unconnected, so that the program at the far end may come and go."""

    def __init__(self, address: FeedAddress) -> None:
        self.endpoint = address.endpoint
        self._destination = address.endpoint.address
        with contextlib.ExitStack() as opened:
            try:
                self._socket = socket.socket(self.endpoint.family, socket.SOCK_DGRAM)
                opened.enter_context(self._socket).setblocking(False)
                self._aim(address.local)
            except OSError as error:
                remedy = "localaddr must be an address of this host" if address.local else ""
                raise _cannot("send to", address, error, remedy) from error
            opened.pop_all()

    async def send(self, datagram: bytes) -> None:
        """Raises OSError if the system refuses it."""
        await asyncio.get_running_loop().sock_sendto(self._socket, datagram, self._destination)

    async def answered(self) -> None:
        """Return when a program sends something back."""
        while True:
            with contextlib.suppress(ConnectionError):  # Windows reports a closed port so.
                await asyncio.get_running_loop().sock_recv(self._socket, _LARGEST)
                return

    def close(self) -> None:
        self._socket.close()

    def _aim(self, local: str | None) -> None:
        sock = self._socket
        sock.bind((local or "", 0))
        if not self.endpoint.ipv6:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        if local:
            sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton(local))
        if self.endpoint.zone:
            device = socket.if_nametoindex(self.endpoint.zone)
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_IF, device)
            self._destination = (*self._destination[:3], device)


def _cannot(action: str, address: FeedAddress, error: OSError, remedy: str) -> IncProtoError:
    problem = f"cannot {action} {address.endpoint}: {error.strerror or error}"
    return NetworkError(f"{problem}; {remedy}" if remedy else problem)
