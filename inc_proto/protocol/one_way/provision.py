"""How many frames to send of a block when nobody will report what is missing, and in what order."""

from collections.abc import Sequence
from functools import lru_cache
from math import ceil, exp, lgamma, log
from typing import TypeVar

DEFAULT_LOSS, MAX_LOSS = 0.1, 0.9
RISK = 1e-4  # That a listener with the loss provided for misses any block of a broadcast.
SMALL_BROADCAST = 4  # Blocks. Up to so many go as one group.
_DEEPEST = 8  # Blocks in a group of a larger one.
# A fade is taken to last so many frames, or on a slow link so many seconds. Longer costs a small
# broadcast more airtime.
_FADE_FRAMES, _FADE_SECONDS = 400, 1.0

Thing = TypeVar("Thing")


def failure_chance(packets: int, frames: int, loss: float) -> float:
    """An upper bound, for each packet once and then binary sums, under independent losses.

    With s frames to spare, the sums fall short of full rank with a chance below 2^-s.
    """
    if not loss:
        return float(frames < packets)
    log_lost, log_heard, total = log(loss), log(1 - loss), 0.0
    for heard in range(min(frames, packets + 64) + 1):
        ways = lgamma(frames + 1) - lgamma(heard + 1) - lgamma(frames - heard + 1)
        chance = exp(ways + heard * log_heard + (frames - heard) * log_lost)
        total += chance * 0.5 ** max(heard - packets, 0)
    return total


@lru_cache(maxsize=64)
def frames_for(packets: int, loss: float, risk: float) -> int:
    """The fewest frames with which a block fails no more often than that."""
    if packets == 1:
        return copies_for(loss, risk)
    too_few, enough = packets - 1, ceil(4 * (packets + 64) / (1 - loss))
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        if failure_chance(packets, middle, loss) <= risk:
            enough = middle
        else:
            too_few = middle
    return enough


def copies_for(loss: float, risk: float) -> int:
    """The same for a single frame."""
    return ceil(log(risk) / log(loss)) if loss else 1


def interleave(counts: Sequence[tuple[Thing, int]]) -> list[Thing]:
    """Each thing so many times, spread evenly, so that a burst of losses takes a little of each."""
    places = [(turn / count, at) for at, (_, count) in enumerate(counts) for turn in range(count)]
    return [counts[at][0] for _, at in sorted(places)]


class Provision:
    """For a broadcast that goes once, of about so many `blocks`. They go in interleaved groups.

    Deep groups outlast bursts, but an outage beyond their repair spoils the whole group. So a group
    is a small part of the broadcast; or else all of it, with frames to spare for a fade.
    """

    def __init__(self, loss: float, blocks: int, frame_time: float) -> None:
        self.depth = min(max(blocks // _DEEPEST, 1), _DEEPEST)
        self._loss, self._risk = loss, RISK / blocks
        self._fade = min(_FADE_FRAMES, _FADE_SECONDS / frame_time) if frame_time else _FADE_FRAMES

    def frames(self, sizes: Sequence[int], is_all: bool) -> list[int]:
        """For each block of a group, given its packets."""
        counts = [frames_for(size, self._loss, self._risk) for size in sizes]
        least = sum(sizes) / (1 - self._loss) + self._fade if is_all and self._loss else 0
        return [max(count, int(count * least / sum(counts))) for count in counts]
