"""A stream as a download sees it from its own thread. Each call runs on the network's loop."""

import asyncio
import contextlib
from collections import deque
from collections.abc import Callable, Coroutine
from typing import Any

from inc_proto.errors import IncProtoError, ProtocolError
from inc_proto.net.streams import ReceiveStream
from inc_proto.transfer.blocking import READ_SIZE, Result

_MOST_AT_ONCE = 1 << 22
# Waking the other thread costs as much as twenty packets, so a trickle is gathered first: for at
# most so many seconds, and for at most this share of the time for which it has been flowing.
_LONGEST_GATHERING, _GATHERING_SHARE = 0.05, 0.02
_TRICKLE = _MOST_AT_ONCE / _LONGEST_GATHERING / 4  # Bytes a second.


class Relay:
    """Make it on the network's loop. There it calls `report`, whenever the download waits."""

    def __init__(self, stream: ReceiveStream, report: Callable[[], None]) -> None:
        self.features = stream.features
        self.taken = 0  # Bytes so far, from the stream and from parcels.
        self._stream, self._report = stream, report
        self._loop = asyncio.get_running_loop()
        self._fetched: deque[bytes] = deque()
        self._unread = self._at = 0
        self._flowing_since: float | None = None
        self._fetched_at = self._gathers_until = 0.0

    async def read(self, most: int = _MOST_AT_ONCE) -> bytes:
        """At least one byte: the stream must not end here."""
        await self._fill(1)
        return self._take(most)

    async def read_exactly(self, count: int) -> bytes:
        await self._fill(count)
        data = self._take(count) if count else b""
        while len(data) < count:
            data += self._take(count - len(data))
        return data

    async def collect(self, ticket: bytes) -> bytes:
        self._pause()
        parcel = await self._call(lambda: self._stream.collect(ticket))
        self.taken += len(parcel)
        return parcel

    async def answer(self, data: bytes) -> None:
        self._pause()
        await self._call(lambda: self._stream.way_back().write(data))

    async def end_answers(self) -> None:
        await self._call(lambda: self._stream.way_back().close())

    async def reply(self, note: bytes) -> None:
        async def reply() -> None:
            self._stream.reply(note)

        await self._call(reply)

    async def report(self) -> None:
        """Before long work that needs nothing from the stream."""
        await self._call(lambda: asyncio.sleep(0))

    async def confirm(self) -> None:
        """On the network's loop, once the download has ended. Reading the end confirms."""
        self._report()
        if self._unread or await self._stream.read():
            raise ProtocolError("bytes follow the last file")

    def _pause(self) -> None:
        """The sender may be waiting for this end now, so what comes next is not gathered."""
        self._flowing_since, self._gathers_until = None, 0.0

    def _take(self, most: int) -> bytes:
        data = self._fetched[0][self._at : self._at + most]
        self._unread, self._at = self._unread - len(data), self._at + len(data)
        if self._at == len(self._fetched[0]):
            self._fetched.popleft()
            self._at = 0
        return data

    async def _fill(self, count: int) -> None:
        if (lacking := count - self._unread) > 0:
            for data in filter(None, await self._call(lambda: self._fetch(lacking))):
                self._fetched.append(data)
                self._unread += len(data)
                self.taken += len(data)

    async def _fetch(self, least: int) -> tuple[bytes, bytes]:
        stream, time = self._stream, self._loop.time
        if time() < self._gathers_until:
            await asyncio.sleep(self._gathers_until - time())
        # `read` would take an early end of the stream as a success, and confirm it.
        first = await stream.read_exactly(least)
        more = await self._take_arrived()
        now, before, self._fetched_at = time(), self._fetched_at, time()
        self._flowing_since = self._flowing_since or now
        share = (now - self._flowing_since) * _GATHERING_SHARE
        is_trickle = len(more) < (now - before) * _TRICKLE
        self._gathers_until = now + min(_LONGEST_GATHERING, share) * is_trickle
        return first, more

    async def _take_arrived(self) -> bytes:
        """`ready` counts only what has been decrypted. An error comes again at the next read."""
        most = min(READ_SIZE + self.taken // 4, _MOST_AT_ONCE)  # Progress shows between fetches.
        with contextlib.suppress(TimeoutError, IncProtoError):
            async with asyncio.timeout(0):
                return await self._stream.read_exactly(most)
        return await self._stream.read_exactly(ready) if (ready := self._stream.ready) else b""

    async def _call(self, call: Callable[[], Coroutine[Any, Any, Result]]) -> Result:
        async def report_and_call() -> Result:
            self._report()
            return await call()

        future = asyncio.run_coroutine_threadsafe(report_and_call(), self._loop)
        return await asyncio.wrap_future(future)
