"""The small interface between a driver and its socket."""

from typing import Protocol

from inc_proto.media.udp.address import SocketAddress

NO_BUFFERS_PAUSE = 0.002  # ENOBUFS comes with no event that says when to try again.


class Listener(Protocol):
    is_bulk: bool  # What comes is in no hurry.

    def received(self, datagrams: list[bytes], source: SocketAddress, age: float) -> None:
        """Datagrams from one source, the last of which arrived `age` seconds ago."""

    def wake(self) -> None:
        """The transport can send again."""

    def send_failed(self, error: OSError) -> None:
        """A datagram was lost: to a port not yet open, a route that flaps, a firewall."""

    def fail(self, error: BaseException) -> None: ...


class Transport(Protocol):
    @property
    def blocked(self) -> bool:
        """While true, give it nothing more: that is the bound on its queue."""

    def send(self, datagrams: list[bytes], destination: SocketAddress) -> None: ...

    async def close(self) -> None: ...
