"""`farlink threshold`."""

import math
from functools import partial
from typing import TYPE_CHECKING, Annotated

import typer

import farlink
from farlink.cli.options import Cluster, CodeSpecs, Json, Rare, Seed, Threads, cluster_at, count_option
from farlink.errors import InputError

if TYPE_CHECKING:
    from farlink.schemas.results import Ranking, Threshold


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
    url: Annotated[str | None, typer.Option(help="Run through the services at this gateway.")] = None,
    rare: Rare = False,
    as_json: Json = False,
) -> None:
    """Rank codes by the Eb/N0 that meets a target."""
    from farlink.cli import display

    if url and cluster:
        raise InputError("--cluster does not go through the services; leave out it or --url")
    with cluster_at(cluster) as executor, display.console(stderr=True).status("Searching") as status:
        here = partial(
            farlink.threshold,
            threads=threads,
            executor=executor,
            progress=lambda point: status.update(f"Searching: {point.code} at {point.ebn0_db:.2f} dB"),
        )
        ranking = (farlink.Client(url).threshold if url else here)(
            code,
            ber=ber,
            bler=bler,
            channel=channel,
            min_errors=min_errors,
            max_seconds=max_seconds,
            seed=seed,
            rare=rare,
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
            _gap_for_length(each),
            each.method if each.reached else "",
        )
        for each in ranking.thresholds
    )
    screen.print(f"For {ranking.metric.upper()} {ranking.target:g}, in dB, with 95% intervals:\n")
    screen.print(
        display.table(("code", ">rate", ">Eb/N0", f">{gain}", ">gap to Shannon", ">for its length", "method"), rows)
    )
    if any(each.length_gap_db is not None for each in ranking.thresholds):
        screen.print("\nFor its length: the gap to the best possible code of this n and k; ~ marks an approximation.")
    for each in ranking.thresholds:
        if not each.reached and not ranking.cancelled:
            known = "" if each.above_db is None else f" (it needs more than {each.above_db:.2f} dB)"
            advice = each.note or "raise --max-seconds, or try --rare"
            screen.print(f"{each.code}: out of reach in the time allowed{known}; {advice}.")
        elif each.note:
            screen.print(f"{each.code}: {each.note}.")


def _gap_for_length(found: "Threshold") -> str:
    if found.length_gap_db is None:
        return ""
    is_proven = (found.normal_approximation_db or -math.inf) <= (found.sphere_packing_db or -math.inf)
    return f"{'' if is_proven else '~'}{found.length_gap_db:.2f}"


def _decibels(value: float | None, interval: tuple[float, float] | None) -> str:
    if value is None or interval is None:
        return ""
    if interval[0] == interval[1]:
        return f"{value:z.2f}, exact"
    return f"{value:z.2f} ± {max(value - interval[0], interval[1] - value, 0.01):.2f}"
