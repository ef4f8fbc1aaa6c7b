"""Compress records with as much effort as the link leaves time for."""

import time

from inc_proto.wire.compression import MAX_CONTENT, compress
from inc_proto.wire.file_records import Tag, record

# About how many bytes of text each level takes in a second, on one core of a desktop computer.
_SPEEDS = {19: 2.5e6, 15: 6e6, 9: 50e6, 6: 90e6, 3: 250e6, 1: 400e6}
_QUICKEST, _HURRIED = 1, 3
_SHARE_OF_AIRTIME = 1 / 4  # That compressing a block may take.
_UNNOTICED = 0.025  # Seconds that it may take while the link's rate is unknown.
_SAMPLE, _SAMPLE_EVERY = 1 << 11, 1 << 16
_WORTHWHILE = (
    0.99  # Of its size, what data must shrink to at the quickest level to get more effort.
)


class Packer:
    """`rate` is the link's, in bits per second, and may be set at any time."""

    def __init__(self, rate: float | None = None) -> None:
        self.rate = rate
        self._ratio = 0.25  # Of the latest block that shrank.
        self._slowness = 1.0  # Of this host and this data, against the table.

    def declines(self, records: bytes) -> bool:
        """A quick look, which is enough to leave random bytes alone on a fast link."""
        if not 0 < (size := len(records)) <= MAX_CONTENT:
            return True
        if size <= _SAMPLE_EVERY or self.level(size) > _HURRIED:
            return False
        samples = (records[at : at + _SAMPLE] for at in range(0, size, _SAMPLE_EVERY))
        return not _shrinks(b"".join(samples))

    def pack(self, records: bytes) -> bytes:
        """One PACKED in place of these whole records, if that is shorter. It may take seconds."""
        level = self.level(size := len(records))
        if self.declines(records) or (
            size > _SAMPLE_EVERY and level > _HURRIED and not _shrinks(records)
        ):
            return records
        began = time.thread_time()
        packed = record(Tag.PACKED, payload=compress(records, level))
        if size > _SAMPLE_EVERY:
            self._ratio = len(packed) / size
            slowness = (time.thread_time() - began) * _SPEEDS[level] / size
            self._slowness = (self._slowness + slowness) / 2
        return min(records, packed, key=len)

    def level(self, size: int) -> int:
        allowed = _UNNOTICED
        if self.rate:
            allowed = 8 * size * self._ratio / self.rate * _SHARE_OF_AIRTIME
        affordable = (at for at in _SPEEDS if size / _SPEEDS[at] * self._slowness <= allowed)
        return max(affordable, default=_QUICKEST)


def _shrinks(data: bytes) -> bool:
    return len(compress(data, _QUICKEST)) < _WORTHWHILE * len(data)
