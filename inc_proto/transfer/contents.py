"""Reading files without stalling: their SHA-256, and their runs of zeros."""

import hashlib
import re
from collections.abc import Iterator
from io import FileIO

from inc_proto.transfer.blocking import READ_SIZE, give_way

# A shorter run of zeros would save little, and each costs two records.
_SHORTEST_RUN = bytes(512)
_ZEROS = re.compile(b"\0*")


def read_at(file: FileIO, offset: int, count: int) -> bytes:
    """Fewer bytes only at the end of the file."""
    file.seek(offset)
    data = file.read(count)
    while len(data) < count and (more := file.read(count - len(data))):
        data += more
    return data


def may_have_run(data: bytes) -> bool:
    """A run of zeros holds four of these samples. They cost a tenth of a search."""
    return b"\0\0\0\0" in data[:: len(_SHORTEST_RUN) // 4]


def runs(data: bytes) -> Iterator[tuple[int, int, bool]]:
    """Cut the bytes into parts: each one's start, its end, and whether it is a run of zeros."""
    at = 0
    may_have_one = may_have_run(data)
    while may_have_one and (start := data.find(_SHORTEST_RUN, at)) >= 0:
        if start > at:
            yield at, start, False
        match = _ZEROS.match(data, start)
        assert match is not None
        at = match.end()
        yield start, at, True
    if at < len(data):
        yield at, len(data), False


class RunningHash:
    """A file's SHA-256. Bytes that pass by in order are hashed then; only the others are reread."""

    def __init__(self) -> None:
        self.position = 0
        self._hash = hashlib.sha256()

    def see(self, offset: int, data: bytes | memoryview) -> None:
        if offset <= self.position < offset + len(data):
            self._hash.update(memoryview(data)[self.position - offset :])
            self.position = offset + len(data)

    def digest(self) -> bytes:
        return self._hash.digest()

    async def read_to(self, file: FileIO, end: int) -> bytes:
        """The digest up to `end`, or of all that there is. Concurrent calls share the work."""
        while self.position < end:
            if not (data := read_at(file, self.position, min(end - self.position, READ_SIZE))):
                break
            self.see(self.position, data)
            await give_way()
        return self.digest()
