"""`farlink sweep`."""

import contextlib
import signal
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import farlink
from farlink.cli.options import ChannelSpec, CodeSpecs, Json, Plot, Seed, Threads, Url
from farlink.errors import InputError, ServiceError, quoted

if TYPE_CHECKING:
    from rich.table import Table

    from farlink.schemas.results import Interval, Point, Sweep

_INTERRUPTED = 130


def sweep(
    code: CodeSpecs,
    channel: ChannelSpec,
    vary: Annotated[
        list[str] | None, typer.Option(metavar="NAME=VALUES", help="Such as ebn0_db=0:6:0.5 or p=0.01,0.05.")
    ] = None,
    min_errors: Annotated[int, typer.Option(help="Stop a point at this many block errors; 0 never does.")] = 100,
    max_blocks: Annotated[
        int | None, typer.Option(help="Stop a point at exactly this many.  [default: 10^9 symbols, if time is free]")
    ] = None,
    max_seconds: Annotated[float | None, typer.Option(help="Stop the whole sweep after this long.")] = None,
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the points as CSV.")] = None,
    plot: Plot = None,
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
    if plot:
        from farlink.harness.figures import plot_format

        plot_format(plot)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # a pipeline's time-out keeps the points too
    run = farlink.Client(url).sweep if url else partial(farlink.sweep, threads=threads)
    with _live_table() as progress:
        result = run(
            code,
            channel,
            vary=_varied(vary or []),
            min_errors=min_errors,
            max_blocks=max_blocks,
            max_seconds=max_seconds,
            seed=seed,
            progress=progress,
        )

    if csv:
        farlink.save_csv(result, csv)
    if plot:
        farlink.save_plot(result, plot)
    if as_json:
        display.print_json(result)
    else:
        screen = display.console()
        screen.print(_table(result, screen.width))
    if result.status == "failed":
        raise ServiceError(f"the sweep failed: {result.error}")
    if result.status == "cancelled":
        display.console(stderr=True).print("Cancelled; these are the points so far.")
        raise typer.Exit(_INTERRUPTED)


def _varied(texts: list[str]) -> dict[str, str]:
    varied = {}
    for text in texts:
        name, equals, values = text.partition("=")
        if not equals or name in varied:
            raise InputError(f"--vary takes each name once, as in ebn0_db=0:6:0.5 or p=0.01,0.05, got {quoted(text)}")
        varied[name] = values
    return varied


@contextlib.contextmanager
def _live_table() -> Iterator[Callable[["Sweep"], None]]:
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


def _table(result: "Sweep", width: int) -> "Table":
    from farlink.cli import display

    varied = list(result.points[0].varied) if result.points else []
    columns: dict[str, Callable[[Point], object]] = {
        "code": lambda p: p.code,
        **{f">{name}": partial(_setting, name) for name in varied},
        ">Eb/N0": lambda p: "" if p.ebn0_db is None else f"{p.ebn0_db:.2f}",
        ">blocks": lambda p: f"{p.counts.blocks:,}",
        ">errors": lambda p: f"{p.counts.block_errors:,}",
        ">undetected": lambda p: f"{p.counts.undetected_errors:,}",
        ">BLER": lambda p: _rate(p.counts.bler, p.bler_interval),
        "BLER 95%": lambda p: _range(p.bler_interval),
        ">theory": _theory,
        ">BER": lambda p: _rate(p.counts.ber, p.ber_interval),
        "BER 95%": lambda p: _range(p.ber_interval),
        "stopped by": lambda p: p.stopped_by or "",
    }
    if "ebn0_db" in varied or all(point.ebn0_db is None for point in result.points):
        del columns[">Eb/N0"]
    cells = {heading: [str(cell(point)) for point in result.points] for heading, cell in columns.items()}
    # A number folded over two lines misleads, so a narrow terminal loses columns instead.
    for heading in ("BER 95%", ">undetected", ">blocks", "BLER 95%", "stopped by"):
        if sum(max(map(len, [name, *column])) + 2 for name, column in cells.items()) > width:
            del cells[heading]
    return display.table(list(cells), zip(*cells.values(), strict=True))


def _setting(name: str, point: "Point") -> str:
    value = point.varied[name]
    return value if isinstance(value, str) else f"{value:g}"


def _rate(rate: float, interval: "Interval") -> str:
    return f"{rate:.2e}" if rate else f"<{interval[1]:.1e}"


def _range(interval: "Interval") -> str:
    return f"{interval[0]:.2e} to {interval[1]:.2e}" if interval[0] else f"up to {interval[1]:.2e}"


def _theory(point: "Point") -> str:
    if point.bler_theory is None:
        return ""
    if point.bler_theory == 0:
        return "<1e-300"
    return f"{'bound ' * (point.theory_kind == 'upper_bound')}{point.bler_theory:.2e}"
