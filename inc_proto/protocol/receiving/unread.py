"""Datagrams that wait for their reader: in little memory, and not for ever."""

import marshal
from collections import deque

_MOST_LOOSE = (
    4096  # A datagram costs up to 500 bytes as an object. More are packed into one string.
)


class Unread:
    def __init__(self) -> None:
        self._oldest: deque[bytes] = deque()
        self._packed: deque[bytes] = deque()
        self._newest: list[bytes] = []
        self._added = self._taken = 0
        self._stale_at: deque[tuple[float, int]] = deque()  # Rising times, each with `_added`.

    def __len__(self) -> int:
        return self._added - self._taken

    def add(self, datagram: bytes, stale_at: float) -> None:
        self._newest.append(datagram)
        self._added += 1
        if self._stale_at and stale_at <= self._stale_at[-1][0]:
            stale_at = self._stale_at.pop()[0]
        self._stale_at.append((stale_at, self._added))
        if len(self._newest) == _MOST_LOOSE:
            self._packed.append(marshal.dumps(self._newest))
            self._newest = []

    def take(self, most: int | None = None) -> list[bytes]:
        oldest = self._oldest
        if not oldest and self._packed:
            oldest += marshal.loads(self._packed.popleft())
        elif not oldest:
            oldest += self._newest
            self._newest = []
        taken = [oldest.popleft() for _ in range(min(most or len(oldest), len(oldest)))]
        self._taken += len(taken)
        while self._stale_at and self._stale_at[0][1] <= self._taken:
            self._stale_at.popleft()
        return taken

    def drop_stale(self, now: float) -> int:
        before = self._taken
        while self._stale_at and self._stale_at[0][0] <= now:
            self.take(self._stale_at[0][1] - self._taken)
        return self._taken - before
