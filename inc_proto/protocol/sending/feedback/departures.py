"""When each frame left, and after how many bytes: what round trips and rates are measured from."""

from bisect import bisect_right
from typing import NamedTuple


class Departure(NamedTuple):
    sent_at: float
    position: int  # All bytes on the medium so far, its own included.
    busy_since: tuple[float, int]  # When and where the sender last stopped being idle.


class Departures:
    """Kept for each batch, whose frames count as equal in size."""

    def __init__(self, first_number: int) -> None:
        self._ends = [first_number]  # The number after each batch ...
        self._batches = [Departure(0.0, 0, (0.0, 0))]  # ... and its last frame.
        self._is_idle, self._has_new = True, False

    def add(self, end: int, position: int, is_idle: bool, now: float) -> None:
        """Take a batch, which may be empty. `is_idle`: more could have gone with it."""
        last, was_idle = self._batches[-1], self._is_idle
        self._is_idle = is_idle or (was_idle and end == self._ends[-1])
        self._has_new = end > self._ends[-1]
        if not self._has_new:
            return
        busy_since = (now, last.position) if was_idle else last.busy_since
        self._ends.append(end)
        self._batches.append(Departure(now, position, busy_since))

    def forget_below(self, number: int) -> None:
        done = max(bisect_right(self._ends, number) - 1, 0)
        del self._ends[:done], self._batches[:done]

    def restamp(self, now: float) -> None:
        """When the last batch really left, so that CPU time is not taken for delay."""
        if self._has_new:  # Else it had only frames with no number.
            self._batches[-1] = self._batches[-1]._replace(sent_at=now)

    def of(self, number: int) -> Departure | None:
        if not 0 < (at := bisect_right(self._ends, number)) < len(self._ends):
            return None
        (first, end), (before, batch) = self._ends[at - 1 : at + 1], self._batches[at - 1 : at + 1]
        share = (batch.position - before.position) * (number + 1 - first) // (end - first)
        return Departure(batch.sent_at, before.position + share, batch.busy_since)
