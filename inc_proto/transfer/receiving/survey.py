"""What a receiver answers to an offer: which copies it has, and which names it has besides."""

import contextlib
from collections import deque
from collections.abc import Iterator, Mapping
from itertools import islice

from inc_proto.errors import ProtocolError
from inc_proto.transfer import chunks
from inc_proto.transfer.contents import RunningHash
from inc_proto.transfer.receiving import lookalikes
from inc_proto.transfer.storage.output import Held, Output
from inc_proto.wire.file_records import (
    LIST_BLOCK,
    MAX_EXTRA_BYTES,
    Presence,
    Tag,
    encode_names,
    inflate,
    record,
)
from inc_proto.wire.items import Item
from inc_proto.wire.messages import DIGEST_SIZE, MAX_ITEMS

NOTHING = Held()


def find_others(
    output: Output, files: Mapping[int, Item], held: Mapping[int, Held]
) -> dict[int, Held]:
    """Files under other names that may hold the bytes of these."""
    sought = {
        n: item for n, item in files.items() if lookalikes.is_sought(item, held.get(n, NOTHING))
    }
    contents = islice(output.contents(with_neighbours=True), MAX_ITEMS) if sought else ()
    if not (candidates := [each for each in contents if each.size]):
        return {}
    return {
        number: Held(found.size, held.get(number, NOTHING).partial, found.modified, found.name)
        for number, found in lookalikes.guess(sought, candidates).items()
    }


async def describe(output: Output, number: int, item: Item, held: Held) -> tuple[bytes, Held]:
    """The HAVE records, and what is held after all: a copy that cannot be read is of no use."""

    async def have(tag: Tag, length: int) -> bytes:
        is_partial = tag is Tag.HAVE_PARTIAL
        with output.open_held(item if is_partial else held.old_of(item), is_partial) as file:
            if length > item.size:  # It matches nothing, and can only be searched for chunks.
                offset, payload = 0, bytes(DIGEST_SIZE * (tag is Tag.HAVE_OTHER))
            else:
                offset, payload = length, await RunningHash().read_to(file, length)
            was_moved = (length, held.modified) == (item.size, item.modified)
            if tag is Tag.HAVE_OTHER and item.size >= chunks.SMALLEST_FILE and not was_moved:
                payload += await chunks.samples(file, length, chunks.shortest_chunk(item.size))
        return record(tag, number, offset, payload)

    if held.old is not None and not output.overwrite:
        return await have(Tag.HAVE_FINAL, held.old), held
    records = b""
    if held.old is not None:
        try:
            records += await have(Tag.HAVE_OTHER if held.other else Tag.HAVE_OLD, held.old)
        except OSError:
            held = Held(None, held.partial)
    if held.partial:
        with contextlib.suppress(OSError):
            records += await have(Tag.HAVE_PARTIAL, held.partial)
    return records, held


class Extras:
    """The names in the offered folders that were not offered. Only the sender knows why not."""

    def __init__(self) -> None:
        self.absent: list[str] = []  # Those that the source lacks.
        self.unanswered: deque[list[str]] = deque()

    def questions(self, output: Output) -> Iterator[bytes]:
        names = (at.name for at in output.contents(with_neighbours=False) if not at.is_offered)
        size = room = 0
        for count, name in enumerate(names):
            length = len(name.encode(errors="surrogateescape")) + 1
            if (size := size + length) > MAX_EXTRA_BYTES or count == MAX_ITEMS:
                output.failures.add("there are too many files here that the source does not have")
                break
            if room <= 0:
                self.unanswered.append([])
                room = LIST_BLOCK
            self.unanswered[-1].append(name)
            room -= length
        return (record(Tag.EXTRA, payload=encode_names(each)) for each in self.unanswered)

    def take_answer(self, payload: bytes | memoryview, output: Output) -> None:
        flags = inflate(payload)
        if (
            not self.unanswered
            or len(flags) != len(self.unanswered[0])
            or max(flags) > max(Presence)
        ):
            raise ProtocolError("ABSENT does not answer an EXTRA")
        for name, presence in zip(self.unanswered.popleft(), flags, strict=True):
            if presence == Presence.ABSENT:
                self.absent.append(name)
            elif presence == Presence.UNKNOWN:
                output.failures.add(f"the sender cannot tell whether it has {name!r}")
