"""What `simulate` prints and writes, for one experiment or a sweep."""

from collections.abc import Sequence
from pathlib import Path

from inc_proto.cli.output import print_json, print_table
from inc_proto.cli.research.common import channel_title, print_log_figures
from inc_proto.sim.csv_files import result_columns, write_csv
from inc_proto.sim.experiment import Experiment
from inc_proto.sim.simulation import Result
from inc_proto.theory.capacity import BOUND, sum_rates

Runs = Sequence[tuple[Experiment, Result]]  # They differ only in scheme and rate.

# Each figure's label, and its digits after the point.
_FIGURES = {
    "throughput": ("Throughput", 4),
    "final_backlog": ("Final backlog", 1),
    "mean_backlog": ("Mean backlog", 1),
    "backlog_growth": ("Backlog growth per slot", 4),
    "mean_delay": ("Mean delay", 2),
    "delay_p50": ("Median delay", 1),
    "delay_p90": ("90th percentile of delay", 1),
    "delay_p99": ("99th percentile of delay", 1),
    "mean_receiver_buffer": ("Mean receiver buffer", 2),
    "mean_receiver_buffer_index_pruned": ("  with (i*, j*) pruning", 2),
    "throughput_in_ratio": ("Throughput in the ratio", 4),
}
_SWEPT = ("throughput", "mean_delay", "final_backlog", "throughput_in_ratio")


def print_as_json(channel: str, runs: Runs) -> None:
    reports = [_report(channel, *run) for run in runs]
    if len(runs) == 1:
        print_json(reports[0])
    else:
        print_json({"channel": channel, "sum_rate": _sum_rates(runs), "results": reports})


def print_for_people(channel: str, runs: Runs) -> None:
    experiment, result = runs[0]
    print(_title(channel, experiment))
    if experiment.channel.recorded:
        print_log_figures(experiment.channel)
        print()
    scheme, rate = (f"{experiment.coding.name}, ", f" at {experiment.rate:g}")
    if len(runs) > 1:
        scheme = rate = ""
    print(
        f"{scheme}scheduler {experiment.scheduler},"
        f" {experiment.arrival_process.capitalize()} arrivals{rate},"
        f" {experiment.trials} x {experiment.slots:,} slots\n"
    )
    if len(runs) == 1:
        _print_figures(result)
        return
    print_table(
        ("Scheme", "Rate", *(_FIGURES[name][0] for name in _SWEPT)),
        (
            (each.coding.name, f"{each.rate:g}", *(_cells(found, name)[0] for name in _SWEPT))
            for each, found in runs
        ),
    )
    print("\nPast capacity, a flow that is cheaper to serve gets more than its share, so the sum")
    print("can exceed the capacity. The last column counts only what keeps the flows' ratio.")


def save_csv(runs: Runs, path: Path) -> None:
    rows = [
        {"scheme": each.coding.name, "rate": str(each.rate)}
        | {f"{name}{suffix}": None for name in _FIGURES for suffix in ("", "_margin")}
        | result_columns(result)
        for each, result in runs
    ]
    write_csv(path, rows)


def save_plot(channel: str, runs: Runs, path: Path) -> None:
    from inc_proto.sim.plots import Series, plot_sweep

    results: dict[str, dict[float, Result]] = {}
    for each, result in runs:
        results.setdefault(each.coding.name, {})[each.rate] = result
    series = [Series(name, name, "", by_rate) for name, by_rate in results.items()]
    rates = _sum_rates(runs)
    limits = {name: rates[name] for name in results if name in rates}
    if rates[BOUND] > max(limits.values(), default=0) * (1 + 1e-6):
        limits[BOUND] = rates[BOUND]
    experiment = runs[0][0]
    title = _title(channel, experiment)
    if experiment.channel.has_memory and not experiment.state_is_announced:
        title += "\nCapacities are those of the mean channel"
    plot_sweep(title, series, limits, ("throughput_in_ratio", "mean_delay"), path)


def _sum_rates(runs: Runs) -> dict[str, float]:
    experiment = runs[0][0]
    return sum_rates(experiment.channel, experiment.rates, announced=experiment.announced)


def _title(channel: str, experiment: Experiment) -> str:
    title = channel_title(channel, experiment.channel.receivers, experiment.state_is_announced)
    delay = experiment.feedback_delay
    return f"{title}, feedback {f'{delay:,} slots late' if delay else 'at once'}"


def _report(channel: str, experiment: Experiment, result: Result) -> dict[str, object]:
    means = {name: estimate.mean for name, estimate in result.figures.items()}
    return {
        "channel": channel,
        "announced": experiment.state_is_announced,
        "feedback_delay": experiment.feedback_delay or 0,
        "rate": experiment.rate,
        "rates": experiment.rates,
        "scheme": experiment.coding.name,
        "scheduler": experiment.scheduler,
        "fallback": experiment.fallback,
        "arrivals": experiment.arrival_process,
        "slots": experiment.slots,
        "trials": experiment.trials,
        "seed": experiment.seed,
        **{name: means.get(name) for name in _FIGURES},
        "confidence_95": {name: estimate.margin for name, estimate in result.figures.items()},
        "flow_throughputs": result.flow_throughputs,
        "operations": result.operations,
        "queues": result.queues,
    }


def _print_figures(result: Result) -> None:
    shown = (name for name in _FIGURES if name in result.figures)
    rows = ((_FIGURES[name][0], *_cells(result, name)) for name in shown)
    print_table(("", "Mean", "95% interval"), rows)
    if total := sum(result.operations.values()):
        print()
        shares = ((name, f"{used / total:.1%}") for name, used in result.operations.items())
        print_table(("Operation", "Share"), shares)


def _cells(result: Result, name: str) -> tuple[str, str]:
    """A figure's mean and its interval."""
    if name not in result.figures:
        return "", ""
    (mean, margin), digits = result.figures[name], _FIGURES[name][1]
    return f"{mean:.{digits}f}", "" if margin is None else f"+/- {margin:.{digits}f}"
