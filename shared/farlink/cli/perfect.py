"""`farlink perfect`."""

from typing import Annotated

import typer

import farlink
from farlink.cli.options import Json, Plot


def perfect(
    alphabet: Annotated[int, typer.Option(metavar="Q", help="Number of symbols, a prime power.")] = 2,
    max_length: Annotated[int, typer.Option(metavar="N", help="Longest length to try.")] = 100,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Search for perfect codes."""
    from farlink.cli import display

    found = farlink.perfect_codes(alphabet, max_length)
    if plot:
        from farlink.reports import figures, theory_plots

        figures.save(theory_plots.search_figure(found, alphabet), plot)
    if as_json:
        display.print_json(found)
    elif found:
        rows = ((each.n, each.k, each.e, each.kind, each.reason) for each in found)
        display.console().print(display.table((">n", ">k", ">corrects", "kind", "why"), rows))
    else:
        print(f"There is none up to length {max_length}.")
