"""A source block is a window of packets under linear repair: every frame of it counts alike.

So the sender only counts how many more frames each receiver lacks. Live traffic, the tail of a
stream and shared content all use this one account.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from statistics import median_low
from typing import TYPE_CHECKING, NamedTuple

from inc_proto.protocol.sending.feedback.in_flight import Hearing
from inc_proto.scheduling.admission import MAX_AIRTIME_RATIO
from inc_proto.scheduling.redundancy import Reception, expected_frames, safe_frames

if TYPE_CHECKING:
    from inc_proto.coding.linear import Window

Listening = Mapping[int, Reception]  # By flow number, the receivers that are being served.
_DEPENDENT_SUMS = 2  # About so many binary sums tell a receiver nothing new.


class Standing(NamedTuple):
    """After the block's `sent` frames with numbers below `counted_to`, it lacked so many more."""

    lacking: int
    sent: int
    counted_to: int


class Block(ABC):
    binary: bool
    operation: str  # Its frames' name in the statistics.

    def __init__(self, packets: Sequence[bytes], risk: float) -> None:
        self.standings: dict[int, Standing] = {}
        self.sent = 0
        self._packets, self._risk = packets, risk
        self._base = self._frames = 0  # Bit k: the number `_base` + k carried one of its frames.
        self._window: Window | None = None
        self._totals: dict[bool, tuple[int, int]] = {}
        self._totals_for: Listening = {}

    @abstractmethod
    def frame(self, number: int) -> bytes:
        """The next frame, short of its tag."""

    def note_sent(self, first: int, frames: int = 1) -> None:
        """Bit k of `frames` stands for the number `first` + k."""
        self._base = self._base if self._frames else first
        self._frames |= frames << first - self._base
        self.sent += frames.bit_count()

    def expect(self, flow: int, lacking: int) -> None:
        """It lacks so many frames, whatever it may have heard of those that were sent so far."""
        self._stand(flow, Standing(lacking, self.sent, self._base + self._frames.bit_length()))

    def count(self, hearing: Hearing, stated: int | None = None) -> None:
        """Take a report. If that states what is lacking, it knows better than any count."""
        flow, first, heard, decided = hearing
        if first > self._base:  # Whatever has not been reported on by now counts as lost.
            self._base, self._frames = first, self._frames >> first - self._base
        earlier = self.standings[flow]
        uncounted = self._frames_from(earlier.counted_to)
        awaited = self._frames_from(max(decided, earlier.counted_to))
        if stated is None:
            came = (uncounted ^ awaited) & heard >> self._base - first
            stated = max(earlier.lacking - came.bit_count(), 0)
        if stated or earlier.lacking:
            sent = self.sent - awaited.bit_count()
            self._stand(flow, Standing(stated, sent, max(decided, earlier.counted_to)))

    def wanted(self, listening: Listening, to_be_safe: bool) -> int:
        """Frames to add to those in flight: to be enough on average, or to make a miss unlikely."""
        for_most, for_all = self._frames_in_all(listening, to_be_safe)
        return (for_most if for_most > self.sent else for_all) - self.sent

    def is_left_to_stragglers(self, listening: Listening) -> bool:
        return self._frames_in_all(listening, False)[0] <= self.sent

    def _frames_from(self, number: int) -> int:
        skipped = max(number - self._base, 0)
        return self._frames >> skipped << skipped

    def _stand(self, flow: int, standing: Standing) -> None:
        if self.standings.get(flow, ())[:2] != standing[:2]:
            self._totals.clear()
        self.standings[flow] = standing

    def _frames_in_all(self, listening: Listening, to_be_safe: bool) -> tuple[int, int]:
        """For those that need little more than the median receiver, and for stragglers too."""
        if listening.keys() != self._totals_for.keys():
            self._totals_for, self._totals = listening, {}
        if to_be_safe not in self._totals:
            totals = [
                sent + (lacking and self._frames_for(lacking, listening[flow], to_be_safe))
                for flow, (lacking, sent, _) in self.standings.items()
                if flow in listening or not lacking
            ] or [0]
            most = MAX_AIRTIME_RATIO * median_low(totals)
            self._totals[to_be_safe] = max(each for each in totals if each <= most), max(totals)
        return self._totals[to_be_safe]

    def _frames_for(self, lacking: int, reception: Reception, to_be_safe: bool) -> int:
        if to_be_safe and reception.chance < 1:
            return safe_frames(lacking + _DEPENDENT_SUMS * self.binary, reception, self._risk)
        return expected_frames(lacking, reception)

    def _sum(self, number: int) -> bytes:
        # numpy is a third of a sender's start-up time, and a clean link never needs it.
        from inc_proto.coding.linear import Window

        if self._window is None:
            self._window = Window(self._packets)
        return self._window.sum(number, self.binary)
