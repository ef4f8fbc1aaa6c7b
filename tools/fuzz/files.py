"""Fuzz targets for both versions of the file transfer. targets.py lists them."""

import asyncio
import contextlib
import hashlib
import os
import tempfile
import zlib
from functools import partial
from pathlib import Path
from random import Random
from types import SimpleNamespace

from inc_proto import Medium, ProtocolError, TransferError, receive_files, send_files
from inc_proto.transfer.chunks import fingerprint
from inc_proto.transfer.storage.partial import partial_name
from inc_proto.wire import file_records
from inc_proto.wire.broadcast import Beacon, SigningKeys
from inc_proto.wire.compression import MAX_CONTENT, compress
from inc_proto.wire.extension import ALL_FEATURES, Shared
from inc_proto.wire.file_records import CHUNK, MAGIC_2, RANGE, RecordParser, Tag, header, record
from inc_proto.wire.items import CHUNK_LENGTH, END_OF_ITEMS, PARTIAL_SUFFIX, Item
from inc_proto.wire.messages import MAGIC, ItemKind

_CONTENT, _OLD = b"0123456789" * 2, b"0123456789"
_LARGE = Random(0).randbytes(20_000)  # Large enough to be cut into chunks.
_MEMORY = "/dev/shm" if Path("/dev/shm").is_dir() else None  # Where syncing takes no time.


class _Stream:
    """Either end of a stream, and its way back. All that it will read is there already."""

    features, undelivered, in_use = ALL_FEATURES, 0, False

    def __init__(self, data):
        self.data, self.written = data, b""

    @property
    def ready(self):
        return len(self.data)

    async def read_exactly(self, count):
        if count > len(self.data):
            raise ProtocolError("the stream ended")
        taken, self.data = self.data[:count], self.data[count:]
        return taken

    async def read(self):
        taken, self.data = self.data, b""
        await asyncio.sleep(0 if taken else 0.002)  # The other direction may run meanwhile.
        return taken

    async def collect(self, ticket):
        return ticket  # A parcel stands in the place of its ticket.

    async def write(self, data):
        self.written += data

    async def close(self, patient=False):
        pass

    def way_back(self):
        return self

    def hold_confirmation(self):
        pass

    def reply(self, note):
        assert len(note) <= 200

    def abort(self, reason):
        assert reason


def _giving(stream):
    async def give(*_, **__):
        return stream

    return give


def _check_records(written):
    parser = RecordParser(compact=True)
    list(parser.feed(written))
    assert parser.between_records


def _with_unpacked(data):
    """The stream, and every digest in it that a receiver could have unpacked."""
    found, streams = [data], [data[1 + len(MAGIC_2) :]]
    for stream in streams:
        parser = RecordParser(compact=True)
        parser.may_unpack = 1 << 30
        with contextlib.suppress(ProtocolError):
            for each in parser.feed(stream):
                found += [each.payload] * (each.tag in (Tag.END, Tag.COPY))
                streams += [each.payload] * (each.tag is Tag.PARCEL)
    return b"".join(found)


def packed(data):
    """However PACKED is cut, it gives the same records or is refused; and any bytes round trip."""

    def records(*pieces):
        parser, joined = RecordParser(compact=True), []
        parser.may_unpack = 4 * MAX_CONTENT
        with contextlib.suppress(ProtocolError):
            for each in (each for piece in pieces for each in parser.feed(piece)):
                joined += [each.payload] if each.tag is Tag.DATA else [repr(each).encode()]
            return b"".join(joined)
        return None

    whole = record(Tag.PACKED, payload=data[1:])
    cut = sum(data[:1]) * len(whole) // 255
    assert records(whole) == records(whole[:cut], whole[cut:])
    assert records(record(Tag.PACKED, payload=compress(record(Tag.DATA, 0, 0, data), 1))) == data


def _broadcast_of(stream):
    """What a listener has heard, once the true sender has signed this stream as blocks."""
    keys, size, frames = SigningKeys(bytes(32)), 512, []
    for index, at in enumerate(range(len(MAGIC_2), len(stream), 200)):
        frames.append(Shared(index, 0, index, 1, 0, keys.seal_block(index, stream[at : at + 200])))
    beacon = Beacon(keys.signer, 1, 0, 0, len(frames), size, 0)
    heard = SimpleNamespace(beacon=beacon, keys=keys, frames=frames, is_over=True, error=None)
    return SimpleNamespace(
        name="a",
        accept=_giving(heard),
        finish=_giving(None),
        driver=SimpleNamespace(wait=_giving(None)),
        machine=SimpleNamespace(leave=lambda: None),
    )


def download(data, one_way=False):
    """Any stream at all, into a folder with an old file, a partial copy and a link that leads out.

    The first byte chooses `overwrite`, and `delete` if it is 2.
    """
    with tempfile.TemporaryDirectory(dir=_MEMORY) as scratch:
        out, outside = Path(scratch, "out"), Path(scratch, "outside")
        for folder in (out, outside):
            folder.mkdir()
        for name in ("old", partial_name("a", "file")):
            (out / name).write_bytes(_OLD)
        (out / "door").symlink_to("../outside")
        before, stream, overwrite = outside.stat(), _Stream(data[1:]), data[:1] != b"\0"
        listening, received = _broadcast_of(data[1:]) if one_way else None, None
        receiver = SimpleNamespace(name="a", accept=_giving(stream), one_way=listening)
        with contextlib.suppress(TransferError):
            received = asyncio.run(
                receive_files(receiver, out, overwrite=overwrite, delete=data[:1] == b"\2")
            )
        assert sorted(Path(scratch).iterdir()) == [out, outside]
        assert outside.stat().st_ctime_ns == before.st_ctime_ns
        assert overwrite or (out / "old").stat().st_size == len(_OLD)
        _check_records(stream.written)
        for folder, _, names in os.walk(out):
            for path in (Path(folder, name) for name in names):
                if not (path.is_symlink() or path.name.endswith(PARTIAL_SUFFIX)):
                    assert not path.stat().st_mode & 0o6000
                    path.chmod(0o600)
                    content = path.read_bytes()
                    is_old = (path.name, content) == ("old", _OLD)
                    assert is_old or hashlib.sha256(content).digest() in _with_unpacked(data)
    return received


def upload(data):
    """Any answer at all, to the offer of two files."""
    with tempfile.TemporaryDirectory(dir=_MEMORY) as scratch:
        Path(scratch, "0").write_bytes(_CONTENT)
        Path(scratch, "1").write_bytes(_LARGE)
        stream = _Stream(data)
        sender = SimpleNamespace(
            open=_giving(stream),
            check_serves=str,
            abort=str,
            medium=Medium(),
            rate=None,
            one_way=None,
        )
        sender.statistics = lambda: SimpleNamespace(bytes_sent=0)
        with contextlib.suppress(TransferError):
            asyncio.run(send_files(sender, {"a": scratch}))
        _check_records(written := stream.written.removeprefix(MAGIC_2))
    return written


def _stored(data):
    """Deflated with no compression, so that a mutation reaches the fields within."""
    return zlib.compress(data, 0, -zlib.MAX_WBITS)


def _offer(*items):
    (block,) = RecordParser(compact=True).feed(
        b"".join(file_records.encode_offer(enumerate(items)))
    )
    entries = _stored(file_records.inflate(block.payload))
    return MAGIC_2 + record(Tag.OFFER, payload=entries) + record(Tag.OFFERED)


def _end(number, content):
    return record(Tag.END, number, len(content), hashlib.sha256(content).digest())


def _version_1(offset):
    chunks = CHUNK_LENGTH.pack(len(_CONTENT) - offset) + _CONTENT[offset:] + CHUNK_LENGTH.pack(0)
    body = _FILE.encode(offset) + chunks + hashlib.sha256(_CONTENT).digest()
    return MAGIC + _FILE.encode() + END_OF_ITEMS + body + END_OF_ITEMS


_FILE = Item(ItemKind.FILE, "file", len(_CONTENT), 5, mode=0o644)
_REST = record(Tag.DATA, 0, 10, _CONTENT[10:]) + _end(0, _CONTENT)
_CHUNKS = bytes(8) + _stored(CHUNK.pack(10, fingerprint(bytes(8), _OLD)))
_TREE = _offer(
    Item(ItemKind.FOLDER, "doo", mode=0o755),
    Item(ItemKind.PIPE, "doo/pipe"),
    Item(ItemKind.LINK, "doo/link", target=b"../../outside"),
)
_PIPED = record(Tag.DATA, 1, 0, b"ab") + header(Tag.ZEROS, 1, 2, 9) + _end(1, b"ab" + bytes(9))

VALID_DOWNLOADS = [
    *(b"\0" + _version_1(offset) for offset in (0, 10)),
    b"\0" + _offer(_FILE) + record(Tag.KEEP_PARTIAL, 0, 10) + record(Tag.PARCEL, payload=_REST),
    b"\0" + _TREE + _PIPED,
    b"\1" + _offer(_FILE._replace(name="old")) + record(Tag.KEEP_OLD, 0, 10) + _REST,
    b"\1" + _offer(_FILE._replace(name="old")) + record(Tag.CHUNKS, 0, 0, _CHUNKS) + _REST,
    b"\2"
    + _offer(_FILE, _FILE._replace(name="equal"))
    + record(Tag.PACKED, payload=compress(record(Tag.DATA, 0, 0, _OLD) + _REST, 1))
    + record(Tag.COPY, 1, 0, hashlib.sha256(_CONTENT).digest()),
]
VALID_ANSWERS = [
    record(Tag.HAVE_OTHER, 1, 0, bytes(32) + file_records.SAMPLE.pack(300, 400))
    + record(Tag.EXTRA, payload=_stored(b"0/extra\0"))
    + record(Tag.READY),
    record(Tag.READY, 0, 1) + record(Tag.REFUSE, 1) + record(Tag.FAILED, 0, 0, b"why"),
    record(Tag.HAVE_PARTIAL, 0, 10, hashlib.sha256(_OLD).digest())
    + record(Tag.HAVE_OLD, 1)
    + record(Tag.READY)
    + record(Tag.FOUND, 1, 0, _stored(RANGE.pack(0, 900) + RANGE.pack(5000, 20_000))),
    record(Tag.HAVE_OLD, 1)
    + record(Tag.READY, 0, 1)
    + record(Tag.FOUND, 1, 0, _stored(RANGE.pack(900, 5000)))
    + record(Tag.FAILED, 0, 0, b"why"),
    record(Tag.HAVE_FINAL, 0, 20, hashlib.sha256(_CONTENT).digest()) + record(Tag.READY),
]
_BROADCASTS = [
    b"\0" + _TREE + _PIPED,
    b"\0" + _offer(_FILE) + _REST,
    b"\1" + VALID_DOWNLOADS[-1][1:],
]
_PACKABLE = _REST, record(Tag.DATA, 0, 0, _CONTENT * 50) + record(Tag.COPY, 1, 0, bytes(32))

FILE_TARGETS = {
    "download": (download, VALID_DOWNLOADS),
    "one_way_download": (partial(download, one_way=True), _BROADCASTS),
    "upload": (upload, VALID_ANSWERS),
    "packed": (packed, [b"\x80" + compress(each, 1) for each in _PACKABLE]),
}
