"""`farlink threshold`."""

from typing import TYPE_CHECKING, Annotated

import typer

import farlink
from farlink.cli.options import Cluster, CodeSpecs, Json, Seed, Threads, cluster_at, count_option

if TYPE_CHECKING:
    from farlink.schemas.results import Ranking


def threshold(
    code: CodeSpecs,
    ber: Annotated[float | None, typer.Option(help="The bit error rate to meet.")] = None,
    bler: Annotated[float | None, typer.Option(help="The block error rate to meet.")] = None,
    channel: Annotated[
        str, typer.Option(metavar="SPEC", help="One with an ebn0_db, such as awgn:modulation=16qam.")
    ] = "awgn",
    min_errors: Annotated[int, count_option("Block errors to count on each side of the target.")] = 400,
    max_seconds: Annotated[float, typer.Option(help="Time allowed for all codes together.")] = 120,
    seed: Seed = 0,
    threads: Threads = None,
    cluster: Cluster = None,
    as_json: Json = False,
) -> None:
    """Rank codes by the Eb/N0 that meets a target."""
    from farlink.cli import display

    with cluster_at(cluster) as executor, display.console(stderr=True).status("Searching") as status:
        ranking = farlink.threshold(
            code,
            ber=ber,
            bler=bler,
            channel=channel,
            min_errors=min_errors,
            max_seconds=max_seconds,
            seed=seed,
            threads=threads,
            executor=executor,
            progress=lambda point: status.update(f"Searching: {point.code} at {point.ebn0_db:.2f} dB"),
        )
    if as_json:
        display.print_json(ranking)
    else:
        _print_ranking(ranking)
    if ranking.cancelled:
        display.exit_as_cancelled("these are the thresholds so far")


def _print_ranking(ranking: "Ranking") -> None:
    from farlink.cli import display

    unreached = "cancelled" if ranking.cancelled else "out of reach"
    gain = "gain over plain BPSK" if "modulation" in ranking.channel or "fading" in ranking.channel else "coding gain"
    screen = display.console()
    rows = (
        (
            each.code,
            f"{each.rate:.3f}",
            _decibels(each.ebn0_db, each.ebn0_interval) if each.reached else unreached,
            _decibels(each.gain_db, each.gain_interval),
            _decibels(each.gap_db, each.gap_interval),
        )
        for each in ranking.thresholds
    )
    screen.print(f"For {ranking.metric.upper()} {ranking.target:g}, in dB, with 95% intervals:\n")
    screen.print(display.table(("code", ">rate", ">Eb/N0", f">{gain}", ">gap to Shannon"), rows))
    for each in ranking.thresholds:
        if not each.reached and not ranking.cancelled:
            known = "" if each.above_db is None else f" (it needs more than {each.above_db:.2f} dB)"
            screen.print(f"{each.code}: out of reach in the time allowed{known}; raise --max-seconds.")


def _decibels(value: float | None, interval: tuple[float, float] | None) -> str:
    if value is None or interval is None:
        return ""
    if interval[0] == interval[1]:
        return f"{value:z.2f}, exact"
    return f"{value:z.2f} ± {max(value - interval[0], interval[1] - value, 0.01):.2f}"
