"""Small files, long paths and slow radios, through `demo`, in turns with a release."""

from functools import partial
from statistics import mean, median

from tools.benchmark.harness import heading, in_turns, row, run

AIRTIME = [
    "--size 1M --rate 20M",
    "--size 1M",
    "--size 100k --rate 20M",
    "--size 1M --rate 20M --receivers 8",
    "--size 10M --receivers 8",
]
DELAY = [
    "--size 1M --rate 5M --delay 300ms",
    "--size 100k --rate 10M --delay 300ms",
    "--size 30k --rate 20k",
]


def _paired(work, runs, options):
    """For the release and for this tree, a report for each seed."""

    def demo(side, seeds):
        return run(
            *side.inc_proto, "demo", "--json", "--quiet", "--seed", next(seeds), *options.split()
        ).report()

    sides = {label: partial(demo, side, iter(range(runs))) for label, side in work.sides().items()}
    return in_turns(sides, runs).values()


def airtime(work, runs, cases=AIRTIME):
    heading("`demo`", f"Release {work.against}, packets per slot", "Now")
    for options in cases:
        sides = _paired(work, runs, options)
        rates = (mean(report["packets_per_slot"] for report in side) for side in sides)
        row(f"`{options}`", *(f"{rate:.3f}" for rate in rates))


def delay(work, runs, cases=DELAY):
    heading(
        "`demo --channel loss:0.3`",
        *(f"Release {work.against}, seconds", "Now", "Median ratio of a pair"),
        *(f"Bytes on the medium, against {work.against}", f"Uplink in {work.against}", "Now"),
    )
    for options in cases:
        sides = before, now = tuple(_paired(work, runs, f"--channel loss:0.3 {options}"))
        seconds = (median(report["seconds"] for report in side) for side in sides)
        ratio = median(
            new["seconds"] / old["seconds"] for old, new in zip(before, now, strict=True)
        )
        down, up = (
            [sum(report["link"][field] for report in side) for side in sides]
            for field in ("downlink_bytes", "uplink_bytes")
        )
        row(
            *(f"`{options}`", *(f"{each:.1f}" for each in seconds), f"{ratio:.2f}"),
            f"{(down[1] + up[1]) / (down[0] + up[0]) - 1:+.1%}",
            *(f"{up[side] / down[side]:.1%}" for side in (0, 1)),
        )
