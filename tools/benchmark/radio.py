"""Transfers over Dire Wolf modems on a simulated channel, beside Reticulum's rncp."""

import json
import shutil
import subprocess
import sys
from statistics import median

from tools.benchmark.harness import heading, row
from tools.radio import net

_TOLERABLE_LAG = 0.1  # Seconds by which the channel's audio may fall behind.
_TRIES = 3

# A label, the receivers, the bytes in each file, the baud rate, the losses, and further options.
_JOBS = [
    ("10 kB each to two", 2, 10_000, 9600, (0, 10, 30), []),
    ("One 10 kB file to four", 4, 10_000, 9600, (0, 10, 30), ["--same"]),
    ("50 kB each to two", 2, 50_000, 9600, (10,), []),
    ("1 kB to one", 1, 1000, 9600, (0,), []),
    ("1 kB to one, at 1200 baud", 1, 1000, 1200, (0,), []),
]


def transfer(tool, receivers, size, peers=(), modems=(), baud=9600):
    """What tools.radio.peers and tools.radio.net print, as one dict."""
    inner = [sys.executable, "-m", "tools.radio.peers", tool, receivers, size, f"--baud={baud}"]
    outer = [sys.executable, "-m", "tools.radio.net", receivers + 1, f"--baud={baud}", *modems]
    command = list(map(str, [*outer, "--", *inner, *peers]))
    result, counters = subprocess.run(
        command, check=True, stdout=subprocess.PIPE
    ).stdout.splitlines()
    return json.loads(counters) | json.loads(result)


def _median(runs, tool, receivers, size, loss, peers=(), modems=(), baud=9600):
    """Of the seconds, and the mean of the key-ups that collided."""
    results = []
    for seed in range(1, runs + 1):
        channel = [f"--loss={loss}", f"--seed={seed}", *modems]
        tries = (
            transfer(tool, receivers, size, [*peers, "--limit=900"], channel, baud)
            for _ in range(_TRIES)
        )
        if not (result := next((each for each in tries if each["lag"] <= _TOLERABLE_LAG), None)):
            raise SystemExit("the machine is too busy to simulate the channel")
        if result["exact"] < receivers:
            raise SystemExit(f"{tool} failed: {result['error']}")
        results.append(result)
    collisions = sum(sum(each["collisions"]) for each in results) / runs
    return f"{median(each['seconds'] for each in results):.1f}", f"{collisions:.1f}"


def _check():
    if obstacle := net.obstacle():
        raise SystemExit(f"the radio {obstacle}")


def beside_rncp(work, runs):
    _check()
    heading("Job", "Loss", "Seconds", "Collisions", "rncp's seconds")
    for label, receivers, size, baud, losses, options in _JOBS:
        for loss in losses:
            job = receivers, size, loss, options, (), baud
            theirs = _median(runs, "rncp", *job)[0] if shutil.which("rncp") else "not installed"
            row(label, f"{loss}%", *_median(runs, "inc", *job), theirs)


def variants(work, runs):
    _check()
    heading("Job", "Loss", "Seconds", "Collisions")
    for label, receivers, size, baud, losses, options in _JOBS[:2]:
        for variant, peers, modems in (
            ("hidden", [], ["--hidden"]),
            ("--mtu 255, serial", ["--serial", "--send=--mtu=255"], []),
        ):
            for loss in losses:
                job = receivers, size, loss, options + peers, modems, baud
                row(f"{label}, {variant}", f"{loss}%", *_median(runs, "inc", *job))
    uncoded = _median(runs, "inc", 2, 50_000, 10, ["--send=--scheme=routing"])
    row("50 kB each to two, with no coding", "10%", *uncoded)


SECTIONS = {"radio": beside_rncp, "radio-variants": variants}
