"""`farlink perfect`: list the parameters that meet the sphere-packing bound with equality."""

from typing import Annotated

import typer

import farlink
from farlink.cli.options import Json, Plot


def perfect(
    alphabet: Annotated[int, typer.Option(metavar="Q", help="The number of different symbols, a prime power.")] = 2,
    max_length: Annotated[int, typer.Option(metavar="N", help="The longest block length to try, in symbols.")] = 100,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Search for perfect codes."""
    from farlink.cli import display

    solutions = farlink.perfect_codes(alphabet, max_length)
    if plot:
        from farlink.reports import figures, theory_plots

        figures.save(theory_plots.search_figure(solutions, alphabet), plot)
    if as_json:
        display.print_json(solutions)
    elif solutions:
        rows = ((solution.n, solution.k, solution.e, solution.kind, solution.reason) for solution in solutions)
        display.console().print(display.table((">n", ">k", ">corrects", "kind", "why"), rows))
    else:
        print(f"There is none up to length {max_length}.")
