"""Waterfall plots: measured error rates, bold, over thin lines of theory."""

import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import cycle
from typing import IO, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D

from farlink.channels.registry import noise_axes
from farlink.files import PathLike
from farlink.harness.labels import told_apart, unvaried
from farlink.reports import figures
from farlink.reports.curves import axis_of, curves_along
from farlink.reports.published import published_for
from farlink.reports.theory_lines import lines_beside, shannon_limit_on
from farlink.schemas.results import Interval, Metric, Point, Sweep

_MOST_CURVES = 32  # in a legend, or with the limits for their lengths, which take 120 integrals each
_SYMBOLS = {"Eb/N0": "$E_b/N_0$", "Es/N0": "$E_s/N_0$", "p": "$p$"}  # as an axis's label typesets them
_MARK: dict[str, Any] = {"linestyle": "", "markersize": 6.5, "markerfacecoloralt": "white"}
_STYLES: dict[str, dict[str, Any]] = {
    "counted": {"label": "counted", **_MARK},
    "sampled": {"label": "sampled", "fillstyle": "left", **_MARK},
    "model": {"label": "model", "markerfacecolor": "white", **_MARK},
    "formula": {"label": "from a formula", **_MARK, "markersize": 3.5},
    "no errors": {"label": "no errors: upper bound", "marker": "v", "fillstyle": "none", **_MARK, "markersize": 8},
    "exact": {"label": "theory, exact", "linestyle": (0, (1, 1)), "linewidth": 1.2},
    "upper_bound": {"label": "theory, upper bound", "linestyle": "--", "linewidth": 0.9},
    "floor": {"label": "proven floor", "linestyle": "-.", "linewidth": 0.9},
    "length": {"label": "best code of this length", "linestyle": (0, (8, 3)), "linewidth": 0.7, "alpha": 0.6},
    "Shannon": {"label": "Shannon limit", "linestyle": (0, (1, 3)), "linewidth": 1},
    "published": {"label": "published", "linewidth": 7, "alpha": 0.2},
}


def save_plot(sweep: Sweep, path: PathLike | IO[Any], *, published: bool = False) -> None:
    """Draw a sweep's block and bit error rates, as PNG, SVG or PDF by the file's name.

    `published` lays other people's curves of the same codes beneath, and cites them.
    """
    figures.save(waterfall(sweep, published), path)


def waterfall(sweep: Sweep, published: bool = False) -> Figure:
    """A row of two panels for each horizontal axis: channels of different kinds cannot share one."""
    rows = _rows(told_apart(sweep.points))
    figure = figures.new_figure(10, 5.4 * len(rows))
    parts = figure.subfigures(len(rows), squeeze=False)[:, 0]
    for part, (along, points) in zip(parts, rows.items(), strict=True):
        _Row(part, points, along).draw(published)
    return figure


def _rows(points: Sequence[Point]) -> dict[str | None, list[Point]]:
    by_link = defaultdict(list)
    for point in points:
        by_link[unvaried(point.code, point), unvaried(point.channel, point)].append(point)
    first_choice = axis_of(points)
    rows: dict[str | None, list[Point]] = defaultdict(list)
    for some in by_link.values():
        rows[first_choice if first_choice in some[0].varied else axis_of(some)] += some
    return rows or {None: []}


class _Row:
    def __init__(self, figure: SubFigure, points: Sequence[Point], along: str | None) -> None:
        self._figure, self._points, self._along = figure, points, along
        self._panels: dict[Metric, Axes] = {"bler": figure.add_subplot(121), "ber": figure.add_subplot(122)}
        self._key: dict[str, Line2D] = {}

    def draw(self, published: bool) -> None:
        looks = zip(curves_along(self._points, self._along).items(), cycle(figures.COLOURS), cycle(figures.MARKERS))
        curves = [(label, points, colour, marker) for (label, points), colour, marker in looks]
        for number, (_, points, colour, marker) in enumerate(curves):
            xs = [float(point.varied[self._along]) if self._along else float(number) for point in points]
            for metric in self._panels:
                self._draw_measured(metric, xs, points, colour, marker)
            if (limit := shannon_limit_on(points[0], self._along)) is not None:
                for axes in self._panels.values():
                    axes.axvline(limit, color=colour, **self._style("Shannon"))
        for metric in self._panels:
            self._frame(metric)
        span = self._panels["bler"].get_xlim() if len(curves) <= _MOST_CURVES else None
        sources = [self._draw_beside(points, colour, span, published) for _, points, colour, _ in curves]
        handles = [Line2D([], [], color=c, marker=m, linewidth=2.2, label=_plain(label)) for label, _, c, m in curves]
        self._caption(handles, list(dict.fromkeys(source for some in sources for source in some)))

    def _style(self, kind: str) -> dict[str, Any]:
        name, comma, remark = kind.partition(",")
        style = _STYLES[name] | {"label": _STYLES[name]["label"] + comma + remark}
        self._key[kind] = Line2D([], [], color="#555555", **({"marker": "o"} if "markersize" in style else {}) | style)
        return style

    def _draw_measured(self, metric: Metric, xs: list[float], points: list[Point], colour: str, marker: str) -> None:
        axes, x = self._panels[metric], np.array(xs)
        rate = np.array([getattr(point, f"{metric}_estimate") for point in points])
        low, high = np.array([getattr(point, f"{metric}_interval") for point in points]).T
        seen, methods = rate > 0, np.array([_method(point, metric) for point in points])
        bars = np.maximum([rate - low, high - rate], 0)[:, seen]
        axes.errorbar(x[seen], rate[seen], bars, color=colour, linewidth=2.2, elinewidth=1, capsize=2, zorder=3)
        for method in dict.fromkeys(methods[seen]):
            where = seen & (methods == method)
            axes.plot(x[where], rate[where], color=colour, marker=marker, zorder=4, **self._style(method))
        # A row of them would look like an error floor.
        first_clean = ~seen & (high > 0) & (np.convolve(seen, np.ones(3))[1:-1] > 0 if seen.any() else True)
        if first_clean.any():
            axes.plot(x[first_clean], high[first_clean], color=colour, **self._style("no errors"))

    def _draw_beside(self, points: list[Point], colour: str, span: Interval | None, published: bool) -> list[str]:
        """The sources that it drew from."""
        for line in lines_beside(points, self._along, span) if self._along else ():
            axes, rates = self._panels[line.metric], np.array([rate or math.nan for rate in line.rates])
            if (rates > axes.get_ylim()[0]).any():
                axes.plot(line.xs, rates, color=colour, **self._style(line.kind))
        others = published_for(points[0].code, points[0].channel) if published and self._along == "ebn0_db" else []
        for curve in others:
            for metric, axes in self._panels.items():
                if pairs := getattr(curve, metric):
                    axes.plot(*zip(*pairs, strict=True), color=colour, zorder=1, **self._style("published"))
        return [curve.source for curve in others]

    def _frame(self, metric: Metric) -> None:
        axes, along = figures.tidy(self._panels[metric]), self._along
        rates = [
            getattr(point, f"{metric}_estimate") or getattr(point, f"{metric}_interval")[1] for point in self._points
        ]
        least = max(min(filter(None, rates), default=1e-3), 1e-300)
        axes.set(yscale="log", ylim=(10 ** math.floor(math.log10(least / 1.5)), 1.3))
        axes.set_ylabel("Block error rate" if metric == "bler" else "Bit error rate", fontsize=12)
        axes.tick_params(labelsize=11)
        if along is None:
            axes.set_xticks([])
            return
        axis = noise_axes().get(along)
        is_probability = axis is not None and axis.scale == "probability"
        label = " ".join(_SYMBOLS.get(word, word) for word in axis.label.split()) if axis else along
        axes.set_xlabel(label, fontsize=12)
        xs = [float(point.varied[along]) for point in self._points]
        if not along.endswith(("_db", "_dbw")) and min(xs) > 0 and max(xs) >= (10 if is_probability else 20) * min(xs):
            axes.set_xscale("log")  # under a decade, its minor ticks would get labels too long to fit
        elif is_probability:
            axes.locator_params(axis="x", nbins=5)
        axes.set_xlim(axes.get_xlim())

    def _caption(self, handles: list[Line2D], sources: list[str]) -> None:
        if not self._points:
            self._figure.suptitle("No points yet", fontsize=10)
            return
        if not self._key.keys() & {"sampled", "model", "formula"}:
            self._key.pop("counted", None)
        title = f"{_plain(_shared_channel(self._points))}; bars are 95% intervals"
        if len(handles) > _MOST_CURVES:
            title += f"\nOf {len(handles)} curves, {_MOST_CURVES} are named; limits at a finite length are left out"
        handles = [*handles[:_MOST_CURVES], *(self._key[kind] for kind in sorted(self._key, key=_place_in_key))]
        citations = "\n".join(f"Published: {_plain(source)}" for source in sources)
        layout = {"ncols": min(len(handles), 4), "title": citations, "title_fontsize": 7, "handlelength": 3}
        self._figure.legend(handles=handles, loc="outside lower center", frameon=False, fontsize=10, **layout)
        self._figure.suptitle(title, fontsize=11)


def _place_in_key(kind: str) -> int:
    return list(_STYLES).index(kind.partition(",")[0])


def _method(point: Point, metric: Metric) -> str:
    if point.method == "exact":
        return "formula" if metric == "bler" or point.ber_estimate != point.counts.ber else "counted"
    return "counted" if point.method == "model" and metric == "ber" else point.method


def _plain(text: str) -> str:
    return text.replace("$", r"\$")  # or matplotlib would read mathematics


def _shared_channel(points: Sequence[Point]) -> str:
    channels = {unvaried(point.channel, point) for point in points}
    name, _, options = min(channels).partition(":")
    return (
        "Several channels" if len(channels) > 1 else ", ".join([f"{name} channel", *filter(None, options.split(","))])
    )
