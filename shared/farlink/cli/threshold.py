"""`farlink threshold`."""

from typing import Annotated

import typer

import farlink
from farlink.cli.options import CodeSpecs, Json, Seed, Threads


def threshold(
    code: CodeSpecs,
    ber: Annotated[float | None, typer.Option(help="The bit error rate to meet.")] = None,
    bler: Annotated[float | None, typer.Option(help="The block error rate to meet.")] = None,
    channel: Annotated[str, typer.Option(metavar="SPEC", help="awgn, or awgn:decisions=hard.")] = "awgn",
    min_errors: Annotated[int, typer.Option(help="Block errors to count on each side of the target.")] = 400,
    max_seconds: Annotated[float, typer.Option(help="Time allowed for all codes together.")] = 120,
    seed: Seed = 0,
    threads: Threads = None,
    as_json: Json = False,
) -> None:
    """Rank codes by the Eb/N0 that meets a target."""
    from farlink.cli import display

    with display.console(stderr=True).status("Searching") as status:
        ranking = farlink.threshold(
            code,
            ber=ber,
            bler=bler,
            channel=channel,
            min_errors=min_errors,
            max_seconds=max_seconds,
            seed=seed,
            threads=threads,
            progress=lambda point: status.update(f"Searching: {point.code} at {point.ebn0_db:.2f} dB"),
        )
    if as_json:
        return display.print_json(ranking)

    screen = display.console()
    rows = (
        (
            each.code,
            f"{each.rate:.3f}",
            _decibels(each.ebn0_db, each.ebn0_interval) if each.reached else "out of reach",
            _decibels(each.gain_db, each.gain_interval),
            _decibels(each.gap_db, each.gap_interval),
        )
        for each in ranking.thresholds
    )
    screen.print(f"For {ranking.metric.upper()} {ranking.target:g}, in dB, with 95% intervals:\n")
    screen.print(display.table(("code", ">rate", ">Eb/N0", ">coding gain", ">gap to Shannon"), rows))
    for each in ranking.thresholds:
        if not each.reached:
            known = "" if each.above_db is None else f" (it needs more than {each.above_db:.2f} dB)"
            screen.print(f"{each.code}: out of reach in the time allowed{known}; raise --max-seconds.")
    return None


def _decibels(value: float | None, interval: tuple[float, float] | None) -> str:
    if value is None or interval is None:
        return ""
    return f"{value:z.2f} ± {max(value - interval[0], interval[1] - value, 0.01):.2f}"
