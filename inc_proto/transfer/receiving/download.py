"""One transfer at a receiver, in version 2: read the offer, say what is here, take the rest."""

from collections.abc import AsyncIterator

from inc_proto.errors import ProtocolError, TransferError
from inc_proto.transfer.blocking import give_way
from inc_proto.transfer.contents import RunningHash
from inc_proto.transfer.failures import ItemError, explain
from inc_proto.transfer.receiving.incoming import Incoming
from inc_proto.transfer.receiving.relay import Relay
from inc_proto.transfer.receiving.vetting import Vetting
from inc_proto.transfer.storage.output import Held, Output, Tally
from inc_proto.wire.file_records import (
    IN_ORDER,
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
_IN_PARCELS = (Tag.DATA, Tag.ZEROS, Tag.END, Tag.DROP)
_ABOUT_FILES = (*_IN_PARCELS, Tag.KEEP_OLD, Tag.KEEP_PARTIAL, Tag.CHUNKS)


class Download:
    def __init__(self, relay: Relay, output: Output, tally: Tally, expected: str | None) -> None:
        self._relay, self._output, self._tally = relay, output, tally
        self._received = tally.received
        self._vetting = Vetting(expected)
        self._awaited: dict[int, Item] = {}  # Files that are neither whole nor given up.
        self._held: dict[int, Held] = {}
        self._begun: dict[int, Incoming] = {}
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
        self._tally.note_offer()
        await self._relay.report()
        if not self._said_ready:
            await self._survey()
        try:
            while self._awaited:
                await self._handle(await anext(records))
                if self._answers:
                    await self._flush()
        finally:
            for incoming in self._begun.values():
                incoming.copy.abandon()
        self._tally.comparing = False
        await self._output.finish()
        if self._output.failures:
            self._answers += text_record(Tag.FAILED, 0, str(self._output.failures))
            await self._flush()
            await self._relay.end_answers()
            raise TransferError(str(self._output.failures))

    async def _records(self) -> AsyncIterator[Record]:
        parser = RecordParser()
        while True:
            for each in parser.feed(await self._relay.read()):
                if each.tag is not Tag.PARCEL:
                    yield each
                    continue
                inner = RecordParser()
                for shared in inner.feed(await self._relay.collect(bytes(each.payload))):
                    if shared.tag not in _IN_PARCELS:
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

    async def _prepare(self, folders_and_links: list[Item]) -> None:
        for item in folders_and_links:
            with self._output.failures.alone(item.name):
                self._output.add(item)
            await give_way()

    async def _survey(self) -> None:
        for number, item in list(self._awaited.items()):
            try:
                if (held := self._output.inspect(item)) != Held():
                    self._held[number], self._tally.comparing = held, True
                    await self._describe(number, item, held)
            except (ItemError, OSError) as error:
                self._give_up(number, error)
            if len(self._answers) >= _ANSWER_BATCH or item.size >= _SLOW_TO_HASH:
                await self._flush()
            await give_way()
        await self._say_ready()

    async def _describe(self, number: int, item: Item, held: Held) -> None:
        async def have(tag: Tag, length: int) -> None:
            try:
                with self._output.open_held(item, tag is Tag.HAVE_PARTIAL) as file:
                    digest = await RunningHash().read_to(file, length)
            except OSError:
                if tag is Tag.HAVE_FINAL:
                    raise
                if tag is Tag.HAVE_OLD:  # What could not be read cannot be kept.
                    self._held[number] = held._replace(old=None)
            else:
                self._answers += record(tag, number, length, digest)

        if held.old is not None and not self._output.overwrite:
            await have(Tag.HAVE_FINAL, held.old)
            return
        if held.old is not None and held.old > item.size:
            self._answers += record(Tag.HAVE_OLD, number)  # It can only be searched for chunks.
        elif held.old is not None:
            await have(Tag.HAVE_OLD, held.old)
        if held.partial:
            await have(Tag.HAVE_PARTIAL, held.partial)

    async def _say_ready(self) -> None:
        self._said_ready = True
        self._answers += record(Tag.READY, 0, IN_ORDER * self._output.in_order)
        await self._flush()

    async def _flush(self) -> None:
        if self._answers:
            answers, self._answers = self._answers, bytearray()
            await self._relay.answer(bytes(answers))

    async def _handle(self, message: Record) -> None:
        if message.tag not in _ABOUT_FILES:
            raise ProtocolError(f"{message.tag.name} came after the offer")
        if (item := self._awaited.get(message.number)) is None:
            return  # The sender had not yet heard that it was refused, or a parcel repeats it.
        try:
            await self._apply(message, item, self._held.get(message.number, Held()))
        except (ItemError, OSError) as error:
            self._give_up(message.number, error)
        await give_way()

    async def _apply(self, message: Record, item: Item, held: Held) -> None:
        tag, number = message.tag, message.number
        if tag is Tag.DROP:
            raise ItemError(text_of(message))
        offered = {Tag.KEEP_OLD: held.old, Tag.KEEP_PARTIAL: held.partial}.get(tag, message.offset)
        if message.offset != offered:
            raise ProtocolError(f"{item.name!r} resumes from bytes that are not here")
        if tag is Tag.KEEP_OLD and message.offset == item.size and number not in self._begun:
            self._output.keep(item, held)
            self._tally.done += item.size
            self._forget(number)
            return
        if tag is Tag.KEEP_OLD and not self._output.overwrite:  # A copy of it could be searched.
            raise ProtocolError(f"{item.name!r} may only be kept whole")
        incoming = await self._take_in_hand(number, item, held)
        self._gaps -= len(incoming.missing)
        gained = await self._fill(incoming, message)
        self._tally.done += gained
        self._gaps += len(incoming.missing)
        if self._gaps > min(_MOST_GAPS, _FREE_GAPS + self._relay.taken):
            raise ProtocolError("the sender's bytes leave too many gaps")
        if incoming.digest is not None and not incoming.missing:
            if await incoming.copy.digest(incoming.size) != incoming.digest:
                incoming.copy.abandon(damaged=True)
                raise ItemError("failed its SHA-256 check")
            del self._begun[number]
            await incoming.copy.commit()
            self._received.size += incoming.size - item.size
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
        gained = await incoming.take(message)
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
