"""A token bucket over bytes on the medium."""

WEIGHED_FRAME_TIME = 0.001  # Where bytes are weighed by airtime, a full frame stands for so much.
_QUANTUM = 0.001  # Timers are no finer than this.
_CATCH_UP = 0.02  # So much lateness can be made up for in one burst.


class Pacer:
    def __init__(self, frame_size: int, now: float) -> None:
        self.rate: float | None = None  # Bytes per second; None for no limit.
        self.burst = (
            0.0  # Seconds of frames to save up, since each wake-up costs as much as several.
        )
        self._frame_size = frame_size
        self._tokens = float(frame_size)
        self._counted_at = now

    def allowance(self, now: float, most: int) -> int:
        """How many full frames may go now."""
        if self.rate is None:
            return most
        depth = max(self.rate * (_CATCH_UP + self.burst), 2 * self._frame_size)
        self._tokens = min(self._tokens + (now - self._counted_at) * self.rate, depth)
        self._counted_at = now
        return max(0, min(most, int(self._tokens / self._frame_size + 1e-6)))

    def charge(self, size: int) -> None:
        if self.rate is not None:
            self._tokens -= size

    def ready_at(self, for_a_burst: bool = False) -> float:
        if self.rate is None or self._tokens >= self._frame_size:
            return self._counted_at
        wanted = max(self._frame_size, self.rate * self.burst * for_a_burst)
        return self._counted_at + max((wanted - self._tokens) / self.rate, _QUANTUM)
