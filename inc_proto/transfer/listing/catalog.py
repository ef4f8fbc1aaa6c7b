"""All that one call sends. Each file is listed once, and has one number, whoever is given it.

The files lie end to end in one space of positions: a file of n bytes takes n + 1, the last of
which stands for its digest. What a receiver lacks is then a few ranges, even for a large tree.
"""

import logging
from bisect import bisect_right
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import groupby
from operator import attrgetter
from typing import NamedTuple

from inc_proto.errors import InputError
from inc_proto.transfer.listing.beneath import Passage
from inc_proto.transfer.listing.exclusion import Exclusion
from inc_proto.transfer.listing.source_file import with_tail
from inc_proto.transfer.listing.sources import Choices, Listing, Source, list_path
from inc_proto.wire.file_records import (
    MAX_OFFER_BYTES,
    Tag,
    encode_offer,
    entry_size,
    record,
    text_record,
)
from inc_proto.wire.messages import MAX_ITEMS, TOO_MANY_ITEMS, ItemKind

# Only so many files may grow while they are sent, and so many of their bytes are read beforehand
# to tell an append from a rewrite. More would delay the start of every transfer.
MOST_GROWING_FILES, TAIL_BYTES = 1000, 1 << 24

log = logging.getLogger("inc_proto.transfer")


@dataclass(slots=True)
class Content:
    """A file or a pipe."""

    source: Source
    size: int
    audience: int = 0  # One bit for each receiver that is given it.
    number: int = 0
    start: int = 0  # A pipe has no positions.
    end: int = 0


class Lot(NamedTuple):
    """The positions of all files that have the same audience. No parcel spans two lots."""

    start: int
    end: int
    audience: int


@dataclass
class Order:
    """What one receiver is given."""

    bit: int
    sources: list[Source] = field(default_factory=list)
    contents: list[Content | None] = field(default_factory=list)  # One for each source.
    omitted: list[str] = field(default_factory=list)
    folders: dict[str, str] = field(default_factory=dict)  # The paths that were given, by name.
    size: int = 0

    def offer(self) -> Iterator[bytes]:
        """Its records in version 2, up to OFFERED."""
        numbers = (content.number if content else 0 for content in self.contents)
        yield from encode_offer(zip(numbers, (each.item for each in self.sources), strict=True))
        yield from (text_record(Tag.OMITTED, 0, reason) for reason in self.omitted)
        yield record(Tag.OFFERED)


class Catalog:
    """Making one reads the disk, and may take long."""

    def __init__(self, paths: Mapping[str, list[str]], choices: Choices) -> None:
        self.choices = choices
        exclusion = Exclusion(choices.exclude)
        distinct = dict.fromkeys(root for roots in paths.values() for root in roots)
        listings = {root: list_path(root, choices, exclusion) for root in distinct}
        _note_tails(listings.values())
        self.orders: dict[str, Order] = {}
        contents: dict[bytes, Content] = {}
        for index, (name, roots) in enumerate(paths.items()):
            self.orders[name] = _order(1 << index, [listings[root] for root in roots], contents)
        for pattern in exclusion.unused:
            log.warning("the pattern to exclude %r matches nothing", pattern)
        if idle := [name for name, order in self.orders.items() if not order.sources]:
            log.warning("there is nothing to send to %s", ", ".join(idle))
        self.files = [each for each in contents.values() if each.source.item.kind is ItemKind.FILE]
        # Shared files go first, while their receivers are still in step.
        self.files.sort(key=lambda file: (-file.audience.bit_count(), file.audience))
        self.lots = _lay_out(self.files)
        pipes = (each for each in contents.values() if each.source.item.kind is ItemKind.PIPE)
        for number, pipe in enumerate(pipes, len(self.files)):
            pipe.number = number

    def file_at(self, position: int) -> Content:
        return self.files[bisect_right(self.files, position, key=attrgetter("start")) - 1]

    def lot_at(self, position: int) -> Lot:
        return self.lots[bisect_right(self.lots, position, key=attrgetter("start")) - 1]


def _note_tails(listings: Collection[Listing]) -> None:
    """Of the files that changed last, which are the likeliest to be logs in use."""
    files = (
        source
        for listing in listings
        for source in listing.sources
        if source.item.kind is ItemKind.FILE and source.item.modified is not None
    )
    latest = sorted(files, key=attrgetter("changed"))[-MOST_GROWING_FILES:]
    distinct = {file.identity: file for file in sorted(latest, key=lambda file: file.item.size)}
    noted: dict[bytes, Source] = {}
    room = TAIL_BYTES
    with Passage() as passage:
        for identity, file in distinct.items():  # The small ones leave their shares to the large.
            share = room // (len(distinct) - len(noted))
            noted[identity] = with_tail(passage, file, share)
            room -= min(noted[identity].item.size, share)
    for listing in listings:
        for index, source in enumerate(listing.sources):
            if fresh := noted.get(source.identity):
                item = fresh.item._replace(name=source.item.name)
                listing.sources[index] = fresh._replace(item=item, root=source.root)


def _order(bit: int, listings: list[Listing], contents: dict[bytes, Content]) -> Order:
    order, names = Order(bit), set()
    for listing in listings:
        if listing.sources and listing.name in names:
            hint = "; --stdin-name renames standard input" * (listing.sources[0].root is None)
            raise InputError(f"two paths for one receiver are both named {listing.name!r}{hint}")
        names.add(listing.name)
        order.sources += listing.sources
        order.omitted += listing.omitted
        if listing.sources and (top := listing.sources[0]).item.kind is ItemKind.FOLDER:
            order.folders[listing.name] = top.path
    if len(order.sources) > MAX_ITEMS:
        raise InputError(TOO_MANY_ITEMS)
    if sum(entry_size(source.item) for source in order.sources) > MAX_OFFER_BYTES:
        raise InputError(f"one transfer's names take at most {MAX_OFFER_BYTES >> 20} MiB")
    repeats: Counter[bytes] = Counter()
    for source in order.sources:
        if source.item.kind in (ItemKind.FOLDER, ItemKind.LINK):
            order.contents.append(None)
            continue
        key = source.identity
        if known := contents.get(key):
            if source.item.kind is ItemKind.PIPE:
                what = "standard input" if source.root is None else f"the pipe {source.root}"
                raise InputError(f"{what} can be sent only once; save it to a file first")
            if known.audience & bit:  # A hard link: each of a receiver's files has its own number.
                repeats[key] += 1
                key += b"/%d" % repeats[key]
        content = contents.setdefault(key, Content(source, source.item.size))
        content.audience |= bit
        order.contents.append(content)
        order.size += content.size
    return order


def _lay_out(files: list[Content]) -> list[Lot]:
    position = 0
    for number, file in enumerate(files):
        file.number, file.start = number, position
        position = file.end = position + file.size + 1
    groups = (list(group) for _, group in groupby(files, attrgetter("audience")))
    return [Lot(group[0].start, group[-1].end, group[0].audience) for group in groups]
