"""A file transfer of version 2 that holds one file, as a played receiver answers and judges it."""

from collections import deque
from hashlib import sha256
from math import isqrt

from inc_proto.conformance.mismatch import MismatchError, require
from inc_proto.conformance.programs.contents import Records
from inc_proto.conformance.programs.extended import FILES_2
from inc_proto.conformance.programs.stage import NotOfferedError
from inc_proto.conformance.programs.way_back import WayBack
from inc_proto.errors import ProtocolError
from inc_proto.protocol.receiving.parcels import ParcelStore
from inc_proto.wire.agreement import Terms
from inc_proto.wire.file_records import (
    CHUNK,
    FINGERPRINT_SIZE,
    MAGIC_2,
    RANGE,
    SALT_SIZE,
    Record,
    RecordParser,
    Tag,
    decode_offer,
    deflate,
    inflate,
    record,
    text_of,
)
from inc_proto.wire.messages import MAGIC, ItemKind
from inc_proto.wire.tickets import open_parcel, read_ticket

_IN_PARCELS = (Tag.DATA, Tag.ZEROS, Tag.END, Tag.DROP)


class SecondFile(Records):
    """With `updates`, it has the first quarter of the file, and an old copy with the last one."""

    def __init__(self, file: bytes, terms: Terms, parcels: ParcelStore, updates: bool) -> None:
        if terms.features & FILES_2 != FILES_2:
            raise NotOfferedError("it does not agree on file transfer 2")
        super().__init__(terms)
        self.way_back = WayBack(terms)
        self._file, self._parcels = file, parcels
        self._partial = len(file) // 4 if updates else 0
        self._parser: RecordParser | None = None
        self._waiting: deque[Record] = deque()  # Behind a PARCEL whose frames have yet to come.
        self._number: int | None = None
        self._offered = self._has_end = False
        self._has = bytearray(len(file))  # 1 for each byte that has come.

    @property
    def ended(self) -> bool:
        return self.records.ended and not self._waiting

    def take(self, packet: bytes) -> bytes:
        super().take(packet)
        if not self._parser and len(self.plaintext) >= len(MAGIC_2):
            if self.plaintext.startswith(MAGIC):
                raise NotOfferedError("it sends version 1 of the file transfer")
            require(self.plaintext.startswith(MAGIC_2), "the stream is not a file transfer")
            self._parser, self._parsed = RecordParser(), len(MAGIC_2)
        if self._parser:
            self._waiting += self._parser.feed(bytes(self.plaintext[self._parsed :]))
            self._parsed = len(self.plaintext)
        self.read_on()
        return b""

    def _expected(self) -> int:
        return 2 * len(self._file)

    def read_on(self) -> None:
        while self._waiting:
            if self._waiting[0].tag is not Tag.PARCEL:
                self._take_record(self._waiting[0])
            elif not self._collect(bytes(self._waiting[0].payload)):
                return
            self._waiting.popleft()
        if self.records.ended:
            require(self._parser and self._parser.between_records, "the stream ends in a record")
            require(self._has_end, "the stream ends without the file's END")
            require(all(self._has), f"the stream ends without byte {self._has.find(0)} of the file")

    def _collect(self, sealed: bytes) -> bool:
        ticket, parser = read_ticket(sealed), RecordParser()
        if not self._parcels.is_whole(ticket.parcel):
            return False
        try:
            content = open_parcel(ticket, self._parcels.collect(ticket.parcel))
        except ProtocolError:
            fault = "does not match its ticket: a wrong sum, key, size or digest"
            raise MismatchError(f"parcel {ticket.parcel} {fault}") from None
        for each in parser.feed(content):
            require(each.tag in _IN_PARCELS, f"parcel {ticket.parcel} holds {each.tag.name}")
            self._take_record(each)
        require(parser.between_records, f"parcel {ticket.parcel} ends in a record")
        return True

    def _take_record(self, it: Record) -> None:
        name, size = it.tag.name, len(self._file)
        if it.tag in (Tag.OMITTED, Tag.DROP):
            raise MismatchError(f"it gave up a file that it could read, by {name}: {text_of(it)}")
        require(self._offered != (it.tag <= Tag.OFFERED), f"{name} is on the wrong side of OFFERED")
        require(not self._offered or it.number == self._number, f"{name} is for no offered file")
        match it.tag:
            case Tag.OFFER:
                for number, item in decode_offer(it.payload):
                    right = self._number is None and (item.kind, item.size) == (ItemKind.FILE, size)
                    require(right, "the OFFER does not hold just the one file, at its size")
                    self._number = number
            case Tag.OFFERED:
                self._answer()
            case Tag.KEEP_PARTIAL:
                require(0 < it.offset == self._partial, "KEEP_PARTIAL is for no copy that was told")
                self._note(0, it.offset)
            case Tag.CHUNKS if self._partial:
                self._find_chunks(it)
            case Tag.DATA | Tag.ZEROS:
                end = it.offset + it.length
                right = self._file[it.offset : end] == (it.payload or bytes(it.length))
                require(right, f"{name} at offset {it.offset} holds other bytes than the file")
                self._note(it.offset, end)
            case Tag.END:
                require(it.offset == size, f"END gives the size {it.offset}, not {size}")
                require(it.payload == sha256(self._file).digest(), "the SHA-256 in END is wrong")
                self._has_end = True
            case _:
                raise MismatchError(f"the receiver's answer does not allow {name}")

    def _note(self, start: int, end: int) -> None:
        self._has[start:end] = b"\1" * (end - start)

    def _answer(self) -> None:
        if self._number is None:
            raise MismatchError("OFFERED ends an empty offer")
        self._offered, copies = True, b""
        if self._partial:
            start = sha256(self._file[: self._partial]).digest()
            copies = record(Tag.HAVE_OLD, self._number, len(self._file), sha256().digest())
            copies += record(Tag.HAVE_PARTIAL, self._number, self._partial, start)
        self.way_back.write(copies + record(Tag.READY))

    def _find_chunks(self, chunks: Record) -> None:
        salt, size = bytes(chunks.payload[:SALT_SIZE]), len(self._file)
        listed = list(CHUNK.iter_unpack(inflate(chunks.payload[SALT_SIZE:], CHUNK.size)))
        shortest, at, found_from = max(isqrt(size), 256), 0, size
        require(len(listed) <= size // shortest + 1, "CHUNKS lists too many chunks")
        for length, fingerprint in listed:
            right = sha256(salt + self._file[at : at + length]).digest()[:FINGERPRINT_SIZE]
            require(length <= 4 * shortest, f"in CHUNKS, the chunk at {at} is too long")
            require(fingerprint == right, f"in CHUNKS, the hash of the chunk at {at} is wrong")
            if at >= size - self._partial:
                found_from = min(found_from, at)
            at += length
        require(at == size, "CHUNKS does not cover the file")
        kept = self._partial * self._has[0]
        ranges = [(start, end) for start, end in ((0, kept), (found_from, size)) if start < end]
        self._note(found_from, size)
        found = deflate(b"".join(RANGE.pack(*each) for each in ranges))
        self.way_back.write(record(Tag.FOUND, chunks.number, 0, found))
