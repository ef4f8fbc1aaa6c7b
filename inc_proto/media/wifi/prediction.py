"""Predict, for one receiver, the chance that it hears a frame at each rate.

Two things are learned as it runs: how its signal fades, and what signal its card needs for each
rate. Signals are amplitudes here, since under fading those are nearly normal, and decibels are not.
"""

from math import erf, exp, log, sqrt
from operator import mul
from typing import NamedTuple

from inc_proto.channel.wifi_rates import SENSITIVITIES

_MEMORY = 128  # Reports over which the signal's mean, spread and speed are averaged.
_FIRST_SPREAD, _FIRST_COHERENCE = 0.4, 0.05  # Of the mean, as for Rayleigh fading; and seconds.
_READING_ERROR = 0.02  # Its variance, over the signal's. Cards round to a decibel.
_BETTER_THAN_REQUIRED = 6  # Decibels, as a first guess at any card.
_SOFTNESS = 0.15  # Reception goes from bad to good within about this share of the needed signal.
# Decibels by which a surprise moves what a rate is thought to need: at first, and in the end.
_FIRST_STEP, _LEAST_STEP = 0.3, 0.02
_OVERDUE = 3  # Once so many requests for a report have gone unanswered, it is likely in a fade.
_LEAST_CHANCE = 0.01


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
    """What one card needs for each rate, by online regression on what it has heard."""

    def __init__(self) -> None:
        self._needs = [amplitude(each - _BETTER_THAN_REQUIRED) for each in SENSITIVITIES]
        self._frames = 0

    def chance(self, mcs: int, forecast: Forecast) -> float:
        need = self._needs[mcs]
        doubt = sqrt(2 * (forecast.doubt**2 + (_SOFTNESS * need) ** 2))
        return max((1 + erf((forecast.signal - need) / doubt)) / 2, _LEAST_CHANCE)

    def learn(self, mcs: int, forecast: Forecast, sent: int, heard: int) -> None:
        """A surprise at one rate says something of the whole card, and more of that rate."""
        self._frames += sent
        step = max(_FIRST_STEP / sqrt(1 + self._frames / 32), _LEAST_STEP)
        softness = _SOFTNESS * self._needs[mcs]
        sureness = softness / sqrt(forecast.doubt**2 + softness**2)
        surprise = (heard - sent * self.chance(mcs, forecast)) / sqrt(sent)
        factor = amplitude(-step * sureness * surprise)
        self._needs[mcs] *= factor
        needs = [need * factor for need in self._needs]
        # A faster rate never needs less than a slower one.
        self._needs = [
            min(need, needs[mcs]) if at < mcs else max(need, needs[mcs])
            for at, need in enumerate(needs)
        ]
