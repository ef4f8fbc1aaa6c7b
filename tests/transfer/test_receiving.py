"""What a receiver replaces, refuses and reports."""

import asyncio
import errno
import json
import os
import threading
import tracemalloc
from types import SimpleNamespace

import pytest

from inc_proto import InputError, Receiver, Sender, TransferError, receive_files
from inc_proto.transfer import chunks
from inc_proto.transfer.contents import RunningHash
from inc_proto.transfer.storage import syncing
from inc_proto.wire.file_records import (
    CHUNK,
    MAGIC_2,
    RecordParser,
    Tag,
    deflate,
    encode_offer,
    inflate,
    record,
    text_record,
)
from inc_proto.wire.items import END_OF_ITEMS, Item
from inc_proto.wire.messages import MAGIC, ItemKind
from tests.commands import ANY_PORT
from tests.transfer.test_file_systems import run
from tests.transfer.test_records import FILE, offer, outcome, whole
from tests.transfer.trees import DATA, fill, partial_name, tree

RECEIVE = "receive", "a", "--listen", ANY_PORT
MAKERS = {
    "file": lambda path: path.write_bytes(b"data"),
    "link": lambda path: path.symlink_to("."),
    "folder": lambda path: path.mkdir(),
}


@pytest.mark.parametrize(("old", "new"), [(a, b) for a in MAKERS for b in MAKERS if a != b])
async def test_another_kind_is_replaced_only_on_request(top, out, transfer, copy, old, new):
    (out / "top").mkdir()
    MAKERS[old](out / "top/x")
    MAKERS[new](top / "x")
    if new == "folder":
        fill(top, {"x/inner": b"inner"})
    before = (out / "top/x").lstat()
    assert isinstance((await transfer(top, links="keep"))[1], TransferError)
    assert os.path.samestat((out / "top/x").lstat(), before)
    await copy(top, links="keep", overwrite=True)
    assert (tree(out / "top"), (out / "top/x").is_symlink()) == (tree(top), new == "link")


@pytest.mark.parametrize("new", ["file", "link"])
async def test_a_folder_gives_way_only_if_it_holds_nothing_of_worth(top, out, transfer, copy, new):
    MAKERS[new](top / "x")
    fill(out / "top/x", {"precious": b"mine", partial_name("top/x/gone"): b"left over"})
    for error in await transfer(top, links="keep", overwrite=True):
        assert "'top/x' exists, as a folder that is not empty" in str(error)
    (out / "top/x/precious").unlink()
    await copy(top, links="keep", overwrite=True)
    assert tree(out / "top") == tree(top)


async def test_a_folder_in_use_does_not_become_a_link_that_leads_outside(tmp_path, out):
    (tmp_path / "outside").mkdir()
    door = Item(ItemKind.LINK, "door", target=bytes(tmp_path / "outside"))
    items = FILE._replace(name="door/dropped"), door, door._replace(name="door/evil")
    error, _ = await outcome(out, offer(*items) + text_record(Tag.DROP, 0, "is gone"))
    assert isinstance(error, TransferError)
    assert not list((tmp_path / "outside").iterdir())


async def test_a_kept_file_that_changes_after_it_was_hashed_fails(top, out, transfer, monkeypatch):
    read_to = RunningHash.read_to

    async def then_change(self, file, end):
        digest = await read_to(self, file, end)
        if file.name == f"{out}/file":
            (out / "file").write_bytes(b"else")
        return digest

    fill(top, {"file": b"same"})
    fill(out, {"file": b"same"})
    os.utime(out / "file", (5, 5))
    monkeypatch.setattr(RunningHash, "read_to", then_change)
    for error in await transfer(top / "file"):
        assert "'file' changed here" in str(error)


async def test_a_pipe_cannot_end_before_bytes_that_it_has_sent(out):
    _, end = RecordParser().feed(whole(0, b"data"))
    ending_early = record(Tag.DATA, 0, 0, b"data") + record(Tag.END, 0, 2, end.payload)
    error, _ = await outcome(out, offer(Item(ItemKind.PIPE, "pipe")) + ending_early)
    assert "does not end where" in str(error)
    assert tree(out) == {}


SECRET = DATA[:1000]
RIGHT_GUESS = record(
    Tag.CHUNKS, 0, 0, bytes(8) + deflate(CHUNK.pack(1000, chunks.fingerprint(bytes(8), SECRET)))
)


@pytest.mark.parametrize("overwrite", [False, True])
async def test_only_a_file_that_may_be_replaced_is_searched(out, overwrite):
    fill(out, {"file": SECRET})
    sent = offer(FILE._replace(size=1000)) + RIGHT_GUESS + text_record(Tag.DROP, 0, "is gone")
    _, answer = await outcome(out, sent, overwrite)
    (found,) = (each for each in RecordParser().feed(bytes(answer)) if each.tag is Tag.FOUND)
    assert bool(inflate(found.payload)) == overwrite


async def test_a_file_that_may_not_be_replaced_is_not_copied_to_where_it_could_be_searched(out):
    fill(out, {"file": SECRET})
    sent = offer(FILE._replace(size=1000)) + record(Tag.DATA) + record(Tag.KEEP_OLD, 0, 1000)
    error, _ = await outcome(out, sent, overwrite=False)
    assert "may only be kept whole" in str(error)
    assert tree(out) == {"file": SECRET}


def offer_of(items):
    return MAGIC_2 + b"".join(encode_offer((0, item) for item in items)) + record(Tag.OFFERED)


def listed_twice(items):
    return MAGIC + (b"".join(item.encode() for item in items) + END_OF_ITEMS) * 2


async def peak_of(out, stream_bytes):
    tracemalloc.start()
    try:
        result, _ = await outcome(out, stream_bytes)
        return result, tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("encode", [offer_of, listed_twice])
async def test_the_folders_that_a_name_implies_are_not_remembered(out, monkeypatch, encode):
    """Their names would take 13 MB. The second time, they are all there."""
    monkeypatch.setattr(os, "fsync", lambda _: None)
    monkeypatch.setattr("inc_proto.transfer.storage.folder._PATHS_AT_ONCE", 16)
    items = [Item(ItemKind.FOLDER, str(n) + "/\U0001f600xxxxxxxxxx" * 200) for n in range(15)]
    for _ in range(2):
        received, peak = await peak_of(out, encode(items))
        assert (received.files, (out / items[-1].name).is_dir()) == (0, True)
        assert peak < 5_000_000


@pytest.mark.parametrize(
    "make",
    [
        lambda n: Item(ItemKind.FOLDER, ("x" * 250 + "/") * 12 + str(n)),
        lambda n: Item(ItemKind.LINK, str(n), target=b"x" * 4000),
    ],
    ids=["names", "links"],
)
async def test_an_offer_that_inflates_beyond_reason_is_refused(out, make):
    error, peak = await peak_of(out, sent := offer_of(map(make, range(10_000))))
    assert "inflates to over 100 times" in str(error)
    assert peak < 8_000_000 + 110 * len(sent)
    assert tree(out) == {}


async def test_reasons_for_omitted_files_are_counted_and_not_kept(out):
    reasons = text_record(Tag.OMITTED, 0, "lost one") * 5000
    error, _ = await outcome(out, MAGIC_2 + reasons + record(Tag.OFFERED))
    assert str(error).endswith("lost one; and 4,980 more")


async def test_tiny_chunks_leave_no_gaps(out):
    fill(out, {partial_name("file"): b"ab" * 500})
    hit, miss = (CHUNK.pack(1, chunks.fingerprint(bytes(8), byte)) for byte in (b"a", b"?"))
    guesses = record(Tag.CHUNKS, 0, 0, bytes(8) + deflate((hit + miss) * 500))
    sent = offer(FILE._replace(size=1 << 30)) + guesses + text_record(Tag.DROP, 0, "is gone")
    _, answer = await outcome(out, sent)
    (found,) = (each for each in RecordParser().feed(bytes(answer)) if each.tag is Tag.FOUND)
    assert inflate(found.payload) == b""


@pytest.mark.parametrize(("release", "trusted"), [("5.7.19-generic", False), ("5.10.0", True)])
async def test_syncfs_is_trusted_only_where_it_reports_errors(
    top, out, copy, monkeypatch, release, trusted
):
    synced = set()
    monkeypatch.setattr(os, "uname", lambda: SimpleNamespace(release=release))
    monkeypatch.setattr(syncing, "_syncfs", lambda: lambda _: 0)
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.add(os.fstat(descriptor).st_ino))
    fill(top, {str(number): b"data" for number in range(100)})
    await copy(top)
    assert ({path.stat().st_ino for path in (out / "top").iterdir()} <= synced) != trusted


@pytest.mark.parametrize("count", [1, 100])
async def test_a_disk_that_has_gone_read_only_confirms_nothing(
    top, out, transfer, monkeypatch, count
):
    def read_only(_):
        raise OSError(errno.EROFS, os.strerror(errno.EROFS))

    for folder in (top, out / "top"):
        fill(folder, {str(number): b"data" for number in range(count)})
    monkeypatch.setattr(syncing, "_syncfs", lambda: lambda _: 0)
    monkeypatch.setattr(os, "fsync", read_only)
    for error in await transfer(top):
        assert "Read-only file system" in str(error)


@pytest.fixture
def stick(tmp_path, namespaces):
    (stick := tmp_path / "usb").mkdir()
    run("mount", "-t", "tmpfs", "-o", "size=1m", "none", stick)
    yield stick
    if stick.is_mount():
        run("umount", "--lazy", stick)


@pytest.mark.parametrize("sender", ["start", "start_old"])
def test_a_file_that_fills_the_disk_leaves_nothing(request, start, top, stick, sender):
    fill(top, {"image": DATA, "small": b"fits"})
    listening = start(*RECEIVE, "--out=usb", "--once", "--quiet")
    sending = request.getfixturevalue(sender)(
        "send", "a=top", "--quiet", "--to", listening.address()
    )
    for command in (sending, listening):
        command.fails(1, "'top/image': No space left")
    assert tree(stick / "top") == ({"small": b"fits"} if sender == "start" else {})


@pytest.mark.parametrize("folder", ["usb", "usb/data/incoming"])
def test_a_service_writes_nothing_under_a_bare_mount_point(start, make, stick, folder):
    send = "send", f"a={make('file', 9)}", "--quiet", "--to"
    address = start(*RECEIVE, "--out", folder, "--quiet").address()
    run("umount", stick)
    start(*send, address).fails(1, "is no longer mounted at", str(stick))
    assert tree(stick) == {}
    run("mount", "-t", "tmpfs", "none", stick)
    start(*send, address).succeeds()
    assert (stick.parent / folder / "file").exists()


@pytest.mark.parametrize("sender", ["start", "start_old"])
def test_standard_output_takes_only_the_expected_file(request, start, make, sender):
    def partition_from(name):
        listening = start(*RECEIVE, "--out=-", "--expect=boot.img", "--quiet")
        to = listening.address()
        sending = request.getfixturevalue(sender)("send", f"a={make(name, 99)}", "--to", to)
        return sending.result()[0], *listening.result()

    refusal = "inc-proto: 'boot.img' was expected, and 'root.img' came\n"
    assert partition_from("root.img") == (1, 1, b"", refusal)
    *results, report = partition_from("boot.img")
    assert results == [0, 0, make("boot.img", 99).read_bytes()]
    assert "wrote 'boot.img'" in report


async def test_a_folder_can_be_expected(top, out, transfer, copy):
    fill(top, {"file": b"data"})
    for error in await transfer(top, expect="other"):
        assert "'other' was expected, and 'top' came" in str(error)
    assert tree(out) == {}
    await copy(top, expect="top")
    with pytest.raises(InputError, match="with no path"):
        await receive_files(None, out, expect="images/boot.img")


def test_a_device_as_the_folder_points_to_standard_output(start):
    start(*RECEIVE, "--out", os.devnull).fails(2, "use --out -")


@pytest.mark.parametrize("once", [[], ["--once"]])
def test_json_names_what_arrived_and_what_failed(start, top, out, once):
    fill(top, {"clash": b"new", "fresh": b"new", "same": b"same"})
    fill(out / "top", {"clash": b"older", "same": b"same"})
    listening = start(*RECEIVE, "--out=out", "--json", "--quiet", *once)
    send = "send", "a=top", "--quiet", "--to", listening.address()
    start(*send).fails(1)
    line = json.loads(listening.stdout.readline())
    assert (line["verified"], sorted(line["names"])) == (False, ["top/fresh", "top/same"])
    assert "'top/clash' exists" in line["error"]
    if not once:
        start(*send, "--exclude=clash", "--exclude=same").succeeds()
        line = json.loads(listening.stdout.readline())
        assert (line["verified"], line["error"], line["names"]) == (True, None, ["top/fresh"])


def test_both_ends_say_that_they_are_comparing(start, top, out):
    for folder in (top, out):
        with (folder / "huge").open("wb") as file:
            file.truncate(1 << 38)
    listening = start(*RECEIVE, "--out=out")
    sending = start("send", "a=top/huge", "--to", listening.address())
    for command in (listening, sending):
        lines = (command.stderr.readline() for _ in range(3))
        assert any(line.endswith(b"GB, comparing\n") for line in lines)


async def test_progress_is_reported_on_the_callers_thread_from_start_to_end(top, transfer):
    calls = []
    fill(top, {"file": DATA})
    await transfer(top, receiving=lambda *args: calls.append((threading.get_ident(), *args)))
    here = threading.get_ident(), "a"
    assert (calls[0], calls[-1]) == ((*here, 0, len(DATA)), (*here, len(DATA), len(DATA)))
    assert calls == sorted(calls)


async def test_an_empty_feed_is_named_as_the_wrong_kind(out):
    async with Receiver("a", ANY_PORT) as receiver, Sender(["a"], receiver.address) as sender:
        feed = await sender.open_datagrams("a")
        results = await asyncio.gather(
            feed.close(), receive_files(receiver, out), return_exceptions=True
        )
    assert all("datagrams came" in str(each) for each in results)
