"""What sending again costs, and how long many small files take."""

import os
import re
import shutil
import sys
import time
from functools import partial
from statistics import median

from tools import lan
from tools.benchmark.compared import no_namespaces
from tools.benchmark.harness import MB, heading, in_turns, medians, processes, row, run

SMALL_FILE = 4000


def small_files(work, count):
    """A hundred to a folder."""
    top = work.folder / f"tree-{count}"
    for number in range(0 if top.exists() else count):
        path = top / f"folder-{number // 100}" / f"file-{number}.dat"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(os.urandom(SMALL_FILE))
    return top


def _medium_bytes(work, top):
    """Both directions, with all headers, for one sending to whatever the receiver has."""
    address = f"{lan.HOSTS['rx1']}:9000"
    with lan.segment(receivers=1) as segment, processes() as start:
        receiver = start(*segment.on("rx1"), *work.receive("rx1", address), "--overwrite")
        receiver.address()
        start(*segment.on("sender"), *work.send({"rx1": top}, address)).wait()
        receiver.wait()
        total = sum(segment.medium_bytes())
    work.verify({"rx1": top})
    return total


def _updates(work):
    def edit(change, name="2"):
        path = (top / "2").rename(top / name)
        path.write_bytes(change(path.read_bytes()))

    top = work.folder / "five"
    top.mkdir(exist_ok=True)
    for added in ("0a", "2-new"):
        (top / added).unlink(missing_ok=True)
    for number in range(5):
        (top / str(number)).write_bytes(os.urandom(2 * MB))
    steps = {
        "Five files of 2 MB": lambda: None,
        "Again, with a small file added": lambda: (top / "0a").write_bytes(os.urandom(100)),
        "Again, with one byte changed": partial(
            edit, lambda old: old[:MB] + bytes([old[MB] ^ 1]) + old[MB + 1 :]
        ),
        "Again, with 10 bytes inserted at a file's start": partial(
            edit, lambda old: os.urandom(10) + old
        ),
        "Again, with a file renamed and one byte of it changed": partial(
            edit, lambda old: bytes([old[0] ^ 1]) + old[1:], "2-new"
        ),
    }
    work.clear(["rx1"])
    costs = {}
    for name, change in steps.items():
        change()
        costs[name] = _medium_bytes(work, top)
    for name in ("10,000 files of 4 kB", "Again, unchanged"):
        costs[name] = _medium_bytes(work, small_files(work, 10_000))
    return costs


def sending_again(work, runs):
    if no_namespaces():
        return
    heading("Transfer", "kB on the medium, both ways")
    for name, size in medians({"all": partial(_updates, work)}, runs)["all"].items():
        row(name, f"{size / 1000:,.1f}")


def _rsync_bytes(top, mirror):
    """By its own count, which leaves out the headers of TCP, IP and Ethernet."""
    flags = "-az", "--no-whole-file", "--stats", "--no-human-readable"
    printed = run("rsync", *flags, f"{top}/", mirror).output().decode()
    return sum(map(int, re.findall(r"Total bytes \w+: (\d+)", printed)))


def _release(work, version):
    wanted = "--no-deps", "--no-binary=django", f"django=={version}"
    run(sys.executable, "-m", "pip", "download", "--quiet", "--dest", work.folder, *wanted)
    shutil.unpack_archive(next(work.folder.glob(f"?jango-{version}.tar.gz")), work.folder / version)
    return next((work.folder / version).iterdir()).rename(work.folder / version / "django")


def source_releases(work, _runs):
    """It takes Django's source releases from PyPI, and needs rsync."""
    work.clear(["rx1"])
    heading("Django's source", "kB, both ways", "rsync")
    for version in ("5.1.1", "5.1.2", "5.2"):
        top = _release(work, version)
        with processes() as start:
            receiver = start(*work.receive("rx1", "127.0.0.1:0"), "--overwrite")
            report = (
                start(*work.send({"rx1": top}, receiver.address(), "--rate=10M")).wait().report()
            )
            receiver.wait()
        work.verify({"rx1": top})
        sizes = (
            report["bytes_sent"] + report["uplink_bytes"],
            _rsync_bytes(top, work.folder / "rsync"),
        )
        row(version, *(f"{size / 1000:,.0f}" for size in sizes))


def _timed(work, top):
    """From starting the sender until it has exited, which is after the receiver has synced."""
    work.clear(["rx1"])
    os.sync()  # Or a run would wait for the writes of the one before.
    with processes() as start:
        receiver = start(*work.receive("rx1", "127.0.0.1:0"))
        address = receiver.address()
        began = time.monotonic()
        sender = start(*work.send({"rx1": top}, address)).wait()
        seconds = time.monotonic() - began
        receiver.wait()
    work.verify({"rx1": top})
    return seconds, sender.memory, receiver.memory


def many_files(work, runs):
    cases = {count: partial(_timed, work, small_files(work, count)) for count in (10_000, 100_000)}
    heading("Files of 4 kB", "Seconds", "Sender, peak MB", "Receiver")
    for count, results in in_turns(cases, runs).items():
        seconds, *memory = map(median, zip(*results, strict=True))
        row(f"{count:,}", f"{seconds:.1f}", *(f"{each / MB:.0f}" for each in memory))
