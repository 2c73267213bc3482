"""Plots of a code's weight distribution, and of the search for perfect codes."""

import math
from collections.abc import Sequence

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from farlink.errors import InputError
from farlink.reports.figures import COLOURS, MARKERS, new_figure, style_axes
from farlink.schemas.theory import CodeReport, PerfectParameters


def weights_figure(report: CodeReport) -> Figure:
    """A stem plot of the number of codewords of each weight, on a logarithmic scale."""
    if report.weights is None:
        raise InputError(f"the weight distribution of {report.code} cannot be computed quickly, so there is no plot")
    figure = new_figure(height=3.2)
    axes = style_axes(figure.add_subplot())
    log_counts = [math.log10(count) for count in report.weights.values()]  # the counts can outgrow a float
    axes.vlines(list(report.weights), 0, log_counts, color=COLOURS[0], linewidth=1)
    axes.plot(list(report.weights), log_counts, "o", color=COLOURS[0], markersize=5 if report.n < 100 else 1)
    if len(log_counts) <= 16:
        for (weight, count), height in zip(report.weights.items(), log_counts, strict=True):
            axes.annotate(str(count), (weight, height), (0, 6), textcoords="offset points", ha="center", fontsize=6.5)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    axes.yaxis.set_major_formatter(lambda power, _: f"$10^{{{power:g}}}$")
    axes.margins(y=0.12)
    axes.set(xlabel="Weight", ylabel="Codewords", title=report.code)
    return figure


def search_figure(candidates: Sequence[PerfectParameters], alphabet: int) -> Figure:
    """Plot errors corrected against length, for parameters that meet the Hamming bound with equality."""
    if not candidates:
        raise InputError("the search found nothing to plot; raise --max-length")
    figure = new_figure(height=3.8)
    axes = style_axes(figure.add_subplot(xscale="log", yscale="log"))
    kinds = dict.fromkeys(entry.kind for entry in candidates)
    for kind, colour, marker in zip(kinds, COLOURS, MARKERS, strict=False):
        members = [entry for entry in candidates if entry.kind == kind]
        marker = "X" if kind == "impossible" else marker
        axes.plot([entry.n for entry in members], [entry.e for entry in members], marker, color=colour, label=kind)
    for entry in candidates:
        if entry.kind in ("Golay", "impossible"):
            axes.annotate(
                f"({entry.n}, {entry.k})", (entry.n, entry.e), (0, 8), textcoords="offset points", ha="center"
            )
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter("{x:g}")
    axes.legend(frameon=False)
    axes.set(xlabel="Length n", ylabel="Errors corrected", title=f"Where spheres could fill the space, q = {alphabet}")
    return figure
