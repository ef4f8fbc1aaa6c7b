"""`send_files` as programs use it, and what it counts as a success."""

import asyncio
import contextlib
import json
import os
import signal
import threading
import tracemalloc

import pytest

from inc_proto import (
    DeliveryError,
    InputError,
    Link,
    Receiver,
    Sender,
    TransferError,
    receive_files,
    send_files,
)
from inc_proto.transfer.listing import source_file
from inc_proto.transfer.sending import upload
from inc_proto.wire.file_records import RANGE, RecordParser, Tag, deflate, header, record
from tests.commands import ANY_PORT, eventually
from tests.transfer.trees import DATA, fill, partial_name, tree
from tools.fuzz import files as fuzz_files

FILES = {"large": DATA, "small": b"small"}


@pytest.fixture
def serving(top, out):
    """Gives a sender whose receivers, a and b, take one transfer after another."""
    fill(top, FILES)

    async def serve(receiver):
        while True:
            with contextlib.suppress(TransferError):
                await receive_files(receiver, out / receiver.name)

    @contextlib.asynccontextmanager
    async def serving():
        async with (
            Receiver("a", ANY_PORT) as a,
            Receiver("b", ANY_PORT) as b,
            Link({"a": a.address, "b": b.address}, channel="loss:0") as link,
        ):
            tasks = [asyncio.create_task(serve(each)) for each in (a, b)]
            try:
                async with Sender(["a", "b"], link.address, timeout=20) as sender:
                    yield sender
            finally:
                for task in tasks:
                    task.cancel()
                await asyncio.wait(tasks)

    return serving


async def cancel_once_begun(sender, paths):
    def cancel(_, done, __):
        if done:
            sending.cancel()

    sending = asyncio.create_task(send_files(sender, paths, progress=cancel))
    await asyncio.wait([sending])
    assert sending.cancelled()


async def test_one_iterator_serves_every_receiver_that_is_given_it(serving, top, out):
    async with serving() as sender:
        await send_files(sender, dict.fromkeys("ab", top.iterdir()))
    assert tree(out / "a") == tree(out / "b") == FILES


async def test_a_cancelled_call_can_be_made_again(serving, top, out):
    async with serving() as sender:
        await cancel_once_begun(sender, {"a": top})
        await send_files(sender, {"a": top})
    assert tree(out / "a/top") == FILES


async def test_but_not_with_a_generator_that_it_used_up(serving, top):
    paths = {"a": (top / name for name in FILES)}
    async with serving() as sender:
        await cancel_once_begun(sender, paths)
        with pytest.raises(InputError, match="used up"):
            await send_files(sender, paths)


async def test_nor_with_what_is_left_of_standard_input(serving, top, out):
    usual = os.dup(0)
    try:
        with (top / "large").open("rb") as file:
            os.dup2(file.fileno(), 0)
        async with serving() as sender:
            await cancel_once_begun(sender, {"a": "-"})
            with pytest.raises(DeliveryError, match="lost its start"):
                await send_files(sender, {"a": "-"})
    finally:
        os.dup2(usual, 0)
        os.close(usual)
    assert "stdin" not in tree(out / "a")


async def test_calls_at_once_take_turns(serving, top, out):
    async with serving() as sender:
        await asyncio.gather(
            send_files(sender, dict.fromkeys("ab", top / "large")),
            send_files(sender, dict.fromkeys("ba", top / "small")),
        )
    assert tree(out / "a") == tree(out / "b") == FILES


async def test_a_stream_that_the_program_is_using_is_left_alone(top):
    async with Receiver("a", ANY_PORT) as receiver, Sender(["a"], receiver.address) as sender:
        stream = await sender.open("a")
        await stream.write(b"its own")
        with pytest.raises(InputError, match="a stream open already"):
            await send_files(sender, {"a": top})
        accepted = await receiver.accept()

        async def read_all():
            return b"".join([data async for data in accepted])

        assert await asyncio.gather(stream.close(), read_all()) == [None, b"its own"]


async def test_an_empty_list_is_an_empty_transfer_and_a_warning(copy, caplog):
    assert (await copy()).files == 0
    assert caplog.messages == ["there is nothing to send to a"]


async def test_what_cannot_be_sent_raises_the_errors_of_both_releases(top, transfer):
    os.mkfifo(top / "pipe")
    error, _ = await transfer(top)
    assert isinstance(error, InputError)
    assert isinstance(error, DeliveryError)
    assert list(error.failures) == ["a"]


@pytest.mark.parametrize("how", ["refused", "dropped"])
async def test_a_confirmation_does_not_cover_a_file_that_never_went(top, how):
    fill(top, {"file": b"data"})
    async with Receiver("a", ANY_PORT) as receiver, Sender(["a"], receiver.address) as sender:
        sending = asyncio.create_task(send_files(sender, {"a": top / "file"}))
        stream = await receiver.accept()
        stream.hold_confirmation()
        await stream.read()
        (top / "file").unlink()
        await stream.way_back().write(record(Tag.REFUSE) * (how == "refused") + record(Tag.READY))
        while await stream.read():
            pass
        with pytest.raises(DeliveryError, match="a did not get everything: 'file'"):
            await sending


async def test_the_event_loop_runs_while_any_read_of_a_source_waits(top, out, copy, monkeypatch):
    """Each read waits for the loop, so one that was made on the loop would fail."""
    loop, read, names = asyncio.get_running_loop(), source_file.SourceFile.read, set()

    def stalled(file, size):
        served = threading.Event()
        loop.call_soon_threadsafe(served.set)
        assert served.wait(20)
        names.add(file.name.rpartition("/")[2])
        return read(file, size)

    files = dict.fromkeys(["new", "same", "changed", "resumed"], DATA[:100_000])
    fill(top, files)
    fill(out / "top", {"same": files["same"], "changed": b"older" + DATA[:50_000]})
    fill(out / "top", {partial_name("top/resumed"): DATA[:50_000]})
    monkeypatch.setattr(source_file.SourceFile, "read", stalled)
    await copy(top, overwrite=True)
    assert (tree(out / "top"), names) == (files, set(files))


async def test_a_disk_that_never_answers_does_not_outlast_cancellation(serving, top, monkeypatch):
    loop, freed = asyncio.get_running_loop(), threading.Event()

    def stalled(*_):
        loop.call_soon_threadsafe(sending.cancel)
        freed.wait()
        return b""

    monkeypatch.setattr(source_file.SourceFile, "read", stalled)
    try:
        async with serving() as sender:
            sending = asyncio.create_task(send_files(sender, {"a": top}))
            await asyncio.wait([sending])
    finally:
        freed.set()
    assert sending.cancelled()


def test_stopping_the_feeds_does_not_hide_a_file_that_was_left_out(start, start_old, top, out):
    """Release 0.1 confirms all that it was offered, and c keeps the files from ending."""
    fill(top, {"file": b"data"})
    os.mkfifo(top / "pipe")
    old = start_old("receive", "b", "--listen", ANY_PORT, "--out=out", "--once", "--quiet")
    paths = "a=udp://127.0.0.1:0", "b=top", "c=top/file"
    sender = start("send", *paths, "--to", old.address(), "--json", "--quiet")
    eventually(lambda: old.poll() == 0)
    sender.send_signal(signal.SIGINT)
    status, printed, _ = sender.result()
    report = json.loads(printed)
    assert (status, report["verified"], list(report["failures"])) == (1, False, ["b", "c"])
    assert tree(out / "top") == {"file": b"data"}


def test_a_record_in_single_bytes_takes_no_more_memory_than_its_bytes():
    parser, count = RecordParser(), 20_000
    assert not list(parser.feed(header(Tag.FAILED, 0, 0, count + 1)))
    tracemalloc.start()
    try:
        assert not any(list(parser.feed(b"x")) for _ in range(count))
        assert tracemalloc.get_traced_memory()[0] < 2 * count
    finally:
        tracemalloc.stop()
    assert [each.payload for each in parser.feed(b"x")] == [b"x" * (count + 1)]


def test_ranges_found_beyond_the_limit_are_sent_all_the_same(monkeypatch):
    monkeypatch.setattr(upload, "MOST_GAPS", 2)
    found = deflate(RANGE.pack(900, 5000) + RANGE.pack(7000, 9000))
    answer = record(Tag.HAVE_OLD, 1) + record(Tag.READY) + record(Tag.FOUND, 1, 0, found)
    sent = RecordParser(compact=True).feed(
        fuzz_files.upload(answer + record(Tag.FAILED, 0, 0, b"the end"))
    )
    data = [(each.offset, each.length) for each in sent if (each.tag, each.number) == (Tag.DATA, 1)]
    assert data == [(0, 900), (5000, 15_000)]


async def test_progress_neither_falls_nor_runs_ahead_on_a_fading_link(top, out):
    (top / "file").write_bytes(os.urandom(size := 2_500_000))
    reports = []

    def progress(name, done, total):
        heard = sender.statistics()
        reports.append((done, heard.receivers[name].packets * heard.packet_size))

    async with (
        Receiver("a", "wifi://127.0.0.1:0") as receiver,
        Link({"a": receiver.address}, channel="fading:14@3") as link,
        Sender(["a"], link.address) as sender,
    ):
        sending = send_files(sender, {"a": top / "file"}, progress=progress)
        await asyncio.gather(sending, receive_files(receiver, out))
    counts = [done for done, _ in reports]
    assert counts == sorted(counts) and counts[-1] == size
    assert all(done <= arrived + 50_000 for done, arrived in reports)


async def test_a_receiver_that_aborts_before_the_offer_and_stays_is_not_waited_for(top):
    async with (
        Receiver("a", ANY_PORT) as receiver,
        Sender(["a"], receiver.address, timeout=1) as sender,
        asyncio.timeout(30),
    ):
        (await receiver.accept()).abort("not now")
        while sender.statistics().receivers["a"].state != "failed":
            await asyncio.sleep(0.01)
        with pytest.raises(DeliveryError, match="a gave up: not now; it then read no new stream"):
            await send_files(sender, {"a": top})
