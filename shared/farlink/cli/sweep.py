"""`farlink sweep`: measure error rates, with a live table, and write them as CSV or a plot."""

import contextlib
import signal
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import farlink
from farlink.cli.options import (
    ChannelSpecs,
    Cluster,
    CodeSpecs,
    Json,
    Plot,
    Published,
    Rare,
    Seed,
    Threads,
    Url,
    cluster_at,
    count_option,
)
from farlink.errors import InputError, ServiceError, quoted

if TYPE_CHECKING:
    from rich.console import RenderableType

    from farlink.schemas.results import Sweep


def sweep(
    code: CodeSpecs,
    channel: ChannelSpecs,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=VALUES",
            help="An option of the channels or codes and its values, such as ebn0_db=0:6:0.5 or iterations=1,2,4. "
            "Repeat it for a grid.  [default: a range of noise that covers each code's waterfall]",
        ),
    ] = None,
    min_errors: Annotated[
        int,
        count_option(
            "Stop a point at this many block errors or, on a channel with memory, independent fades or "
            "bursts; 0 for no limit."
        ),
    ] = 100,
    max_blocks: Annotated[
        int | None,
        count_option(
            "Stop a point at exactly this many blocks.  [default: 10^9 symbols' worth, unless --max-seconds is given]"
        ),
    ] = None,
    max_seconds: Annotated[
        float | None, typer.Option(help="The time limit of the whole sweep in seconds, not counting compiling.")
    ] = None,
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the points to this CSV file.")] = None,
    plot: Plot = None,
    published: Published = False,
    rare: Rare = False,
    save: Annotated[
        Path | None,
        typer.Option(
            metavar="RUN.json", help="Save the results to this file as they grow, and resume from it if it exists."
        ),
    ] = None,
    cluster: Cluster = None,
    seed: Seed = 0,
    threads: Threads = None,
    url: Url = None,
    as_json: Json = False,
) -> None:
    """Measure block and bit error rates."""
    from farlink.cli import display
    from farlink.files import check_output

    for path in filter(None, (csv, plot)):
        check_output(path)
        if save and path.resolve() == save.resolve():
            raise InputError("--save needs a file of its own")
    if url and (save or cluster):
        raise InputError("--save and --cluster do not go through the services; leave out --url, or unset FARLINK_URL")
    if plot:
        from farlink.reports.figures import plot_format

        plot_format(plot)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # a pipeline's time-out keeps the points too
    with cluster_at(cluster) as executor, _live_table() as progress:
        run = (
            farlink.Client(url).sweep if url else partial(farlink.sweep, threads=threads, executor=executor, save=save)
        )
        failure: Exception | None = None
        try:
            result = run(
                code,
                channel,
                vary=_parse_vary(vary or []),
                min_errors=min_errors,
                max_blocks=max_blocks,
                max_seconds=max_seconds,
                seed=seed,
                progress=progress,
                rare=rare,
            )
        except Exception as error:
            if (partial_result := getattr(error, "result", None)) is None or not partial_result.points:
                raise
            result = partial_result
            failure = error

    has_counts = bool(result.points) or result.status != "failed"
    try:
        if csv and has_counts:
            farlink.save_csv(result, csv)
        if plot and has_counts:
            farlink.save_plot(result, plot, published=published)
    finally:  # a file that cannot be written must not cost the counts
        if as_json:
            display.print_json(result)
        elif has_counts:
            screen = display.console()
            screen.print(_table(result, screen.width))
    for note in result.notes:
        display.console(stderr=True).print(f"Note: {note}")
    if failure or result.status == "failed":
        raise failure or ServiceError(f"the sweep failed: {result.error}")
    if result.status == "cancelled":
        display.exit_as_cancelled("these are the points so far")


def _parse_vary(texts: list[str]) -> dict[str, str]:
    """Split each `--vary NAME=VALUES` into a name and the text of its values."""
    varied = {}
    for text in texts:
        name, equals, values = text.partition("=")
        if not equals or name in varied:
            raise InputError(f"--vary takes each name once, as in ebn0_db=0:6:0.5 or p=0.01,0.05, got {quoted(text)}")
        varied[name] = values
    return varied


@contextlib.contextmanager
def _live_table() -> Iterator[Callable[["Sweep"], None]]:
    """Yield a progress callback, which redraws the table on a terminal and otherwise prints occasional lines."""
    from rich.console import Group
    from rich.live import Live

    from farlink.cli import display

    screen = display.console(stderr=True)
    if not screen.is_terminal:
        yield display.progress_lines("Measuring")
        return
    bar = display.progress_bar(screen)
    task = bar.add_task("Measuring", total=1)
    with Live(bar, console=screen, transient=True) as live:

        def show(result: "Sweep") -> None:
            bar.update(task, completed=result.progress)
            live.update(Group(bar, _table(result, screen.width)))

        yield show


def _table(result: "Sweep", width: int) -> "RenderableType":
    """A sweep's points as a table that fits `width` characters, with its footnotes."""
    from rich.console import Group

    from farlink.cli import display
    from farlink.reports.tables import footnote, readable_columns

    cells = readable_columns(result)
    hidden = []
    # A number folded over two lines misleads, so a narrow terminal loses columns instead.
    for heading in (">undetected", ">blocks", "stopped by", "BER 95%", ">theory", "BLER 95%"):
        if sum(max(map(len, [name, *column])) + 2 for name, column in cells.items()) > width:
            del cells[heading]
            hidden.append(heading.lstrip(">"))
    table = display.table(list(cells), zip(*cells.values(), strict=True))
    note = f"No room for: {', '.join(hidden)}. Widen the terminal, or use --csv or --json."
    notes = [footnote(result) if ">theory" in cells else "", note if hidden else ""]
    return Group(table, *filter(None, notes))
