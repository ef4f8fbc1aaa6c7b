"""Content-defined chunks. Two versions of a file are cut alike wherever they are alike, so a
receiver can find the sender's chunks in its old copy, however far they have moved.
"""

import hashlib
import math
from collections.abc import AsyncIterator, Iterable
from io import FileIO
from itertools import pairwise

from inc_proto.transfer.blocking import give_way
from inc_proto.transfer.contents import read_at
from inc_proto.wire.file_records import FINGERPRINT_SIZE, MAX_SAMPLES, SAMPLE

# Below this, a file has too few chunks. Above that, the list passes a million.
SMALLEST_FILE, LARGEST_FILE = 1 << 11, 1 << 40
WORTH_A_ROUND_TRIP = 1 << 14  # Bytes that chunks might save, in all files together.

_CONTEXT = 32  # Bytes before a place that decide its score.
_MULTIPLIER = 0x9E3779B97F4A7C15
_BATCH = 1 << 16  # Places scored at once: their scores should fit the processor's cache.


def shortest_chunk(size: int) -> int:
    """Chunks are 1 to 4 times this long. The root balances their list against a change's cost."""
    return max(math.isqrt(size), 256)


def fingerprint(salt: bytes, chunk: bytes) -> bytes:
    digest = hashlib.sha256(salt)
    digest.update(chunk)
    return digest.digest()[:FINGERPRINT_SIZE]


async def samples(file: FileIO, size: int, shortest: int) -> bytes:
    """A few bytes by which a sender can tell whether this file has chunks of its own."""
    pairs = list(pairwise([len(chunk) async for _, chunk in cut(file, size, shortest)]))
    count = min(len(pairs), 2 + len(pairs) // 16, MAX_SAMPLES)
    middles = ((2 * index + 1) * len(pairs) // (2 * count) for index in range(count))
    return b"".join(SAMPLE.pack(*pairs[at]) for at in middles)


def resemble(samples: bytes, lengths: Iterable[int]) -> bool:
    return not set(SAMPLE.iter_unpack(samples)).isdisjoint(pairwise(lengths))


async def cut(file: FileIO, size: int, shortest: int) -> AsyncIterator[tuple[int, bytes]]:
    """The chunks of a file's first `size` bytes, with their offsets.

    Each ends at the place with the lowest score that its length allows. A threshold, as is usual,
    would find no places in a file that repeats itself, and too many in others.
    """
    import numpy as np  # Only updates need it, and it is slow to load.

    longest, multiplier = 4 * shortest, np.uint64(_MULTIPLIER)
    offset = 0
    while data := read_at(file, offset, min(size - offset, max(8 * longest, 4 * _BATCH))):
        if len(data) <= longest:
            yield offset, data
            return
        scores = np.empty(len(data), np.uint32)
        for start in range(_CONTEXT, len(data), _BATCH):
            count = min(_BATCH, len(data) - start)
            words = np.ndarray(count + _CONTEXT - 8, "<u8", data, start - _CONTEXT, (1,))
            mixed = words * multiplier
            mixed ^= mixed >> np.uint64(32)
            mixed = mixed[:-8] * multiplier + mixed[8:]
            mixed = (mixed[:-16] * multiplier + mixed[16:]) * multiplier
            scores[start : start + count] = mixed >> np.uint64(32)
            await give_way()
        at = 0
        while len(data) - at > longest:
            end = at + shortest + int(scores[at + shortest : at + longest].argmin())
            yield offset + at, data[at:end]
            at = end
            await give_way()
        offset += at
