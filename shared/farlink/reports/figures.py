"""What all plots share: one look, and saving by file name. No pyplot, so threads and servers are safe."""

import io
import threading
from pathlib import Path
from typing import IO, Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from farlink.errors import InputError
from farlink.files import PathLike, name_of, write_file

# Okabe and Ito's colours, which the colour-blind can tell apart; markers do the same in grey print.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "osD^PXph"
_FORMATS = ("png", "svg", "pdf")
drawing = threading.RLock()
"""Held while drawing: matplotlib's text layout is not thread-safe."""


def plot_format(path: PathLike | IO[Any]) -> str:
    name = name_of(path, otherwise="plot.png")
    if (form := Path(name).suffix.lower().lstrip(".")) not in _FORMATS:
        raise InputError(f"cannot draw a plot as {name!r}: end the name in .png, .svg or .pdf")
    return form


def new_figure(width: float = 7.0, height: float = 4.6) -> Figure:
    return Figure((width, height), layout="constrained")


def tidy(axes: Axes) -> Axes:
    axes.grid(which="major", color="#d4d4d4", linewidth=0.6)
    axes.grid(which="minor", color="#eeeeee", linewidth=0.4)
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def rendered(figure: Figure, form: str) -> bytes:
    stream = io.BytesIO()
    with drawing:
        figure.savefig(stream, format=form, dpi=160)
    return stream.getvalue()


def save(figure: Figure, path: PathLike | IO[Any]) -> None:
    write_file(path, rendered(figure, plot_format(path)))
