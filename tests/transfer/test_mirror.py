"""`receive --delete` removes what the source no longer has, and nothing else."""

import asyncio
import json
import os
import shutil
from random import Random

import pytest

from inc_proto import (
    DeliveryError,
    InputError,
    Link,
    ProtocolError,
    Receiver,
    Sender,
    TransferError,
    receive_files,
    send_files,
)
from inc_proto.transfer.listing.absence import find_absent
from inc_proto.transfer.listing.sources import Choices
from inc_proto.wire.file_records import Tag, decode_names, deflate, encode_names, record
from tests.commands import ANY_PORT
from tests.transfer.test_faults import each_call
from tests.transfer.test_records import FILE, offer, outcome, whole
from tests.transfer.trees import DATA, TEXT, fill, mode_of, partial_name, tree

MIRROR = {"overwrite": True, "delete": True}


async def test_only_the_sent_folders_are_mirrored(top, out, copy):
    outside = {"beside/file": b"1", "top2/file": b"2", "loose": b"3"}
    fill(top, {"kept": b"kept", "sub/new": b"new"})
    fill(out, outside)
    fill(out / "top", {"kept": b"kept", "gone": b"", "sub/gone": b"", "old/deep/\udcff": b""})
    fill(out / "top", {f"old/{partial_name('x')}": b"left over"})
    (out / "top/link").symlink_to("../beside")
    (out / "top/old/deep").chmod(0o555)
    received = await copy(top, **MIRROR)
    assert sorted(path.name for path in (out / "top").iterdir()) == ["kept", "sub"]
    assert tree(out / "top") == tree(top)
    assert outside.items() <= tree(out).items()
    assert received.removed == 6


async def test_more_names_than_one_record_holds(top, out, copy):
    fill(out / "top", {f"{n:0200}": b"" for n in range(700)} | {"z.keep": b""})
    assert (await copy(top, exclude="*.keep", **MIRROR)).removed == 700
    assert tree(out / "top") == {"z.keep": b""}


async def test_what_was_excluded_or_skipped_stays(top, out, copy):
    staying = {"a.key": b"", "only-here.key": b"", "old/b.key": b"", "build/x": b"", "link/x": b""}
    fill(top, {"a.key": b"secret", "file": b""})
    (top / "link").symlink_to("file")
    fill(out / "top", staying | {"old/gone": b""})
    (out / "top/old").chmod(0o555)
    await copy(top, exclude=["*.key", "build/"], links="skip", **MIRROR)
    files = {name: data for name, data in tree(out / "top").items() if data is not None}
    assert files == staying | {"file": b""}
    assert mode_of(out / "top/old") == 0o555


@pytest.mark.parametrize("fault", ["cannot be sent", "changes", "cannot be kept"])
async def test_nothing_is_removed_unless_all_else_arrived(top, out, transfer, caplog, fault):
    fill(top, {"a": DATA, "z": b"z"})
    fill(out / "top", {"gone": b"gone"})
    if fault != "changes":
        os.mkfifo(top / "pipe" if fault == "cannot be sent" else out / "top/z")

    def progress(*_):
        if fault == "changes":
            (top / "z").unlink(missing_ok=True)

    sent, received = await transfer(top, progress=progress, **MIRROR)
    assert isinstance(sent, DeliveryError)
    assert isinstance(received, TransferError)
    assert tree(out / "top").items() >= {"a": DATA, "gone": b"gone"}.items()
    assert "nothing is removed, as not everything has arrived" in caplog.messages


async def test_a_file_that_comes_back_during_the_transfer_stays(top, out, copy):
    fill(top, {"a": DATA})
    fill(out / "top", {"back": b"old"})
    await copy(top, progress=lambda *_: fill(top, {"back": b"new"}), **MIRROR)
    assert tree(out / "top") == {"a": DATA, "back": b"old"}


async def test_a_source_folder_that_vanishes_empties_nothing(top, out, transfer):
    fill(out / "top", {"file": b""})
    os.mkfifo(pipe := top.with_name("pipe"))

    def vanish():
        with pipe.open("wb"):  # The folder has been listed by now.
            top.rmdir()

    (sent, _), _ = await asyncio.gather(transfer(top, pipe, **MIRROR), asyncio.to_thread(vanish))
    assert "cannot tell whether it has 'top/file'" in str(sent)
    assert tree(out / "top") == {"file": b""}


async def test_a_folder_gives_way_to_a_file_or_a_link(top, out, copy):
    fill(top, {"file": b"file"})
    (top / "link").symlink_to("../beside")
    fill(out, {"top/file/sub/x": b"", "top/link/x": b"", "beside/x": b"stays"})
    await copy(top, links="keep", **MIRROR)
    assert (out / "top/file").read_bytes() == b"file"
    assert (out / "top/link").is_symlink()
    assert tree(out / "beside") == {"x": b"stays"}


async def test_at_no_moment_is_anything_missing_that_the_source_has(top, out, copy):
    """What is there before each file system call is what a kill at that moment would leave."""
    before = {
        "same": b"same",
        "edited": b"old",
        "old/moved": DATA[:5000],
        "gone": b"",
        "a.key": b"",
    }
    fill(top, before)
    await copy(top)
    (top / "old/moved").rename(top / "renamed")
    shutil.rmtree(top / "old")
    (top / "gone").unlink()
    fill(top, {"edited": b"new"})
    watched, states = [*before, "renamed"], set()

    def look(_):
        states.add(frozenset(name for name in watched if (out / "top" / name).exists()))

    with each_call(look):
        await copy(top, exclude="*.key", **MIRROR)
    assert len(states) >= 4
    for state in states:
        assert state >= {"same", "edited", "a.key"}
        assert "renamed" in state or state == set(before)
    assert tree(out / "top") == tree(top)


def test_the_command_says_how_many_it_removed_and_an_old_sender_removes_none(sides, top, out):
    fill(top, {"file": b"data"})
    fill(out / "top", {"gone": b""})
    for version, removed in ("0.1", 0), ("0.2", 0), ("now", 1):
        flags = "--out=out", "--once", "--overwrite", "--delete", "--json", "--quiet"
        receiver = sides["now"]("receive", "a", "--listen", ANY_PORT, *flags)
        sides[version]("send", "a=top", "--to", receiver.address()).succeeds()
        status, printed, notices = receiver.result()
        assert (status, json.loads(printed)["removed"]) == (0, removed)
        assert ("nothing is removed" in notices) == (out / "top/gone").exists() == (not removed)


@pytest.mark.parametrize(("into", "overwrite"), [("out", False), ("-", True)])
async def test_it_needs_overwrite_and_a_folder(into, overwrite):
    with pytest.raises(InputError, match="--delete needs"):
        await receive_files(None, into, overwrite=overwrite, delete=True)


async def test_a_sender_cannot_remove_unasked(out):
    fill(out, {"other": b""})
    absent = record(Tag.ABSENT, payload=deflate(b"\1"))
    error, _ = await outcome(out, offer(FILE) + absent + whole(0, b"data"))
    assert isinstance(error, ProtocolError)
    assert tree(out) == {"other": b""}


def test_a_receiver_learns_nothing_of_what_lies_outside_the_folder(top, out):
    (top / "link").symlink_to(out)
    names = ["top/none", "top/link/none", "out/none", "top"]
    assert find_absent(names, {"top": str(top)}, Choices("skip")) == [1, 0, 0, 0]
    for name in ("top/../none", "/none", "top//none"):
        with pytest.raises(ProtocolError):
            decode_names(encode_names([name]))


@pytest.mark.parametrize("seed", range(2))
async def test_two_mirrors_follow_any_changes(top, out, seed):
    """One of them misses some rounds, so the two share only part of what they lack."""
    random = Random(seed)

    def any_name():
        return "/".join(random.choices(["a", "b", "fw-1.img", "fw-2.img"], k=random.randint(1, 2)))

    def change():
        files = sorted(path for path in top.rglob("*") if path.is_file())
        size = random.choice([0, 300, 5000, 40_000, 400_000])
        content = random.choice([DATA, TEXT])[random.randrange(9) :][:size]
        target = top / any_name()
        if files and random.random() < 0.7:
            old = random.choice(files)
            content = old.read_bytes().replace(b"a", b"edit", random.randrange(2))
            if random.random() < 0.5:
                old.unlink()
        shutil.rmtree(target, ignore_errors=True)
        if target.parent.is_file():
            target.parent.unlink()
        fill(target.parent, {target.name: content})

    async with (
        Receiver("a", ANY_PORT) as a,
        Receiver("b", ANY_PORT) as b,
        Link({"a": a.address, "b": b.address}, channel="loss:0") as link,
        Sender(["a", "b"], link.address, timeout=20) as sender,
    ):
        for _ in range(8):
            for _ in range(4):
                change()
            receivers = [a, b][: random.randint(1, 2)]
            names = [each.name for each in receivers]
            await asyncio.gather(
                send_files(sender, dict.fromkeys(names, top)),
                *(receive_files(each, out / each.name, **MIRROR) for each in receivers),
            )
            assert all(tree(out / name / "top") == tree(top) for name in names)
