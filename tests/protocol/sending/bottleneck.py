"""A first-in first-out bottleneck on virtual time, which a flow like a local TCP may share."""

from collections import deque
from random import Random

from inc_proto.protocol.sending.feedback.rtt import RttEstimate
from inc_proto.protocol.sending.pacing.congestion import CongestionControl

BARE_DELAY, ACK_EVERY, ACK_DELAY, TIMER = 0.0002, 32, 0.025, 0.001


def our_share(capacity, neighbour=0, jitter=0.0, seconds=6.0, seed=0, leaves_at=None):
    """Of `capacity` frames a second. The neighbour keeps so many frames queued.

    If it leaves, only the time after that counts.
    """
    random, rtt = Random(seed), RttEstimate()
    queue, acks = deque([None] * neighbour), deque()
    rtt.add(BARE_DELAY + (neighbour + 1) / capacity + random.uniform(0, jitter), 0.0)
    control = CongestionControl(rtt, 0.0)
    tokens = paced_at = acked_at = since = 0.0
    passed = total = 0
    for slot in range(int(seconds * capacity)):
        now = slot / capacity
        if leaves_at and now >= leaves_at and neighbour:
            neighbour, total, since = 0, 0, now
        if now >= paced_at + TIMER:
            tokens, paced_at = tokens + (now - paced_at) * control.rate, now
            queue.extend([now] * int(tokens))
            tokens %= 1
        while acks and acks[0][0] <= now:
            _, count, delay = acks.popleft()
            rtt.add(delay, now)
            control.add(count, count, delay, now)
        if not queue:
            continue
        if (sent_at := queue.popleft()) is None:
            queue.extend([None] * bool(neighbour))
            continue
        passed, total = passed + 1, total + 1
        if passed >= ACK_EVERY or now >= acked_at + ACK_DELAY:
            extra = random.uniform(0, jitter / 2) + random.uniform(0, jitter / 2)
            arrival = now + 1 / capacity + BARE_DELAY + extra
            acks.append((arrival, passed, arrival - sent_at))
            passed, acked_at = 0, now
    return total / (capacity * (seconds - since))
