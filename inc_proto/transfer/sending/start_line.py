"""Receivers start together: alone, one gains nothing from coding, and shares no parcel."""

import asyncio
import contextlib
import time
from collections.abc import Iterable


class StartLine:
    def __init__(self, names: Iterable[str], head_start: float) -> None:
        self._head_start = head_start
        self._unready = set(names)
        self._joined: dict[str, float] = {}
        self._news_at = 0.0
        self._started = asyncio.Event()

    def joined(self, name: str) -> None:
        if name not in self._joined:
            self._joined[name] = self._news_at = time.monotonic()

    def withdraw(self, name: str) -> None:
        self._unready.discard(name)
        if not self._unready:
            self._started.set()

    async def wait(self, name: str, shares: bool = False) -> None:
        """Until all are ready, or none has joined or become ready for a while.

        One that shares files waits longer for those that have joined, by the time that it took to
        get ready itself: they too may be hashing a large copy, and sending it twice costs more.
        """
        self._news_at = time.monotonic()
        own_time = self._news_at - self._joined[name]
        self.withdraw(name)
        while not self._started.is_set():
            extra = own_time if shares and self._unready & self._joined.keys() else 0.0
            if (left := self._news_at + self._head_start + extra - time.monotonic()) <= 0:
                self._started.set()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(left):
                    await self._started.wait()
