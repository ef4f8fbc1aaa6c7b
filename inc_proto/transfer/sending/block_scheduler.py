"""Decide which bytes go next, and to whom: in a parcel if several lack them, else in a stream.

The fastest receiver sets the pace. When it is down to its last parcel, it has another cut, from
the bytes that it lacks and most others lack too. Whoever lacks any of them and has room is given
that parcel. Whoever has not, misses it, and has those bytes cut again when it is ready for them.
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
from inc_proto.transfer.ranges import Range, Ranges
from inc_proto.transfer.sending.reading import Pieces, Reader, Span
from inc_proto.wire.file_records import Tag, record, text_record

# Parcels that the fastest receiver still awaits when the next is cut. With none the medium would
# idle for a round trip; each one more takes a parcel of slack from the slower receivers.
_AHEAD = 1
_OVERHEAD = 256  # At most, what one read adds in headers, a digest or a reason.
_LONGEST_SPAN = 1 << 26  # Zeros fill no parcel, but reading them takes time.


class _Load(NamedTuple):
    """What some records cover."""

    ranges: list[Range]
    dropped: list[tuple[Content, str]]  # Files that are given up, and why.


class Member:
    """A receiver in one attempt at its transfer."""

    def __init__(self, name: str, bit: int, catalog: Catalog) -> None:
        self.name, self.bit = name, bit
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
    def __init__(self, sender: Sender, catalog: Catalog, reader: Reader) -> None:
        self._sender, self._catalog, self._reader = sender, catalog, reader
        self._members: list[Member] = []
        self._latest: deque[_Parcel] = deque(maxlen=_AHEAD + 1)
        self._cutting: defaultdict[Lot, asyncio.Lock] = defaultdict(asyncio.Lock)

    def join(self, member: Member) -> None:
        """A latecomer is also given the parcels that are still on the air."""
        self._members.append(member)
        for parcel in self._latest:
            useful = parcel.audience & member.bit and member.can_use(parcel.load.ranges)
            if useful and self._sender.share_again(parcel.ticket, member.name):
                parcel.give(member)

    def leave(self, member: Member) -> None:
        if member in self._members:
            self._members.remove(member)
        if not self._members:
            self._latest.clear()  # The sender may begin a new session, which uses their ids again.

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
            size = self._sender.parcel_size if len(takers) > 1 else READ_SIZE
            records, load = await self._pack(takers, start, lot.end, size)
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

    async def _pack(
        self, takers: list[Member], position: int, end: int, room: int
    ) -> tuple[bytes, _Load]:
        """Records for what any of them lacks from `position` on."""
        pieces: Pieces = []
        ranges: list[Range] = []
        dropped: list[tuple[Content, str]] = []
        covered = 0
        while covered < _LONGEST_SPAN and (spans := self._plan(takers, position, end, room)):
            for span, more in zip(spans, await self._reader.records(spans), strict=True):
                file = span.file
                start, stop = file.start + span.start, file.start + span.end
                if start < position:
                    continue  # The file has been dropped.
                if isinstance(more, ItemError):
                    dropped.append((file, str(more)))
                    more, stop = [text_record(Tag.DROP, file.number, str(more))], file.end
                pieces += more
                room -= sum(map(len, more))
                covered += stop - start
                ranges.append((ranges.pop()[0] if ranges and position == start else start, stop))
                position = stop
        return b"".join(pieces), _Load(ranges, dropped)

    def _plan(self, takers: list[Member], position: int, end: int, room: int) -> list[Span]:
        """The next reads, whose records fit the room even if they hold no zeros."""
        spans: list[Span] = []
        lacked_end = 0
        while room > _OVERHEAD:
            if position >= lacked_end:
                lacked = filter(None, (each.lacks.first_within(position, end) for each in takers))
                if not (found := min(lacked, key=lambda at: (at[0], -at[1]), default=None)):
                    break
                position, lacked_end = found
            file = self._catalog.file_at(position)
            stop = min(lacked_end, file.end, position + min(room - _OVERHEAD, READ_SIZE))
            spans.append(Span(file, position - file.start, stop - file.start))
            room -= stop - position + _OVERHEAD
            position = stop
        return spans
