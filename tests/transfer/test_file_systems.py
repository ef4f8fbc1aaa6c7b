"""Real volumes on loop devices, and mounts that refuse things."""

import asyncio
import contextlib
import errno
import io
import os
import shutil
import subprocess
import threading
from pathlib import Path

import pytest

from inc_proto import DeliveryError, Receiver, Sender, receive_files, send_files
from tests.commands import ANY_PORT
from tests.conftest import skip_for
from tests.transfer.trees import DATA, fill, mode_of, tree


def run(*command):
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout.strip()


def need(*tools):
    skip_for(os.geteuid() and "needs root, for a loop device")
    skip_for(not Path("/dev/loop-control").exists() and "needs loop devices")
    for tool in ("losetup", *tools):
        skip_for(not shutil.which(tool) and f"needs {tool}")


@contextlib.contextmanager
def loop_device(image):
    device = run("losetup", "--find", "--show", image)
    try:
        yield device
    finally:
        run("losetup", "--detach", device)


@contextlib.contextmanager
def mounted(image, command):
    folder = image.with_suffix(".mount")
    folder.mkdir()
    with loop_device(image) as device:
        run(command, device, folder)
        try:
            yield folder
        finally:
            run("umount", "--lazy", folder)


def formatted(image, *command):
    image.touch()
    os.truncate(image, 32 << 20)
    run(*command, image)
    return image


@pytest.fixture
def exfat(tmp_path):
    need("mkfs.exfat", "mount.exfat-fuse")
    skip_for(not Path("/dev/fuse").exists() and "needs FUSE")
    with mounted(formatted(tmp_path / "exfat", "mkfs.exfat"), "mount.exfat-fuse") as folder:
        yield folder


def test_names_that_clash_on_exfat_are_named_and_the_status_is_1(start, top, exfat):
    fill(top, {"README": b"upper", "readme": b"lower case", "other": b"fine"})
    options = "--out", exfat, "--once", "--overwrite", "--quiet"
    listening = start("receive", "a", "--listen", ANY_PORT, *options)
    sending = start("send", "a=top", "--to", listening.address(), "--quiet")
    sending.fails(1, "'top/readme' clashes with 'top/README'")
    listening.fails(1, "'top/readme' clashes with 'top/README'")
    assert tree(exfat / "top") == {"README": b"upper", "other": b"fine"}


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize(
    ("first", "second"),
    [("README", "readme"), ("É", "é"), ("D/file", "d/file"), ("X", "x/file"), ("X/file", "x")],
)
async def test_no_file_replaces_another_of_its_transfer(
    top, exfat, transfer, first, second, overwrite
):
    fill(top, {first: b"first", second: b"other", "z": b"last"})
    kept = []
    for _ in range(2):  # The second time, one of them is there already.
        sent, _ = await transfer(top, into=exfat, overwrite=overwrite)
        assert isinstance(sent, DeliveryError)
        assert "clashes with" in str(sent)
        kept.append({name: data for name, data in tree(exfat / "top").items() if data})
    assert kept[0] == kept[1]
    assert kept[0] in ({first: b"first", "z": b"last"}, {second: b"other", "z": b"last"})


async def test_exfat_takes_a_folder_and_its_update(top, exfat, transfer, copy):
    fill(top, {"sub/big": DATA[:300_000] + bytes(99_999), "empty": b"", "Name": b"one"})
    await copy(top, into=exfat)
    assert (await copy(top, into=exfat)).transferred == 0
    fill(top, {"sub/big": b"more" + DATA[:300_000] + bytes(99_999)})
    assert (await copy(top, into=exfat, overwrite=True)).transferred < 10_000
    assert tree(exfat / "top") == tree(top)


async def test_what_exfat_cannot_hold_fails_alone(top, exfat, transfer):
    fill(top, {"a:b": b"colon", "c?/inner": b"mark", "fine": b"fine"})
    (top / "link").symlink_to("fine")
    sent, _ = await transfer(top, into=exfat, links="keep")
    assert all(f"'top/{name}'" in str(sent) for name in ("a:b", "c?/inner", "link"))
    assert tree(exfat / "top") == {"fine": b"fine"}


@pytest.mark.parametrize("call", ["utime", "chmod"])
async def test_a_mount_that_refuses_attributes_costs_one_warning(
    top, out, copy, monkeypatch, caplog, call
):
    def refuse(*_, **__):
        raise OSError(errno.EPERM, os.strerror(errno.EPERM))

    fill(top, {"a": b"one", "sub/b": b"two"})
    monkeypatch.setattr(os, call, refuse)
    await copy(top)
    assert tree(out / "top") == tree(top)
    (warning,) = caplog.messages
    assert "cannot set the mode or time" in warning


async def test_a_full_disk_that_shows_only_at_close_is_not_confirmed(
    top, out, transfer, monkeypatch
):
    class FullAtClose(io.FileIO):
        def close(self):
            is_large = not self.closed and os.fstat(self.fileno()).st_size > 100
            super().close()
            if is_large:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr("inc_proto.transfer.storage.partial.FileIO", FullAtClose)
    fill(top, {"large": DATA[:1000], "small": b"fits"})
    for error in await transfer(top):
        assert "cannot write 'top/large': No space left" in str(error)
    assert tree(out / "top") == {"small": b"fits"}


@pytest.mark.parametrize("count", [2, 300])
async def test_what_was_confirmed_survives_a_power_cut(tmp_path, top, copy, count):
    """The image holds only what has reached the device, so a copy of it is what a cut leaves."""
    need("mkfs.ext4")
    fill(top, {f"{number % 3}/{number}": DATA[number:][:5000] for number in range(count)})
    image = formatted(tmp_path / "disk", "mkfs.ext4", "-q")
    with mounted(image, "mount") as disk:
        await copy(top, into=disk / "new/out")
        shutil.copyfile(image, tmp_path / "after")
    with mounted(tmp_path / "after", "mount") as disk:
        assert tree(disk / "new/out/top") == tree(top)


async def test_a_block_device_is_read(tmp_path, out, copy):
    need()
    fill(tmp_path, {"image": DATA[: 1 << 20]})
    with loop_device(tmp_path / "image") as device:
        await copy(device)
    assert tree(out) == {Path(device).name: DATA[: 1 << 20]}
    assert mode_of(out / Path(device).name) == 0o600


async def test_a_receiver_that_leaves_before_it_has_synced_confirms_nothing(top, out, monkeypatch):
    syncing, may_go_on = threading.Event(), threading.Event()
    monkeypatch.setattr(os, "fsync", lambda _: syncing.set() or may_go_on.wait(60))
    fill(top, {"file": b"data"})
    receiver = Receiver("a", ANY_PORT)
    async with contextlib.AsyncExitStack() as stack:
        async with receiver:
            sender = await stack.enter_async_context(Sender(["a"], receiver.address))
            sending = asyncio.create_task(send_files(sender, {"a": top}))
            receiving = asyncio.create_task(receive_files(receiver, out))
            await asyncio.to_thread(syncing.wait, 60)
        with pytest.raises(DeliveryError):
            await sending
    receiving.cancel()
    may_go_on.set()
    await asyncio.wait([receiving])
