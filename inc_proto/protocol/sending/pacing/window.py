"""How many frames may be in flight: what each receiver's path holds, and what its buffer does."""

from collections.abc import Sequence

from inc_proto.channel.estimator import ReceptionEstimate
from inc_proto.limits import DEFAULT_FRAME_SIZE, MAX_IN_FLIGHT
from inc_proto.protocol.sending.feedback.in_flight import InFlight
from inc_proto.protocol.sending.peer import Peer

# Frames that may wait in a receiver's buffer, which ride out its pauses. An unpaced sender keeps
# them all waiting, and with several receivers that delays the feedback on which coding depends.
_MOST_WAITING, _MOST_WAITING_UNPACED = 2048, 384
_LEAST_WINDOW = 4
_MOST_DATA = MAX_IN_FLIGHT * 15 // 16  # The other numbers are for polls, to reopen a full window.


class Window:
    def __init__(
        self, in_flight: InFlight, estimate: ReceptionEstimate, frame_size: int, runs_ahead: bool
    ) -> None:
        self._in_flight, self._estimate = in_flight, estimate
        self._most_waiting = _MOST_WAITING_UNPACED if runs_ahead else _MOST_WAITING
        self._buffer_scale = min(1.0, DEFAULT_FRAME_SIZE / frame_size)

    def room(self, active: Sequence[Peer], frame_rate: float) -> int:
        in_flight = self._in_flight
        ends = (in_flight.decided[peer.flow] + self._size(peer, frame_rate) for peer in active)
        return min((in_flight.first + _MOST_DATA, *ends)) - in_flight.next

    def _size(self, peer: Peer, frame_rate: float) -> int:
        waiting = max(min(peer.buffer * self._buffer_scale, self._most_waiting), _LEAST_WINDOW)
        # A receiver that hears little reports seldom, and must not hold the others back.
        sparseness = max(1.0, 0.5 / self._estimate.usually_hears(1 << peer.flow))
        on_the_path = 2 * frame_rate * peer.rtt.least
        return int(waiting * sparseness + on_the_path) + peer.reordering
