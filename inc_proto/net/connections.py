"""A stream and its way back, as the `asyncio.StreamReader` and `StreamWriter` of a connection."""

import asyncio
from collections import deque
from collections.abc import Callable
from typing import Any

from inc_proto.errors import IncProtoError, InputError, PeerAbortedError, TransferError
from inc_proto.net.streams import ReceiveStream, SendStream

Connection = tuple[asyncio.StreamReader, asyncio.StreamWriter]
_HIGH_WATER = 1 << 16  # As for asyncio's own transports.


class ConnectionLostError(TransferError, ConnectionResetError):
    """What code that was written for TCP catches. Its cause is the stream's own error."""


class StreamTransport(asyncio.Transport):
    """At a receiver it reads the forward stream, whose confirmation ends both directions."""

    def __init__(
        self, stream: SendStream | ReceiveStream, peer: str, abort: Callable[[], None]
    ) -> None:
        super().__init__({"peername": peer})
        if isinstance(stream, SendStream):
            self._outgoing, self._incoming = stream, stream.way_back()
        else:
            self._outgoing, self._incoming = stream.way_back(), stream
        self._at_receiver, self._abort = stream is self._incoming, abort
        self._unsent: deque[bytes] = deque()
        self._size, self._high, self._low = 0, _HIGH_WATER, _HIGH_WATER // 4
        self._has_work, self._may_read = asyncio.Event(), asyncio.Event()
        self._may_read.set()
        self._write_ended = self._peer_ended = self._closing = self._paused = self._lost = False
        self._cause: IncProtoError | None = None
        loop, reader = asyncio.get_running_loop(), asyncio.StreamReader()
        self._protocol = asyncio.StreamReaderProtocol(reader)
        self._protocol.connection_made(self)
        self.connection = reader, asyncio.StreamWriter(self, self._protocol, reader, loop)
        self._incoming.hold_confirmation(past_the_end=True)
        self._writing = loop.create_task(self._write_all())
        self._reading = loop.create_task(self._read_all())

    async def _finish(self) -> IncProtoError | None:
        """Close, and wait for delivery. Gives a failure that came too late for the application."""
        was_lost = self._lost
        self.close()
        await asyncio.wait([self._writing])
        return None if was_lost else self._cause

    def write(self, data: bytes | bytearray | memoryview) -> None:
        if not isinstance(data, bytes | bytearray | memoryview):
            raise TypeError(f"a stream carries bytes, not {type(data).__name__}")
        if self._write_ended and not self._closing:
            raise InputError("cannot write after write_eof()")
        if data and not self._closing:
            self._unsent.append(bytes(data))
            self._size += len(self._unsent[-1])
            self._has_work.set()
            self._follow_water()

    def write_eof(self) -> None:
        self._write_ended = True
        self._has_work.set()

    def can_write_eof(self) -> bool:
        return True

    def close(self) -> None:
        if not self._closing:
            self._closing = True
            self.write_eof()
            self._may_read.set()
            self._outgoing._give_up_if_stalled()
            if not self._at_receiver and not self._peer_ended:
                self._incoming.abort("the connection was closed")
            if self._writing.done():
                self._lose(None)

    def abort(self) -> None:
        self._abort()
        self._writing.cancel()
        self._reading.cancel()
        self._lose(None)

    def is_closing(self) -> bool:
        return self._closing

    def get_write_buffer_size(self) -> int:
        return self._size

    def get_write_buffer_limits(self) -> tuple[int, int]:
        return self._low, self._high

    def set_write_buffer_limits(self, high: int | None = None, low: int | None = None) -> None:
        high = (_HIGH_WATER if low is None else 4 * low) if high is None else high
        low = high // 4 if low is None else low
        if not 0 <= low <= high:
            raise InputError(f"the limits must be 0 <= low <= high, not {low} and {high}")
        self._high, self._low = high, low
        self._follow_water()

    def pause_reading(self) -> None:
        self._may_read.clear()

    def resume_reading(self) -> None:
        self._may_read.set()

    def is_reading(self) -> bool:
        return self._may_read.is_set() and not self._closing

    def get_protocol(self) -> Any:
        return self._protocol

    async def _write_all(self) -> None:
        try:
            while self._unsent or not self._write_ended:
                await self._has_work.wait()
                self._has_work.clear()
                while self._unsent:
                    await self._outgoing.write(self._unsent[0])
                    self._size -= len(self._unsent.popleft())
                    self._follow_water()
            await self._outgoing.close(patient=True)  # After `write_eof`, an answer may be slow.
        except IncProtoError as error:
            # As in TCP, a peer that has closed after taking all our bytes has done no harm.
            delivered = not self._unsent and self._outgoing._outbox.delivered_all
            if not (delivered and isinstance(error, PeerAbortedError)):
                self._lose(error)
        if self._closing:
            self._lose(None)

    async def _read_all(self) -> None:
        try:
            while await self._may_read.wait() and (data := await self._incoming.read()):
                if self._closing:
                    await asyncio.wait([self._writing])
                    self._incoming.abort("the connection was closed")
                    return
                self._protocol.data_received(data)
            self._peer_ended = True
            self._protocol.eof_received()
            if self._at_receiver:  # Until we have answered, or the sender has stopped listening.
                await self._outgoing._driver.wait(lambda: not self._outgoing._is_open)
            self._incoming.confirm()
        except IncProtoError as error:
            if not self._closing:
                self._lose(error)

    def _follow_water(self) -> None:
        if not self._paused and self._size > self._high:
            self._paused = True
            self._protocol.pause_writing()
        elif self._paused and self._size <= self._low and not self._lost:
            self._paused = False
            self._protocol.resume_writing()

    def _lose(self, cause: IncProtoError | None) -> None:
        if not self._lost:
            self._lost = self._closing = True
            self._cause = cause
            self.write_eof()
            self._may_read.set()
            error = cause and ConnectionLostError(str(cause))
            if error:
                error.__cause__ = cause
            self._protocol.connection_lost(error)
