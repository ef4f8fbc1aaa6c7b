"""Round-trip time to one receiver, smoothed as in RFC 6298."""

from inc_proto.limits import LONG_PATH

_MINIMUM_LIFETIME = 15.0  # Then a longer route may replace the least delay seen.


class RttEstimate:
    def __init__(self) -> None:
        self.smoothed = self.least = self._variation = 0.0
        self.measured = False
        self._recent_least = float("inf")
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

    def add(self, sample: float, now: float) -> None:
        if not self.measured:
            self.guess(sample)
            self.measured, self._renew_at = True, now + _MINIMUM_LIFETIME
        self._variation += (abs(sample - self.smoothed) - self._variation) / 4
        self.smoothed += (sample - self.smoothed) / 8
        self.least = min(self.least, sample)
        self._recent_least = min(self._recent_least, sample)
        if now >= self._renew_at:
            self.least, self._recent_least = self._recent_least, float("inf")
            self._renew_at = now + _MINIMUM_LIFETIME
