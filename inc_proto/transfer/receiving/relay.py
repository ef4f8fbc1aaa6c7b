"""A stream as a download sees it from its own thread. Each call runs on the network's loop."""

import asyncio
from collections.abc import Callable, Coroutine
from typing import Any

from inc_proto.errors import ProtocolError
from inc_proto.net.streams import ReceiveStream
from inc_proto.transfer.blocking import LONGEST_TURN, READ_SIZE, Result

_MOST_AT_ONCE = 4 * READ_SIZE


class Relay:
    """Make it on the network's loop. There it calls `report`, whenever the download waits."""

    def __init__(self, stream: ReceiveStream, report: Callable[[], None]) -> None:
        self.features = stream.features
        self.taken = 0  # Bytes so far, from the stream and from parcels.
        self._stream, self._report = stream, report
        self._loop = asyncio.get_running_loop()
        self._fetched, self._at = b"", 0
        self._gathers_until = 0.0

    async def read(self, most: int = _MOST_AT_ONCE) -> bytes:
        """At least one byte: the stream must not end here."""
        await self._fill(1)
        return await self.read_exactly(min(most, self._unread))

    async def read_exactly(self, count: int) -> bytes:
        await self._fill(count)
        self._at += count
        return self._fetched[self._at - count : self._at]

    async def collect(self, ticket: bytes) -> bytes:
        parcel = await self._call(lambda: self._stream.collect(ticket))
        self.taken += len(parcel)
        return parcel

    async def answer(self, data: bytes) -> None:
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

    @property
    def _unread(self) -> int:
        return len(self._fetched) - self._at

    async def _fill(self, count: int) -> None:
        if (lacking := count - self._unread) > 0:
            data = await self._call(lambda: self._fetch(lacking))
            self.taken += len(data)
            self._fetched, self._at = self._fetched[self._at :] + data, 0

    async def _fetch(self, least: int) -> bytes:
        """Waking the other thread costs more than a packet does, so a trickle is gathered."""
        stream, time = self._stream, self._loop.time
        if stream.ready < least and time() < self._gathers_until:
            await asyncio.sleep(self._gathers_until - time())
        # `read` would take an early end of the stream as a success, and confirm it.
        data = await stream.read_exactly(least)
        data += await stream.read_exactly(min(stream.ready, _MOST_AT_ONCE))
        if len(data) < READ_SIZE:
            self._gathers_until = time() + LONGEST_TURN
        return data

    async def _call(self, call: Callable[[], Coroutine[Any, Any, Result]]) -> Result:
        async def report_and_call() -> Result:
            self._report()
            return await call()

        future = asyncio.run_coroutine_threadsafe(report_and_call(), self._loop)
        return await asyncio.wrap_future(future)
