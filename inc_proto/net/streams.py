"""The two ends of an ordered byte stream, as an application sees them."""

import asyncio
import contextlib
import weakref
from collections.abc import AsyncIterator, Callable
from typing import Any, NoReturn, TypeVar, cast

from inc_proto.errors import InputError, ProtocolError
from inc_proto.net.arguments import as_integer
from inc_proto.net.reading import Reading
from inc_proto.net.writing import Writing
from inc_proto.wire.extension import Feature
from inc_proto.wire.tickets import open_parcel, read_ticket

Method = TypeVar("Method", bound=Callable[..., Any])


class ReadingEnd:
    """An application that has dropped its end of a stream can no longer object to it."""

    def __init__(self, reading: Reading) -> None:
        self._reading = reading
        weakref.finalize(self, _soon, asyncio.get_running_loop(), reading.move_on).atexit = False

    def abort(self, reason: str) -> None:
        """Give up, unless the stream is confirmed. The peer's error quotes the reason."""
        self._reading.abort(reason)


def notes_reader(method: Method) -> Method:
    """Note the task that names this method, since `wait_for` and `gather` run it in another."""

    class Noting:
        def __get__(self, end: ReadingEnd | None, _: type) -> object:
            if end is None:
                return method
            end._reading.note_reader()
            return method.__get__(end)

    return cast(Method, Noting())


def _soon(loop: asyncio.AbstractEventLoop, call: Callable[[], None]) -> None:
    with contextlib.suppress(RuntimeError):  # The loop has closed.
        loop.call_soon_threadsafe(call)


class SendStream:
    """Bytes for one receiver. Every method raises the stream's error once it has failed."""

    def __init__(self, writing: Writing) -> None:
        self._writing, self._outbox = writing, writing.outbox
        self._way_back: ReceiveStream | None = None

    @property
    def features(self) -> Feature:
        """What both ends can do beyond release 0.1."""
        return self._outbox.features

    @property
    def in_use(self) -> bool:
        """Whether anything has been written to it, or its way back taken."""
        return self._writing.in_use

    @property
    def undelivered(self) -> int:
        """About how many of the bytes written have yet to reach the receiver."""
        return self._outbox.undelivered

    async def write(self, data: bytes | bytearray | memoryview) -> None:
        """Wait for room, then queue all of `data`. If cancelled, none of it was queued."""
        if not isinstance(data, bytes | bytearray | memoryview):  # `bytes(5)` is five zeros.
            raise InputError(f"a stream carries bytes, not {type(data).__name__}")
        await self._writing.write(data)

    async def close(self, *, patient: bool = False) -> None:
        """End the stream, and wait until the receiver's application has read all of it.

        Unless `patient`, it gives up on one that takes nothing more for the timeout.
        """
        await self._writing.close(patient)

    async def read_reply(self) -> bytes:
        """Wait for the receiver's one reply. Write nothing between its cause and its arrival."""
        await self.until(lambda: self._outbox.reply or self._outbox.confirmed)
        if not self._outbox.reply:
            raise ProtocolError("the receiver ended the stream without a reply")
        return self._outbox.reply

    def way_back(self) -> "ReceiveStream":
        """What the receiver sends back, for as long as this stream lasts."""
        self._way_back = self._way_back or ReceiveStream(self._writing.reverse())
        return self._way_back

    async def until(self, condition: Callable[[], object]) -> None:
        """Wait for something that the protocol's progress brings about, unless the stream fails."""
        await self._writing.until(condition)

    async def failure(self) -> NoReturn:
        """Raise the stream's error when there is one: for a writer that is waiting elsewhere."""
        while True:
            await self.until(lambda: False)


class ReceiveStream(ReadingEnd):
    """Bytes from one sender. While nobody reads, a bounded buffer fills and the sender waits."""

    _way_back: SendStream | None = None

    @property
    def features(self) -> Feature:
        """What both ends can do beyond release 0.1."""
        return self._reading.inbox.features

    @property
    def ready(self) -> int:
        """How many bytes can be read without waiting, at least."""
        return self._reading.ready

    @notes_reader
    async def read(self, most: int = 1 << 16) -> bytes:
        """At least one byte, or b"" at the end."""
        if (most := as_integer("the most to read", most)) < 1:
            raise InputError(f"cannot read at most {most} bytes")
        return await self._reading.read(most)

    @notes_reader
    async def read_exactly(self, count: int) -> bytes:
        """If cancelled, no bytes are lost."""
        if (count := as_integer("the count to read", count)) < 0:
            raise InputError(f"cannot read {count} bytes")
        return await self._reading.read_exactly(count)

    async def __aiter__(self) -> AsyncIterator[bytes]:
        while data := await self.read():
            yield data

    def hold_confirmation(self, *, past_the_end: bool = False) -> None:
        """From now on only reading the end confirms the stream, or else only `confirm` does."""
        self._reading.hold_confirmation(past_the_end)

    def confirm(self) -> None:
        """Tell the sender that all has arrived. This ends the way back too."""
        self._reading.confirm()

    def way_back(self) -> SendStream:
        """For sending to the sender. Close it before this stream is confirmed."""
        self._way_back = self._way_back or SendStream(Writing.answering(self._reading))
        return self._way_back

    async def collect(self, ticket: bytes) -> bytes:
        """Wait for the shared content that `Sender.share` gave this ticket for."""
        fields, inbox, driver = read_ticket(ticket), self._reading.inbox, self._reading.driver
        await driver.wait(lambda: inbox.parcels.is_whole(fields.parcel) or inbox.error)
        if inbox.error and not inbox.parcels.is_whole(fields.parcel):
            raise inbox.error
        driver.wake()
        try:
            return open_parcel(fields, inbox.parcels.collect(fields.parcel))
        except ProtocolError as error:
            inbox.fail(error)
            raise

    def reply(self, note: bytes) -> None:
        """Send one short reply, to a sender that is waiting in `read_reply`."""
        if not 1 <= len(note) <= (most := self._reading.inbox.longest_note):
            raise InputError(f"a reply holds 1 to {most} bytes, not {len(note)}")
        self._reading.inbox.reply(bytes(note))
        self._reading.driver.wake()
