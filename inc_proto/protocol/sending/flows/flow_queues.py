"""The queue of datagrams before the coder: first come first served, or fair among lanes.

The fair one follows RFC 8290: lanes take turns by bytes, a lane that was idle goes first, and
CoDel (RFC 8289) drops from a lane whose queue stands, which tells its TCP to slow down.
"""

from collections import deque
from collections.abc import Callable
from math import sqrt
from typing import NamedTuple

from inc_proto.limits import MAX_QUEUED_BYTES, MAX_QUEUED_DATAGRAMS
from inc_proto.protocol.machine import NEVER
from inc_proto.protocol.statistics import SentDatagrams

_QUANTUM = 1500  # Bytes that a lane may send in its turn.
# CoDel's wait allowed, and for how long, as shares of the latency. They are far above RFC 8289's,
# as repair adds to TCP's round trip, and a queue that runs dry leaves the coder nothing to combine.
# Less shortens a bulk lane's own delay; a sparse lane does not wait here.
_TARGET_SHARE, _INTERVAL_SHARE = 0.6, 2
_IGNORED_DROPS = 8  # After so many, the lane is held to twice its target by force, as in COBALT.
FAIR_LATENCY = 0.1  # Seconds, where none is given.
# A lane is sparse while it holds so few bytes in an account that drains at so many a second. Its
# datagram then passes those in the coder, and is repaired by itself, which costs more airtime.
_SPARSE_BYTES, _SPARSE_RATE = 1500, 8000


class QueueRules(NamedTuple):
    latency: float | None = None
    fair: bool = False
    # For a fair queue: when a datagram is too old to deliver, and how to mark one for ECN.
    lifetime: float | None = None
    mark: Callable[[bytes], bytes | None] | None = None


class Waiting(NamedTuple):
    data: bytes
    lane: int
    born: float
    sparse: bool = False
    begun: bool = False  # `data` is the rest of a datagram.


class _Queue:
    def __init__(self, latency: float) -> None:
        self.waiting: deque[Waiting] = deque()
        self.size = self.deficit = 0
        self.has_turn = False
        self.calm_at = -NEVER  # When its account of bytes will have drained.
        self._target, self._interval = _TARGET_SHARE * latency, _INTERVAL_SHARE * latency
        self._drop_at = self._dropped_at = NEVER
        self._drops = 0

    def is_sparse(self, size: int, now: float) -> bool:
        """Charge a new datagram to the account, which holds at most twice the sparse amount."""
        owed = max(self.calm_at - now, 0) * _SPARSE_RATE + size
        self.calm_at = now + min(owed, 2 * _SPARSE_BYTES) / _SPARSE_RATE
        return owed <= _SPARSE_BYTES

    def stands(self, waited: float, now: float) -> bool:
        """CoDel: whether to drop the head. Drops come ever closer until the wait falls."""
        interval = self._interval
        if waited < self._target or self.size <= 2 * _QUANTUM or len(self.waiting) == 1:
            self._drop_at = NEVER
        elif self._drop_at == NEVER:
            recent = 0 <= now - self._dropped_at < 16 * interval
            self._drop_at, self._drops = now + interval, self._drops // 2 if recent else 0
        elif now >= self._drop_at:
            self._drops, self._dropped_at = self._drops + 1, now
            self._drop_at = max(self._drop_at, now - interval) + interval / sqrt(self._drops)
            return True
        return False

    def overruns(self, waited: float) -> bool:
        """Whether the lane ignores its drops, and its queue has gone on growing."""
        is_dropping = self._drop_at < NEVER and self._drops >= _IGNORED_DROPS
        return is_dropping and waited > 2 * self._target and len(self.waiting) > 1


class FlowQueues:
    def __init__(self, rules: QueueRules, counts: SentDatagrams) -> None:
        latency, fair, self._lifetime, self._mark = rules
        self.size = self.length = 0  # Bytes and datagrams that wait.
        self._latency = latency or (FAIR_LATENCY if fair else NEVER)
        self._fair, self._counts = fair, counts
        self._queues: dict[int, _Queue] = {}
        self._new: deque[_Queue] = deque()
        self._old: deque[_Queue] = deque()
        self._behind_since = NEVER

    def add(self, data: bytes, lane: int, now: float) -> None:
        place = lane if self._fair else 0
        queue = self._queues.get(place) or self._queues.setdefault(place, _Queue(self._latency))
        queue.waiting.append(
            Waiting(data, lane, now, self._fair and queue.is_sparse(len(data), now))
        )
        self._account(queue, len(data), 1)
        if not queue.has_turn:
            queue.has_turn, queue.deficit = True, _QUANTUM
            self._new.append(queue)
        while self.size > MAX_QUEUED_BYTES or self.length > MAX_QUEUED_DATAGRAMS:
            self._pop(max(self._queues.values(), key=lambda each: each.size + len(each.waiting)))
            self._counts.dropped += 1

    def peek(self, now: float) -> Waiting | None:
        """The datagram whose turn it is. `take` may follow."""
        while turns := self._new or self._old:
            queue = turns[0]
            if queue.deficit <= 0:
                queue.deficit += _QUANTUM
                self._old.append(turns.popleft())
            elif not queue.waiting:
                turns.popleft()
                # Or a lane could stay new for ever, by running dry at just the right pace.
                queue.has_turn = turns is self._new and bool(self._old)
                if queue.has_turn:
                    self._old.append(queue)
            elif self._is_late(head := queue.waiting[0], now):
                self._pop(queue)
                self._counts.late += 1
            elif self._fair and not head.begun and self._is_dropped(queue, now):
                self._pop(queue)
                self._counts.dropped += 1
            else:
                return queue.waiting[0]
        self._behind_since = NEVER
        return None

    def take(self, size: int) -> None:
        """Remove so many bytes of what `peek` gave. Any rest stays at the head of its lane."""
        queue = (self._new or self._old)[0]
        head = self._pop(queue)
        queue.deficit -= max(size, 1)
        if rest := head.data[size:]:
            queue.waiting.appendleft(Waiting(rest, head.lane, head.born, head.sparse, True))
            self._account(queue, len(rest), 1)

    def _is_dropped(self, queue: _Queue, now: float) -> bool:
        head = queue.waiting[0]
        stands = queue.stands(now - head.born, now)
        if queue.overruns(now - head.born):
            return True
        if stands and self._mark and (marked := self._mark(head.data)):
            queue.waiting[0] = head._replace(data=marked)
            return False
        return stands

    def _is_late(self, head: Waiting, now: float) -> bool:
        """A burst may use all of its time. Lasting overload may not, or none is left for repair."""
        waited, latency = now - head.born, self._latency
        if self._fair or waited < latency / 4:
            self._behind_since = NEVER
            return waited > (self._lifetime or NEVER)
        self._behind_since = min(self._behind_since, now)
        overloaded = now > self._behind_since + 2 * latency and not head.begun
        return waited > (latency / 2 if overloaded else latency)

    def _pop(self, queue: _Queue) -> Waiting:
        self._account(queue, -len(queue.waiting[0].data), -1)
        return queue.waiting.popleft()

    def _account(self, queue: _Queue, size: int, count: int) -> None:
        queue.size += size
        self.size += size
        self.length += count
