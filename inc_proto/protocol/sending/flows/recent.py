"""A flow's latest packets and their times, from which linear repair makes its windows."""

from collections import deque
from collections.abc import Sequence
from itertools import islice

from inc_proto.protocol.machine import NEVER


class RecentPackets:
    def __init__(self, first_sequence: int) -> None:
        self._first = self._unexpired = first_sequence
        self._payloads: deque[bytes] = deque()
        self._times: deque[tuple[float, float]] = deque()  # When each was born, and when it is due.

    def add(self, payloads: Sequence[bytes], born: float, due: float = NEVER) -> None:
        self._payloads += payloads
        self._times += [(born, due)] * len(payloads)

    def forget_below(self, sequence: int) -> None:
        for _ in range(min(sequence - self._first, len(self._payloads))):
            self._payloads.popleft()
            self._times.popleft()
            self._first += 1

    def expire(self, now: float) -> int | None:
        """If more packets are now too late, the first that is not."""
        end = start = max(self._unexpired, self._first)
        while self.due(end) <= now:
            end += 1
        self._unexpired = end
        return end if end > start else None

    def born(self, sequence: int) -> float:
        """Never, for a packet that is not here."""
        return self._time(sequence, 0)

    def due(self, sequence: int) -> float:
        return self._time(sequence, 1)

    def payloads(self, first: int, end: int) -> list[bytes]:
        return list(islice(self._payloads, first - self._first, end - self._first))

    def _time(self, sequence: int, which: int) -> float:
        at = sequence - self._first
        return self._times[at][which] if 0 <= at < len(self._times) else NEVER
