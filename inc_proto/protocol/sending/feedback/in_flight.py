"""Transmissions in flight, and what each receiver has said about them."""

from collections.abc import Iterator, Sequence
from itertools import repeat
from operator import lshift, or_
from typing import NamedTuple, Protocol

from inc_proto.coding.backlog import Transmission

_DIGITS = bytes.maketrans(b"01", b"\0\1")


class Sent(Protocol):
    """What the coder put in one or more frames. For any other frame, None stands instead."""

    def at(self, number: int) -> Transmission: ...


class Verdicts(NamedTuple):
    """Transmissions whose fate is known. Bit k of each receiver's `heard` is the k-th of them."""

    first: int
    sent: list[Sent | None]
    heard: list[int]
    extended: int = 0  # Those that a receiver of version 1 cannot understand.

    def receptions(self) -> list[int]:
        """For each transmission, the bit mask of who heard it."""
        receptions = [0] * len(self.sent)
        for receiver, bits in enumerate(self.heard):
            outcomes = f"{bits:0{len(receptions)}b}".encode().translate(_DIGITS)[::-1]
            receptions = list(map(or_, receptions, map(lshift, outcomes, repeat(receiver))))
        return receptions


class Hearing(NamedTuple):
    """All that one receiver has said of the frames in flight. Bit 0 of `heard` is `first`."""

    flow: int
    first: int
    heard: int
    decided: int  # Below this, each was heard or is given up as lost.


class InFlight:
    def __init__(self, receivers: int, first_number: int) -> None:
        self.first = self.next = first_number  # The numbers in flight are those from first to next.
        self._sent: list[Sent | None] = []
        self.decided = [first_number] * receivers  # Below this, heard or given up as lost.
        self._heard = [0] * receivers
        self._extended = 0
        self._after_data = first_number

    def __len__(self) -> int:
        return self.next - self.first

    def numbered(self) -> Iterator[tuple[int, Transmission]]:
        """The coder's transmissions, each with its place after `first`."""
        return ((at, sent.at(self.first + at)) for at, sent in enumerate(self._sent) if sent)

    def add(self, sent: Sequence[Sent | None], data: bool, extended: int = 0) -> None:
        """`extended` has a bit for each of them that is not a frame of version 1."""
        self._extended |= extended << len(self)
        self._sent += sent
        self.next += len(sent)
        if data:
            self._after_data = self.next

    def extended_from(self, start: int) -> int:
        offset = start - self.first
        return self._extended >> offset if offset >= 0 else self._extended << -offset

    def report(self, receiver: int, highest: int, span: int, heard: int, disorder: int) -> None:
        """Take an ACK: `heard` has a bit for each of the `span` numbers that end at `highest`."""
        offset = highest + 1 - span - self.first
        self._heard[receiver] |= heard << offset if offset >= 0 else heard >> -offset
        # A gap may yet be filled by a late frame, unless a later poll has already come through.
        patience = 0 if highest >= self._after_data else disorder
        decided = max(self.decided[receiver], highest + 1 - patience, self.first)
        beyond = self._heard[receiver] >> (decided - self.first)
        self.decided[receiver] = decided + (~beyond & (beyond + 1)).bit_length() - 1

    def hearing(self, receiver: int) -> Hearing:
        return Hearing(receiver, self.first, self._heard[receiver], self.decided[receiver])

    def excuse(self, receiver: int) -> None:
        """Expect no report from it on what has been sent so far."""
        self.decided[receiver] = self.next

    def take_verdicts(self, end: int, listening: int) -> Verdicts:
        """Remove all numbers below `end`. Only receivers in the mask `listening` are believed."""
        count = end - self.first
        mask = (1 << count) - 1
        heard = [bits & mask if listening >> at & 1 else 0 for at, bits in enumerate(self._heard)]
        verdicts = Verdicts(self.first, self._sent[:count], heard, self._extended & mask)
        del self._sent[:count]
        self._heard = [bits >> count for bits in self._heard]
        self._extended >>= count
        self.first = end
        return verdicts
