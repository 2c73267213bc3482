"""The style that all plots share, and their rendering to files. pyplot is not used, so threads and servers are safe."""

import io
import threading
from pathlib import Path
from typing import IO, Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from farlink.errors import InputError
from farlink.files import PathLike, path_of, write_file

# Okabe and Ito's colours, which the colour-blind can tell apart; markers do the same in grey print.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "osD^PXph"
_FORMATS = ("png", "svg", "pdf")
_render_lock = threading.RLock()
"""Held while drawing: matplotlib's text layout is not thread-safe."""


def plot_format(path: PathLike | IO[Any]) -> str:
    """The format that a file's extension asks for: "png", "svg" or "pdf". A file without a name gets PNG."""
    name = path_of(path, otherwise="plot.png")
    if (file_format := Path(name).suffix.lower().lstrip(".")) not in _FORMATS:
        raise InputError(f"cannot draw a plot as {name!r}: end the name in .png, .svg or .pdf")
    return file_format


def new_figure(width: float = 7.0, height: float = 4.6) -> Figure:
    """An empty figure, with its size in inches."""
    return Figure((width, height), layout="constrained")


def style_axes(axes: Axes) -> Axes:
    """Give axes the shared style: a light grid, and no top or right border."""
    axes.grid(which="major", color="#d4d4d4", linewidth=0.6)
    axes.grid(which="minor", color="#eeeeee", linewidth=0.4)
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def render(figure: Figure, file_format: str) -> bytes:
    """The bytes of a figure as a "png", "svg" or "pdf" file."""
    stream = io.BytesIO()
    with _render_lock:
        figure.savefig(stream, format=file_format, dpi=160)
    return stream.getvalue()


def save(figure: Figure, path: PathLike | IO[Any]) -> None:
    """Write a figure to a path or an open file, in the format of its extension."""
    write_file(path, render(figure, plot_format(path)))
