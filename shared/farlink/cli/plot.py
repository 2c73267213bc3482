"""`farlink plot`: draw saved error-rate curves in one figure."""

from pathlib import Path
from typing import Annotated

import typer

import farlink
from farlink.cli.options import Published


def plot(
    results: Annotated[
        list[Path], typer.Argument(help="The files to draw: sweeps saved as JSON or CSV, or AFF3CT's traces.")
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="The figure to write: a .png, .svg or .pdf file.")
    ],
    published: Published = False,
) -> None:
    """Draw saved results together."""
    from farlink.files import check_output
    from farlink.reports.figures import plot_format
    from farlink.reports.result_files import read_result_files

    plot_format(output)
    for result in results:
        check_output(output, result)
    farlink.save_plot(read_result_files(results), output, published=published)
