"""A Smith predictor of the bottleneck's queue, since each report of that is a round trip old."""

from collections import deque

from inc_proto.limits import MAX_IN_FLIGHT
from inc_proto.protocol.sending.feedback.departures import Departure


class QueueModel:
    """Queues are in seconds. `sent` and positions count all bytes on the medium."""

    def __init__(self) -> None:
        self._queue = self._at = 0.0
        self._sent = 0
        self._corrected = 0.0  # The sum of all corrections.
        self._predictions: deque[tuple[int, float]] = deque(maxlen=MAX_IN_FLIGHT)

    def predict(self, sent: int, rate: float, now: float) -> float:
        """What was sent since the last call joined the queue then, and it drains at `rate`."""
        if sent > self._sent:
            self._queue += (sent - self._sent) / rate
            self._predictions.append((sent, self._queue - self._corrected))
        self._queue = max(self._queue - (now - self._at), 0.0)
        self._sent, self._at = sent, now
        return self._queue

    def correct(self, frame: Departure, queue: float, rate: float) -> None:
        """This frame waited so long."""
        predictions = self._predictions
        while predictions and predictions[0][0] < frame.position:
            predictions.popleft()
        if predictions:
            position, predicted = predictions[0]
            error = queue - (predicted + self._corrected - (position - frame.position) / rate)
            self._queue, self._corrected = max(self._queue + error, 0.0), self._corrected + error
