"""Figures of a code's weights, and of the search for perfect codes."""

import math
from collections.abc import Sequence

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from farlink.errors import InputError
from farlink.reports.figures import COLOURS, MARKERS, new_figure, tidy
from farlink.schemas.theory import CodeReport, PerfectParameters


def weights_figure(report: CodeReport) -> Figure:
    if report.weights is None:
        raise InputError(f"the weight distribution of {report.code} cannot be computed quickly, so there is no plot")
    figure = new_figure(height=3.2)
    axes = tidy(figure.add_subplot())
    digits = [math.log10(count) for count in report.weights.values()]  # the counts can outgrow a float
    axes.vlines(list(report.weights), 0, digits, color=COLOURS[0], linewidth=1)
    axes.plot(list(report.weights), digits, "o", color=COLOURS[0], markersize=5 if report.n < 100 else 1)
    if len(digits) <= 16:
        for (weight, count), height in zip(report.weights.items(), digits, strict=True):
            axes.annotate(str(count), (weight, height), (0, 6), textcoords="offset points", ha="center", fontsize=6.5)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    axes.yaxis.set_major_formatter(lambda power, _: f"$10^{{{power:g}}}$")
    axes.margins(y=0.12)
    axes.set(xlabel="Weight", ylabel="Codewords", title=report.code)
    return figure


def search_figure(found: Sequence[PerfectParameters], alphabet: int) -> Figure:
    if not found:
        raise InputError("the search found nothing to plot; raise --max-length")
    figure = new_figure(height=3.8)
    axes = tidy(figure.add_subplot(xscale="log", yscale="log"))
    kinds = dict.fromkeys(each.kind for each in found)
    for kind, colour, marker in zip(kinds, COLOURS, MARKERS, strict=False):
        members = [each for each in found if each.kind == kind]
        marker = "X" if kind == "impossible" else marker
        axes.plot([each.n for each in members], [each.e for each in members], marker, color=colour, label=kind)
    for each in found:
        if each.kind in ("Golay", "impossible"):
            axes.annotate(f"({each.n}, {each.k})", (each.n, each.e), (0, 8), textcoords="offset points", ha="center")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter("{x:g}")
    axes.legend(frameon=False)
    axes.set(xlabel="Length n", ylabel="Errors corrected", title=f"Where spheres could fill the space, q = {alphabet}")
    return figure
