"""Decide which bytes go next, and to whom: in a parcel if several lack them, else in a stream.

The fastest receiver sets the pace. When it is down to its last parcel, it has another cut, from
the bytes that it lacks and most others lack too. Whoever lacks any of them and has room is given
that parcel. Whoever has not, misses it, and has those bytes cut again when it is ready for them.
Each block of records is compressed by itself, and a file that equals an earlier one is not sent.
"""

import asyncio
from collections import defaultdict, deque
from itertools import pairwise
from typing import NamedTuple

from inc_proto.limits import MAX_PARCELS_OUT
from inc_proto.net.sender import Sender
from inc_proto.transfer.blocking import READ_SIZE
from inc_proto.transfer.failures import Failures, ItemError
from inc_proto.transfer.listing.catalog import Catalog, Content, Lot
from inc_proto.transfer.packing import Packer
from inc_proto.transfer.ranges import Range, Ranges
from inc_proto.transfer.sending.reading import Pieces, Reader, Span
from inc_proto.wire.compression import MAX_CONTENT
from inc_proto.wire.file_records import Tag, record, text_record

# Parcels that the fastest receiver still awaits when the next is cut. With none the medium would
# idle for a round trip; each one more takes a parcel of slack from the slower receivers.
_AHEAD = 1
_OVERHEAD = 256  # At most, what one read adds in headers, a digest or a reason.
_FAST_BLOCK = 1 << 20  # On a fast link, longer blocks save changes of thread.
_FAST = 1e8  # Bits per second.
_MEASURED_OVER = 0.1  # Seconds. The first measurement also ends after a long block's bytes.
_SMALLEST_COPY = 16  # Bytes. COPY would save next to nothing on fewer.
_LONGEST_SPAN = 1 << 26  # Zeros fill no parcel, but reading them takes time.


class _Load(NamedTuple):
    """What some records cover."""

    ranges: list[Range]
    dropped: list[tuple[Content, str]]  # Files that are given up, and why.
    has_copies: bool  # It relies on files that only its takers are known to have.
    is_compact: bool


class Member:
    """A receiver in one attempt at its transfer."""

    def __init__(self, name: str, bit: int, catalog: Catalog, compact: bool) -> None:
        self.name, self.bit, self.compact = name, bit, compact
        self.ratio = 1.0  # The bytes sent for each position, in its latest block.
        self.block_size = READ_SIZE
        self.no_originals: set[int] = set()  # Files that it cannot, or may not, copy from.
        self.in_order = False
        self.alone = False  # No other receiver could share its next bytes.
        self.lacks = Ranges()  # Positions that it neither has nor has been given.
        for lot in catalog.lots:
            if lot.audience & bit:
                self.lacks.append(lot.start, lot.end)
        self.failures = Failures()  # They count, whatever the receiver says at the end.
        self.unwritten: deque[bytes] = deque()  # Records for its stream.
        self.parcel_gains: deque[int] = deque(maxlen=MAX_PARCELS_OUT)  # From its latest parcels.

    def fail(self, file: Content, reason: str) -> None:
        self.failures.add(f"{file.source.item.name!r} {reason}")
        self.no_originals.add(file.number)

    def can_copy(self, file: Content, coming: Range) -> bool:
        """Whether it has all of the file, once it has been given what it lacks of that range."""
        if not (self.compact and file.audience & self.bit) or file.number in self.no_originals:
            return False
        outside = (file.start, min(file.end, coming[0])), (max(file.start, coming[1]), file.end)
        return not any(self.lacks.first_within(*each) for each in outside)

    def can_use(self, ranges: list[Range]) -> bool:
        if self.in_order and self._would_skip(ranges):
            return False
        return any(self.lacks.first_within(*each) for each in ranges)

    def _would_skip(self, ranges: list[Range]) -> bool:
        gaps = ((end, start) for (_, end), (start, _) in pairwise([(0, 0), *ranges]))
        return any(start < end and self.lacks.first_within(start, end) for start, end in gaps)

    def give(self, load: _Load, records: bytes) -> int:
        """Gives how many positions were new to it."""
        for file, reason in load.dropped:
            if self.lacks.first_within(file.start, file.end):
                self.fail(file, reason)
        before = self.lacks.size
        for each in load.ranges:
            self.lacks.remove(*each)
        self.unwritten.append(records)
        return before - self.lacks.size


class _Parcel(NamedTuple):
    ticket: bytes
    load: _Load
    audience: int

    def give(self, member: Member) -> None:
        member.alone = False
        announcement = record(Tag.PARCEL, payload=self.ticket)
        member.parcel_gains.append(member.give(self.load, announcement))


class BlockScheduler:
    """With no `packer`, nothing is compressed. One that has no rate is told the link's."""

    def __init__(
        self, sender: Sender, catalog: Catalog, reader: Reader, packer: Packer | None
    ) -> None:
        self._sender, self._catalog, self._reader, self._packer = sender, catalog, reader, packer
        self._rate_is_given = bool(packer and packer.rate)
        self._rate = 0.0
        self._measured: tuple[float, int] | None = None  # A time, and the bytes sent by then.
        self._originals: dict[bytes, tuple[Content, ...]] = {}  # By digest; one for each audience.
        self._members: list[Member] = []
        self._latest: deque[_Parcel] = deque(maxlen=_AHEAD + 1)
        self._cutting: defaultdict[Lot, asyncio.Lock] = defaultdict(asyncio.Lock)

    def join(self, member: Member) -> None:
        """A latecomer is also given the parcels that are still on the air."""
        self._members.append(member)
        for parcel in self._latest:
            useful = parcel.audience & member.bit and member.can_use(parcel.load.ranges)
            readable = not parcel.load.has_copies and (member.compact or not parcel.load.is_compact)
            if useful and readable and self._sender.share_again(parcel.ticket, member.name):
                parcel.give(member)

    def leave(self, member: Member) -> None:
        if member in self._members:
            self._members.remove(member)
        if not self._members:
            self._latest.clear()  # The sender may begin a new session, which uses their ids again.

    def note_original(self, file: Content) -> None:
        """Some receiver has it, or will. Files that are equal to it can then be copied there."""
        if file.size >= _SMALLEST_COPY and (digest := self._reader.known_digest(file)):
            originals = self._originals.get(digest, ())
            if not originals or all(each.audience != file.audience for each in originals):
                self._originals[digest] = (*originals, file)

    async def pack(self, pieces: Pieces, compact: bool) -> bytes:
        """These whole records, compressed if their receivers can take that."""
        self._note_rate()
        if self._packer and not self._rate_is_given:
            self._packer.rate = self._rate
        return await self._reader.pack(pieces, self._packer if compact else None)

    def _note_rate(self) -> None:
        """As the medium states it, or else as it has lately been."""
        now, medium = asyncio.get_running_loop().time(), self._sender.medium.capabilities
        if medium.frame_time:
            self._rate = 8 * medium.frame_size / medium.frame_time
        elif not self._measured:
            self._measured = now, self._sender.statistics().bytes_sent
        elif (is_due := now >= self._measured[0] + _MEASURED_OVER) or not self._rate:
            seconds, sent = now - self._measured[0], self._sender.statistics().bytes_sent
            if is_due or (seconds > 0 and sent >= self._measured[1] + _FAST_BLOCK):
                self._rate = 8 * max(sent - self._measured[1], 1) / seconds
                self._measured = now, sent

    def on_the_air(self, member: Member) -> int:
        """About how many bytes of parcels it has been given, and has yet to collect."""
        count = self._sender.uncollected_parcels(member.name) if member.parcel_gains else 0
        return sum(list(member.parcel_gains)[-count:]) if count else 0

    def wants_more(self, member: Member) -> bool:
        if not member.lacks or member.unwritten:
            return False
        shared = self._catalog.lot_at(member.lacks.first).audience != member.bit
        # What it lacks alone waits for its parcels, or it would take slots from the others.
        ahead = 0 if member.alone else _AHEAD
        return not shared or self._sender.uncollected_parcels(member.name) <= ahead

    async def serve(self, leader: Member) -> None:
        """Give a member that wants more its next records, and others too if they can share them."""
        lot = self._catalog.lot_at(leader.lacks.first)
        async with self._cutting[lot]:
            if not (self.wants_more(leader) and leader.lacks.first < lot.end):
                return  # Another's parcel served it meanwhile.
            start, takers = self._choose(leader, lot)
            leader.alone = len(takers) < 2
            if not self.wants_more(leader):
                return
            size = self._sender.parcel_size if len(takers) > 1 else leader.block_size
            records, load = await self._fill(takers, start, lot.end, size)
            takers = [each for each in takers if each.can_use(load.ranges)]
            if len(takers) > 1:  # Reading took time, in which they may have left or filled up.
                takers = [each for each in takers if each in self._members and self._has_room(each)]
            if len(takers) > 1:
                ticket = self._sender.share(records, [each.name for each in takers])
                self._latest.append(_Parcel(ticket, load, lot.audience))
                for each in takers:
                    self._latest[-1].give(each)
            elif leader.can_use(load.ranges):
                leader.give(load, records)

    def _has_room(self, member: Member) -> bool:
        return self._sender.uncollected_parcels(member.name) < MAX_PARCELS_OUT

    def _choose(self, leader: Member, lot: Lot) -> tuple[int, list[Member]]:
        """Where to start, and who may share what follows."""
        firsts = {
            member: found[0]
            for member in self._members
            if (found := member.lacks.first_within(lot.start, lot.end))
            and (member is leader or self._has_room(member))
        }

        def takes(member: Member, start: int) -> bool:
            return start == firsts[member] if member.in_order else start in member.lacks

        starts = sorted({start for start in firsts.values() if takes(leader, start)})
        start = max(starts, key=lambda start: sum(takes(member, start) for member in firsts))
        near = min(start + self._sender.parcel_size, lot.end) if len(firsts) > 1 else lot.end
        return start, [
            member
            for member, first in firsts.items()
            if member.lacks.first_within(start, near) and (first >= start or not member.in_order)
        ]

    async def _fill(
        self, takers: list[Member], position: int, end: int, room: int
    ) -> tuple[bytes, _Load]:
        """Records for what any of them lacks from `position` on."""
        pieces: Pieces = []
        ranges: list[Range] = []
        dropped: list[tuple[Content, str]] = []
        first, has_copies = position, False
        covered, spare = (
            0,
            0 if len(takers) > 1 else room // 2,
        )  # Only a parcel gains by being full.
        while room > spare and covered < _LONGEST_SPAN:
            if not (spans := self._plan(takers, position, end, room)):
                break
            for span, more in zip(spans, await self._reader.records(spans), strict=True):
                file = span.file
                start, stop = file.start + span.start, file.start + span.end
                if start < position:
                    continue  # The file has been dropped, or is copied.
                if isinstance(more, ItemError):
                    dropped.append((file, str(more)))
                    more, stop = [text_record(Tag.DROP, file.number, str(more))], file.end
                elif not (span.start or dropped) and (
                    copy := self._copy(file, takers, (first, start))
                ):
                    more, stop, has_copies = [copy], file.end, True
                elif stop == file.end:
                    self.note_original(file)
                pieces += more
                room -= sum(map(len, more))
                covered += stop - start
                ranges.append((ranges.pop()[0] if ranges and position == start else start, stop))
                position = stop
        compact = all(each.compact for each in takers)
        records, size = await self.pack(pieces, compact), sum(map(len, pieces))
        for each in takers:
            each.ratio = len(records) / max(covered, len(records), 1)
            each.block_size = _FAST_BLOCK if self._rate > _FAST else READ_SIZE
            if len(records) < 0.9 * size:  # In a longer block, zstd finds more repeats.
                each.block_size = max(MAX_CONTENT // (len(self._members) or 1), _FAST_BLOCK)
        return records, _Load(ranges, dropped, has_copies, len(records) < size)

    def _copy(self, file: Content, takers: list[Member], coming: Range) -> bytes | None:
        if digest := self._reader.known_digest(file):
            for original in self._originals.get(digest, ()):
                if original is not file and all(each.can_copy(original, coming) for each in takers):
                    return record(Tag.COPY, file.number, original.number, digest)
        return None

    def _plan(self, takers: list[Member], position: int, end: int, room: int) -> list[Span]:
        """The next reads, whose records fit the room even if they hold no zeros."""
        spans: list[Span] = []
        files = self._catalog.files
        lacked_end, file = 0, None
        while room > _OVERHEAD:
            if position >= lacked_end:
                lacked = filter(None, (each.lacks.first_within(position, end) for each in takers))
                if not (found := min(lacked, key=lambda at: (at[0], -at[1]), default=None)):
                    break
                position, lacked_end = found
            follows = file and position == file.end
            file = files[file.number + 1] if file and follows else self._catalog.file_at(position)
            stop = min(lacked_end, file.end, position + room - _OVERHEAD)
            spans.append(Span(file, position - file.start, stop - file.start))
            room -= stop - position + _OVERHEAD
            position = stop
        return spans
