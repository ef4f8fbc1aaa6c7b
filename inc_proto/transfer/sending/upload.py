"""One attempt at one receiver's transfer, in version 2: offer, compare, then send what it lacks."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable
from functools import partial
from itertools import compress, islice
from typing import NoReturn

from inc_proto.errors import PeerAbortedError, ProtocolError, TransferError
from inc_proto.net.streams import SendStream
from inc_proto.transfer import chunks
from inc_proto.transfer.blocking import give_way, in_thread
from inc_proto.transfer.contents import RunningHash
from inc_proto.transfer.failures import EXISTS, ItemError
from inc_proto.transfer.listing.absence import find_absent
from inc_proto.transfer.listing.catalog import Catalog, Content
from inc_proto.transfer.sending.block_scheduler import BlockScheduler, Member
from inc_proto.transfer.sending.reading import Pieces, Reader, data_records, pipe_bytes
from inc_proto.wire.extension import Feature
from inc_proto.wire.file_records import (
    CHUNK,
    IN_ORDER,
    MAGIC_2,
    MAX_EXTRA_BYTES,
    MAX_SAMPLES,
    RANGE,
    SALT_SIZE,
    SAMPLE,
    Record,
    RecordParser,
    Tag,
    decode_names,
    deflate,
    inflate,
    record,
    text_of,
    text_record,
)
from inc_proto.wire.messages import DIGEST_SIZE, MAX_ITEMS, ItemKind

_HAVE = (Tag.HAVE_OLD, Tag.HAVE_FINAL, Tag.HAVE_PARTIAL, Tag.HAVE_OTHER)
_DECISIONS_AT_ONCE = 1 << 14
_LONGEST_VERDICT = 1 << 17  # Characters of a receiver's FAILED that are quoted.
# Separate ranges that one receiver may lack, at 80 bytes each. What it finds beyond is sent anyway.
MOST_GAPS = 1 << 20


class Upload:
    def __init__(
        self,
        stream: SendStream,
        name: str,
        catalog: Catalog,
        reader: Reader,
        scheduler: BlockScheduler,
    ) -> None:
        self.pipe_opened = self.comparing = False
        self._stream, self._catalog, self._reader = stream, catalog, reader
        self._scheduler = scheduler
        self._order = catalog.orders[name]
        self._member = Member(
            name, self._order.bit, catalog, Feature.COMPACT_FILES in stream.features
        )
        self._piped = 0
        contents = filter(None, self._order.contents)
        self._pipes = {at.number: at for at in contents if at.source.item.kind is ItemKind.PIPE}
        self._refused_pipes: set[int] = set()
        # Answers wait here until READY: if both ends wrote while they read, both could block.
        self._described: list[list[Record]] = []  # The receiver's copies of each file in hand.
        self._compared = bytearray(len(catalog.files) // 8 + 1)  # A bit for each file.
        self._decisions: Pieces = []
        self._samples: dict[int, bytes] = {}  # Of the other file that it has in place of each.
        self._extras: list[bytes] = []  # Names that it would remove, still deflated.
        self._extra_bytes = 0
        self._unmatched: dict[int, Content] = {}  # Files whose chunks it has yet to look for.
        self._at_stake = 0  # Their bytes.
        self._ready = asyncio.Event()
        self._all_matched = asyncio.Event()
        self._verdict = ""

    @property
    def done(self) -> int:
        """About how many bytes the receiver has."""
        member = self._member
        in_stream = int((sum(map(len, member.unwritten)) + self._stream.undelivered) / member.ratio)
        lacking = member.lacks.size + self._scheduler.on_the_air(member) + in_stream
        return max(self._order.size + self._piped - lacking, 0)

    async def run(
        self, start: Callable[[bool], Awaitable[None]], report: Callable[[], None]
    ) -> None:
        listening = asyncio.create_task(self._listen())
        sending = asyncio.create_task(self._send(start, report))
        try:
            await asyncio.wait([listening, sending], return_when=asyncio.FIRST_COMPLETED)
            if not sending.done():
                listening.result()
            await sending
        except PeerAbortedError:
            if self._verdict:
                raise self._incomplete(self._verdict) from None
            raise
        finally:
            self._scheduler.leave(self._member)
            for task in (listening, sending):
                task.cancel()
            await asyncio.gather(listening, sending, return_exceptions=True)
        if reason := self._verdict or "; ".join(self._order.omitted[:1]) or self._member.failures:
            raise self._incomplete(str(reason))

    def _incomplete(self, reason: str) -> TransferError:
        return PeerAbortedError(f"{self._member.name} did not get everything: {reason}")

    async def _send(
        self, start: Callable[[bool], Awaitable[None]], report: Callable[[], None]
    ) -> None:
        stream, member, scheduler = self._stream, self._member, self._scheduler
        await self._offer()
        self.comparing = True
        await self._ready.wait()
        for at in range(0, len(self._decisions), _DECISIONS_AT_ONCE):
            await self._write(self._decisions[at : at + _DECISIONS_AT_ONCE])
        self._decisions.clear()
        if self._at_stake < chunks.WORTH_A_ROUND_TRIP:
            self._unmatched.clear()
        if self._unmatched:
            await self._send_chunk_lists()
        self.comparing = False
        scheduler.join(member)
        lots = self._catalog.lots
        await start(any(lot.audience & member.bit and lot.audience != member.bit for lot in lots))
        while member.lacks or member.unwritten:
            if member.unwritten:
                await stream.write(member.unwritten[0])
                member.unwritten.popleft()
                report()
            elif scheduler.wants_more(member):
                await scheduler.serve(member)
            else:
                await stream.until(
                    lambda: member.unwritten or not member.lacks or scheduler.wants_more(member)
                )
        for pipe in self._pipes.values():
            await self._send_pipe(pipe, report)
        await self._say_what_is_absent()
        await stream.close(patient=True)

    async def _write(self, records: Pieces) -> None:
        await self._stream.write(await self._scheduler.pack(records, self._member.compact))

    async def _say_what_is_absent(self) -> None:
        """Last of all, so that a file which came back meanwhile is not removed."""
        count = 0
        for payload in self._extras:
            names = decode_names(payload)
            if (count := count + len(names)) > MAX_ITEMS:
                _refuse("of too many extra names")
            find = partial(find_absent, names, self._order.folders, self._catalog.choices)
            await self._stream.write(
                record(Tag.ABSENT, payload=deflate(bytes(await in_thread(find))))
            )

    async def _offer(self) -> None:
        await self._stream.write(MAGIC_2)
        for each in self._order.offer():
            await self._stream.write(each)

    async def _send_chunk_lists(self) -> None:
        for file in list(self._unmatched.values()):
            try:
                listed = await self._reader.chunk_list(file)
            except ItemError as error:
                await self._stream.write(self._drop(file, str(error)))
                continue
            if samples := self._samples.pop(file.number, None):
                entries = CHUNK.iter_unpack(inflate(listed[SALT_SIZE:]))
                if not chunks.resemble(samples, (length for length, _ in entries)):
                    self._matched(file)
                    continue
            await self._stream.write(record(Tag.CHUNKS, file.number, 0, listed))
        await self._all_matched.wait()

    async def _send_pipe(self, pipe: Content, report: Callable[[], None]) -> None:
        if pipe.number in self._refused_pipes:
            return
        self.pipe_opened, running = True, RunningHash()
        try:
            async with contextlib.aclosing(pipe_bytes(pipe.source, self._stream)) as pieces:
                async for data in pieces:
                    if pipe.number in self._refused_pipes:
                        return
                    records = data_records(pipe.number, running.position, data)
                    running.see(running.position, data)
                    await self._write(records)
                    self._piped += len(data)
                    report()
            last = record(Tag.END, pipe.number, running.position, running.digest())
        except ItemError as error:
            self._member.fail(pipe, str(error))
            last = text_record(Tag.DROP, pipe.number, str(error))
        await self._stream.write(last)

    async def _listen(self) -> None:
        """The way back ends only after FAILED; otherwise this outlasts the stream."""
        way_back, parser = self._stream.way_back(), RecordParser(self._member.compact)
        while data := await way_back.read():
            for answer in parser.feed(data):
                await self._hear(answer)
                await give_way()
            await self._compare(len(self._described) - 1)  # More may come of the last.
        if not (self._verdict and self._ready.is_set()) or self._unmatched:
            raise ProtocolError("the receiver ended its answer too soon")

    async def _hear(self, answer: Record) -> None:
        if answer.tag not in _HAVE:
            await self._compare(len(self._described))
        if answer.tag in _HAVE and not self._ready.is_set():
            self._note_copy(self._file(answer), answer)
        elif answer.tag is Tag.EXTRA and not self._ready.is_set():
            self._extras.append(bytes(answer.payload))
            self._extra_bytes += answer.length + 64  # With what it costs to keep.
            if self._extra_bytes > 2 * MAX_EXTRA_BYTES:
                _refuse("of too many extra names")
        elif answer.tag is Tag.READY and not self._ready.is_set():
            self._member.in_order = bool(answer.offset & IN_ORDER)
            self._ready.set()
        elif answer.tag is Tag.FOUND and answer.number in self._unmatched:
            await self._take_found(self._file(answer), answer)
        elif answer.tag is Tag.REFUSE and answer.number in self._pipes:
            self._refused_pipes.add(answer.number)
            self._member.fail(self._pipes[answer.number], "was refused")
        elif answer.tag is Tag.REFUSE:
            self._give_up(self._file(answer), "was refused")
        elif answer.tag is Tag.FAILED:
            self._verdict = text_of(answer)[:_LONGEST_VERDICT] or "it gave no reason"
        else:
            _refuse(f"{answer.tag.name} out of turn")

    def _file(self, answer: Record) -> Content:
        files = self._catalog.files
        if answer.number >= len(files) or not files[answer.number].audience & self._member.bit:
            _refuse("of a file that it was not offered")
        return files[answer.number]

    def _note_copy(self, file: Content, copy: Record) -> None:
        index, bit = divmod(file.number, 8)
        latest = self._described[-1] if self._described else []
        is_second = len(latest) == 1 and latest[0].number == file.number
        if (self._compared[index] >> bit & 1 and not is_second) or copy.offset > file.size:
            _refuse("of a file twice, or of more bytes than it has")
        if copy.tag is Tag.HAVE_OTHER:
            count, rest = divmod(copy.length - DIGEST_SIZE, SAMPLE.size)
            if rest or not 0 <= count <= MAX_SAMPLES:
                _refuse("of another file, with impossible samples")
        elif copy.tag is Tag.HAVE_FINAL:
            self._member.no_originals.add(file.number)
        self._compared[index] |= 1 << bit
        if is_second:
            latest.append(copy)
        else:
            self._described.append([copy])

    async def _compare(self, count: int) -> None:
        """Decide on the first so many of the files that were described."""
        batch, self._described = self._described[:count], self._described[count:]
        starts = [
            (self._file(at), at.offset, bytes(at.payload[:DIGEST_SIZE]))
            for each in batch
            for at in each
        ]
        results = iter(await self._reader.compare(starts))
        for copies in batch:
            file, found = self._file(copies[0]), list(islice(results, len(copies)))
            if errors := [each for each in found if isinstance(each, ItemError)]:
                self._decisions.append(self._drop(file, str(errors[0])))
            else:
                self._decide(file, copies, list(compress(copies, found)))

    def _decide(self, file: Content, copies: list[Record], matching: list[Record]) -> None:
        """Keep the longest copy that is a start of the file; search the others for chunks."""
        best = max(
            matching, key=lambda at: (at.offset, at.tag is not Tag.HAVE_PARTIAL), default=None
        )
        kept = best.offset if best else 0
        if best:
            is_partial = best.tag is Tag.HAVE_PARTIAL
            tag = Tag.KEEP_PARTIAL if is_partial else Tag.KEEP_OLD
            self._decisions.append(record(tag, file.number, kept))
            whole = kept == file.size and best.tag in (Tag.HAVE_OLD, Tag.HAVE_FINAL)
            if whole and best.tag is Tag.HAVE_OLD:
                self._scheduler.note_original(file)
            self._member.lacks.remove(file.start, file.start + kept + whole)
        elif copies[0].tag is Tag.HAVE_FINAL:
            self._decisions.append(self._drop(file, EXISTS))
            return
        worth_it = file.size - kept >= chunks.SMALLEST_FILE and file.size <= chunks.LARGEST_FILE
        differing = [at for at in copies if at not in matching]
        if [at.tag for at in differing] == [Tag.HAVE_OTHER] and worth_it:  # It was only a guess.
            self._samples[file.number] = bytes(differing[0].payload[DIGEST_SIZE:])
            worth_it = bool(self._samples[file.number])
        if differing and worth_it:
            self._unmatched[file.number] = file
            self._at_stake += file.size - kept
            self._all_matched.clear()

    async def _take_found(self, file: Content, answer: Record) -> None:
        listed, reached = inflate(answer.payload, RANGE.size), 0
        if len(listed) // RANGE.size > file.size // chunks.shortest_chunk(file.size) + 1:
            _refuse("of more ranges than a file has chunks")
        for start, end in RANGE.iter_unpack(listed):
            if not reached <= start < end <= file.size:
                _refuse("of ranges that are out of order, or outside the file")
            if len(self._member.lacks) < MOST_GAPS:
                self._member.lacks.remove(file.start + start, file.start + end)
            reached = end
            await give_way()
        self._matched(file)

    def _drop(self, file: Content, reason: str) -> bytes:
        self._give_up(file, reason)
        return text_record(Tag.DROP, file.number, reason)

    def _give_up(self, file: Content, reason: str) -> None:
        """Nothing more of this file goes to this receiver."""
        self._member.fail(file, reason)
        self._member.lacks.remove(file.start, file.end)
        self._matched(file)

    def _matched(self, file: Content) -> None:
        self._unmatched.pop(file.number, None)
        if not self._unmatched:
            self._all_matched.set()


def _refuse(what: str) -> NoReturn:
    raise ProtocolError(f"the receiver spoke {what}")
