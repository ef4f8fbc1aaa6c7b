"""The transport for every system, through asyncio-dgram: one call for each datagram."""

import asyncio
import errno
import socket
from collections import deque
from typing import Any

import asyncio_dgram

from inc_proto.media.udp.address import SocketAddress
from inc_proto.media.udp.transports.interface import NO_BUFFERS_PAUSE, Listener

_SENDS_PER_TURN = 4  # `send` seldom yields, and asyncio reads only one datagram in each turn.


class PortableTransport:
    def __init__(self, stream: Any, listener: Listener) -> None:
        self._stream = stream
        self._listener = listener
        self._unsent: deque[tuple[bytes, SocketAddress]] = deque()
        self._has_unsent = asyncio.Event()
        self._tasks = [asyncio.create_task(self._read()), asyncio.create_task(self._write())]

    @classmethod
    async def open(cls, sock: socket.socket, listener: Listener) -> "PortableTransport":
        return cls(await asyncio_dgram.from_socket(sock), listener)

    @property
    def blocked(self) -> bool:
        return bool(self._unsent)

    def send(self, datagrams: list[bytes], destination: SocketAddress) -> None:
        self._unsent += ((datagram, destination) for datagram in datagrams)
        self._has_unsent.set()

    async def close(self) -> None:
        await asyncio.sleep(0)  # Lets a last ACK or CLOSE out.
        for task in self._tasks:
            task.cancel()
        self._stream.close()
        await asyncio.wait(self._tasks)

    async def _read(self) -> None:
        # The library's queue has no bound, but this empties it in the turn after each read.
        while True:
            try:
                datagram, source = await self._stream.recv()
            except OSError as error:
                self._listener.send_failed(error)
            except asyncio_dgram.TransportClosed:
                self._listener.fail(OSError(errno.EBADF, "the socket was closed"))
                return
            else:
                self._listener.received([datagram], source, 0.0)

    async def _write(self) -> None:
        while True:
            await self._has_unsent.wait()
            for _ in range(min(_SENDS_PER_TURN, len(self._unsent))):
                try:
                    await self._stream.send(*self._unsent[0])
                    self._unsent.popleft()
                except OSError as error:  # It is about an earlier datagram; this one was not sent.
                    self._listener.send_failed(error)
                    if error.errno == errno.ENOBUFS:
                        await asyncio.sleep(NO_BUFFERS_PAUSE)
                except asyncio_dgram.TransportClosed:
                    return
            if self._unsent:
                await asyncio.sleep(0)
            else:
                self._has_unsent.clear()
                self._listener.wake()
