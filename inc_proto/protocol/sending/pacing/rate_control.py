"""Rate control: how fast frames may go. The session gives it each ACK, and asks it for the pace."""

from collections.abc import Sequence
from typing import NamedTuple

from inc_proto.protocol.medium import Capabilities
from inc_proto.protocol.sending.pacing.congestion import CongestionControl
from inc_proto.protocol.sending.peer import Peer

# A given rate that equals the medium's never drains the queue that a burst leaves there. While a
# queue of so many seconds stands before datagrams, we send at this share of it.
_STANDING_QUEUE, _DRAINING_SHARE = 0.008, 0.96


class Sample(NamedTuple):
    """One ACK. A frame has passed once the ACKs have moved beyond it, heard or not."""

    passed: int
    heard: int
    round_trip: float


class RateControl:
    """By itself it sets no pace, for a medium that holds the sender back."""

    def __init__(self, frame_cost: int) -> None:
        self.least_rate = 0.0  # Frames per second that the path is assured to carry.
        self._frame_cost = frame_cost
        self._active: Sequence[Peer] = ()
        self._paths: dict[int, CongestionControl] = {}

    def serve(self, active: Sequence[Peer], now: float) -> None:
        rate = self.pace() if self._active else None
        self._active = active
        self._paths = {
            peer.flow: self._paths.get(peer.flow)
            or CongestionControl(peer.rtt, now, rate and rate / self._frame_cost)
            for peer in active
        }

    def take_sample(self, peer: Peer, sample: Sample, now: float) -> None:
        if path := self._paths.get(peer.flow):
            path.add(*sample, now)

    def pace(self) -> float | None:
        """Bytes per second on the medium; None for no limit."""
        return None

    def frame_rate(self, peer: Peer) -> float:
        """Full frames per second, as far as is known."""
        pace = self.pace()
        return pace / self._frame_cost if pace else self._paths[peer.flow].delivery_rate


class GivenRate(RateControl):
    def __init__(self, frame_cost: int, rate: float) -> None:
        super().__init__(frame_cost)
        self._rate = rate / 8

    def pace(self) -> float:
        live = (peer.rtt for peer in self._active if peer.outbox and peer.outbox.flow.latency)
        stands = min((rtt.smoothed - rtt.least for rtt in live), default=0) > _STANDING_QUEUE
        return self._rate * (_DRAINING_SHARE if stands else 1)


class FoundRate(RateControl):
    def pace(self) -> float | None:
        if not self._paths:
            return None
        slowest = min(path.rate for path in self._paths.values())
        return max(slowest, self.least_rate) * self._frame_cost


def choose_rate_control(rate: float | None, medium: Capabilities) -> RateControl:
    frame_cost = medium.frame_size + medium.overhead
    if rate:
        return GivenRate(frame_cost, rate)
    return FoundRate(frame_cost) if medium.congestible else RateControl(frame_cost)
