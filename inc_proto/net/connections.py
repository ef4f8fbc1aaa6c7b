"""A stream and its way back, as the `asyncio.StreamReader` and `StreamWriter` of a connection."""

import asyncio
from collections import deque
from collections.abc import Callable
from typing import Any

from inc_proto.errors import IncProtoError, InputError, TransferError
from inc_proto.net.reading import Reading
from inc_proto.net.writing import Writing
from inc_proto.wire.extension import Feature

Connection = tuple[asyncio.StreamReader, asyncio.StreamWriter]
_HIGH_WATER = 1 << 16  # As for asyncio's own transports.
_CLOSED, _STOPPED = "the connection was closed", "the receiver was stopped"


class ConnectionLostError(TransferError, ConnectionResetError):
    """What code that was written for TCP catches. Its cause is the stream's own error."""


class StreamTransport(asyncio.Transport):
    """At a receiver it reads the forward stream, whose confirmation ends both directions.

    Bytes count as taken once they are in the StreamReader. So the two directions fail apart: an
    error in writing must not hide what the peer has been told that we have.
    """

    def __init__(self, forward: Writing | Reading, peer: str, abort: Callable[[], None]) -> None:
        super().__init__({"peername": peer})
        if isinstance(forward, Writing):
            self._outgoing, self._incoming = forward, forward.reverse()
        else:
            self._outgoing, self._incoming = Writing.answering(forward), forward
        self._at_receiver, self._abort = forward is self._incoming, abort
        self._unsent: deque[bytes] = deque()
        self._size, self._high, self._low = 0, _HIGH_WATER, _HIGH_WATER // 4
        self._has_work, self._may_read = asyncio.Event(), asyncio.Event()
        self._may_read.set()
        self._write_ended = self._read_ended = self._closing = self._paused = self._lost = False
        self._peer_ended = self._discarded = False
        self._cause: IncProtoError | None = None
        loop, for_write_errors = asyncio.get_running_loop(), asyncio.StreamReader()
        self._reader = asyncio.StreamReader()
        self._reader.set_transport(self)
        self._protocol = asyncio.StreamReaderProtocol(for_write_errors)
        self._protocol.connection_made(self)
        writer = asyncio.StreamWriter(self, self._protocol, for_write_errors, loop)
        self.connection = self._reader, writer
        self._incoming.hold_confirmation(past_the_end=True)
        self._writing = loop.create_task(self._write_all())
        self._reading = loop.create_task(self._read_all())

    def __repr__(self) -> str:
        """asyncio quotes this when it refuses `start_tls`."""
        return "<an inc-proto connection, which is encrypted by its own keys>"

    async def finish(self) -> IncProtoError | None:
        """Close, and wait for delivery. Gives a failure that came too late for the application."""
        was_lost = self._lost
        self.close()
        await asyncio.wait([self._writing])
        self._stop_reading(None)
        return None if was_lost else self._cause

    def write(self, data: bytes | bytearray | memoryview) -> None:
        if not isinstance(data, bytes | bytearray | memoryview):
            raise TypeError(f"a stream carries bytes, not {type(data).__name__}")
        if self._write_ended and not self.is_closing():
            raise InputError("cannot write after write_eof()")
        if data and not self.is_closing():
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
            self._outgoing.give_up_if_stalled()
            if not self._at_receiver:
                self._stop_reading(_CLOSED)
            if self._writing.done():
                self._lose(None)
        self._may_read.set()

    def abort(self) -> None:
        self._abort()
        self._writing.cancel()
        self._reading.cancel()
        self._closing = True
        self._lose(None)

    def is_closing(self) -> bool:
        return self._closing or self._lost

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
        return self._may_read.is_set() and not self.is_closing()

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
            if self._unsent or not self._peer_took_all():
                self._lose(error)
        if self._closing:
            self._lose(None)

    def _peer_took_all(self) -> bool:
        """As in TCP, a peer that has closed after taking all our bytes has done no harm."""
        outbox = self._outgoing.outbox
        if Feature.STATUS in outbox.features or not outbox.delivered_all:
            return outbox.succeeded
        # Release 0.2 gives no count, and only these words tell its close from a failure.
        words = outbox.last_words.decode(errors="replace")
        return words == _CLOSED if self._at_receiver else words == _STOPPED and self._peer_ended

    async def _read_all(self) -> None:
        try:
            while await self._may_read.wait() and (data := await self._incoming.read(_HIGH_WATER)):
                if self._closing:
                    self._discarded = True
                    await asyncio.wait([self._writing])
                    self._incoming.abort(_CLOSED)
                    return
                self._reader.feed_data(data)
            self._peer_ended = True
            self._end_reader(None)
            if self._at_receiver:  # Until we have answered, or the sender has stopped listening.
                await self._outgoing.driver.wait(lambda: not self._outgoing.is_open)
            self._incoming.confirm()
        except IncProtoError as error:
            if not self._closing:
                self._end_reader(error)
                if self._unsent or not self._peer_took_all():
                    self._lose(error)

    def _stop_reading(self, reason: str | None) -> None:
        """Tell the peer how many of its bytes reached the StreamReader."""
        if not self._discarded:
            self._incoming.release_hold()
            self._incoming.leave(reason)

    def _end_reader(self, cause: IncProtoError | None) -> None:
        if not self._read_ended:
            self._read_ended = True
            if cause:
                self._reader.set_exception(_as_connection_error(cause))
            else:
                self._reader.feed_eof()

    def _follow_water(self) -> None:
        if not self._paused and self._size > self._high:
            self._paused = True
            self._protocol.pause_writing()
        elif self._paused and self._size <= self._low and not self._lost:
            self._paused = False
            self._protocol.resume_writing()

    def _lose(self, cause: IncProtoError | None) -> None:
        if self._closing:
            self._end_reader(cause)
        if not self._lost:
            self._lost, self._cause = True, cause
            self.write_eof()
            self._protocol.connection_lost(cause and _as_connection_error(cause))


def _as_connection_error(cause: IncProtoError) -> ConnectionLostError:
    error = ConnectionLostError(str(cause))
    error.__cause__ = cause
    return error
