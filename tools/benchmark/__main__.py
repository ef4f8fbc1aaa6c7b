"""Run the chosen sections, and print each as a Markdown table of medians."""

import argparse
import operator
import os
import platform
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

from tools import benchmark, release
from tools.benchmark import (
    airtime,
    compared,
    cost,
    cpu,
    fleet,
    flood,
    folders,
    one_way,
    radio,
    short,
    tunnel,
    viewers,
    wifi,
)
from tools.benchmark.harness import Workspace


def live_feeds(work, runs):
    """In a process of its own, as what it imports would count in other sections' memory."""
    with subprocess.Popen([sys.executable, "-m", "tools.benchmark.live", f"--runs={runs}"]) as live:
        try:
            if live.wait():
                raise SystemExit("the live section failed")
        finally:
            live.terminate()


SECTIONS = {
    "lan": compared.lossy_segment,
    "sharing": compared.sharing,
    "router": compared.sharing_a_router,
    "loopback": compared.loopback,
    "cpu": cpu.ratios,
    "again": folders.sending_again,
    "source": folders.source_releases,
    "files": folders.many_files,
    **fleet.SECTIONS,
    **one_way.SECTIONS,
    **viewers.SECTIONS,
    "airtime": airtime.two_receivers,
    "receivers": airtime.many_receivers,
    "short": short.small_files,
    "live": live_feeds,
    "fields": cost.fields,
    "scaling": cost.scaling,
    "flood": flood.floods,
    **tunnel.SECTIONS,
    **radio.SECTIONS,
    **wifi.SECTIONS,
    "start": cost.start_up,
}

_TOLERABLE_STEAL = 0.05  # Of the CPU time. More than this distorts a table's seconds.


def cpu_ticks():
    """All so far, and those that a hypervisor gave to other guests."""
    ticks = list(map(int, Path("/proc/stat").read_text().split()[1:9]))
    return sum(ticks), ticks[-1]


def main():
    parser = argparse.ArgumentParser(
        prog="python -m tools.benchmark", description=benchmark.__doc__
    )
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    parser.add_argument("--runs", type=int, default=5, help="of each case (default: 5)")
    parser.add_argument(
        "--against",
        choices=release.COMMITS,
        default="0.2",
        help="the release that `cpu` compares with (default: 0.2)",
    )
    args = parser.parse_args()
    if args.runs < 1 or not set(args.sections) <= set(SECTIONS):
        parser.error(f"give at least one run, and sections from {', '.join(SECTIONS)}")
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # So that namespaces are removed.
    print(f"{platform.platform()}, {os.cpu_count()} CPUs, Python {platform.python_version()}")
    for name in args.sections or SECTIONS:
        print(f"\n## {name}\n", flush=True)
        before = cpu_ticks()
        with tempfile.TemporaryDirectory(prefix="inc-proto-benchmark-") as folder:
            SECTIONS[name](Workspace(Path(folder), args.against), args.runs)
        total, stolen = map(operator.sub, cpu_ticks(), before)
        if stolen > _TOLERABLE_STEAL * total:
            print(f"\nThe hypervisor took {stolen / total:.0%} of the CPU time: run it again.")


main()
