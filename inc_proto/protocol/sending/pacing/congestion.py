"""Find the bottleneck towards one receiver from delay and delivery rate, not from erasures.

The rule: give way to any queue, down to half of the bottleneck. Flows share a queue by how much
each keeps in it, so we keep less than TCP ever does, and the floor then decides the split.

Rates are in full frames per second, and times in seconds. A frame has *passed* once the
receiver's ACKs have moved beyond it, heard or not: an erased frame used the medium all the same.
"""

from math import sqrt

from inc_proto.protocol.sending.feedback.rtt import RttEstimate

# A round lasts an RTT and at least this much. Longer is steadier, and reacts later.
_SHORTEST_ROUND, _LEAST_HEARD = 0.02, 4
_FIRST_FRAMES = 10  # In the first round, as for TCP. More starts sooner, and floods a slow radio.
_LEAST_RATE = 4.0  # Less would suit slower links, but starve the feedback that raises it again.

# The standing queue to aim for is the longer of a delay and a count of frames. More keeps the
# link fuller, but squeezes a TCP flow of this host, which Linux holds to about 1 ms or 2 packets.
_TARGET_DELAY, _TARGET_FRAMES = 0.0005, 2
_TARGET_RTT_SHARE = 1 / 32  # Added to it: long paths jitter more, and can spare the delay.
# Nor is it less than so many times the jitter, which is how far the delay moves from round to
# round. Fewer takes a jittery link or a busy host for a queue; more squeezes TCP again.
_TARGET_JITTERS = 2
# Beyond this a move is a queue's doing. More suits a rougher link, and lets our queue grow longer.
_MOST_JITTER = 0.004
# The start ends at a queue of so many targets. More pushes others aside for long enough to see
# the whole bottleneck; less overshoots less.
_STARTING_TARGETS = 3
_EMPTY_TARGETS = 0.5  # Below this we probe. More refills the link sooner, and overshoots more.

# The most that the rate grows or shrinks in a round: speed against overshoot.
_STARTING_GAIN, _PROBING_GAIN, _DEEPEST_CUT = 2.0, 1.25, 0.5
_STEERING_ROUNDS = 3  # To bring the queue to its target. Fewer oscillates, as feedback is late.

_HELD_SHARE = 0.5  # Of the bottleneck. Even beside one flow, and more than even beside several.
# The floor is too high if less than this share of it passes, or of the usual reception is heard.
# Nearer to 1 notices a slower path sooner, and lets a neighbour's bursts wear the floor away.
_BACKING_UP, _OVERFLOWING = 0.7, 0.98
_FLOOR_CUT = 0.85  # Each time. Deeper ends an overflow sooner, and gives away more.
# Reception below this share of its best, with no queue, is a policer's doing. Nearer to 1 wastes
# less on one, and ends the start at a mere fade.
_POLICED = 0.8

# So often our part of the queue is emptied, to see the bare delay again, by a cut no deeper than
# this. More often follows a new route sooner, and idles the link more.
_DRAIN_EVERY, _DEEPEST_DRAIN = 5.0, 0.7

# Memories: longer is steadier, and follows a change later.
_RECEPTION_ROUNDS, _HEARD_RATE_ROUNDS, _JITTER_ROUNDS, _DELIVERY_DECAY = 8, 4, 16, 0.8
_DEVIATIONS = 3  # Put down to chance. Fewer sees added loss sooner, and takes erasures for it.


class CongestionControl:
    def __init__(self, rtt: RttEstimate, now: float, rate: float | None = None) -> None:
        """Give `rate` when the medium is known to carry it to other receivers."""
        first_rate = _FIRST_FRAMES / max(rtt.smoothed, _SHORTEST_ROUND)
        self.rate = rate or max(first_rate, _LEAST_RATE)
        self.delivery_rate = 0.0  # Frames passed per second, lately.
        self._rtt = rtt
        self._starting = True
        self._bottleneck = self._step = self._jitter = 0.0
        self._last_delay: float | None = None
        self._usual_reception: float | None = None  # While the queue is short.
        self._best_reception = self._best_heard_rate = self._heard_rate = 0.0
        self._drain_at = now + _DRAIN_EVERY
        self._holding_passed = self._holding_heard = 0
        self._round_began = now
        self._passed = self._heard = 0
        self._least_delay = float("inf")

    def add(self, passed: int, heard: int, delay: float, now: float) -> None:
        """Take an ACK: frames newly passed, how many of them were heard, and its round trip."""
        self._passed += passed
        self._heard += heard
        self._least_delay = min(self._least_delay, delay)
        elapsed = now - self._round_began
        if elapsed >= self._round and self._heard >= _LEAST_HEARD:
            self._end_round(elapsed, now)
            self._round_began, self._passed, self._heard = now, 0, 0
            self._least_delay = float("inf")

    @property
    def _round(self) -> float:
        return max(self._rtt.smoothed, _SHORTEST_ROUND)

    def _end_round(self, elapsed: float, now: float) -> None:
        passing, reception = self._passed / elapsed, self._heard / self._passed
        self.delivery_rate = max(passing, _DELIVERY_DECAY * self.delivery_rate)
        self._note_best(self._heard / elapsed, reception)
        queued = self._least_delay - self._rtt.least
        self._note_jitter()
        target = self._target()

        usual = reception if self._usual_reception is None else self._usual_reception
        if queued < target:
            self._usual_reception = usual + (reception - usual) / _RECEPTION_ROUNDS
        elif reception < usual - _noise(usual, self._passed):
            passing *= reception / usual  # More loss than usual, and a queue: it is overflowing.
        self._bottleneck = max(self._bottleneck, min(passing, self.rate))

        if queued < target * (1 if self._starting else _EMPTY_TARGETS):
            self._probe(passing, reception, target / elapsed)
        else:
            self._steer(passing, queued, target)
            if now >= self._drain_at:
                self.rate *= max(_DEEPEST_DRAIN, 1 - 2 * queued / elapsed)
                self._drain_at = now + _DRAIN_EVERY

    def _note_best(self, heard_rate: float, reception: float) -> None:
        if self._starting:
            self._best_heard_rate = self._heard_rate = heard_rate
        self._heard_rate += (heard_rate - self._heard_rate) / _HEARD_RATE_ROUNDS
        self._best_heard_rate = max(self._heard_rate, self._best_heard_rate)
        surely = reception - _noise(reception, self._passed)
        self._best_reception = max(self._best_reception, surely)

    def _note_jitter(self) -> None:
        if self._last_delay is not None:
            moved = min(abs(self._least_delay - self._last_delay), _MOST_JITTER)
            self._jitter += (moved - self._jitter) / _JITTER_ROUNDS
        self._last_delay = self._least_delay

    def _target(self) -> float:
        target = max(_TARGET_DELAY, _TARGET_FRAMES / self.rate)
        target *= _STARTING_TARGETS if self._starting else 1
        return max(target + _TARGET_RTT_SHARE * self._rtt.least, _TARGET_JITTERS * self._jitter)

    def _probe(self, passing: float, reception: float, first_step: float) -> None:
        """Begin with a step that the queue could absorb, and double it while none forms."""
        self._step = min(max(2 * self._step, first_step), _PROBING_GAIN - 1)
        gain = _STARTING_GAIN if self._starting else 1 + self._step
        # A round with little to send says nothing against the rate.
        self.rate = max(self.rate, min(gain * passing, self._ceiling()))
        if reception + _noise(reception, self._passed) < _POLICED * self._best_reception:
            self._starting = False
            self.rate = max(min(self.rate, self._ceiling()), _LEAST_RATE)

    def _steer(self, passing: float, queued: float, target: float) -> None:
        """The rate is cut here, when a queue stands."""
        self._starting, self._step = False, 0.0
        gain = 1 + (target - queued) / (_STEERING_ROUNDS * self._round)
        # What passed was sent a round ago; half of any cut since then is already under way.
        base = min(passing, (passing + self.rate) / 2)
        steered = base * min(max(gain, _DEEPEST_CUT), _PROBING_GAIN)
        if queued < target:  # A slow round with so short a queue means a busy host.
            steered = max(steered, self.rate)
        self.rate = max(steered, self._floor(steered, passing, queued), _LEAST_RATE)

    def _ceiling(self) -> float:
        """A policer drops without queueing, so sending faster must also get more through."""
        gain = _STARTING_GAIN if self._starting else _PROBING_GAIN
        return gain * self._best_heard_rate / max(self._best_reception, 1e-3)

    def _floor(self, steered: float, passing: float, queued: float) -> float:
        """It gives way when the path cannot carry it, as delay or added loss shows."""
        floor = _HELD_SHARE * self._bottleneck
        if steered >= floor:
            self._holding_passed = self._holding_heard = 0
            return floor
        self._holding_passed += self._passed
        self._holding_heard += self._heard
        usual = self._usual_reception or 0.0
        expected = _OVERFLOWING * usual - _noise(usual, self._holding_passed)
        backing_up = passing < _BACKING_UP * min(self.rate, floor)
        backing_up &= queued > (1 - _BACKING_UP) * self._round  # Else we had little to send.
        if backing_up or self._holding_heard < expected * self._holding_passed:
            self._bottleneck *= _FLOOR_CUT
            self._holding_passed = self._holding_heard = 0
        return _HELD_SHARE * self._bottleneck


def _noise(reception: float, count: int) -> float:
    """How far chance alone may move a share measured over `count` frames."""
    return _DEVIATIONS * sqrt((reception * (1 - reception) + 1 / count) / count)
