"""Timers for reports that do not come: when to poll for them, and when a receiver is silent."""

from collections.abc import Sequence

from inc_proto.protocol.dialects import EXTENDED, common_dialect
from inc_proto.protocol.machine import NEVER, Backoff
from inc_proto.protocol.sending.peer import Peer
from inc_proto.protocol.sending.transmitter import Transmitter
from inc_proto.wire.agreement import ACK_EVERY

_EARLY_POLLS = 2  # Within a round trip, in case the request was lost. Each draws ACKs.
_POLL_FRAMES = 4  # After those, polls are at least the time of so many frames apart.
# Where stations take turns, a receiver is silent once it has missed so many in a row. Fewer would
# come by chance, and all that it has not reported is then sent again.
_SILENT_TURNS = 6


class Polling:
    def __init__(self, out: Transmitter, now: float) -> None:
        self._out, self._in_flight = out, out.in_flight
        self._active: Sequence[Peer] = ()
        self._dialect = EXTENDED
        self._timer = Backoff()
        self._awaited = out.in_flight.next  # Every active receiver is to report on those below.
        self._asked_at, self._polls = now, 0
        self._sounded_at = now
        self._busy_at = now  # When data last went either way.

    def serve(self, active: Sequence[Peer]) -> None:
        self._active, self._dialect = active, common_dialect([peer.dialect for peer in active])

    @property
    def awaited(self) -> int:
        """A bit mask of the receivers whose report is due."""
        return sum(1 << peer.flow for peer in self._behind())

    def await_reports(self, end: int, now: float, is_busy: bool = True) -> None:
        """Expect reports on the numbers below `end`, and poll for them if none come."""
        self._busy_at = now if is_busy else self._busy_at
        timers, round_trip = self._out.timers, 0.0
        for peer in self._active:
            if self._in_flight.decided[peer.flow] >= self._awaited:
                peer.wait_from(now)  # It had nothing to report until now.
            round_trip = max(round_trip, peer.rtt.smoothed)
        self._awaited, self._asked_at, self._polls = end, now, 0
        interval = timers.repeat(round_trip)
        self._timer.start(now + interval, interval, timers.longest_poll)

    def flows_to_poll(self, now: float) -> int:
        """A bit mask of the receivers to ask for a report now."""
        if behind := self._behind():
            if not self._timer.fire(now):
                return 0
            self._polls += 1
            if all(peer.dialect.extended for peer in behind) and not self._out.takes_turns:
                self._timer.due = max(self._timer.due, self._worth_repeating_at(behind, now))
        elif now >= self.poll_due():
            self.await_reports(self._in_flight.next + 1, now, self._is_called())
        return self.awaited

    def is_sounding_due(self, is_waiting: bool, now: float) -> bool:
        """While data flows, a medium that follows the channel needs fresh reports."""
        interval = self._out.sounding_interval
        is_busy = is_waiting or now < self._busy_at + interval
        return interval < NEVER and is_busy and self.sounding_due() <= now

    def sounding_due(self) -> float:
        oldest = min((peer.reported_at for peer in self._active), default=NEVER)
        return max(self._sounded_at, oldest) + self._out.sounding_interval

    def flows_to_sound(self, now: float) -> int:
        self._sounded_at, lately = now, now - self._out.sounding_interval / 2
        return sum(1 << peer.flow for peer in self._active if peer.reported_at <= lately)

    def fallen_silent(self, now: float) -> list[Peer]:
        return [peer for peer in self._behind() if now >= self._silent_at(peer)]

    def poll_due(self) -> float:
        if self._behind():
            return self._timer.due
        timers = self._out.timers
        interval = timers.keep_alive * self._dialect.keep_alive_share if self._active else NEVER
        if self._out.takes_turns and interval < NEVER:
            # A receiver speaks only when asked, and is likeliest to have news soon after data.
            idle = self._asked_at - self._busy_at
            interval = 0.0 if self._is_called() else min(interval, max(idle, timers.first_repeat))
        for peer in self._active if timers.news_poll < interval else ():
            if peer.outbox and peer.outbox.awaits_receiver:
                interval = min(interval, timers.news_poll + peer.rtt.smoothed)
        return self._asked_at + interval

    def silence_due(self) -> float:
        return min(map(self._silent_at, self._behind()), default=NEVER)

    def _is_called(self) -> bool:
        waiting = self._out.waiting()
        return bool(waiting) and any(waiting >> peer.flow & 1 for peer in self._active)

    def _behind(self) -> list[Peer]:
        decided = self._in_flight.decided
        return [peer for peer in self._active if decided[peer.flow] < self._awaited]

    def _silent_at(self, peer: Peer) -> float:
        """It may wait for a whole ACK's worth of frames before it reports."""
        if self._out.takes_turns:
            return self._out.ready_at(0.0) if peer.unanswered_turns >= _SILENT_TURNS else NEVER
        patience = max(self._out.timers.silence, 2 * peer.rtt.upper)
        return peer.progress_at + patience + ACK_EVERY * self._out.frame_time

    def _worth_repeating_at(self, behind: Sequence[Peer], now: float) -> float:
        """On a long path or a slow link, the answer to an earlier poll is likely on its way."""
        frame_time = self._out.frame_time
        if self._polls < _EARLY_POLLS:
            return now + frame_time
        round_trip = max(peer.rtt.smoothed for peer in behind)
        return max(self._asked_at + round_trip, now + _POLL_FRAMES * frame_time)
