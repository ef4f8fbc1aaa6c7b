"""The application's reading of one stream, and the rule for when that counts as a success.

Reading the end confirms a stream. Taking its last byte does not, because the application may yet
fail to store that byte, and abort. But a reader that knows the length never asks for the end. So a
stream that is wholly taken is also confirmed once its reader has *moved on*: it has dropped the
stream, left the block, or begun to wait for something that cannot come before the confirmation.
"""

import asyncio
import contextlib
import weakref
from collections import deque
from collections.abc import Callable, Mapping
from contextvars import ContextVar

from inc_proto.errors import InputError, ProtocolError, TransferError, raised_again
from inc_proto.net.driver import Driver
from inc_proto.protocol.receiving.inbox import Inbox
from inc_proto.protocol.sending.flows.outbox import Outbox
from inc_proto.wire.agreement import Terms
from inc_proto.wire.extension import Feature
from inc_proto.wire.reports import left_note

_SHORT_PIECE = 1024  # Bytes. Shorter ones are joined, as each costs some 200 bytes to keep.

# The streams that this task has read, and which call on each was its last. Both ends of a stream
# have the same keys, so one of those names it. A task inherits this from the one that started it.
_read_here: ContextVar[Mapping[bytes, tuple["weakref.ref[Reading]", int]]] = ContextVar("read_here")
_closers: "weakref.WeakValueDictionary[bytes, asyncio.Task[object]]" = weakref.WeakValueDictionary()


class IncompleteStreamError(ProtocolError, asyncio.IncompleteReadError):
    def __str__(self) -> str:
        return f"the stream ended {(self.expected or 0) - len(self.partial)} bytes too soon"


class UnexpectedDatagramsError(ProtocolError):
    """The sender opened a flow of datagrams, and the receiver reads a stream of bytes."""


def no_way_back() -> TransferError:
    return TransferError("this stream has no way back: its peer, or a link, is of release 0.1")


def move_on_from(terms: Terms) -> None:
    """This task is about to wait for that stream's confirmation. It may be its reader itself."""
    if task := asyncio.current_task():
        _closers[terms.keys.ack] = task
    reference, call = _read_here.get({}).get(terms.keys.ack, (None, 0))
    if reference and (reading := reference()) and reading.calls == call:
        reading.move_on()


class Reading:
    def __init__(
        self,
        inbox: Inbox,
        driver: Driver,
        timeout: float,
        open_reverse: Callable[[], Outbox] | None = None,
    ) -> None:
        self.inbox, self.driver, self.timeout = inbox, driver, timeout
        self.calls = 0
        self.ready = 0  # Bytes that can be read without waiting.
        self._pieces: deque[memoryview] = deque()
        self._held = self._moved_on = self._raised = False
        self._confirms_at_end = True
        self._open_reverse = open_reverse
        self._reverse: Outbox | None = None
        driver.before_each_step(self._confirm_if_moved_on)
        self.note_reader()

    def reverse(self) -> Outbox:
        if not self._open_reverse or Feature.WAY_BACK not in self.inbox.features:
            raise no_way_back()
        self._reverse = self._reverse or self._open_reverse()
        return self._reverse

    def note_reader(self) -> None:
        """The calling task is now the one that may object to the stream."""
        self.calls, self._moved_on, self._reader = self.calls + 1, False, asyncio.current_task()
        streams, name = _read_here.get({}), self.inbox.terms.keys.ack
        if name not in streams:
            streams = {other: each for other, each in streams.items() if each[0]()}
        _read_here.set({**streams, name: (weakref.ref(self), self.calls)})

    def move_on(self) -> None:
        self._moved_on = True
        self.driver.wake()

    async def read(self, most: int) -> bytes:
        if not await self._fill(1):
            if self._confirms_at_end:
                self.confirm()
            return b""
        return self._take(min(most, len(self._pieces[0])))

    async def read_exactly(self, count: int) -> bytes:
        if not await self._fill(count):
            raise IncompleteStreamError(b"".join(self._pieces), count)
        return self._take(count)

    async def read_datagrams(self, most: int | None = None) -> list[bytes]:
        """At least one, or none at the end."""
        inbox, told, time = self.inbox, self._raised, asyncio.get_running_loop().time

        def has_bytes() -> bool:
            return inbox.has_begun and not inbox.datagrams

        def has_news() -> object:
            inbox.expire(time())
            return inbox.readable or inbox.ended or inbox.error or has_bytes()

        await self.driver.wait(has_news)
        if has_bytes():
            inbox.fail(ProtocolError("datagrams were expected, and a stream of bytes came"))
        taken = inbox.datagrams.read(most) if inbox.datagrams else []
        self.driver.wake()  # Reading makes room, which the sender may be waiting for.
        self._count_taken(sum(map(len, taken)))
        if not taken:
            if has_bytes() or not inbox.ended:
                self._raise_failure(told)
            self.confirm()
        return taken

    def hold_confirmation(self, past_the_end: bool) -> None:
        self._held, self._confirms_at_end = True, not past_the_end

    def confirm(self) -> None:
        if not self.inbox.ended:
            raise InputError("a stream can be confirmed only at its end")
        self.inbox.confirm()
        self.driver.wake()

    def abort(self, reason: str) -> None:
        self.inbox.fail(TransferError(reason))
        self.driver.wake()

    def leave(self, reason: str | None = None) -> None:
        """Stop reading, with no objection. The writer can tell from the count if any was lost."""
        self._moved_on = True
        self._confirm_if_moved_on()
        if not self._held and not self.inbox.datagrams:
            self.inbox.fail(TransferError(reason or left_note(self.inbox.taken)), left=True)
        elif reason:
            self.abort(reason)
        self.driver.wake()

    def release_hold(self) -> None:
        self._held = False

    def _confirm_if_moved_on(self) -> bool:
        """False once the stream is settled."""
        inbox = self.inbox
        if not self._held and inbox.is_open and (self._moved_on or self._reader_awaits_closer()):
            if not self.ready and not inbox.datagrams:
                with contextlib.suppress(ProtocolError):  # The next read raises it.
                    self._pull()
            answering = self._reverse and self._reverse.is_open
            if inbox.ended and not (self.ready or answering):
                inbox.confirm()
        return inbox.is_open

    def _reader_awaits_closer(self) -> bool:
        """As in `closing = create_task(close())`, a read, then `await closing`."""
        if not (closer := _closers.get(self.inbox.terms.keys.ack)):
            return False
        awaited = getattr(self._reader, "_fut_waiter", None)  # asyncio has no public word for it.
        return closer is awaited or closer in getattr(awaited, "_children", ())

    async def _fill(self, count: int) -> bool:
        """Buffer so many bytes; False if the stream ends before."""
        inbox, told = self.inbox, self._raised
        await self.driver.wait(lambda: True)
        while True:
            if inbox.datagrams:
                error = UnexpectedDatagramsError(
                    "a stream of bytes was expected, and datagrams came"
                )
                inbox.fail(error)
                self.driver.wake()
                raise error
            if self.ready >= count or inbox.ended:
                return self.ready >= count
            if inbox.readable:
                self.driver.wake()  # Reading makes room, which the sender may be waiting for.
                self._pull()
                continue
            self._raise_failure(told)
            await self.driver.wait(
                lambda: (
                    (inbox.readable or self.ready >= count or inbox.ended)
                    or (inbox.error or inbox.datagrams)
                )
            )

    def _raise_failure(self, told: bool) -> None:
        if error := self.inbox.error:
            self._raised = True
            raise raised_again(error) if told else error

    def _pull(self) -> None:
        pieces = self._pieces
        for data in self.inbox.read():
            self.ready += len(data)
            joined = pieces and len(pieces[-1]) + len(data) <= _SHORT_PIECE
            pieces.append(memoryview(bytes(pieces.pop()) + data if joined else data))

    def _count_taken(self, count: int) -> None:
        self.inbox.count_taken(count)
        if not self.ready and not self._held:
            self.driver.wake()  # That may have been the last.

    def _take(self, count: int) -> bytes:
        self.ready -= count
        self._count_taken(count)
        taken = []
        while count > 0:
            piece = self._pieces.popleft()
            if len(piece) > count:
                self._pieces.appendleft(piece[count:])
            taken.append(piece[:count])
            count -= len(piece)
        return b"".join(taken)
