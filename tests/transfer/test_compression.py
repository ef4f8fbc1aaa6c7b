"""Compression, and equal files: what they save, and what a receiver refuses to unpack."""

import asyncio
import hashlib
import json
import os
import re
import tracemalloc
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from inc_proto import Link, ProtocolError, Receiver, Sender, receive_files, send_files
from inc_proto.transfer import packing
from inc_proto.transfer.packing import Packer
from inc_proto.wire.compression import MAX_CONTENT, compress, zstd
from inc_proto.wire.file_records import RecordParser, Tag, header, record
from tests.commands import ANY_PORT
from tests.processes import ROOT
from tests.transfer.test_records import FILE, offer, outcome, whole
from tests.transfer.trees import DATA, TEXT, fill, tree


def packed(records):
    return record(Tag.PACKED, payload=compress(records, 1))


def unpacked(pieces):
    parser = RecordParser(compact=True)
    parser.may_unpack = 1 << 30
    return b"".join(each.payload for piece in pieces for each in parser.feed(piece))


async def test_text_shrinks_unless_that_is_turned_off(top, out, copy, transfer):
    fill(top, {"file": TEXT})
    await copy(top)
    assert transfer.cost < len(TEXT) / 2.5
    await copy(top, into=out / "plain", compress=False)
    assert transfer.cost > len(TEXT)
    assert tree(out / "top") == tree(out / "plain/top") == tree(top)


async def test_small_files_are_compressed_together(top, out, copy, transfer):
    fill(top, {f"{n}": b"%d" % n + DATA[:2000] for n in range(200)})  # Alone, none would shrink.
    await copy(top)
    assert tree(out / "top") == tree(top)
    assert transfer.cost < 200 * 2000 / 10


async def test_text_is_found_between_random_bytes(top, out, copy, transfer):
    fill(top, {"file": DATA + TEXT + DATA[::-1]})
    await copy(top)
    assert tree(out / "top") == tree(top)
    assert transfer.cost < 1.05 * 2 * len(DATA) + len(TEXT) / 2


async def test_a_pipe_is_compressed(top, out, copy, transfer):
    os.mkfifo(top / "pipe")
    await asyncio.gather(copy(top / "pipe"), asyncio.to_thread((top / "pipe").write_bytes, TEXT))
    assert tree(out) == {"pipe": TEXT}
    assert transfer.cost < len(TEXT) / 2


def test_the_command_compresses_unless_told_not_to(start, top, out):
    fill(top, {"file": TEXT[:300_000]})
    for flags, shrinks in ([], True), (["--no-compress"], False):
        receiver = start("receive", "a", "--listen", ANY_PORT, f"--out=out/{shrinks}", "--once")
        sender = start("send", "a=top", "--to", receiver.address(), "--json", "--quiet", *flags)
        assert (json.loads(sender.result()[1])["bytes_sent"] < 300_000) == shrinks
        assert tree(out / f"{shrinks}/top") == tree(top)


@pytest.mark.parametrize("rate", [None, 300, 1e9])
@pytest.mark.parametrize("size", [1, 10_000, 1_000_000])
def test_random_bytes_go_as_they_are(rate, size):
    records = record(Tag.DATA, payload=DATA[:size])
    assert Packer(rate).pack(records) == records


def test_effort_follows_the_rate_and_is_not_spent_on_random_bytes(monkeypatch):
    calls = []
    monkeypatch.setattr(packing, "compress", lambda *at: calls.append(at) or compress(*at))
    records = record(Tag.DATA, payload=TEXT[:200_000])
    slow, fast = (Packer(rate).pack(records) for rate in (9600, 1e10))
    assert len(slow) < len(fast)
    assert unpacked([slow]) == unpacked([fast]) == TEXT[:200_000]
    assert (calls[1][1], calls[3][1]) == (19, 1)
    assert Packer().level(10_000) == 19 > Packer().level(1_000_000)
    calls.clear()
    for rate in (9600, 1e10):
        Packer(rate).pack(record(Tag.DATA, payload=DATA))
    assert [level for _, level in calls] == [1, 1]
    assert len(calls[1][0]) < len(DATA) / 10


def test_the_example_in_the_specification():
    section = (ROOT / "docs/spec/files.md").read_text().partition("### PACKED")[2].split("```")[1]
    assert unpacked([bytes.fromhex(re.sub("PACKED.*", "", section))]) == b"a" * 100


@given(st.lists(st.integers(0, 3000)))
def test_packed_records_may_be_cut_anywhere(cuts):
    stream = packed(record(Tag.DATA, payload=TEXT[:5000])) + packed(record(Tag.END, payload=b"!"))
    bounds = [0, *sorted(cuts), len(stream)]
    assert unpacked(stream[a:b] for a, b in pairwise(bounds)) == TEXT[:5000] + b"!"


def bomb(options=None):
    """It would unpack to 4 GB."""
    start = zstd.ZstdCompressor(options=options).compress(
        header(Tag.DATA, 0, 0, 1 << 24), zstd.ZstdCompressor.FLUSH_BLOCK
    )
    run = ((1 << 17) << 3 | 2).to_bytes(3, "little") + b"x"  # A block of one repeated byte.
    return record(Tag.PACKED, payload=start[4:] + run * 32768)


LARGE = FILE._replace(size=1 << 40)
GOOD = compress(whole(0, b"data"), 1)
WIDE = {zstd.CompressionParameter.window_log: 27}
BAD = {
    "unpack to over": lambda: offer(LARGE) + bomb(),
    "too large a window": lambda: offer(LARGE) + bomb(options=WIDE),
    "far more than was offered": lambda: offer(FILE) + packed(record(Tag.DATA) * 1_000_000) * 1000,
    "out of place": lambda: offer()[:5] + packed(offer(FILE)[5:]),
    "PACKED is out of": lambda: offer(FILE) + packed(packed(whole(0, b"data"))),
    "PACKED holds CHUNKS": lambda: offer(FILE) + packed(record(Tag.CHUNKS)),
    "ends within a record": lambda: offer(FILE) + packed(whole(0, b"data")[:-1]),
    "not one whole": lambda: offer(FILE) + record(Tag.PACKED, payload=GOOD[:5]),
    "one whole frame": lambda: offer(LARGE) + record(Tag.PACKED, payload=compress(b"", 1) + b"x"),
    "damaged": lambda: offer(FILE) + record(Tag.PACKED, payload=b"\xff" * 99),
}


@pytest.mark.parametrize("reason", BAD)
async def test_what_would_unpack_beyond_reason_is_refused_in_bounded_memory(out, reason):
    stream = BAD[reason]()
    tracemalloc.start()
    try:
        error, _ = await outcome(out, stream)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert isinstance(error, ProtocolError)
    assert reason in str(error)
    assert peak < 3 * MAX_CONTENT
    assert sum(map(len, tree(out).values())) <= MAX_CONTENT
    assert "file" not in tree(out)


@pytest.mark.parametrize("size", [1000, 600_000])
async def test_equal_files_go_once(top, out, copy, transfer, size):
    files = {f"{copy}/{n}": DATA[n * size :][:size] for copy in "abc" for n in range(3)}
    fill(top, files | {"b/nearly": DATA[: size - 1] + b"!"})
    os.link(top / "a/0", top / "link")
    (top / "b/1").chmod(0o600)
    await copy(top, compress=False)
    assert tree(out / "top") == tree(top)
    assert (out / "top/b/1").stat().st_mode & 0o777 == 0o600
    assert transfer.cost < 4.3 * size + 4000


@pytest.mark.parametrize("here", [DATA[:5000], b"other", DATA[1:5001]], ids=len)
async def test_a_file_that_may_not_be_replaced_is_no_original(top, out, transfer, here):
    fill(top, dict.fromkeys("abc", DATA[:5000]))
    fill(out / "top", {"a": here})
    await transfer(top)
    assert tree(out / "top") == tree(top) | {"a": here}


@pytest.mark.parametrize("first", [record(Tag.KEEP_OLD, 0, 4), whole(0, b"fake"), b""])
async def test_a_file_that_may_not_be_replaced_cannot_be_copied_by_its_digest(out, first):
    fill(out, {"file": b"mine"})
    copying = record(Tag.COPY, 1, 0, hashlib.sha256(b"mine").digest()) + record(Tag.DROP)
    stream = offer(FILE, FILE._replace(name="leak")) + first + copying
    error, _ = await outcome(out, stream, overwrite=False)
    assert "'leak' is equal to a file that did not arrive" in str(error)
    assert tree(out) == {"file": b"mine"}


@pytest.mark.parametrize("other", ["now", "0.2"])
async def test_a_shared_file_is_compressed_if_all_who_share_it_can_unpack(top, out, sides, other):
    fill(top, {"text": TEXT, "again": TEXT})
    b = sides[other]("receive", "b", "--listen", ANY_PORT, "--out=out/b", "--once", "--quiet")
    async with (
        Receiver("a", ANY_PORT) as a,
        Link({"a": a.address, "b": b.address()}, channel="loss:0") as link,
        Sender(["a", "b"], link.address, timeout=20) as sender,
    ):
        sending = send_files(sender, dict.fromkeys("ab", top))
        await asyncio.gather(sending, receive_files(a, out / "a"))
    assert tree(out / "a/top") == tree(out / "b/top") == tree(top)
    assert sender.statistics().bytes_sent < len(TEXT) * (0.5 if other == "now" else 2.8)
