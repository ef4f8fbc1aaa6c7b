"""Each file system call of a transfer in turn, at either end: it fails, or it stalls."""

import asyncio
import contextlib
import errno
import io
import os
import shutil
import stat
import sys
import tempfile
import threading
from collections import Counter
from pathlib import Path

import pytest

import inc_proto.transfer
from inc_proto import IncProtoError, InputError, Receiver, Sender, receive_files, send_files
from tests.commands import ANY_PORT
from tests.conftest import skip_for
from tests.transfer.trees import DATA, fill, mode_of, partial_name, tree

pytestmark = pytest.mark.usefixtures("usual_umask")

PACKAGE = str(Path(inc_proto.transfer.__file__).parent)
NOT_ON_FILES = {"fspath", "fileno", "urandom", "access", "_path_normpath"}  # Or cannot raise.
FSYNC = os.fsync
OLD = DATA[:20_000]
FILES = {"sub/new": b"new", "kept": b"same", "resumed": DATA[:3000], "updated": OLD + b"more"}
FILES |= {"edited": OLD[:1500] + DATA[-18_000:]}  # It is searched for chunks.
FILES |= {"fw-2": DATA[-9000:] + DATA[30_000:40_000], "sub/equal": FILES["resumed"]}


@contextlib.contextmanager
def each_call(act):
    """Calls `act(place)` at whatever the package asks of a file system, in any thread.

    The profiler sees every call into C, so one that is added later cannot be forgotten here.
    """

    def profile(frame, event, function):
        # A close that fails has still closed.
        if event[:2] != "c_" or event != ("c_return" if function.__name__ == "close" else "c_call"):
            return
        on_files = isinstance(function.__self__, io.FileIO)
        on_files |= function.__module__ in ("posix", "fcntl")
        if not on_files or function.__name__ in NOT_ON_FILES:
            return
        while frame and (frame.f_code.co_filename.startswith("<frozen ") or function is FSYNC):
            if "importlib" in frame.f_code.co_filename:
                return
            if frame.f_code.co_filename.startswith(PACKAGE):
                break
            frame = frame.f_back
        if frame and frame.f_code.co_filename.startswith(PACKAGE):
            act(f"{Path(frame.f_code.co_filename).name}:{frame.f_lineno} {function.__name__}")

    threading.setprofile(profile)
    sys.setprofile(profile)
    try:
        yield
    finally:
        sys.setprofile(None)
        threading.setprofile(None)


def content_of(path):
    return path.read_bytes() if path.is_file() else {each.name for each in path.iterdir()}


class Disk:
    """What a power cut would leave: each file and folder as it was at its last fsync."""

    def __init__(self):
        self.synced, self.spoilt = {}, []

    def fsync(self, descriptor):
        path = Path(f"/proc/self/fd/{descriptor}")
        try:
            FSYNC(descriptor)
        except OSError:
            self.spoilt.append(path.resolve())
            raise
        self.synced[path.stat().st_ino] = content_of(path)

    def holds(self, path):
        return self.synced.get(path.stat().st_ino) == content_of(path)


@pytest.fixture
def disk(monkeypatch):
    skip_for(sys.platform != "linux" and "needs /proc")
    monkeypatch.setattr(os, "fsync", (disk := Disk()).fsync)
    return disk


@pytest.fixture
def place():
    """In memory, where hundreds of syncs take no time."""
    with tempfile.TemporaryDirectory(dir="/dev/shm" if Path("/dev/shm").is_dir() else None) as path:
        yield Path(path)


@pytest.fixture
def source(top):
    fill(top, FILES)
    (top / "link").symlink_to("kept")
    return top


def fill_with_an_earlier_state(out):
    fill(out / "top", {"updated": OLD, "edited": OLD, "kept": b"same"})
    fill(out / "top", {partial_name("top/resumed"): DATA[:1000]})
    fill(out / "top", {"old/fw-1": DATA[30_000:47_000]})
    (out / "top/link").symlink_to("elsewhere")


async def fail_each_call(disk, reset, attempt, check_copy, check_failure=lambda: None):
    """Gives how many calls were made to fail."""

    async def run(doomed):
        seen = Counter()

        def act(place):
            seen[place] += 1
            if (place, seen[place]) == doomed:
                raise OSError(errno.EIO, os.strerror(errno.EIO))

        with each_call(act):
            results = await attempt()
        errors = [each for each in results if isinstance(each, BaseException)]
        assert all(isinstance(each, IncProtoError) for each in errors), errors
        return [(place, n + 1) for place in seen for n in range(seen[place])], len(errors)

    reset()
    calls, errors = await run(None)
    assert not errors
    reached, failed = 0, set()
    for doomed in calls:
        try:
            reset()
            disk.synced.clear()
            disk.spoilt.clear()
            made, errors = await run(doomed)
            reached += doomed in made
            if errors < 2:
                check_copy()
            if errors:
                failed.add(doomed[0])
                check_failure()
                assert not any(isinstance(each, Exception) for each in await attempt())
                check_copy()
        except BaseException as error:
            error.add_note(f"The call that failed: {doomed}")
            raise
    # How the bytes are cut into writes varies a little from run to run.
    assert reached > 0.9 * len(calls)
    # The others close what was only read, or ask for something that can be done without.
    assert len(failed) > len({place for place, _ in calls}) / 2
    print(f"{reached} calls at {len({place for place, _ in calls})} places")
    return reached


async def attempt(path, into, overwrite=False, **options):
    """Each end's result or error. One that fails at its start leaves the other nothing to await."""
    async with Receiver("a", ANY_PORT) as receiver, Sender(["a"], receiver.address) as sender:
        ends = [
            asyncio.create_task(send_files(sender, {"a": path}, **options)),
            asyncio.create_task(
                receive_files(receiver, into, overwrite=overwrite, delete=overwrite)
            ),
        ]
        (first, *_), _ = await asyncio.wait(ends, return_when=asyncio.FIRST_COMPLETED)
        if type(error := first.exception()) is InputError:
            for end in ends:
                end.cancel()
            await asyncio.wait(ends)
            sender.abort("a")
            return error, error
        await asyncio.wait(ends[1:])
        # If it failed while the sender was still listing, the sender opens another stream.
        refusing = asyncio.create_task(receiver.accept())
        refusing.add_done_callback(lambda task: task.cancelled() or task.result().abort("no more"))
        try:
            return await asyncio.gather(*ends, return_exceptions=True)
        finally:
            refusing.cancel()


@pytest.mark.parametrize("update", [True, False], ids=["update", "new folder"])
async def test_a_folder_is_confirmed_only_if_exact_and_synced(source, place, disk, update):
    out = place / "new/out"
    if not update:
        for name in ("updated", "edited", "resumed", "fw-2"):
            (source / name).unlink()

    def reset():
        shutil.rmtree(place / "new", ignore_errors=True)
        if update:
            fill_with_an_earlier_state(out)

    def check_copy():
        assert tree(out / "top") == tree(source)
        assert (out / "top/link").readlink() == Path("kept")
        for path in (place, *place.rglob("*")):
            assert path.is_symlink() or disk.holds(path), path
        for path in source.rglob("*"):
            copy = out / "top" / path.relative_to(source)
            assert mode_of(copy) == mode_of(path)
            assert not stat.S_ISREG(path.lstat().st_mode) or (
                copy.stat().st_mtime_ns == path.stat().st_mtime_ns
            )

    def check_failure():
        for name, content in FILES.items():
            path = out / "top" / name
            assert not path.exists() or path.read_bytes() in (content, OLD)
        if update and not (out / "top/old/fw-1").exists():  # Only once all else is safe.
            assert all(disk.holds(out / "top" / name) for name in FILES)
        # A later sync would not report the loss again.
        assert not [path for path in disk.spoilt if path.suffix == ".inc-part" and path.exists()]

    def send():
        return attempt(source, into=out, overwrite=update, links="keep")

    assert await fail_each_call(disk, reset, send, check_copy, check_failure) > 80


async def test_standard_output_is_confirmed_only_if_exact_and_synced(top, place, disk):
    fill(top, {"image": OLD + bytes(2000) + b"end"})

    async def send():
        usual = os.dup(1)
        try:
            with (place / "device").open("wb") as file:
                os.dup2(file.fileno(), 1)
            return await attempt(top / "image", into="-")
        finally:
            os.dup2(usual, 1)
            os.close(usual)

    def check_copy():
        assert (place / "device").read_bytes() == (top / "image").read_bytes()
        assert disk.holds(place / "device")

    assert await fail_each_call(disk, lambda: None, send, check_copy) > 8


@pytest.mark.parametrize("sender", ["start", "start_old"])
async def test_no_call_of_the_receiver_is_made_on_the_event_loop(request, top, out, sender):
    fill(top, FILES)
    fill_with_an_earlier_state(out)
    threads = Counter()
    async with Receiver("a", ANY_PORT) as receiver:
        sending = request.getfixturevalue(sender)("send", "a=top", "--to", receiver.address)
        with each_call(lambda _: threads.update([threading.current_thread()])):
            await receive_files(receiver, out, overwrite=True)
    await asyncio.to_thread(sending.succeeds)
    assert threads.total() > 50
    assert threading.current_thread() not in threads


@pytest.mark.usefixtures("virtual_time")
async def test_a_disk_that_stalls_for_longer_than_the_timeout_is_waited_for(top, out, copy):
    loop, stalled = asyncio.get_running_loop(), []

    def stall(place):
        if place.endswith(" write") and not stalled:
            stalled.append(place)
            asyncio.run_coroutine_threadsafe(asyncio.sleep(50), loop).result(60)

    fill(top, {"file": DATA})
    with each_call(stall):
        await copy(top)
    assert stalled
    assert tree(out / "top") == tree(top)
