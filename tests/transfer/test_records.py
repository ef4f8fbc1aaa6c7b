"""Version 2 against its specification, and against peers that break it."""

import asyncio
import contextlib
import hashlib
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from inc_proto import DeliveryError, Receiver, Sender, TransferError, receive_files, send_files
from inc_proto.transfer import chunks
from inc_proto.transfer.ranges import Ranges
from inc_proto.wire.file_records import (
    CHUNK,
    MAGIC_2,
    RANGE,
    RecordParser,
    Tag,
    deflate,
    encode_offer,
    header,
    record,
)
from inc_proto.wire.items import Item
from inc_proto.wire.messages import ItemKind
from tests.commands import ANY_PORT
from tests.processes import ROOT
from tests.transfer.trees import DATA, fill, mode_of, partial_name, tree
from tools.fuzz.files import VALID_DOWNLOADS, download, upload

FILE = Item(ItemKind.FILE, "file", 4, mode=0o644)


def offer(*items):
    return MAGIC_2 + b"".join(encode_offer(enumerate(items))) + record(Tag.OFFERED)


def whole(number, content):
    digest = hashlib.sha256(content).digest()
    return record(Tag.DATA, number, 0, content) + record(Tag.END, number, len(content), digest)


async def outcome(out, stream_bytes, overwrite=True):
    """The receiver's result or error, and its answer."""

    async def read_answer():
        with contextlib.suppress(TransferError):
            async for data in stream.way_back():
                answer.extend(data)

    answer = bytearray()
    async with Receiver("a", ANY_PORT) as receiver, Sender(["a"], receiver.address) as sender:
        stream = await sender.open("a")
        await stream.write(stream_bytes)
        reading = asyncio.create_task(read_answer())
        receiving = receive_files(receiver, out, overwrite=overwrite)
        _, received = await asyncio.gather(stream.close(), receiving, return_exceptions=True)
        reading.cancel()
    return received, answer


async def test_the_example_in_the_specification(out):
    example = (ROOT / "docs/spec/files.md").read_text().rpartition("## Example")[2]
    listed = re.findall(r"^ *((?:[0-9A-F]{2}(?: {1,2}|$))+)", example, re.MULTILINE)
    received, answer = await outcome(out, bytes.fromhex("".join(listed)))
    assert (received.files, answer) == (1, bytes.fromhex("15 00 00 00"))
    assert (tree(out), mode_of(out / "a")) == ({"a": b"hi" + bytes(1000)}, 0o644)


async def test_chunks_are_cut_as_the_specification_says(tmp_path):
    data, shortest, factor = DATA[:9000] + bytes(3000) + DATA[:5000], 256, 0x9E3779B97F4A7C15

    def mixed(at):
        product = int.from_bytes(data[at : at + 8], "little") * factor % 2**64
        return product ^ product >> 32

    def score(at):
        first, second = (mixed(at - back) * factor + mixed(at - back + 8) for back in (32, 16))
        return (first * factor + second) * factor % 2**64 >> 32

    starts = [0]
    while len(data) - starts[-1] > 4 * shortest:
        starts.append(min(range(starts[-1] + shortest, starts[-1] + 4 * shortest), key=score))
    fill(tmp_path, {"file": data})
    with (tmp_path / "file").open("rb", buffering=0) as file:
        assert [offset async for offset, _ in chunks.cut(file, len(data), shortest)] == starts


@given(st.lists(st.tuples(st.integers(0, 40), st.integers(0, 40))))
def test_ranges_agree_with_a_set(removals):
    ranges, model = Ranges(3, 37), set(range(3, 37))
    for start, end in removals:
        within = model & set(range(start, end))
        assert (ranges.first_within(start, end) or [None])[0] == min(within, default=None)
        assert {at for each in ranges.remove(start, end) for at in range(*each)} == within
        model -= within
        assert (ranges.size, {at for at in range(41) if at in ranges}) == (len(model), model)


def test_the_fuzzer_starts_from_transfers_that_succeed():
    assert [download(data).files for data in VALID_DOWNLOADS] == [1] * 6 + [2]


def chunk_list(*lengths):
    entries = b"".join(CHUNK.pack(length, bytes(8)) for length in lengths)
    return record(Tag.CHUNKS, 0, 0, bytes(8) + deflate(entries))


BAD_STREAMS = {
    "SHA-256": offer(FILE) + record(Tag.DATA, 0, 0, b"data") + record(Tag.END, 0, 4, bytes(32)),
    "longer than was announced": offer(FILE) + header(Tag.ZEROS, 0, 2**62, 9),
    "does not end where": offer(FILE) + whole(0, b"ab"),
    "not here": offer(FILE) + record(Tag.KEEP_OLD, 0, 4),
    "too soon": offer(FILE),
    "offered twice": offer(FILE, FILE),
    "plain relative path": offer(FILE._replace(name="../file")),
    "unknown kind": offer(FILE) + b"\x7f\0\0\0",
    "over 63 bits": offer(FILE) + b"\7" + b"\xff" * 30,
    "record is longer": MAGIC_2 + header(Tag.OFFER, 0, 0, 2**24 + 1),
    "damaged or too long": MAGIC_2 + record(Tag.OFFER, payload=deflate(bytes(2**24 + 1))),
    "too many chunks": offer(FILE) + chunk_list(1, 1, 1, 1),
    "after the offer": offer(FILE) + record(Tag.READY),
}


@pytest.mark.parametrize("words", BAD_STREAMS)
async def test_a_faulty_sender_never_gets_a_file_named(out, words):
    error, _ = await outcome(out, BAD_STREAMS[words])
    assert isinstance(error, TransferError)
    assert words in str(error)
    assert set(tree(out)) <= {partial_name("file")}


@pytest.mark.parametrize("link_first", [True, False])
@pytest.mark.parametrize("inner", ["door/evil", "door/sub/evil"])
async def test_a_link_leads_nothing_of_its_own_transfer_outside(tmp_path, out, link_first, inner):
    (tmp_path / "outside").mkdir()
    link = Item(ItemKind.LINK, "door", target=bytes(tmp_path / "outside"))
    items = [link, FILE._replace(name=inner)][:: 1 if link_first else -1]
    error, _ = await outcome(out, offer(*items) + whole(int(link_first), b"evil"))
    assert isinstance(error, TransferError)
    assert tree(tmp_path / "outside") == {}


@pytest.mark.usefixtures("usual_umask")
async def test_setuid_is_ignored_whatever_the_sender_says(out):
    await outcome(out, offer(FILE._replace(mode=0o7777)) + whole(0, b"data"))
    assert mode_of(out / "file") == 0o755


DIFFERENT, READY = record(Tag.HAVE_OLD, 0, 9, bytes(32)), record(Tag.READY)
BAD_ANSWERS = {
    "not offered": record(Tag.REFUSE, 1),
    "more bytes than it has": record(Tag.HAVE_OLD, 0, 2**40, bytes(32)) + READY,
    "out of turn": READY + READY,
    "outside the file": DIFFERENT + READY + record(Tag.FOUND, 0, 0, deflate(RANGE.pack(0, 2**40))),
    "too soon": DIFFERENT,
}


@pytest.mark.parametrize("words", BAD_ANSWERS)
async def test_a_faulty_answer_fails_that_receiver(top, words):
    fill(top, {"file": DATA})
    async with Receiver("a", ANY_PORT) as receiver, Sender(["a"], receiver.address) as sender:
        sending = asyncio.create_task(send_files(sender, {"a": top / "file"}))
        way_back = (await receiver.accept()).way_back()
        await way_back.write(BAD_ANSWERS[words])
        with contextlib.suppress(TransferError):
            await way_back.close()
        with pytest.raises(DeliveryError, match=words):
            await sending


@pytest.mark.parametrize("in_order", [0, 1])
def test_what_lies_around_found_chunks_is_sent_in_order(in_order):
    found = deflate(RANGE.pack(900, 5000) + RANGE.pack(7000, 20_000))
    answer = record(Tag.HAVE_OLD, 1) + record(Tag.READY, 0, in_order)
    answer += record(Tag.FOUND, 1, 0, found) + record(Tag.FAILED, 0, 0, b"ends the answer")
    sent = [each for each in RecordParser().feed(upload(answer)) if each.number == 1]
    data = [(each.offset, len(each.payload)) for each in sent if each.tag is Tag.DATA]
    assert data == [(0, 900), (5000, 2000)]
    assert sent[-1].tag is Tag.END
