"""What the sender knows of each receiver's channel, as the modes that the planner chooses from."""

import logging
from collections.abc import Sequence
from itertools import count

from inc_proto.channel.wifi_rates import BIT_RATES, airtime
from inc_proto.coding.packets import members
from inc_proto.media.wifi.prediction import Forecast, Sensitivity, SignalTrack, amplitude
from inc_proto.protocol.medium import Capabilities
from inc_proto.scheduling.planner import Chances
from inc_proto.wire.wifi import NO_SIGNAL, Notes

_FORECASTS = 3  # Between two requests for reports. More follows fading better, for more CPU time.
# Each receiver is asked for its signal so often in the time that a report holds, but all of them
# together for no more than this share of the airtime. Beyond the longest time, asking gains little.
_SOUNDINGS, _SOUNDING_SHARE, _LONGEST_SOUNDING = 6, 0.12, 0.05
_REPORT_SIZE = 64  # Bytes, about.
_EXPLORE_EVERY, _OPTIMISM = 64, 3  # One forecast in so many is so many decibels too high.
_USUAL_SIGNAL = -75  # dBm, for a card that tells none. What it hears then decides alone.
_MISMATCHES = 8  # Reports in a row of another rate than was asked for.

log = logging.getLogger("inc_proto.net")


class Rate:
    """One mode, under one forecast."""

    def __init__(
        self,
        mcs: int,
        seconds: float,
        chances: Sequence[float],
        forecasts: Sequence[Forecast | None],
    ) -> None:
        self.mcs, self.airtime, self.forecasts, self._chances = mcs, seconds, forecasts, chances

    def any_hears(self, listeners: int) -> float:
        missed = 1.0
        for flow in members(listeners):
            missed *= 1 - self._chances[flow]
        return 1 - missed


class Rates:
    def __init__(self, allowed: Sequence[int], capabilities: Capabilities) -> None:
        self.modes: list[Rate] = []
        self.bit_rates = {mcs: BIT_RATES[mcs] for mcs in allowed}
        self._capabilities = capabilities
        self._signals: dict[int, SignalTrack] = {}
        self._cards: dict[int, Sensitivity] = {}
        self._usual: dict[int, float] = {}  # By receiver, the bit rate that lately suited it best.
        self._refresh_at, self._refreshes, self._mismatches = 0.0, count(1), 0
        capabilities.sounding_interval = _LONGEST_SOUNDING

    def forecast(self, receivers: int, at: float) -> list[Rate]:
        """Only the slowest rate and each that is best for somebody, to spare the planner."""
        if at < self._refresh_at and self.modes:
            return self.modes
        interval = self._capabilities.sounding_interval
        self._refresh_at = at + interval / _FORECASTS
        tracks = map(self._signals.get, range(receivers))
        forecasts = [track.forecast(at, interval) if track else None for track in tracks]
        boost = 1 if next(self._refreshes) % _EXPLORE_EVERY else amplitude(_OPTIMISM)
        size = self._capabilities.frame_size
        seconds = {mcs: airtime(size, bit_rate) for mcs, bit_rate in self.bit_rates.items()}
        slowest = min(seconds)
        chances = {mcs: [float(mcs == slowest)] * receivers for mcs in seconds}  # Until it reports.
        wanted = {slowest}
        for flow, forecast in enumerate(forecasts):
            if forecast:
                card, hoped = self._cards[flow], Forecast(boost * forecast.signal, forecast.doubt)
                for mcs in seconds:
                    chances[mcs][flow] = card.chance(mcs, hoped)
                best = max(seconds, key=lambda mcs: _worth(chances[mcs][flow], seconds[mcs]))
                wanted.add(best)
                usual = self._usual.get(flow, self.bit_rates[best])
                self._usual[flow] = usual + (self.bit_rates[best] - usual) / _EXPLORE_EVERY
        self.modes = [Rate(mcs, seconds[mcs], chances[mcs], forecasts) for mcs in sorted(wanted)]
        return self.modes

    def take_notes(self, flow: int, notes: Notes, heard_at: float) -> None:
        """From an authentic ACK."""
        decibels = _USUAL_SIGNAL if notes.signal == NO_SIGNAL else notes.signal
        if flow not in self._signals:
            self._signals[flow], self._cards[flow] = SignalTrack(decibels, heard_at), Sensitivity()
        self._signals[flow].add(decibels, heard_at)
        coherence = min(track.coherence_time for track in self._signals.values())
        asking = (len(self._signals) + 1) * airtime(_REPORT_SIZE, BIT_RATES[0]) / _SOUNDING_SHARE
        wanted = min(coherence / _SOUNDINGS, _LONGEST_SOUNDING)
        self._capabilities.sounding_interval = max(wanted, asking)
        self._mismatches = self._mismatches + 1 if notes.wrong_rate else 0
        if self._mismatches == _MISMATCHES:
            seen = 5e5 * notes.wrong_rate
            log.warning(
                "the card ignores the rate that is asked for, and sends at %g Mbit/s", seen / 1e6
            )
            self.bit_rates, self._refresh_at = {min(self.bit_rates): seen}, 0.0

    def learn(self, flow: int, mode: Chances, sent: int, heard: int) -> None:
        if isinstance(mode, Rate) and (forecast := mode.forecasts[flow]):
            self._cards[flow].learn(mode.mcs, forecast, heard / sent)

    def figures(self, flow: int) -> tuple[float | None, float | None]:
        track = self._signals.get(flow)
        return track.decibels if track else None, self._usual.get(flow)


def _worth(chance: float, seconds: float) -> float:
    """Where no rate has much chance, that is a doubtful figure, and the slowest is the best try."""
    return chance / seconds if chance > 0.05 else -1 / seconds
