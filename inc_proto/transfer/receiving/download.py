"""One transfer at a receiver, in version 2: read the offer, say what is here, take the rest."""

from collections.abc import AsyncIterator
from typing import Protocol

from inc_proto.errors import ProtocolError, TransferError
from inc_proto.limits import MAX_RECEIVERS
from inc_proto.transfer.blocking import give_way
from inc_proto.transfer.failures import ItemError, explain
from inc_proto.transfer.receiving.incoming import Incoming
from inc_proto.transfer.receiving.survey import NOTHING, Extras, describe, find_others
from inc_proto.transfer.receiving.vetting import Vetting
from inc_proto.transfer.storage.output import Held, Output, Tally
from inc_proto.wire.compression import MAX_CONTENT
from inc_proto.wire.extension import Feature
from inc_proto.wire.file_records import (
    CONTENT_TAGS,
    IN_ORDER,
    MAX_FILE_SIZE,
    RECORD_COST,
    Record,
    RecordParser,
    Tag,
    decode_offer,
    record,
    text_of,
    text_record,
)
from inc_proto.wire.items import Item
from inc_proto.wire.messages import ItemKind

_ANSWER_BATCH = 1 << 14  # Bytes. Answers are gathered, so that they fill their packets.
_SLOW_TO_HASH = 1 << 22  # After a file of this size they leave anyway, to keep the sender busy.
# Separate ranges that all files together may lack: at most, and beyond one for each byte sent.
_MOST_GAPS, _FREE_GAPS = 1 << 22, 1 << 16
_ABOUT_FILES = CONTENT_TAGS | {Tag.KEEP_OLD, Tag.KEEP_PARTIAL, Tag.CHUNKS}


class Source(Protocol):
    """A `Relay`, or the blocks of a one-way broadcast."""

    features: Feature
    taken: int

    async def read(self) -> bytes: ...
    async def collect(self, ticket: bytes) -> bytes: ...
    async def answer(self, data: bytes) -> None: ...
    async def end_answers(self) -> None: ...
    async def report(self) -> None: ...


class Download:
    def __init__(self, relay: Source, output: Output, tally: Tally, expected: str | None) -> None:
        self._relay, self._output, self._tally = relay, output, tally
        self._received = tally.received
        self._vetting = Vetting(expected)
        self._awaited: dict[int, Item] = {}  # Files that are neither whole nor given up.
        self._held: dict[int, Held] = {}
        self._begun: dict[int, Incoming] = {}
        self._compact = Feature.COMPACT_FILES in relay.features
        self._originals: dict[int, Item] = {}  # Settled files that may be copied.
        self._extras = Extras()
        self._stream_parser, self._parcel_parser = (RecordParser(self._compact) for _ in range(2))
        self._in_hand: int | None = None  # The one file that is open.
        self._gaps = 0
        self._answers = bytearray()
        self._said_ready = False

    async def greet(self) -> None:
        """With nothing here, the answer need not wait for the offer. That saves a round trip."""
        if self._output.is_empty():
            await self._say_ready()

    async def run(self) -> None:
        """The stream's first five bytes have been read."""
        records = self._records()
        await self._prepare(await self._read_offer(records))
        self._allow_unpacking()
        self._tally.note_offer()
        await self._relay.report()
        if not self._said_ready:
            await self._survey()
        try:
            while self._awaited or self._extras.unanswered:
                await self._handle(await anext(records))
                if self._answers:
                    await self._flush()
        finally:
            for incoming in self._begun.values():
                incoming.copy.abandon()
        self._tally.comparing = False
        absent = self._extras.absent if self._compact else None
        self._received.removed = await self._output.finish(absent)
        if self._output.failures:
            self._answers += text_record(Tag.FAILED, 0, str(self._output.failures))
            await self._flush()
            await self._relay.end_answers()
            raise TransferError(str(self._output.failures))

    async def _records(self) -> AsyncIterator[Record]:
        parser, inner = self._stream_parser, self._parcel_parser
        while True:
            for each in parser.feed(await self._relay.read()):
                if each.tag is not Tag.PARCEL:
                    yield each
                    continue
                for shared in inner.feed(await self._relay.collect(bytes(each.payload))):
                    if shared.tag not in CONTENT_TAGS:
                        raise ProtocolError(f"a parcel holds {shared.tag.name}")
                    yield shared
                if not inner.between_records:
                    raise ProtocolError("a parcel ends within a record")

    async def _read_offer(self, records: AsyncIterator[Record]) -> list[Item]:
        """Gives the folders and links; files go into `_awaited`."""
        others: list[Item] = []
        names: set[str] = set()
        while (block := await anext(records)).tag is not Tag.OFFERED:
            if block.tag is Tag.OMITTED:
                self._output.failures.add(f"the sender {text_of(block)}")
                continue
            if block.tag is not Tag.OFFER:
                raise ProtocolError(f"{block.tag.name} came within the offer")
            for number, item in decode_offer(block.payload):
                is_file = item.kind in (ItemKind.FILE, ItemKind.PIPE)
                self._vetting.admit(item, self._relay.taken)
                if item.name in names or (is_file and number in self._awaited):
                    raise ProtocolError(f"{item.name!r}, or its number, is offered twice")
                names.add(item.name)
                self._output.expect(item)
                if is_file:
                    self._awaited[number] = item
                    self._received.files += 1
                    self._received.size += item.size
                else:
                    others.append(item)
                await give_way()
        self._vetting.end()
        return others

    def _allow_unpacking(self) -> None:
        """Parcels may repeat a file for each of the other receivers, but no more often."""
        files = self._awaited.values()
        sizes = (MAX_FILE_SIZE if at.kind is ItemKind.PIPE else at.size for at in files)
        offered = sum(size + 8 * RECORD_COST for size in sizes)
        allowed = MAX_CONTENT + MAX_RECEIVERS * offered
        self._stream_parser.may_unpack = self._parcel_parser.may_unpack = allowed

    async def _prepare(self, folders_and_links: list[Item]) -> None:
        for item in folders_and_links:
            with self._output.failures.alone(item.name):
                self._output.add(item)
            await give_way()

    async def _inspect(self) -> None:
        for number, item in list(self._awaited.items()):
            try:
                if (held := self._output.inspect(item)) != NOTHING:
                    self._held[number], self._tally.comparing = held, True
            except (ItemError, OSError) as error:
                self._give_up(number, error)
            await give_way()

    async def _survey(self) -> None:
        await self._inspect()
        output = self._output
        if self._compact and output.overwrite:
            self._held |= find_others(output, self._awaited, self._held)
        for number, held in list(self._held.items()):
            item, self._tally.comparing = self._awaited[number], True
            try:
                records, self._held[number] = await describe(output, number, item, held)
                self._answers += records
            except OSError as error:
                self._give_up(number, error)
            if len(self._answers) >= _ANSWER_BATCH or item.size >= _SLOW_TO_HASH:
                await self._flush()
            await give_way()
        if self._compact and output.delete:
            self._answers += b"".join(self._extras.questions(output))
        await self._say_ready()

    async def _say_ready(self) -> None:
        self._said_ready = True
        self._answers += record(Tag.READY, 0, IN_ORDER * self._output.in_order)
        await self._flush()

    async def _flush(self) -> None:
        if self._answers:
            answers, self._answers = self._answers, bytearray()
            await self._relay.answer(bytes(answers))

    async def _handle(self, message: Record) -> None:
        if message.tag is Tag.ABSENT:
            self._extras.take_answer(message.payload, self._output)
            return
        if message.tag not in _ABOUT_FILES:
            raise ProtocolError(f"{message.tag.name} came after the offer")
        if (item := self._awaited.get(message.number)) is None:
            return  # The sender had not yet heard that it was refused, or a parcel repeats it.
        try:
            await self._apply(message, item, self._held.get(message.number, NOTHING))
        except (ItemError, OSError) as error:
            self._give_up(message.number, error)
        await give_way()

    async def _apply(self, message: Record, item: Item, held: Held) -> None:
        tag, number = message.tag, message.number
        if tag is Tag.DROP:
            raise ItemError(text_of(message))
        if tag in (Tag.KEEP_OLD, Tag.KEEP_PARTIAL):
            if message.offset != (held.old if tag is Tag.KEEP_OLD else held.partial):
                raise ProtocolError(f"{item.name!r} resumes from bytes that are not here")
            is_whole = message.offset == item.size and not held.other and number not in self._begun
            if tag is Tag.KEEP_OLD and is_whole:
                self._output.keep(item, held)
                self._tally.done += item.size
                self._settle(number, item, held)
                return
            if tag is Tag.KEEP_OLD and not self._output.overwrite:  # A copy could be searched.
                raise ProtocolError(f"{item.name!r} may only be kept whole")
        incoming = await self._take_in_hand(number, item, held)
        before = len(incoming.missing)
        gained = await self._fill(incoming, message)
        self._tally.done += gained
        self._gaps += (gaps := len(incoming.missing)) - before
        if self._gaps > min(_MOST_GAPS, _FREE_GAPS + self._relay.taken):
            raise ProtocolError("the sender's bytes leave too many gaps")
        if incoming.digest is not None and not gaps:
            if await incoming.copy.digest(incoming.size) != incoming.digest:
                incoming.copy.abandon(damaged=True)
                raise ItemError("failed its SHA-256 check")
            del self._begun[number]
            await incoming.copy.commit()
            self._received.size += incoming.size - item.size
            self._settle(number, item, held)

    def _settle(self, number: int, item: Item, held: Held) -> None:
        # A sender that knows only a file's digest must not get a copy of it under its own terms.
        if self._compact and (self._output.overwrite or held.old is None):
            self._originals[number] = item
        self._forget(number)

    async def _fill(self, incoming: Incoming, message: Record) -> int:
        match message.tag:
            case Tag.END:
                return incoming.end(message.offset, bytes(message.payload))
            case Tag.KEEP_OLD:
                return await incoming.copy_from_old(message.offset)
            case Tag.KEEP_PARTIAL:
                return incoming.keep_partial(message.offset)
            case Tag.CHUNKS:
                gained = await incoming.find_chunks(bytes(message.payload))
                self._answers += record(Tag.FOUND, message.number, 0, incoming.found())
                return gained
        self._tally.comparing = False
        if message.tag is not Tag.COPY:
            gained = await incoming.take(message)
        elif (original := self._originals.get(message.offset)) and original.size == incoming.size:
            gained = await incoming.copy_from_equal(original, bytes(message.payload))
        else:
            raise ItemError("is equal to a file that did not arrive")
        self._received.transferred += gained
        return gained

    async def _take_in_hand(self, number: int, item: Item, held: Held) -> Incoming:
        previous, self._in_hand = self._in_hand, number
        if previous != number and previous in self._begun:
            try:
                await self._begun[previous].copy.set_aside()
            except OSError as error:
                self._give_up(previous, error)
        if number not in self._begun:
            self._begun[number] = Incoming(item, held, self._output)
            self._gaps += len(self._begun[number].missing)
        return self._begun[number]

    def _give_up(self, number: int, error: ItemError | OSError) -> None:
        self._output.failures.add(explain(self._awaited[number].name, error))
        self._answers += record(Tag.REFUSE, number)
        if incoming := self._begun.pop(number, None):
            incoming.copy.abandon(damaged=isinstance(error, OSError))
        self._forget(number)

    def _forget(self, number: int) -> None:
        del self._awaited[number]
        self._held.pop(number, None)
