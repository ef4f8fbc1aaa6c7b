"""A first-in first-out bottleneck on virtual time, which a flow like a local TCP may share."""

from collections import deque
from random import Random

from inc_proto.protocol.sending.feedback.departures import Departure
from inc_proto.protocol.sending.pacing.bottleneck import Bottleneck

BARE_DELAY, ACK_EVERY, ACK_DELAY, TIMER = 0.0002, 32, 0.025, 0.001


def our_share(capacity, neighbour=0, jitter=0.0, seconds=6.0, seed=0, leaves_at=None):
    """Of `capacity` frames a second. The neighbour keeps so many frames queued.

    Only the time after the first two seconds counts, or after the neighbour leaves.
    """
    random, model = Random(seed), Bottleneck(1)
    model.burst = 4 / capacity
    queue, acks = deque([None] * neighbour), deque()
    least = BARE_DELAY + (neighbour + 1) / capacity + random.uniform(0, jitter)
    tokens = paced_at = acked_at = since = 0.0
    sent = passed = total = 0
    for slot in range(int(seconds * capacity)):
        now = slot / capacity
        if not since and now >= (leaves_at or 2):
            neighbour, total, since = 0 if leaves_at else neighbour, 0, now
        if now >= paced_at + max(TIMER, model.burst):
            tokens, paced_at = tokens + (now - paced_at) * model.pace(sent, now), now
            queue.extend(Departure(now, sent + 1 + at, (0, 0)) for at in range(int(tokens)))
            sent, tokens = sent + int(tokens), tokens % 1
        while acks and acks[0][0] <= now:
            _, frame, delay = acks.popleft()
            least = min(least, delay)
            model.note_reception(1)
            least = delay if model.add(frame, delay - least, now) else least
        if not queue:
            continue
        if (frame := queue.popleft()) is None:
            queue.extend([None] * bool(neighbour))
            continue
        passed, total = passed + 1, total + 1
        if passed >= ACK_EVERY or now >= acked_at + ACK_DELAY:
            extra = random.uniform(0, jitter / 2) + random.uniform(0, jitter / 2)
            arrival = now + 1 / capacity + BARE_DELAY + extra
            acks.append((arrival, frame, arrival - frame.sent_at))
            passed, acked_at = 0, now
    return total / (capacity * (seconds - since))
