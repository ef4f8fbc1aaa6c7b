"""Modes, owners, times and symbolic links."""

import os
import struct

import pytest

from inc_proto import DeliveryError, InputError, Receiver, Sender, TransferError, send_files
from tests.commands import ANY_PORT
from tests.conftest import skip_for
from tests.transfer.trees import DATA, fill, mode_of, partial_name, tree

pytestmark = pytest.mark.usefixtures("usual_umask")


async def test_modes_and_times_follow_the_source_but_never_setuid(top, out, copy):
    modes = {"secret": 0o600, "tool": 0o6755, "own/file": 0o444, "own": 0o700, "fixed/file": 0o640}
    modes |= {"fixed": 0o2555, ".": 0o750}
    fill(top, dict.fromkeys(["secret", "tool", "own/file", "fixed/file"], b"data"))
    for number, (name, mode) in enumerate(modes.items()):
        (top / name).chmod(mode)
        os.utime(top / name, ns=(0, number * 1_000_000_007))
    await copy(top)
    for name, mode in modes.items():
        assert mode_of(out / "top" / name) == mode & 0o777
        assert (out / "top" / name).stat().st_mtime_ns == (top / name).stat().st_mtime_ns


async def test_a_new_mode_or_time_alone_is_passed_on(top, out, copy):
    fill(top, {"sub/script": b"#!/bin/sh"})
    await copy(top)
    for name, mode in {"sub/script": 0o755, "sub": 0o700}.items():
        (top / name).chmod(mode)
        os.utime(top / name, (5, 5))
    assert (await copy(top, overwrite=True)).transferred == 0
    assert (mode_of(out / "top/sub/script"), mode_of(out / "top/sub")) == (0o755, 0o700)
    assert (out / "top/sub/script").stat().st_mtime == (out / "top/sub").stat().st_mtime == 5


async def test_without_overwrite_what_is_here_can_only_become_less_open(top, out, copy):
    for folder, mode in ((top, 0o750), (out / "top", 0o644)):
        fill(folder, {"file": b"same"})
        (folder / "file").chmod(mode)
    await copy(top)
    assert mode_of(out / "top/file") == 0o640


@pytest.mark.parametrize(("overwrite", "mode"), [(False, 0o550), (True, 0o750)])
async def test_a_read_only_folder_is_filled_and_closed_again(top, out, copy, overwrite, mode):
    fill(top, {"file": b"new"})
    (out / "top").mkdir(parents=True)
    top.chmod(0o750)
    (out / "top").chmod(0o555)
    await copy(top, overwrite=overwrite)
    assert (tree(out / "top"), mode_of(out / "top")) == ({"file": b"new"}, mode)


@pytest.mark.parametrize("left_by_0_1", [False, True])
async def test_a_private_file_is_private_throughout_an_update(top, out, copy, left_by_0_1):
    skip_for(os.geteuid() and "needs root, to give a file another group")
    fill(top, {"file": DATA})
    fill(out, {"file": b"old"} | ({partial_name("file"): DATA[:9]} if left_by_0_1 else {}))
    (out / "file").chmod(0o600)
    os.chown(out / "file", 1234, 5678)
    partial, seen = out / partial_name("file"), set()

    def look(*_):
        if partial.exists() and partial.stat().st_size > 9:
            seen.add(mode_of(partial))

    await copy(top / "file", overwrite=True, progress=look)
    status = (out / "file").stat()
    assert seen == {mode_of(out / "file")} == {0o600}
    assert (status.st_uid, status.st_gid, tree(out)) == (1234, 5678, {"file": DATA})


async def test_the_receivers_umask_applies_to_what_is_new(top, out, copy):
    fill(top, {"sub/file": b"data"})
    for name in ("sub", "sub/file"):
        (top / name).chmod(0o777)
    os.umask(0o027)
    await copy(top)
    assert (mode_of(out / "top/sub"), mode_of(out / "top/sub/file")) == (0o750, 0o750)


@pytest.mark.parametrize(("content", "overwrite"), [(b"new", False), (b"old", True)])
async def test_the_umask_takes_nothing_from_what_was_here(top, out, copy, content, overwrite):
    for folder, data, mode in ((top, b"new", 0o666), (out, content, 0o664)):
        fill(folder, {"file": data})
        (folder / "file").chmod(mode)
    os.umask(0o077)
    await copy(top / "file", overwrite=overwrite)
    assert mode_of(out / "file") == 0o664


async def test_a_mode_that_does_not_follow_is_reported(top, out, copy, caplog):
    fill(top, {"changed": b"one", "same": b"same"})
    for path in top.iterdir():
        path.chmod(0o600)
    await copy(top)
    assert not caplog.messages
    fill(top, {"changed": b"two"})
    for path in top.iterdir():
        path.chmod(0o644)
    await copy(top, overwrite=True)
    assert {mode_of(path) for path in (out / "top").iterdir()} == {0o600}
    (warning,) = caplog.messages
    assert "the mode of 'top/same' and of 1 more stays stricter" in warning


ACL = "system.posix_acl_access"


def let_one_user_read(path, attribute=ACL):
    """Linux's form of u::rw,u:1234:r,g::-,m::r,o::-. The mode then reads 640."""
    entries = (1, 6, -1), (2, 4, 1234), (4, 0, -1), (16, 4, -1), (32, 0, -1)
    acl = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)
    try:
        os.setxattr(path, attribute, acl)
    except (OSError, AttributeError):
        skip_for("needs POSIX ACLs")
    return acl


async def test_a_replaced_file_keeps_its_acl(top, out, copy):
    fill(top, {"file": b"new"})
    fill(out, {"file": b"old"})
    acl = let_one_user_read(out / "file")
    await copy(top / "file", overwrite=True)
    assert (tree(out), os.getxattr(out / "file", ACL)) == ({"file": b"new"}, acl)


async def test_an_acl_that_cannot_be_kept_leaves_the_file_private(top, out, copy, monkeypatch):
    def refuse(*_):
        raise PermissionError

    fill(top, {"file": b"new"})
    fill(out, {"file": b"old"})
    let_one_user_read(out / "file")
    monkeypatch.setattr(os, "setxattr", refuse)
    await copy(top / "file", overwrite=True)
    assert mode_of(out / "file") == 0o600


async def test_a_replaced_file_gains_no_acl_from_its_folder(top, out, copy):
    fill(top, {"file": b"new"})
    fill(out, {"file": b"old"})
    let_one_user_read(out, "system.posix_acl_default")
    await copy(top / "file", overwrite=True)
    assert ACL not in os.listxattr(out / "file")


@pytest.fixture
def linked(top):
    fill(top, {"sub/file": b"data"})
    (top / "to-file").symlink_to("sub/file")
    (top / "to-folder").symlink_to("sub")


@pytest.mark.usefixtures("linked")
async def test_a_link_is_refused_with_the_choices_before_anything_is_sent(top):
    async with Receiver("a", ANY_PORT) as receiver, Sender(["a"], receiver.address) as sender:
        with pytest.raises(InputError, match=r"to-file.* --links keep, follow or skip"):
            await send_files(sender, {"a": top})
        assert sender.statistics().operations.total() == 0


@pytest.mark.usefixtures("linked")
async def test_links_are_kept(top, out, copy):
    (top / "dangling").symlink_to(os.fsdecode(b"/nowhere/\xff"))
    for _ in range(2):
        await copy(top, links="keep")
    (top / "to-file").unlink()
    (top / "to-file").symlink_to("elsewhere")
    await copy(top, links="keep", overwrite=True)
    for name in ("to-file", "to-folder", "dangling"):
        assert (out / "top" / name).readlink() == (top / name).readlink()


@pytest.mark.usefixtures("linked")
@pytest.mark.parametrize(
    ("links", "more"),
    [("skip", {}), ("follow", {"to-file": b"data", "to-folder": None, "to-folder/file": b"data"})],
)
async def test_links_are_skipped_or_followed(top, out, copy, links, more):
    await copy(top, links=links)
    assert tree(out / "top") == {"sub": None, "sub/file": b"data"} | more
    assert not any(path.is_symlink() for path in out.rglob("*"))


@pytest.mark.parametrize("target", ["..", ".", "nowhere", "link"])
async def test_a_link_that_cannot_be_followed_fails_alone(top, out, transfer, target):
    fill(top, {"sub/file": b"data"})
    (top / "sub/link").symlink_to(target)
    sent, _ = await transfer(top, links="follow")
    assert isinstance(sent, DeliveryError)
    assert "'top/sub/link'" in str(sent)
    assert tree(out / "top") == {"sub": None, "sub/file": b"data"}


@pytest.mark.parametrize("overwrite", [False, True])
async def test_a_later_transfer_never_writes_through_a_kept_link(
    tmp_path, top, out, transfer, copy, overwrite
):
    outside = tmp_path / "outside"
    fill(outside, {"file": b"safe"})
    before = tree(outside), mode_of(outside), mode_of(outside / "file"), outside.stat().st_mtime_ns
    for name, target in {"door": outside, "file": outside / "file", "new": outside / "x"}.items():
        (top / name).symlink_to(target)
    await copy(top, links="keep")
    for link in list(top.iterdir()):
        link.unlink()
    fill(top, {"door/file": b"evil", "door/sub/new": b"evil", "file": b"safe", "new": b"evil"})
    for name in ("door", "file"):
        (top / name).chmod(0o777)
    assert isinstance((await transfer(top, overwrite=overwrite))[1], TransferError) != overwrite
    after = tree(outside), mode_of(outside), mode_of(outside / "file"), outside.stat().st_mtime_ns
    assert after == before
    assert (out / "top/file").is_symlink() != overwrite
