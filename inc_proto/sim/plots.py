"""Charts. They use matplotlib's objects rather than pyplot, so no display or global state."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from math import nan
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from inc_proto.errors import InputError
from inc_proto.sim.simulation import Estimate, Result
from inc_proto.theory.stability import Point

FORMATS = (".png", ".svg", ".pdf")

# The Okabe-Ito colours, which colour-blind readers can tell apart; the markers differ too.
_SCHEMES = {
    "inc7": ("#0072B2", "o"),
    "inc5": ("#E69F00", "s"),
    "inc5-priority": ("#CC79A7", "D"),
    "routing": ("#009E73", "^"),
    "pairs": ("#56B4E9", "v"),
    "group": ("#D55E00", "P"),
    "bound": ("#000000", "x"),
}
# A scheme keeps its colour under another scheduler, or held to one mode.
_VARIANTS = {
    "": "-",
    "actual": "-",
    "intermediate": "--",
    "average": ":",
    "slow": "--",
    "fast": ":",
}
_STYLE: dict[Any, Any] = {
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "pdf.fonttype": 42,  # Publishers refuse the default, Type 3.
}
_LABEL_ROW = 0.06  # Of the axes' height.
_AXIS_LABELS = {
    "throughput_in_ratio": "Throughput in the flows' ratio,\npackets per {unit}",
    "mean_delay": "Mean delay, {unit}s",
    "final_backlog": "Final backlog, packets",
}


class Series(NamedTuple):
    """One scheme's results by sum rate."""

    label: str
    scheme: str
    variant: str  # The scheduler, or the one mode.
    results: Mapping[float, Result]


def check_format(path: Path) -> None:
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"the name of a plot must end in {', '.join(FORMATS)}: {path}")


def plot_sweep(
    title: str,
    series: Sequence[Series],
    limits: Mapping[str, float],
    figures: Sequence[str],
    path: Path,
    unit: str = "slot",
) -> None:
    """A panel for each figure, against the sum rate. `limits` are named as in `sum_rates`."""
    with _chart(path, title, len(figures)) as panels:
        for axes, figure in zip(panels, figures, strict=True):
            for each in series:
                _draw_series(axes, each, figure)
            axes.set_xlabel(f"Sum arrival rate, packets per {unit}")
            axes.set_ylabel(_AXIS_LABELS[figure].format(unit=unit))
            if figure != "throughput_in_ratio":
                # On a linear scale, the unstable rates would flatten all the stable ones.
                axes.set_yscale("symlog", linthresh=1, linscale=0.3, subs=range(2, 10))
                axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.0f}"))
                _span_whole_decades(axes, series, figure)
            _mark_limits(axes, limits)


def plot_regions(
    title: str, regions: Mapping[str, Sequence[Point]], fair: Point, path: Path
) -> None:
    with _chart(path, title) as (axes,):
        for order, (name, corners) in enumerate(regions.items()):
            scheme, variant = _scheme_and_mode(name)
            colour, (first, second) = _SCHEMES[scheme][0], zip(*corners, strict=True)
            # Each region holds the next. Borders get thinner, so that equal ones all show.
            width = 1.2 if variant else 4.0 - 1.3 * order
            axes.plot(first, second, _VARIANTS[variant], label=name, color=colour, linewidth=width)
            if not variant:
                axes.fill_between(first, second, color="white", linewidth=0)
                axes.fill_between(first, second, color=colour, alpha=0.2, linewidth=0)
        label = f"proportionally fair\n({fair[0]:.3f}, {fair[1]:.3f})"
        axes.plot(*fair, "k*", markersize=11, label=label)
        axes.set_xlabel("Rate of the first flow, packets per slot")
        axes.set_ylabel("Rate of the second flow, packets per slot")
        axes.set(xlim=(0, None), ylim=(0, None))
        axes.grid(False)


def plot_scaling(
    title: str, receivers: Sequence[int], rates: Mapping[str, Sequence[float]], path: Path
) -> None:
    """Each scheme's sum rate against the number of receivers."""
    with _chart(path, title) as (axes,):
        for name, values in rates.items():
            colour, marker = _SCHEMES[name]
            axes.plot(receivers, values, label=name, color=colour, marker=marker)
        axes.set_xscale("log", base=2)
        axes.set_xticks(receivers, [str(count) for count in receivers])
        axes.set(xlabel="Receivers", ylabel="Packets per slot", ylim=(0, None))


def _draw_series(axes: Axes, series: Series, figure: str) -> None:
    rates, (colour, marker) = sorted(series.results), _SCHEMES[series.scheme]
    values = [series.results[rate].figures.get(figure, Estimate(nan, None)) for rate in rates]
    axes.errorbar(
        rates,
        [value.mean for value in values],
        [value.margin or 0 for value in values],
        label=series.label,
        color=colour,
        linestyle=_VARIANTS[series.variant],
        linewidth=1.3,
        elinewidth=0.6,
        marker=marker,
        markersize=4,
        markerfacecolor=colour if _VARIANTS[series.variant] == "-" else "white",
    )


def _span_whole_decades(axes: Axes, series: Sequence[Series], figure: str) -> None:
    """By the means alone, since an interval may reach below zero."""
    results = (result.figures for each in series for result in each.results.values())
    means = [int(found[figure].mean) for found in results if figure in found] or [0]
    low, high = (len(str(mean)) for mean in (min(means), max(means)))  # In digits.
    axes.set_ylim(min(10 ** (low - 1), min(means)), 10**high)


def _mark_limits(axes: Axes, limits: Mapping[str, float]) -> None:
    """Labels climb above the axes from left to right, so that none can cross another's line."""
    for row, name in enumerate(sorted(limits, key=limits.__getitem__), 1):
        (scheme, _), rate, top = _scheme_and_mode(name), limits[name], 1 + row * _LABEL_ROW
        colour = _SCHEMES[scheme][0]
        axes.axvline(rate, ymax=top, color=colour, linewidth=0.8, linestyle="-.", clip_on=False)
        axes.annotate(
            f"{name} {rate:.3f}" if name == "bound" else f"{name} capacity {rate:.3f}",
            (rate, top),
            (-3, 0),
            xycoords=("data", "axes fraction"),
            textcoords="offset points",
            horizontalalignment="right",
            verticalalignment="top",
            color=colour,
            fontsize=9,
            annotation_clip=False,
        )


def _scheme_and_mode(name: str) -> tuple[str, str]:
    scheme, _, mode = name.rpartition("-")
    return (name, "") if name in _SCHEMES else (scheme, mode)


@contextmanager
def _chart(path: Path, title: str, panels: int = 1) -> Iterator[list[Axes]]:
    check_format(path)
    with rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # In a file's name; a box will do.
        figure = Figure(figsize=(3.5 + 3.5 * panels, 4.4), layout="constrained")
        figure.suptitle(title.replace("$", r"\$"), wrap=True)  # A file's name is no formula.
        every = [figure.add_subplot(1, panels, 1 + index) for index in range(panels)]
        for axes in every:
            axes.grid(axis="y", color="0.92")
        yield every
        figure.legend(*every[0].get_legend_handles_labels(), loc="outside right center")
        try:
            figure.savefig(path, dpi=130)
        except OSError as error:
            raise InputError(f"cannot write the plot {path}: {error.strerror}") from None
