"""Small files, long paths and slow links, through `demo`."""

from statistics import mean, median

from tools.benchmark.airtime import demo
from tools.benchmark.harness import heading, row

CASES = [
    "--size 1M --rate 20M",
    "--size 100k --rate 20M",
    "--size 1M --rate 5M --delay 300ms",
    "--size 100k --rate 10M --delay 300ms",
    "--size 30k --rate 20k",
]


def small_files(work, runs):
    heading("`demo --channel loss:0.3`", "Packets per slot", "Seconds")
    for options in CASES:
        reports = [demo("--channel=loss:0.3", f"--seed={n}", *options.split()) for n in range(runs)]
        rate = mean(report["packets_per_slot"] for report in reports)
        row(f"`{options}`", f"{rate:.2f}", f"{median(each['seconds'] for each in reports):.1f}")
