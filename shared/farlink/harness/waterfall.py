"""Waterfall plots: error rates against noise, with intervals, theory and Shannon limits."""

import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from farlink.channels.registry import CHANNELS
from farlink.codes.registry import code
from farlink.errors import SpecError
from farlink.files import PathLike
from farlink.harness import figures
from farlink.schemas.results import Point, Sweep
from farlink.theory.capacity import shannon_limit
from farlink.theory.error_rates import block_error_rate

_AXIS_LABELS = {
    "ebn0_db": "$E_b/N_0$ (dB)",
    "esn0_db": "$E_s/N_0$ (dB)",
    "p": "Channel error probability $p$",
    "distance_au": "Distance (au)",
    "bit_rate": "Bit rate (bit/s)",
}
_THEORY_STYLES = {"exact": "-", "upper_bound": "--"}
_KEY = {
    "exact": Line2D([], [], color="#555555", linewidth=1, label="theory, exact"),
    "upper_bound": Line2D([], [], color="#555555", linewidth=1, linestyle="--", label="theory, upper bound"),
    "no errors": Line2D(
        [], [], color="#555555", marker="v", fillstyle="none", linestyle="", label="no errors: upper bound"
    ),
    "limit": Line2D([], [], color="#555555", linewidth=1, linestyle=":", label="Shannon limit (BPSK)"),
}


def save_plot(sweep: Sweep, path: PathLike) -> None:
    """Draw a sweep's block and bit error rates, as PNG, SVG or PDF by the file's name."""
    figures.save(waterfall(sweep), path)


def waterfall(sweep: Sweep) -> Figure:
    figure = figures.new_figure(10, 4.8)
    panels = {"bler": figure.add_subplot(121, yscale="log"), "ber": figure.add_subplot(122, yscale="log")}
    along = _along(sweep.points)
    curves = _curves(sweep.points, along)
    handles: list[Line2D] = []
    shown: set[str] = set()
    for (label, points), colour, marker in zip(curves.items(), cycle(figures.COLOURS), cycle(figures.MARKERS)):
        xs = [float(point.varied[along]) if along else float(len(handles)) for point in points]
        handles.append(Line2D([], [], color=colour, marker=marker, markersize=5, linestyle="", label=label))
        for metric, axes in panels.items():
            joined = metric == "ber" or points[0].theory_kind != "exact"
            shown |= _draw_measured(axes, xs, points, metric, colour, marker, joined)

    for metric, axes in panels.items():
        _frame(axes, sweep.points, metric, along)
    for points, colour in zip(curves.values(), cycle(figures.COLOURS)):
        shown |= _draw_theory(panels["bler"], points, along, colour)
        if (limit := _limit(points[0], along)) is not None:
            shown.add("limit")
            for axes in panels.values():
                axes.axvline(limit, color=colour, linewidth=1, linestyle=":")
    if sweep.points:
        handles += [line for name, line in _KEY.items() if name in shown]
        figure.legend(
            handles=handles[:40], loc="outside lower center", ncols=min(len(handles), 4), frameon=False, fontsize=9
        )
        figure.suptitle(f"{_fixed_part(sweep.points[0])}; bars are 95% intervals", fontsize=10)
    else:
        figure.suptitle("No points yet", fontsize=10)
    return figure


def _along(points: Sequence[Point]) -> str | None:
    """The option on the horizontal axis: the numeric one that takes most values."""
    numeric = [name for name, value in points[0].varied.items() if not isinstance(value, str)] if points else []
    return max(numeric, key=lambda name: len({point.varied[name] for point in points}), default=None)


def _curves(points: Sequence[Point], along: str | None) -> dict[str, list[Point]]:
    curves = defaultdict(list)
    for point in points:
        others = (f"{name}={value}" for name, value in point.varied.items() if name != along)
        curves[", ".join([point.code, *others])].append(point)
    return {label: sorted(each, key=lambda point: point.varied.get(along or "", 0)) for label, each in curves.items()}


def _fixed_part(point: Point) -> str:
    name, _, options = point.channel.partition(":")
    fixed = [pair for pair in options.split(",") if pair and pair.partition("=")[0] not in point.varied]
    return ", ".join([f"{name} channel", *fixed])


def _draw_measured(
    axes: Axes, xs: list[float], points: list[Point], metric: str, colour: str, marker: str, joined: bool
) -> set[str]:
    x = np.array(xs)
    rate = np.array([getattr(point.counts, metric) for point in points])
    low, high = np.array([getattr(point, f"{metric}_interval") for point in points]).T
    seen = rate > 0
    bars = np.maximum([rate - low, high - rate], 0)[:, seen]
    line = {"linestyle": "-" if joined else "", "linewidth": 0.7, "elinewidth": 0.9}
    axes.errorbar(x[seen], rate[seen], bars, color=colour, marker=marker, markersize=4, capsize=2, **line)  # type: ignore[arg-type]
    axes.plot(x[~seen], high[~seen], "v", color=colour, fillstyle="none", markersize=7)
    return set() if seen.all() else {"no errors"}


def _frame(axes: Axes, points: Sequence[Point], metric: str, along: str | None) -> None:
    figures.tidy(axes).set_ylabel("Block error rate" if metric == "bler" else "Bit error rate")
    least = min((getattr(p.counts, metric) or getattr(p, f"{metric}_interval")[1] for p in points), default=1e-3)
    axes.set_ylim(10 ** math.floor(math.log10(least / 1.5)), 1.3)
    if along is None:
        axes.set_xticks([])
        return
    axes.set_xlabel(_AXIS_LABELS.get(along, along))
    xs = [float(point.varied[along]) for point in points]
    if not along.endswith(("_db", "_dbw")) and min(xs) > 0 and max(xs) >= 20 * min(xs):
        axes.set_xscale("log")


def _draw_theory(axes: Axes, points: list[Point], along: str | None, colour: str) -> set[str]:
    kind = points[0].theory_kind
    if kind is None or along is None:
        return set()
    xs = [float(point.varied[along]) for point in points]
    try:
        fine = (np.geomspace if axes.get_xscale() == "log" else np.linspace)(xs[0], xs[-1], 80).clip(xs[0], xs[-1])
        channels = [CHANNELS.build(points[0].channel, {along: float(x)}) for x in fine]
        xs, rates = fine.tolist(), [block_error_rate(code(points[0].code), channel)[0] for channel in channels]
    except SpecError:  # a user's own code, or a whole-number option: join the points' values
        rates = [point.bler_theory for point in points]
    axes.plot(xs, [rate or math.nan for rate in rates], _THEORY_STYLES[kind], color=colour, linewidth=1, scaley=False)
    return {kind}


def _limit(point: Point, along: str | None) -> float | None:
    if along not in ("ebn0_db", "esn0_db") or point.rate == 1:
        return None
    ebn0_db = shannon_limit(point.rate, "hard" if "decisions=hard" in point.channel else "soft")
    return ebn0_db if along == "ebn0_db" else ebn0_db + 10 * math.log10(point.rate)
