"""The application's writing of one stream, whatever kind of handle it was given for that."""

import asyncio
from collections.abc import Callable
from typing import NamedTuple

from inc_proto.errors import (
    IncProtoError,
    InputError,
    PeerAbortedError,
    PeerTimeoutError,
    TransferError,
    raised_again,
)
from inc_proto.net.driver import Driver
from inc_proto.net.reading import Reading, move_on_from, no_way_back
from inc_proto.protocol.sending.flows.outbox import Outbox
from inc_proto.wire.extension import Feature

_LOOK_EVERY = 0.25  # Seconds between looks at a closing stream. More notices a stall later.


class Ending(NamedTuple):
    """How long a closing stream waits for its reader to move, and how it then gives up."""

    reader: str
    timeout: float
    give_up: Callable[[TransferError], None]


class Writing:
    """Every call raises the stream's error once it has failed."""

    def __init__(
        self,
        outbox: Outbox,
        driver: Driver,
        ending: Ending,
        open_reverse: Callable[[], Reading] | None = None,
    ) -> None:
        self.outbox, self.driver, self._ending = outbox, driver, ending
        self._raised = self._closing = self._watched = False
        self._open_reverse = open_reverse
        self._reverse: Reading | None = None

    @classmethod
    def answering(cls, reading: Reading) -> "Writing":
        """The reverse channel of a stream that is being read."""
        outbox = reading.reverse()

        def give_up(error: TransferError) -> None:
            outbox.settle(error)
            reading.inbox.fail(error)
            reading.driver.wake()

        return cls(outbox, reading.driver, Ending("the sender", reading.timeout, give_up))

    @property
    def is_open(self) -> bool:
        return self.outbox.is_open

    @property
    def in_use(self) -> bool:
        return self.outbox.in_use or self._reverse is not None

    def reverse(self) -> Reading:
        if not self._open_reverse or Feature.WAY_BACK not in self.outbox.features:
            raise no_way_back()
        self._reverse = self._reverse or self._open_reverse()
        return self._reverse

    async def write(self, data: bytes | bytearray | memoryview) -> None:
        await self.until(lambda: self.outbox.writable)
        self.outbox.write(bytes(data))
        self.driver.wake()

    async def close(self, patient: bool = False) -> None:
        told = self._raised
        self.outbox.finish()
        self.driver.wake()
        self._closing = True
        if not patient:
            self.give_up_if_stalled()
        # A task that waits here cannot object to what it has read of this stream, or in answer.
        move_on_from(self.outbox.terms)
        if self._reverse:
            move_on_from(self._reverse.inbox.terms)
        await self.driver.wait(lambda: not self.is_open)
        if not self.outbox.succeeded:
            self._raise_failure(told)

    async def until(self, condition: Callable[[], object]) -> None:
        told = self._raised
        await self.driver.wait(lambda: self.outbox.error or condition())
        self._raise_failure(told)

    def check(self) -> None:
        self._raise_failure(self._raised)
        self.driver.check()

    async def finish(self) -> IncProtoError | None:
        """Close it as its block is left. Gives any error that no call has raised yet."""
        try:
            if not self._raised:
                if self._reverse:  # The receiver need not keep the stream open to answer.
                    self._reverse.leave("the sender has left")
                await self.close()
        except IncProtoError as error:
            return error
        return None

    async def until_closed(self) -> None:
        """If it is closing, so that another can follow it."""
        if self._watched:
            move_on_from(self.outbox.terms)
            await self.driver.wait(lambda: not self.is_open)
        elif self._closing and self.is_open:  # That wait would have no bound.
            raise InputError(f"{self._ending.reader} has yet to confirm its last stream")

    def give_up_if_stalled(self) -> None:
        if not self._watched:
            self._closing = self._watched = True
            self.driver.run_beside(self._watch())

    def give_up_if_unread(self, refusal: TransferError) -> None:
        """Its reader ended the last stream before that was opened, and may never accept another."""

        async def watch() -> None:
            await self.driver.wait(lambda: self.outbox.written or not self.is_open)
            if seconds := await self._stall(unless=lambda: self.outbox.taken):
                reason = f"{refusal}; it then read no new stream for {seconds:g} s"
                self._ending.give_up(PeerAbortedError(reason))

        if Feature.STATUS in self.outbox.features:  # Or it does not say what it has taken.
            self.driver.run_beside(watch())

    async def _watch(self) -> None:
        if seconds := await self._stall():
            reason = f"{self._ending.reader} read no more of the stream for {seconds:g} s"
            if self.outbox.taken == self.outbox.written:
                reason += "; it has every byte, but must read the end to confirm them"
            self._ending.give_up(PeerTimeoutError(reason))

    async def _stall(self, unless: Callable[[], object] = lambda: False) -> float | None:
        """The timeout, once that has passed with no progress. None if the stream ends first."""
        timeout = max(self._ending.timeout, self.driver.medium.capabilities.timers.least_timeout)
        time, outbox = asyncio.get_running_loop().time, self.outbox
        progress, moved_at = outbox.progress, time()
        while self.is_open and not unless():
            if progress != (progress := outbox.progress):
                moved_at = time()
            elif time() >= moved_at + timeout:
                return timeout
            await asyncio.sleep(_LOOK_EVERY)
        return None

    def _raise_failure(self, told: bool) -> None:
        if error := self.outbox.error:
            self._raised = True
            # A flow may be offered datagrams for long after, and each would lengthen the traceback.
            raise raised_again(error) if told else error.with_traceback(None)
