"""Let an outage pass by the clock, once it has brought the sender to a halt.

A link's slots advance with frames. But a sender that is not heard sends only a few invitations a
second, so an outage of some thousand slots would outlast its timeout.
"""

from collections import deque
from functools import reduce
from operator import or_

from inc_proto.limits import DEFAULT_MTU
from inc_proto.protocol.machine import NEVER
from inc_proto.protocol.timers import Timers
from inc_proto.wire.extension import ExtendedKind
from inc_proto.wire.frames import Kind

_WITHOUT_CONTENT = frozenset(
    {Kind.HELLO, Kind.WELCOME, Kind.PRUNE, Kind.CLOSE, ExtendedKind.POLL, ExtendedKind.RETURN_ACK}
)
_MISSED_FRAMES = 16  # In a row, for an outage. Fewer would find it sooner, or mistake bad luck.
# Seconds without content. Any sooner, the sender may be about to use the slots for others.
_HALT = Timers.head_start + 0.1
_FASTEST = 50_000  # Slots a second, which bounds the work of drawing them.
_LONGEST_STEP = 0.5  # Seconds.


class OutageWatch:
    """A sender that is idle invites nobody, and one with a live feed has content. Neither halts."""

    def __init__(self, receivers: int, rate: float | None) -> None:
        self._everyone = (1 << receivers) - 1
        self._slots_per_second = min(rate / (8 * DEFAULT_MTU), _FASTEST) if rate else _FASTEST
        self._receptions: deque[int] = deque([self._everyone], _MISSED_FRAMES)
        self._halted_since = NEVER

    @property
    def cut_off(self) -> int:
        """A bit mask of the receivers that are in an outage."""
        return self._everyone & ~reduce(or_, self._receptions)

    def note(self, kind: int, reception: int, now: float) -> int:
        """Take a frame that was sent. Gives how many slots of an outage may pass after it."""
        # Whoever has just come back gets time to answer.
        progress = kind not in _WITHOUT_CONTENT or reception & self.cut_off
        self._receptions.append(reception)
        if progress or self._halted_since == NEVER:
            self._halted_since = now + _HALT
        if kind != Kind.HELLO or not self.cut_off:
            return 0
        slots = int(min(now - self._halted_since, _LONGEST_STEP) * self._slots_per_second)
        if slots > 0:
            self._halted_since = now
        return max(slots, 0)
