"""One half-duplex radio channel that the sender and the receivers share, by the clock.

Each station behaves like a KISS modem, with p-persistent carrier sense:

1. With a frame queued, it waits until it senses no carrier.
2. It then keys up with the chance `persistence`, or else tries again one turnaround later.
3. It holds its carrier for one turnaround, sends frames until its queue is empty, and keys down.

The others sense a carrier only once it has lasted a turnaround, so two stations may key up
unaware of each other. All are in range of all: a frame that overlaps another station's carrier is
lost to everyone, that station included.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from operator import attrgetter
from random import Random
from typing import NamedTuple

from inc_proto.protocol.machine import NEVER
from inc_proto.protocol.statistics import LinkStatistics

SENDER = 0  # The receivers are the stations after it.
QUEUE_FRAMES = 128  # What each modem holds, with the frame that is on the air.


class Transmission(NamedTuple):
    station: int
    frame: bytes
    ended_at: float
    collided: bool


@dataclass
class _Station:
    number: int
    queue: deque[tuple[bytes, float]] = field(default_factory=deque)  # With each one's seconds.
    due: float = NEVER  # Its next try to key up, or the end of its frame.
    keyed_at: float = NEVER
    frame_began_at: float = NEVER
    released_at: float = -NEVER
    collided: bool = False  # In this key-up.


class Radio:
    def __init__(
        self,
        receivers: int,
        turnaround: float,
        persistence: float,
        seed: int,
        statistics: LinkStatistics,
    ) -> None:
        self._stations = [_Station(number) for number in range(1 + receivers)]
        self._turnaround, self._persistence = turnaround, persistence
        self._random = Random(f"radio {seed}")
        self._statistics = statistics
        self._now = -NEVER
        # Called with a station's number, when it keyed up, and when it stopped.
        self.on_release: Callable[[int, float, float], None] = lambda *_: None
        self._ended: list[Transmission] = []

    def send(self, number: int, frame: bytes, seconds: float, now: float) -> None:
        """Hand a station a frame that takes so many seconds on the air."""
        self._advance(now)
        station = self._stations[number]
        if len(station.queue) >= QUEUE_FRAMES:
            self._statistics.overflowed += 1
            return
        if not station.queue:
            station.due = self._now
        station.queue.append((frame, seconds))

    def poll(self, now: float) -> list[Transmission]:
        """The transmissions that have ended since the last call, in order."""
        self._advance(now)
        ended, self._ended = self._ended, []
        return ended

    def deadline(self) -> float:
        return min(station.due for station in self._stations)

    def _advance(self, now: float) -> None:
        """Events happen at their own times, so a late call changes nothing."""
        while (station := min(self._stations, key=attrgetter("due"))).due <= now:
            self._now = station.due
            if station.keyed_at == NEVER:
                self._try_to_key_up(station)
            else:
                self._end_frame(station)
        self._now = max(self._now, now)

    def _try_to_key_up(self, station: _Station) -> None:
        on_air = [other for other in self._stations if other.keyed_at != NEVER]
        if any(other.keyed_at + self._turnaround <= self._now for other in on_air):
            station.due = NEVER  # Until a carrier ends.
        elif self._random.random() >= self._persistence:
            station.due = self._now + self._turnaround
        else:
            station.keyed_at, station.collided = self._now, False
            self._statistics.key_ups += 1
            for each in (station, *on_air) if on_air else ():
                self._statistics.collisions += not each.collided
                each.collided = True
            self._charge(station, self._turnaround)
            self._begin_frame(station, self._now + self._turnaround)

    def _begin_frame(self, station: _Station, at: float) -> None:
        _, seconds = station.queue[0]
        station.frame_began_at, station.due = at, at + seconds
        self._charge(station, seconds)

    def _end_frame(self, station: _Station) -> None:
        frame, _ = station.queue.popleft()
        others = [other for other in self._stations if other is not station]
        collided = any(
            other.keyed_at < self._now or other.released_at > station.frame_began_at
            for other in others
        )
        self._ended.append(Transmission(station.number, frame, self._now, collided))
        if station.queue:
            self._begin_frame(station, self._now)
            return
        self.on_release(station.number, station.keyed_at, self._now)
        station.keyed_at = station.due = NEVER
        station.released_at = self._now
        for other in others:
            if other.queue and other.due == NEVER:
                other.due = self._now

    def _charge(self, station: _Station, seconds: float) -> None:
        if station.number == SENDER:
            self._statistics.downlink_seconds += seconds
        else:
            self._statistics.uplink_seconds += seconds
