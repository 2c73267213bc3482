"""Waterfall plots: error rates against noise, with intervals, theory and Shannon limits."""

import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import cycle
from typing import IO, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D

from farlink.channels.registry import CHANNELS
from farlink.codes.registry import code
from farlink.errors import InputError
from farlink.files import PathLike
from farlink.reports import figures
from farlink.reports.tables import unvaried
from farlink.schemas.results import Point, Sweep
from farlink.specs import format_value
from farlink.theory.capacity import limit_on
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
    "limit": Line2D([], [], color="#555555", linewidth=1, linestyle=":", label="Shannon limit"),
}


def save_plot(sweep: Sweep, path: PathLike | IO[Any]) -> None:
    """Draw a sweep's block and bit error rates, as PNG, SVG or PDF by the file's name."""
    figures.save(waterfall(sweep), path)


def waterfall(sweep: Sweep) -> Figure:
    """A row of two panels for each horizontal axis: channels of different kinds cannot share one."""
    rows = _rows(sweep.points)
    figure = figures.new_figure(10, 4.8 * len(rows))
    parts = figure.subfigures(len(rows), squeeze=False)[:, 0]
    for part, (along, points) in zip(parts, rows.items(), strict=True):
        _draw_row(part, points, along)
    return figure


def _rows(points: Sequence[Point]) -> dict[str | None, list[Point]]:
    by_link = defaultdict(list)
    for point in points:
        by_link[unvaried(point.code, point), unvaried(point.channel, point)].append(point)
    first_choice = _along(points)
    rows: dict[str | None, list[Point]] = defaultdict(list)
    for some in by_link.values():
        rows[first_choice if first_choice in some[0].varied else _along(some)] += some
    return rows or {None: []}


def _draw_row(figure: SubFigure, measured: Sequence[Point], along: str | None) -> None:
    panels = {"bler": figure.add_subplot(121, yscale="log"), "ber": figure.add_subplot(122, yscale="log")}
    curves = _curves(measured, along)
    handles: list[Line2D] = []
    shown: set[str] = set()
    for (label, points), colour, marker in zip(curves.items(), cycle(figures.COLOURS), cycle(figures.MARKERS)):
        xs = [float(point.varied[along]) if along else float(len(handles)) for point in points]
        handles.append(Line2D([], [], color=colour, marker=marker, markersize=5, linestyle="", label=_plain(label)))
        for metric, axes in panels.items():
            joined = metric == "ber" or points[0].theory_kind != "exact"
            shown |= _draw_measured(axes, xs, points, metric, colour, marker, joined)

    for metric, axes in panels.items():
        _frame(axes, measured, metric, along)
    for points, colour in zip(curves.values(), cycle(figures.COLOURS)):
        shown |= _draw_theory(panels["bler"], points, along, colour)
        if (limit := _limit(points[0], along)) is not None:
            shown.add("limit")
            for axes in panels.values():
                axes.axvline(limit, color=colour, linewidth=1, linestyle=":")
    if measured:
        handles += [line for name, line in _KEY.items() if name in shown]
        figure.legend(
            handles=handles[:40], loc="outside lower center", ncols=min(len(handles), 4), frameon=False, fontsize=9
        )
        figure.suptitle(f"{_plain(_shared_channel(measured))}; bars are 95% intervals", fontsize=10)
    else:
        figure.suptitle("No points yet", fontsize=10)


def _along(points: Sequence[Point]) -> str | None:
    """The option on the horizontal axis: a noise level if one varies, and the one that takes most values."""
    values = defaultdict(set)
    for point in points:
        for name, value in point.varied.items():
            if not isinstance(value, str):
                values[name].add(value)
    return max(
        values, key=lambda name: (name in _AXIS_LABELS and len(values[name]) > 1, len(values[name])), default=None
    )


def _curves(points: Sequence[Point], along: str | None) -> dict[str, list[Point]]:
    curves = defaultdict(list)
    several_channels = len({unvaried(point.channel, point) for point in points}) > 1
    for point in points:
        channel = [unvaried(point.channel, point)] * several_channels
        others = (f"{name}={format_value(value)}" for name, value in point.varied.items() if name != along)
        curves[", ".join([unvaried(point.code, point), *channel, *others])].append(point)
    return {label: sorted(each, key=lambda point: point.varied.get(along or "", 0)) for label, each in curves.items()}


def _plain(text: str) -> str:
    return text.replace("$", r"\$")  # or matplotlib would read mathematics


def _shared_channel(points: Sequence[Point]) -> str:
    channels = {unvaried(point.channel, point) for point in points}
    name, _, options = min(channels).partition(":")
    return (
        "Several channels" if len(channels) > 1 else ", ".join([f"{name} channel", *filter(None, options.split(","))])
    )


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
    except InputError:  # a user's own code, or a code's or whole-number option: join the points' values
        rates = [point.bler_theory for point in points]
    axes.plot(xs, [rate or math.nan for rate in rates], _THEORY_STYLES[kind], color=colour, linewidth=1, scaley=False)
    return {kind}


def _limit(point: Point, along: str | None) -> float | None:
    if along not in ("ebn0_db", "esn0_db") or point.ebn0_db is None or point.esn0_db is None:
        return None
    try:
        limit = limit_on(CHANNELS.build(point.channel), point.rate)
    except InputError:  # a user's own
        return None
    return limit + (point.esn0_db - point.ebn0_db) * (along == "esn0_db") if math.isfinite(limit) else None
