"""Keep a station's share of any hour on the air, with a token bucket.

The bucket begins empty, so the share holds across restarts though nothing is stored. It fills a
little slower than the share, by what a full one could add to an hour.
"""

from inc_proto.protocol.machine import NEVER

HOUR = 3600.0
_LARGEST_BUCKET = 0.25  # Of an hour's airtime.


def longest_carrier(share: float) -> float:
    return NEVER if share >= 1 else _LARGEST_BUCKET * share * HOUR


class DutyCycle:
    def __init__(self) -> None:
        self._empty_at = NEVER
        self._depth, self.fill = NEVER, NEVER  # Seconds of airtime, and those for each second.

    def start(self, now: float) -> None:
        self._empty_at = min(self._empty_at, now)

    def limit(self, share: float, longest_burst: float) -> None:
        self._depth = min(longest_burst, longest_carrier(share))
        self.fill = share - self._depth / HOUR if share < 1 else NEVER

    def credit(self, now: float) -> float:
        """The seconds that may be spent now."""
        if self.fill == NEVER:
            return NEVER
        return min(self._depth, max(now - self._empty_at, 0.0) * self.fill)

    def affordable_at(self, seconds: float) -> float:
        return -NEVER if self.fill == NEVER else self._empty_at + seconds / self.fill

    def spend(self, seconds: float, now: float) -> None:
        unlimited = self.fill == NEVER
        self._empty_at = now if unlimited else now - (self.credit(now) - seconds) / self.fill
