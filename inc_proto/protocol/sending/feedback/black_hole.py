"""Notice a path that delivers small datagrams and silently drops large ones."""

from collections import deque
from itertools import takewhile
from math import log2

from inc_proto.limits import MAX_IN_FLIGHT

_SMALL = 500  # Bytes of a frame that fits the smallest MTU of any path.
_PROOF_BITS = 40  # Chance alone explains this much evidence once in 2**40 times.


class BlackHoleWatch:
    def __init__(self, receivers: int) -> None:
        self._small: deque[int] = deque(maxlen=MAX_IN_FLIGHT)  # Numbers of the small frames sent.
        self._large_lost = [0] * receivers
        self._small_sent = [0] * receivers
        self._evidence = [0.0] * receivers

    def note(self, first_number: int, frames: list[bytes]) -> None:
        if min(map(len, frames)) <= _SMALL:
            numbered = enumerate(frames, first_number)
            self._small += (number for number, frame in numbered if len(frame) <= _SMALL)

    def proven(self, receiver: int, start: int, count: int, heard: int) -> bool:
        """Weigh the fate of `count` numbers from `start`, given as bits in `heard`."""
        recent = takewhile(start.__le__, reversed(self._small))
        small = sum(1 << (number - start) for number in recent if number < start + count)
        self._large_lost[receiver] += count - small.bit_count()
        self._small_sent[receiver] += small.bit_count()
        if heard & ~small:
            self._evidence[receiver] = 0.0
        elif heard:
            # How unlikely it is that, of all frames since the last one heard, a small one came.
            odds = self._large_lost[receiver] / self._small_sent[receiver]
            self._evidence[receiver] += log2(1 + odds)
        if heard:
            self._large_lost[receiver] = self._small_sent[receiver] = 0
        return self._evidence[receiver] >= _PROOF_BITS
