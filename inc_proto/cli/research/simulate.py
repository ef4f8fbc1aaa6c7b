"""`inc-proto simulate`: queues, delay and buffers under random arrivals."""

from __future__ import annotations

import argparse
from decimal import Decimal
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING

from inc_proto.cli.research import common
from inc_proto.coding.schemes import SCHEMES
from inc_proto.errors import InputError
from inc_proto.theory.policies import ACTUAL, POLICIES

if TYPE_CHECKING:
    from inc_proto.sim.experiment import Experiment
    from inc_proto.sim.simulation import Result

MAX_RATES = 1000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_channel_options(parser)
    add = parser.add_argument
    add(
        "--rate",
        metavar="SUM",
        type=_rates,
        required=True,
        help="packets per unit of time, in all; to sweep, 0.5,0.6 or FIRST:LAST:STEP",
    )
    add(
        "--scheme",
        metavar="S",
        help=f"one or more of {','.join(SCHEMES)} (default: the best that applies)",
    )
    add("--scheduler", metavar="D", default=ACTUAL, help=f"{', '.join(POLICIES)} (the default)")
    add("--fallback", action="store_true", help="run a feasible activity where the paper idles")
    add("--mode", metavar="M", help="slow or fast: no rate adaptation")
    add(
        "--arrivals", metavar="A", help="bernoulli, or poisson (the default if an airtime is not 1)"
    )
    add(
        "--feedback-delay",
        metavar="SLOTS",
        type=int,
        help="run a real transfer's sender, which learns who heard so much later",
    )
    add("--slots", metavar="N", type=int, help="in each trial (default: 100000 or 20000)")
    add("--trials", metavar="N", type=int, help="default: 10, or 3 on the real codec")
    add("--seed", metavar="N", type=int, default=0, help="for arrivals and erasures")
    add("--csv", metavar="FILE", type=Path, help="write a row for each scheme and rate")
    add("--plot", metavar="FILE", type=Path, help="draw throughput and delay (.png, .svg, .pdf)")
    common.add_executor_options(parser)
    add("--json", action="store_true", help="print the result as JSON")
    add("--quiet", action="store_true", help="show no progress")


def run(args: argparse.Namespace) -> int:
    from inc_proto.cli.research import simulation_report as report

    experiments = _experiments(args)
    if args.plot:
        from inc_proto.sim.plots import check_format

        check_format(args.plot)
    for path in filter(None, (args.csv, args.plot)):
        _check_writable(path)
    runs = list(zip(experiments, _results(experiments, args), strict=True))
    try:  # First, so that a full disk does not take the results with it.
        (report.print_as_json if args.json else report.print_for_people)(args.channel, runs)
    finally:
        if args.csv:
            report.save_csv(runs, args.csv)
        if args.plot:
            report.save_plot(args.channel, runs, args.plot)
    return 0


def _experiments(args: argparse.Namespace) -> list[Experiment]:
    from inc_proto.sim.experiment import Experiment

    channel, ratio = common.channel_and_ratio(args)
    # The real codec is far slower than counting. A real sender's long queues take long to fill.
    realistic = args.unannounced or args.feedback_delay is not None
    slots = 100_000 if realistic or channel.receivers == 2 else 20_000
    trials = 3 if realistic or channel.receivers != 2 else 10
    schemes = [None] if args.scheme is None else map(str.strip, args.scheme.split(","))
    return [
        Experiment(
            channel if args.mode is None else channel.fixed_mode(args.mode),
            rate,
            ratio,
            scheme=scheme,
            scheduler=args.scheduler,
            fallback=args.fallback,
            arrivals=args.arrivals,
            slots=slots if args.slots is None else args.slots,
            trials=trials if args.trials is None else args.trials,
            seed=args.seed,
            feedback_delay=args.feedback_delay,
            announced=not args.unannounced,
        )
        for scheme in dict.fromkeys(schemes)
        for rate in args.rate
    ]


def _results(experiments: list[Experiment], args: argparse.Namespace) -> list[Result]:
    from inc_proto.sim.executors import chosen_executor, run_all
    from inc_proto.sim.simulation import simulate

    if len(experiments) == 1 and args.jobs is None and args.dask is None:
        (only,), done = experiments, count(1)
        with common.counting_progress("trials", args.quiet) as progress:
            return [simulate(only, lambda: progress(next(done), only.trials))]
    with (
        chosen_executor(args.jobs, args.dask) as executor,
        common.counting_progress("experiments", args.quiet) as progress,
    ):
        return run_all(executor, simulate, experiments, progress)


def _check_writable(path: Path) -> None:
    """Find out now, rather than after minutes of work, and leave what is there."""
    try:
        if not path.exists():
            path.touch()
            path.resolve().unlink()
        elif path.is_file() or path.is_dir():
            path.open("ab").close()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def _rates(text: str) -> list[float]:
    rates: list[float] = []
    try:
        for part in text.split(","):
            rates += _stretch(part) if ":" in part else [float(part)]
            if len(rates) > MAX_RATES:
                raise argparse.ArgumentTypeError(f"a sweep may have at most {MAX_RATES} rates")
    except (ValueError, ArithmeticError):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not like 0.9, 0.5,0.6,0.7 or a rising FIRST:LAST:STEP"
        ) from None
    return list(dict.fromkeys(rates))


def _stretch(text: str) -> list[float]:
    # In decimal, so that 0.1:0.3:0.1 ends at 0.3, and at the same number as typing it gives.
    first, last, step = map(Decimal, text.split(":"))
    if step <= 0 or last < first:
        raise ValueError(text)
    steps = int(min((last - first) / step, Decimal(MAX_RATES)))
    return [float(first + index * step) for index in range(steps + 1)]
