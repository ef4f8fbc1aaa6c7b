"""Rate control: how fast frames may go. The session gives it each ACK, and asks it for the pace."""

import sys
from collections.abc import Sequence
from math import sqrt
from typing import NamedTuple

from inc_proto.protocol.machine import NEVER
from inc_proto.protocol.medium import Capabilities, Medium
from inc_proto.protocol.sending.feedback.departures import Departure
from inc_proto.protocol.sending.pacing.bottleneck import Bottleneck
from inc_proto.protocol.sending.pacing.pacer import WEIGHED_FRAME_TIME
from inc_proto.protocol.sending.peer import Peer

# Frames of bulk data, and how they multiply each round trip until a rate is measured. Faster growth
# fills a long path sooner, and overflows its queue by more.
_FIRST_WINDOW, _GROWTH = 16, 2.5
# Reception below this share of a receiver's best is taken for overflow or a policer, until slowing
# down proves not to help. Nearer to 1 wastes less on one, and reacts to more fades.
_ADDED_LOSS = 0.8
_BULK_BURST, _FOUND_BURST_FRAMES = 0.02, 4
_DEVIATIONS = 3  # Put down to chance.


class Sample(NamedTuple):
    """One ACK. A frame has passed once the ACKs have moved beyond it, heard or not."""

    latest: Departure
    round_trip: float
    passed: int
    heard: int


class RateControl:
    """By itself it only watches, for a medium that holds the sender back."""

    def __init__(self, medium: Capabilities, rate: float | None = None) -> None:
        self.least_rate = 0.0  # Frames per second that the path is assured to carry.
        self._medium, self._frame_cost = medium, medium.frame_size + medium.overhead
        self._model = Bottleneck(self._frame_cost, rate)
        self._active: Sequence[Peer] = ()

    @property
    def frame_rate(self) -> float:
        """Full frames per second, as far as is known."""
        return self._model.rate / self._frame_cost

    def serve(self, active: Sequence[Peer]) -> None:
        self._active = active

    def take_sample(self, peer: Peer, sample: Sample, now: float) -> None:
        queue = peer.rtt.queue(sample.round_trip)
        self._model.note_reception(self._reception(peer, sample))
        if self._model.add(sample.latest, queue, now):
            self._accept_the_path()

    def pace(self, sent: int, now: float) -> float | None:
        """Bytes per second on the medium, after so many bytes in all; None for no limit."""
        return None

    @property
    def burst(self) -> float:
        """Seconds of frames that may go together."""
        return 0.0

    def room(self, sent: int) -> int:
        """Frames of data that may go before the next report."""
        return sys.maxsize

    def notices(self) -> set[str]:
        return set()

    def _reception(self, peer: Peer, sample: Sample) -> float:
        return 1.0

    def _accept_the_path(self) -> None:
        for peer in self._active:
            peer.rtt.excuse_queue()

    def _latency(self) -> float:
        flows = (peer.outbox.flow for peer in self._active if peer.outbox)
        return min((flow.latency for flow in flows if flow.latency), default=NEVER)


class _OnANetwork(RateControl):
    """A queue that all receivers see is the medium's. One that only some see is their own."""

    def take_sample(self, peer: Peer, sample: Sample, now: float) -> None:
        super().take_sample(peer, sample, now)
        beyond = peer.rtt.queue(sample.round_trip) - self._model.queue - self._model.target
        timers = self._medium.timers
        peer.rtt.note_own_queue(
            beyond > timers.ack_delay and len(self._active) > 1, timers.quiet, now
        )

    def notices(self) -> set[str]:
        slow = (peer.name for peer in self._active if peer.rtt.is_slow)
        return {
            f"{name}'s own path is slower than the others', so it loses frames" for name in slow
        }


class GivenRate(_OnANetwork):
    """The user's rate; but live traffic goes slower if a queue would make it late."""

    def __init__(self, medium: Capabilities, rate: float) -> None:
        super().__init__(medium, rate / 8)
        self._rate = rate / 8

    @property
    def frame_rate(self) -> float:
        return min(self._rate / self._frame_cost, super().frame_rate)

    @property
    def burst(self) -> float:
        return _BULK_BURST if self._latency() == NEVER else 0.0

    def pace(self, sent: int, now: float) -> float:
        if (latency := self._latency()) == NEVER:
            return self._rate
        self._model.least_target = latency / 4
        return min(self._rate, self._model.pace(sent, now))

    def notices(self) -> set[str]:
        model, notices = self._model, super().notices()
        if model.rate < _ADDED_LOSS * self._rate and model.queue > model.least_target / 2 > 0:
            notices.add("the link carries less than --rate; going slower, to keep the latency")
        return notices


class FoundRate(_OnANetwork):
    def __init__(self, medium: Capabilities) -> None:
        super().__init__(medium)
        self._best_reception: dict[int, float] = {}

    @property
    def burst(self) -> float:
        """A longer burst would hide the few packets that a neighbour keeps in the queue."""
        return min(_FOUND_BURST_FRAMES / self.frame_rate, _BULK_BURST) * (self._latency() == NEVER)

    def pace(self, sent: int, now: float) -> float:
        self._model.burst = self.burst
        return max(self._model.pace(sent, now), self.least_rate * self._frame_cost)

    def room(self, sent: int) -> int:
        """A feed has a rate of its own, and cannot wait for a slow start."""
        if self._model.is_measured or not self._active or self._latency() < NEVER:
            return sys.maxsize
        growth = 1 if self._model.is_congested else _GROWTH
        return _FIRST_WINDOW + int(growth * self._model.delivered - sent) // self._frame_cost

    def _reception(self, peer: Peer, sample: Sample) -> float:
        share = sample.heard / sample.passed
        noise = _DEVIATIONS * sqrt((share * (1 - share) + 1 / sample.passed) / sample.passed)
        best = max(self._best_reception.get(peer.flow, 0.0), share - noise)
        self._best_reception[peer.flow] = best
        return share / best if share + noise / 2 < _ADDED_LOSS * best else 1.0

    def _accept_the_path(self) -> None:
        super()._accept_the_path()
        self._best_reception.clear()


class SharedAir(RateControl):
    """For a medium that paces itself by airtime, but cannot see what other networks take of it."""

    def __init__(self, medium: Capabilities) -> None:
        super().__init__(medium, (medium.frame_size + medium.overhead) / WEIGHED_FRAME_TIME)
        self._model.least_target = medium.timers.ack_delay / 2

    def pace(self, sent: int, now: float) -> float:
        return self._model.pace(sent, now)


def choose_rate_control(rate: float | None, medium: Medium) -> RateControl:
    if rate:
        return GivenRate(medium.capabilities, rate)
    if medium.learner:
        return SharedAir(medium.capabilities)
    return (FoundRate if medium.capabilities.congestible else RateControl)(medium.capabilities)
