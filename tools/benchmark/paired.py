"""This tree against a release, taking turns."""

from functools import partial
from statistics import median

from tools.benchmark.airtime import direct, through_link
from tools.benchmark.harness import MB, heading, in_turns, row


def _loopback(work):
    sender, _ = direct(work, work.file("rx1", 200 * MB))
    return 8 * 200 / sender.report()["seconds"]


def _coded(work):
    paths = {name: work.file(name, 20 * MB) for name in ("rx1", "rx2")}
    sender, _, _ = through_link(work, paths, "loss:0.3")
    return 8 * 40 / sender.report()["seconds"]


def goodput(work, runs):
    transfers = {
        "200 MB over loopback": _loopback,
        "Two files of 20 MB through the link, `loss:0.3`": _coded,
    }
    heading("Transfer", f"Release {work.against}, Mbit/s", "Now", "Median ratio of a pair", "Range")
    for name, transfer in transfers.items():
        sides = {label: partial(transfer, side) for label, side in work.sides().items()}
        before, now = in_turns(sides, runs).values()
        ratios = [new / old for old, new in zip(before, now, strict=True)]
        rates = f"{median(before):.0f}", f"{median(now):.0f}"
        row(name, *rates, f"{median(ratios):.2f}", f"{min(ratios):.2f} to {max(ratios):.2f}")
