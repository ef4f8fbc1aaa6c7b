"""`inc-proto reproduce`: the paper's figures and Table III, beside its own values."""

import argparse
import time
from pathlib import Path

from inc_proto.cli.output import print_json, printable
from inc_proto.cli.research.common import add_executor_options, counting_progress


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", metavar="DIR", type=Path, required=True, help="for the plots, CSV and results.md")
    add("--quick", action="store_true", help="fewer and shorter trials than the paper's")
    add("--seed", metavar="N", type=int, default=0, help="for arrivals and erasures")
    add("--format", choices=("svg", "pdf"), help="write each plot in this format as well as PNG")
    add_executor_options(parser)
    add("--json", action="store_true", help="print a summary as JSON")
    add("--quiet", action="store_true", help="show no progress")


def run(args: argparse.Namespace) -> int:
    began = time.monotonic()

    from inc_proto.sim import paper
    from inc_proto.sim.executors import chosen_executor
    from inc_proto.sim.reproduce import QUICK_SLOTS, QUICK_TRIALS, reproduce

    slots, trials = (QUICK_SLOTS, QUICK_TRIALS) if args.quick else (paper.SLOTS, paper.TRIALS)
    with (
        chosen_executor(args.jobs, args.dask) as executor,
        counting_progress("experiments", args.quiet) as progress,
    ):
        findings = reproduce(
            args.out,
            executor,
            slots=slots,
            trials=trials,
            seed=args.seed,
            progress=progress,
            also_as=args.format,
        )
    page, seconds = args.out / "results.md", time.monotonic() - began
    if args.json:
        figures = [figure.name for figure in findings.figures]
        size = {"slots": slots, "trials": trials, "seed": args.seed}
        print_json({"page": str(page), "figures": figures, **size, "seconds": seconds})
    else:
        print(printable(f"Done in {seconds:.0f} s. The results are in {page}"))
    return 0
