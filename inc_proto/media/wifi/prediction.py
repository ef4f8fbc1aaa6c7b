"""Predict, for one receiver, the chance that it hears a frame at each rate.

Two things are learned as it runs: how its signal fades, and what signal its card needs for each
rate. Signals are amplitudes here, since under fading those are nearly normal, and decibels are not.
"""

from math import exp, log, sqrt
from operator import mul
from statistics import NormalDist
from typing import NamedTuple

from inc_proto.channel.wifi_rates import SENSITIVITIES

_MEMORY = 128  # Reports over which the signal's mean, spread and speed are averaged.
_FIRST_SPREAD, _FIRST_COHERENCE = 0.4, 0.05  # Of the mean, as for Rayleigh fading; and seconds.
_READING_ERROR = 0.02  # Its variance, over the signal's. Cards round to a decibel.
_BETTER_THAN_REQUIRED = 6  # Decibels, as a first guess at any card.
_SOFTNESS = 0.1  # Reception goes from bad to good within about this share of the needed signal.
# How far a need may be off, as a share of it: at first, and at the least, so that learning goes on.
_FIRST_DOUBT, _LEAST_DOUBT = 0.4, 0.03
_KINSHIP = 0.7  # The correlation of the errors at two rates of one card.
_MOST_SURPRISE = 3  # Standard deviations. A greater one is a collision, and no lesson.
_OVERDUE = 3  # Once so many requests for a report have gone unanswered, it is likely in a fade.
_LEAST_CHANCE = 0.01
_NORMAL = NormalDist()


class Forecast(NamedTuple):
    """The signal to expect, and its standard deviation."""

    signal: float
    doubt: float


def amplitude(decibels: float) -> float:
    return float(10 ** (decibels / 20))


class SignalTrack:
    """A Gaussian process: the correlation of two signals falls with time as a bell curve does."""

    def __init__(self, decibels: float, now: float) -> None:
        self.decibels = decibels
        self._mean = amplitude(decibels)
        self._signals, self._last_gap = (self._mean, self._mean), _FIRST_COHERENCE  # Latest first.
        self._heard_at, self._count = now, 2
        self._variance = (_FIRST_SPREAD * self._mean) ** 2
        self._gap = _FIRST_COHERENCE / 2  # The mean time between reports ...
        self._change = self._variance / 2  # ... and the mean square of the change between them.

    @property
    def coherence_time(self) -> float:
        """Seconds after which a report tells little."""
        correlation = 1 - self._change / (2 * self._variance + 1e-3 * self._mean**2)
        return self._gap / sqrt(-log(min(max(correlation, 0.01), 0.9999)))

    def add(self, decibels: float, heard_at: float) -> None:
        if (gap := heard_at - self._heard_at) <= 0:
            return
        signal, self._count = amplitude(decibels), min(self._count + 1, _MEMORY)
        self._mean += (signal - self._mean) / self._count
        self._variance += ((signal - self._mean) ** 2 - self._variance) / self._count
        if gap < _OVERDUE * self._gap:
            self._change += ((signal - self._signals[0]) ** 2 - self._change) / self._count
        self._gap += (min(gap, _OVERDUE * self._gap) - self._gap) / self._count
        self.decibels, self._heard_at = decibels, heard_at
        self._signals, self._last_gap = (signal, self._signals[0]), gap

    def forecast(self, at: float, asked_every: float) -> Forecast:
        """The best linear guess from the last two reports, which also show where it is heading."""
        age, coherence = max(at - self._heard_at, 0.0), self.coherence_time
        latest, earlier, between = (
            exp(-(min(distance / coherence, 10) ** 2))
            for distance in (age, age + self._last_gap, self._last_gap)
        )
        own = 1 + _READING_ERROR
        weights = [
            (own * one - between * other) / (own**2 - between**2)
            for one, other in ((latest, earlier), (earlier, latest))
        ]
        signal = self._mean + sum(map(mul, weights, (each - self._mean for each in self._signals)))
        unknown = max(1 - weights[0] * latest - weights[1] * earlier, 0.0)
        overdue = max(1 - _OVERDUE * asked_every / age, 0.0) if age else 0.0
        signal -= overdue * min(2 * sqrt(self._variance), 0.75 * signal)
        return Forecast(signal, sqrt(self._variance * unknown))


class Sensitivity:
    """What one card needs for each rate: a belief that each outcome sharpens (Bayes' rule)."""

    def __init__(self) -> None:
        self._needs = [amplitude(each - _BETTER_THAN_REQUIRED) for each in SENSITIVITIES]
        self._doubts = [_FIRST_DOUBT] * len(SENSITIVITIES)  # As shares of the needs.

    def chance(self, mcs: int, forecast: Forecast) -> float:
        return max(_NORMAL.cdf(self._margin(mcs, forecast)[0]), _LEAST_CHANCE)

    def learn(self, mcs: int, forecast: Forecast, heard: float) -> None:
        """`heard` is the share of a run of frames. They met one channel, so they count as one."""
        margin, spread = self._margin(mcs, forecast)
        margin = min(max(margin, -_MOST_SURPRISE), _MOST_SURPRISE)
        well, badly = (_NORMAL.pdf(margin) / _NORMAL.cdf(side * margin) for side in (1, -1))
        surprise = heard * well - (1 - heard) * badly
        news = heard * well * (well + margin) + (1 - heard) * badly * (badly - margin)
        weight = self._doubts[mcs] * self._needs[mcs] / spread
        for at, doubt in enumerate(self._doubts):
            shared = weight * (1 if at == mcs else _KINSHIP)
            self._needs[at] *= exp(-shared * doubt * surprise)
            self._doubts[at] = max(doubt * sqrt(1 - shared**2 * news), _LEAST_DOUBT)
        for at, need in enumerate(self._needs):  # A faster rate never needs less than a slower one.
            self._needs[at] = (min if at < mcs else max)(need, self._needs[mcs])

    def _margin(self, mcs: int, forecast: Forecast) -> tuple[float, float]:
        """By how many standard deviations the signal exceeds the need, and that deviation."""
        need = self._needs[mcs]
        spread = sqrt(forecast.doubt**2 + (_SOFTNESS**2 + self._doubts[mcs] ** 2) * need**2)
        return (forecast.signal - need) / spread, spread
