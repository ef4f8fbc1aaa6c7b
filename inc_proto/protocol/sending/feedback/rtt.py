"""Round-trip time to one receiver, smoothed as in RFC 6298."""

from inc_proto.limits import LONG_PATH
from inc_proto.protocol.machine import NEVER

_MINIMUM_LIFETIME = 15.0  # Then a longer route may replace the least delay seen.


class RttEstimate:
    def __init__(self) -> None:
        self.smoothed = self.least = self._variation = self._latest = self._excused = 0.0
        self.measured = False
        self.is_slow = False  # A queue stands on this path alone, where more frames only do harm.
        self._queued_since = NEVER
        self._recent_least = NEVER
        self._renew_at = 0.0

    @property
    def upper(self) -> float:
        return self.smoothed + 4 * self._variation

    @property
    def is_of_a_long_path(self) -> bool:
        """Whether the medium idles while feedback is awaited. Behind a slow link's queue, not."""
        return LONG_PATH <= self.least > self.smoothed / 2

    def guess(self, seconds: float) -> None:
        """For until it is measured."""
        if not self.measured:
            self.smoothed, self._variation, self.least = seconds, seconds / 2, seconds

    def note_own_queue(self, stands: bool, patience: float, now: float) -> None:
        self._queued_since = min(self._queued_since, now) if stands else NEVER
        self.is_slow = now >= self._queued_since + patience

    def queue(self, sample: float) -> float:
        """How much of this round trip was spent waiting."""
        return sample - max(self.least, self._excused)

    def excuse_queue(self) -> None:
        """The route has grown longer, or the queue is another flow's."""
        self._excused = self._latest

    def add(self, sample: float, now: float) -> None:
        if not self.measured:
            self.guess(sample)
            self.measured, self._renew_at = True, now + _MINIMUM_LIFETIME
        self._latest, self._excused = sample, min(self._excused, sample)
        self._variation += (abs(sample - self.smoothed) - self._variation) / 4
        self.smoothed += (sample - self.smoothed) / 8
        self.least = min(self.least, sample)
        self._recent_least = min(self._recent_least, sample)
        if now >= self._renew_at:
            self.least, self._recent_least = self._recent_least, NEVER
            self._renew_at = now + _MINIMUM_LIFETIME
