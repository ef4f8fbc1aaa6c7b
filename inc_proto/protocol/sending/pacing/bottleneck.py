"""A model of the medium's bottleneck, after BBR (Cardwell and others, ACM Queue 14(5), 2016).

Its rate is the most that was lately delivered. An erased frame counts as delivered, since it used
the medium all the same, and a sender that was idle can only raise the estimate. In place of BBR's
fixed cycle of gains, the pace steers the queue that the model predicts towards a small target, as
FAST TCP does (Wei and others, 2006). Rates are in bytes per second, and times in seconds.
"""

from collections import deque
from dataclasses import dataclass, field
from math import exp
from statistics import median
from typing import NamedTuple

from inc_proto.protocol.machine import NEVER
from inc_proto.protocol.sending.feedback.departures import Departure
from inc_proto.protocol.sending.pacing.queue_model import QueueModel

# Reports are taken in rounds of at least so long, and so many frames. Longer is steadier.
_ROUND, _ROUND_FRAMES = 0.02, 8
_MEMORY = 6  # Rounds over which the rate is the highest seen. Fewer follows a fall sooner.
_FIRST_FRAMES = 32  # In a round, until a rate has been measured.
# The queue to aim for, unless twice the jitter is more. Flows share a queue by what each keeps in
# it, and Linux lets a TCP flow keep anything from 3 to 15 packets on its own host. So bulk data
# keeps fewer than that, but gives way only down to half of its peak rate.
_TARGET_FRAMES = 2
_SHORT_QUEUE = 0.015  # Longer sees more of the peak at the start, and gives way later.
_MOST_JITTER = 0.005  # A greater change of delay from round to round is a queue's doing.
_DRIFT = 1 / 64  # Of a round trip. A long path's delay wanders so far with no queue at all.
_DRAIN_EVERY = 5.0  # So often the queue is emptied for a moment, to see the bare delay again.
_LEAST_GAIN = 1 / 64


class _Point(NamedTuple):
    frame: Departure
    queue: float  # How long it waited, beyond the path's least delay.


@dataclass
class _Alarm:
    """The path shows a queue or added loss. It may be ours, or a longer route, or a fade."""

    rate_before: float
    first: list[float] = field(default_factory=list)  # Samples of the rate, from its start ...
    latest: float = NEVER  # ... and the last one.
    pause_ends: float | None = None  # Of a pause, after which a queue of ours would be shorter ...
    expected: float = 0.0  # ... than this, if we then send no faster ...
    held: float = 0.0  # ... than this.


class Bottleneck:
    def __init__(self, frame_cost: int, rate: float | None = None) -> None:
        self.rate = rate or _FIRST_FRAMES * frame_cost / _ROUND
        self.least_target = 0.0
        self.burst = 0.0  # Seconds of frames that go together. Only bulk data has bursts.
        self._peak = 0.0  # The highest rate, once the start has ended.
        self.delivered = 0  # Where the latest report reached, in bytes sent.
        self._frame_cost = frame_cost
        self._samples: deque[float] = deque([self.rate] * _MEMORY, _MEMORY)
        self._guess, self._queue_model = self.rate, QueueModel()
        self._last: _Point | None = None  # The frame that waited least in the last round ...
        self._best: _Point | None = None  # ... and so far in this one.
        self._round_ends = self._jitter = self._reception = self._round_trip = 0.0
        self._probe = self._horizon  # How long a queue may grow meanwhile, to find more.
        self._alarm: _Alarm | None = None

    @property
    def is_measured(self) -> bool:
        return self.rate != self._guess

    @property
    def is_congested(self) -> bool:
        return self._alarm is not None

    @property
    def queue(self) -> float:
        return self._last.queue if self._last else 0.0

    @property
    def target(self) -> float:
        frames = _TARGET_FRAMES * self._frame_cost / self.rate
        return max(frames, 2 * self._jitter, _DRIFT * self._round_trip, self.least_target)

    def pace(self, sent: int, now: float) -> float:
        """`sent` is all bytes on the medium so far."""
        predicted = self._queue_model.predict(sent, self.rate, now)
        if self._last:  # This way is better when the rate has just fallen.
            (sent_at, position, _), queue = self._last
            predicted = max(predicted, queue + (sent - position) / self.rate - (now - sent_at))
        is_draining = self._alarm is None and now % _DRAIN_EVERY < self._horizon
        aim = max(self.target - self.burst, 0) if self._gives_way else self.target
        aim = self._probe - self.target if is_draining else max(aim, self._probe)
        gain = exp(min((aim - predicted) / self._horizon, 1))
        pace = self.rate * max(gain, _LEAST_GAIN)
        if self.burst and predicted < self._horizon and not is_draining:
            pace = max(pace, self._peak / 2)
        if (alarm := self._alarm) and alarm.pause_ends is not None:
            return min(pace, alarm.held * (_LEAST_GAIN if now < alarm.pause_ends else 1))
        return pace

    def note_reception(self, share: float) -> None:
        """What a receiver heard, over what it usually does. One who hears well clears the path."""
        self._reception = max(self._reception, share)

    def add(self, frame: Departure, queue: float, now: float) -> bool:
        """Take a report of this frame. True if the delay and loss are found not to be our doing."""
        if frame.position <= self.delivered:
            return False  # Another receiver has told us more, and sooner.
        self.delivered = frame.position
        if not self._best or queue <= self._best.queue:
            self._best = _Point(frame, queue)
        if now < self._round_ends:
            return False
        earlier, point = self._last, self._best
        self._last, self._best = point, None
        is_unmoved = self._end_round(earlier or _Point(frame, 0.0), point, now)
        self._queue_model.correct(point.frame, self.queue, self.rate)
        self._round_ends, self._reception = now + self._horizon / 2, 0.0
        return is_unmoved

    @property
    def _horizon(self) -> float:
        """Two rounds, in which the pace corrects the queue. Fewer would oscillate."""
        return 2 * self._round_at(self.rate)

    @property
    def _has_short_queue(self) -> bool:
        """Bulk data gives way to that, unless reports are so old that it would oscillate."""
        is_near = self._round_trip < 2 * self._horizon
        return bool(self.burst) and is_near and self.target < self.queue < _SHORT_QUEUE

    @property
    def _gives_way(self) -> bool:
        return bool(self._peak) and self._has_short_queue

    def _round_at(self, rate: float) -> float:
        return max(_ROUND, _ROUND_FRAMES * self._frame_cost / rate) if rate else NEVER

    def _end_round(self, earlier: _Point, point: _Point, now: float) -> bool:
        (sent_at, position, (busy_at, busy_from)), queue = point
        growth, self._round_trip = queue - earlier.queue, now - sent_at - queue
        self._jitter += (min(abs(growth), _MOST_JITTER) - self._jitter) / (2 * _MEMORY)
        size, sending = position - earlier.frame.position, sent_at - earlier.frame.sent_at
        delivered = self._reception * size / max(sending + growth, _ROUND / 4)
        is_backing_up = growth > sending / 8 and earlier.queue > max(sending, self.target)
        if is_backing_up and len(self._samples) > 1:
            self._samples.popleft()  # The bottleneck never rested, so this is its true rate.
        if is_backing_up or busy_from < earlier.frame.position:
            # Reports that bunch up may seem faster than the frames were sent. Do not believe that.
            self._take_sample(min(delivered, max(size / max(sending, _ROUND / 4), self.rate)), True)
        elif (burst := position - busy_from) >= _ROUND_FRAMES * self._frame_cost:
            took = sent_at - busy_at + queue
            self._take_sample(burst / max(took, _ROUND), took >= _ROUND)
        self._follow_peak(queue)
        if (queue <= self.target * 1.5 or self._has_short_queue) and self._reception == 1:
            self._alarm = None
            return False
        if not self._is_false_alarm(point, delivered, abs(growth) < sending / 8, now):
            return False
        assert self._alarm is not None
        rate_before, self._alarm, self._last = self._alarm.rate_before, None, _Point(point.frame, 0)
        self._take_sample(rate_before, True)
        return True

    def _follow_peak(self, queue: float) -> None:
        """The start probes until it has pushed other flows aside. Later, only an idle link does."""
        is_lossy = self._reception < 1
        is_pushing = self._has_short_queue and not self._peak
        if is_lossy or (queue > self.target and not is_pushing):
            self._probe = 0.0
        elif queue < self.target / 2:
            self._probe = min(2 * self._probe + self.target / 2, self._horizon)
        if (queue > self._horizon or is_lossy) and self.rate < self._peak / 2:
            self._peak = self.rate  # The link itself has slowed.
        elif self.is_measured and (self._peak or not self._probe):
            self._peak = max(self._peak, self.rate)

    def _take_sample(self, rate: float, was_busy: bool) -> None:
        if self._alarm and self.is_measured:
            rate = min(rate, self.rate)  # A full queue drops frames that count as delivered.
        if rate and (was_busy or rate > self.rate):
            self._samples.append(rate)
            # While a queue stands, every sample is our true share, and the highest is only noise.
            self.rate = (median if was_busy and self._gives_way else max)(self._samples)

    def _is_false_alarm(self, point: _Point, delivered: float, is_steady: bool, now: float) -> bool:
        """A bottleneck delivers as much however we slow down, and its queue falls when we pause."""
        self._alarm = alarm = self._alarm or _Alarm(self.rate)
        earlier, alarm.latest = alarm.latest, delivered
        if len(alarm.first) < _MEMORY // 2:
            alarm.first.append(delivered)
        elif alarm.pause_ends is None and delivered > 2 * max(alarm.first):
            alarm.first = [delivered]  # The sender was nearly idle then, so those tell nothing.
        elif alarm.pause_ends is None:
            alarm.held = min(max(alarm.first), delivered)
            longest = 2 * self._round_at(alarm.held)
            if is_steady and point.queue > longest / 2:
                pause = min(point.queue, longest)
                alarm.pause_ends, alarm.expected = now + pause, point.queue - pause / 2
            return is_steady and max(earlier, delivered) < median(alarm.first) / 2
        elif point.frame.sent_at >= alarm.pause_ends:
            if point.queue > alarm.expected:
                return True
            self._alarm = None
        return False
