"""The two ends of an ordered byte stream, as an application sees them."""

import asyncio
import contextlib
from collections import deque
from collections.abc import AsyncIterator, Callable
from typing import NamedTuple, NoReturn

from inc_proto.errors import (
    IncProtoError,
    InputError,
    PeerTimeoutError,
    ProtocolError,
    TransferError,
)
from inc_proto.limits import MAX_NOTE_BYTES
from inc_proto.net.arguments import as_integer
from inc_proto.net.driver import Driver
from inc_proto.protocol.receiving.inbox import Inbox
from inc_proto.protocol.sending.outbox import Outbox
from inc_proto.wire.extension import Feature
from inc_proto.wire.frames import Outcome
from inc_proto.wire.tickets import open_parcel, read_ticket

_LOOK_EVERY = 0.25  # Seconds between looks at a closing stream. More notices a stall later.


class Ending(NamedTuple):
    """How long a closing stream waits for its reader to move, and how it then gives up."""

    reader: str
    timeout: float
    give_up: Callable[[TransferError], None]


class IncompleteStreamError(ProtocolError, asyncio.IncompleteReadError):
    def __str__(self) -> str:
        return f"the stream ended {(self.expected or 0) - len(self.partial)} bytes too soon"


class UnexpectedDatagramsError(ProtocolError):
    """The sender opened a flow of datagrams, and the receiver reads a stream of bytes."""


class SendStream:
    """Bytes for one receiver. Every method raises the stream's error once it has failed."""

    def __init__(
        self,
        outbox: Outbox,
        driver: Driver,
        ending: Ending,
        way_back: Callable[[], Inbox] | None = None,
    ) -> None:
        self._outbox, self._driver, self._ending = outbox, driver, ending
        self._raised = self._closing = self._watched = False
        self._written = 0
        self._open_way_back = way_back
        self._way_back: ReceiveStream | None = None

    @property
    def features(self) -> Feature:
        """What both ends can do beyond release 0.1."""
        return self._outbox.features

    @property
    def undelivered(self) -> int:
        """About how many of the bytes written have yet to reach the receiver."""
        return self._outbox.undelivered

    async def write(self, data: bytes | bytearray | memoryview) -> None:
        """Wait for room, then queue all of `data`. If cancelled, none of it was queued."""
        if not isinstance(data, bytes | bytearray | memoryview):  # `bytes(5)` is five zeros.
            raise InputError(f"a stream carries bytes, not {type(data).__name__}")
        await self._wait(lambda: self._outbox.writable)
        self._outbox.write(data := bytes(data))
        self._written += len(data)
        self._driver.wake()

    async def close(self, *, patient: bool = False) -> None:
        """End the stream, and wait until the receiver's application has read all of it.

        Unless `patient`, it gives up on one that takes nothing more for the timeout.
        """
        self._outbox.finish()
        self._driver.wake()
        self._closing = True
        if not patient:
            self._give_up_if_stalled()
        await self._driver.wait(lambda: not self._is_open)
        # A receiver that left before the end came has lost nothing, if it had read every byte.
        if not str(self._outbox.error).endswith(_left_after(self._written)):
            self._raise_failure()

    async def read_reply(self) -> bytes:
        """Wait for the receiver's one reply. Write nothing between its cause and its arrival."""
        await self._wait(lambda: self._outbox.reply or self._outbox.confirmed)
        if not self._outbox.reply:
            raise ProtocolError("the receiver ended the stream without a reply")
        return self._outbox.reply

    def way_back(self) -> "ReceiveStream":
        """What the receiver sends back, for as long as this stream lasts."""
        if not self._open_way_back or Feature.WAY_BACK not in self.features:
            raise _no_way_back()
        self._way_back = self._way_back or ReceiveStream(self._open_way_back(), self._driver)
        return self._way_back

    async def until(self, condition: Callable[[], object]) -> None:
        """Wait for something that the protocol's progress brings about, unless the stream fails."""
        await self._wait(condition)

    async def failure(self) -> NoReturn:
        """Raise the stream's error when there is one: for a writer that is waiting elsewhere."""
        while True:
            await self._wait(lambda: False)

    @property
    def _is_open(self) -> bool:
        return not self._outbox.confirmed and not self._outbox.error

    @property
    def _in_use(self) -> bool:
        return bool(self._written or self._way_back or self._outbox.datagrams)

    async def _finish(self) -> IncProtoError | None:
        """Close it as its block is left. Gives any error that no call has raised yet."""
        try:
            if not self._raised:
                if self._way_back:  # The receiver need not keep the stream open to answer.
                    self._way_back.abort("the sender has left")
                await self.close()
        except IncProtoError as error:
            return error
        return None

    async def _until_closed(self) -> None:
        """If it is closing, so that another can follow it."""
        if self._watched:
            await self._driver.wait(lambda: not self._is_open)
        elif self._closing and self._is_open:  # That wait would have no bound.
            raise InputError(f"{self._ending.reader} has yet to confirm its last stream")

    def _give_up_if_stalled(self) -> None:
        if not self._watched:
            self._closing = self._watched = True
            self._driver.run_beside(self._watch())

    async def _watch(self) -> None:
        (reader, timeout, give_up), outbox = self._ending, self._outbox
        time = asyncio.get_running_loop().time
        progress, moved_at = (outbox.decoded, outbox.limit), time()
        while self._is_open:
            if progress != (progress := (outbox.decoded, outbox.limit)):
                moved_at = time()
            elif time() >= moved_at + timeout:
                give_up(PeerTimeoutError(f"{reader} read no more of the stream for {timeout:g} s"))
                return
            await asyncio.sleep(_LOOK_EVERY)

    async def _wait(self, condition: Callable[[], object]) -> None:
        await self._driver.wait(lambda: self._outbox.error or condition())
        self._raise_failure()

    def _check(self) -> None:
        self._raise_failure()
        self._driver.check()

    def _raise_failure(self) -> None:
        if self._outbox.error:
            self._raised = True
            # A flow may be offered datagrams for long after, and each would lengthen the traceback.
            raise self._outbox.error.with_traceback(None)


class ReceiveStream:
    """Bytes from one sender. While nobody reads, a bounded buffer fills and the sender waits."""

    def __init__(
        self, inbox: Inbox, driver: Driver, way_back: Callable[[], SendStream] | None = None
    ) -> None:
        self._inbox = inbox
        self._driver = driver
        self._pieces: deque[memoryview] = deque()
        self._datagrams: deque[bytes] = deque()  # In place of pieces, in a flow of them.
        self._size = self._taken = self._readers = 0
        self._held = False
        self._confirms_at_end = True
        self._open_way_back = way_back
        self._way_back: SendStream | None = None
        driver.before_each_step(self._confirm_once_all_is_read)

    @property
    def features(self) -> Feature:
        """What both ends can do beyond release 0.1."""
        return self._inbox.features

    @property
    def ready(self) -> int:
        """How many bytes can be read without waiting, at least."""
        return self._size

    async def read(self, most: int = 1 << 16) -> bytes:
        """At least one byte, or b"" at the end."""
        if (most := as_integer("the most to read", most)) < 1:
            raise InputError(f"cannot read at most {most} bytes")
        if not await self._fill(1):
            if self._confirms_at_end:
                self.confirm()
            return b""
        return self._take(min(most, len(self._pieces[0])))

    async def read_exactly(self, count: int) -> bytes:
        """If cancelled, no bytes are lost."""
        if (count := as_integer("the count to read", count)) < 0:
            raise InputError(f"cannot read {count} bytes")
        if not await self._fill(count):
            raise IncompleteStreamError(b"".join(self._pieces), count)
        return self._take(count)

    async def __aiter__(self) -> AsyncIterator[bytes]:
        while data := await self.read():
            yield data

    def hold_confirmation(self, *, past_the_end: bool = False) -> None:
        """From now on only reading the end confirms the stream, or else only `confirm` does."""
        self._held, self._confirms_at_end = True, not past_the_end

    def confirm(self) -> None:
        """Tell the sender that all has arrived. This ends the way back too."""
        if not self._inbox.ended:
            raise InputError("a stream can be confirmed only at its end")
        self._inbox.confirm()
        self._driver.wake()

    def way_back(self) -> SendStream:
        """For sending to the sender. Close it before this stream is confirmed."""
        if not self._open_way_back or Feature.WAY_BACK not in self.features:
            raise _no_way_back()
        self._way_back = self._way_back or self._open_way_back()
        return self._way_back

    async def collect(self, ticket: bytes) -> bytes:
        """Wait for the shared content that `Sender.share` gave this ticket for."""
        fields, inbox = read_ticket(ticket), self._inbox
        await self._driver.wait(lambda: inbox.parcels.is_whole(fields.parcel) or inbox.error)
        if inbox.error and not inbox.parcels.is_whole(fields.parcel):
            raise inbox.error
        self._driver.wake()
        return open_parcel(fields, inbox.parcels.collect(fields.parcel))

    def reply(self, note: bytes) -> None:
        """Send one short reply, to a sender that is waiting in `read_reply`."""
        if not 1 <= len(note) <= MAX_NOTE_BYTES:
            raise InputError(f"a reply holds 1 to {MAX_NOTE_BYTES} bytes, not {len(note)}")
        self._inbox.reply(bytes(note))
        self._driver.wake()

    def abort(self, reason: str) -> None:
        """Give up, unless the stream is confirmed. The sender's error quotes the reason."""
        self._inbox.fail(TransferError(reason))
        self._driver.wake()

    def _leave(self) -> None:
        """The receiver's block ends. The sender can tell from the count whether any was lost."""
        self._confirm_once_all_is_read()
        if not self._held and not self._inbox.datagrams:
            self.abort(_left_after(self._taken))

    def _confirm_once_all_is_read(self) -> bool:
        """A reader that knows the length never asks for the end. False once it is settled."""
        inbox = self._inbox
        if self._held or inbox.error or inbox.outcome is not Outcome.OPEN:
            return False
        if not self._size and not self._readers and not inbox.datagrams:
            with contextlib.suppress(ProtocolError):  # The next read raises it.
                self._pull()
        answering = self._way_back and self._way_back._is_open
        if inbox.ended and not self._size and not self._datagrams and not answering:
            inbox.confirm()
        return True

    async def _fill(self, count: int) -> bool:
        """Buffer so many bytes; False if the stream ends before."""
        inbox = self._inbox
        await self._driver.wait(lambda: True)
        while self._size < count and not inbox.ended:
            self._readers += 1
            try:
                await self._driver.wait(
                    lambda: inbox.readable or inbox.datagrams or inbox.error or inbox.ended
                )
            finally:
                self._readers -= 1
            if inbox.datagrams:
                reason = "a stream of bytes was expected, and datagrams came"
                inbox.fail(UnexpectedDatagramsError(reason))
            self._driver.wake()  # Reading makes room, which the sender may be waiting for.
            if not self._pull() and inbox.error and not inbox.ended:
                raise inbox.error
        return self._size >= count

    def _pull(self) -> bool:
        pieces = self._inbox.read()
        self._pieces += map(memoryview, pieces)
        self._size += sum(map(len, pieces))
        return bool(pieces)

    def _take(self, count: int) -> bytes:
        self._size -= count
        self._taken += count
        if not self._size and not self._held:
            self._driver.wake()  # That may have been the last.
        taken = []
        while count > 0:
            piece = self._pieces.popleft()
            if len(piece) > count:
                self._pieces.appendleft(piece[count:])
            taken.append(piece[:count])
            count -= len(piece)
        return b"".join(taken)


def _left_after(count: int) -> str:
    return f"the receiver was stopped, having read {count} bytes"


def _no_way_back() -> TransferError:
    return TransferError("this stream has no way back: its peer, or a link, is of release 0.1")
