"""Estimate joint reception from feedback, for links that announce nothing."""

from collections.abc import Sequence
from math import sqrt

_BURST, _DRIFT, _LONG = 32, 256, 2048  # Window lengths, in transmissions.
_MOST_CORRELATION = 0.95  # Longer bursts are outages, which no spare frames bridge.


class ReceptionEstimate:
    """The recent outcomes of each receiver, as bits of an integer with the newest highest.

    It answers the same question as an announced `Mode`, so the scheduler takes either.
    """

    airtime = 1.0

    def __init__(self, receivers: int) -> None:
        self._heard = [0] * receivers
        self._observed = [0] * receivers  # An absent receiver's silence is not loss.

    def record(
        self, count: int, heard: Sequence[int], observed: int, unseen: Sequence[int] = ()
    ) -> None:
        """Add `count` transmissions: each receiver's outcomes, and a mask of those listening.

        `unseen` has, for each receiver, those of the transmissions that say nothing of its loss.
        """
        for receiver, outcomes in enumerate(heard):
            if observed >> receiver & 1:
                watched = (1 << count) - 1 ^ (unseen[receiver] if unseen else 0)
                outcomes &= watched
                self._heard[receiver] = (self._heard[receiver] | outcomes << _LONG) >> count
                self._observed[receiver] = (self._observed[receiver] | watched << _LONG) >> count

    def any_hears(self, listeners: int) -> float:
        """The chance that one of them hears next: a blend that follows both bursts and drift."""
        history = self._history(listeners)
        return sum(_frequency(*history, window) for window in (_BURST, _DRIFT, _LONG)) / 3

    def usually_hears(self, listeners: int) -> float:
        """The same over the longest window only, for decisions that should be steady."""
        return _frequency(*self._history(listeners), _LONG)

    def pattern(self, receiver: int) -> tuple[float, float]:
        """A cautious chance that it hears, and by how much bursts raise the variance of a count."""
        heard, observed, prior = self._history(1 << receiver)
        count = observed.bit_count() + 1
        usual, lately = (_frequency(heard, observed, prior, window) for window in (_LONG, _DRIFT))
        variance = usual * (1 - usual)
        # Two losses in a row, against what independence gives: the correlation of neighbours.
        lost = observed & ~heard
        runs_on = (lost & lost >> 1).bit_count() / (lost.bit_count() + 1)
        correlation = (runs_on - (1 - usual)) / usual - 2 / sqrt(count)
        correlation = min(max(correlation, 0.0), _MOST_CORRELATION)
        burstiness = (1 + correlation) / (1 - correlation)
        doubt = min(sqrt(variance / count) * (1 - count / _LONG), usual / 5)
        worsened = lately + 3 * sqrt(burstiness * variance / _DRIFT)
        return min(usual - max(doubt, 0.0), worsened), burstiness

    def hopeful_pattern(self, receiver: int) -> tuple[float, float]:
        """As `pattern`, but it expects no loss until it has seen some, among enough frames."""
        heard, observed, _ = self._history(1 << receiver)
        if observed.bit_count() < _BURST // 2:
            return 1.0, 1.0
        return _frequency(heard, observed, 1.0, _DRIFT), 1.0

    def _history(self, listeners: int) -> tuple[int, int, float]:
        heard = observed = 0
        for receiver in range(listeners.bit_length()):
            if listeners >> receiver & 1:
                heard |= self._heard[receiver]
                observed |= self._observed[receiver]
        return heard, observed, 1 - 0.5 ** listeners.bit_count()


def _frequency(heard: int, observed: int, prior: float, window: int) -> float:
    # One imagined outcome keeps the estimate off 0, where a receiver would never be tried again.
    skipped = _LONG - window
    return ((heard >> skipped).bit_count() + prior) / ((observed >> skipped).bit_count() + 1)
