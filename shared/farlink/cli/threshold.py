"""`farlink threshold`."""

import math
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

import typer

import farlink
from farlink.cli.options import Cluster, CodeSpecs, Json, Rare, Seed, Threads, Url, cluster_at, count_option
from farlink.errors import FarlinkError, InputError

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
    max_seconds: Annotated[
        float | None,
        typer.Option(
            help="Time for all codes together, not counting compiling.", show_default="120, or a lower limit at --url"
        ),
    ] = None,
    seed: Seed = 0,
    threads: Threads = None,
    cluster: Cluster = None,
    url: Url = None,
    rare: Rare = False,
    as_json: Json = False,
) -> None:
    """Rank codes by the Eb/N0 that meets a target."""
    from farlink.cli import display

    if url and cluster:
        raise InputError("--cluster does not go through the services; leave out --url, or unset FARLINK_URL")
    with cluster_at(cluster) as executor, display.console(stderr=True).status("Searching") as status:
        here = partial(
            farlink.threshold,
            threads=threads,
            executor=executor,
            progress=lambda point: status.update(f"Searching: {point.code} at {point.ebn0_db:.2f} dB"),
        )
        time_limit: dict[str, Any] = {} if max_seconds is None else {"max_seconds": max_seconds}
        failure: FarlinkError | None = None
        try:
            ranking = (farlink.Client(url).threshold if url else here)(
                code,
                ber=ber,
                bler=bler,
                channel=channel,
                min_errors=min_errors,
                seed=seed,
                rare=rare,
                **time_limit,
            )
        except FarlinkError as error:
            if error.result is None:
                raise
            ranking, failure = error.result, error
    if as_json:
        display.print_json(ranking)
    else:
        _print_ranking(ranking, "failed" if failure else "cancelled" if ranking.cancelled else "out of reach")
    if failure:
        raise failure
    if ranking.cancelled:
        display.exit_as_cancelled("these are the thresholds so far")


def _print_ranking(ranking: "Ranking", why_unfinished: str) -> None:
    from farlink.cli import display

    gain = "gain over plain BPSK" if "modulation" in ranking.channel or "fading" in ranking.channel else "coding gain"
    screen = display.console()
    rows = [
        (
            each.code,
            f"{each.rate:.3f}",
            _decibels(each.ebn0_db, each.ebn0_interval, each.method == "exact")
            or _decibels(each.estimate_db, each.estimate_interval),
            _decibels(each.gain_db, each.gain_interval, each.method == "exact"),
            _decibels(each.gap_db, each.gap_interval, each.method == "exact"),
            _gap_for_length(each),
            each.method if each.reached else "estimate",
        )
        for each in ranking.thresholds
        if each.reached or each.estimate_db is not None
    ]
    screen.print(f"For {ranking.metric.upper()} {ranking.target:g}, in dB, with 95% intervals:\n")
    if rows:
        headings = "code", ">rate", ">Eb/N0", f">{gain}", ">gap to Shannon", ">for its length", "method"
        screen.print(display.table(headings, rows))
    if any(each.length_gap_db is not None for each in ranking.thresholds):
        screen.print("\nFor its length: the gap to the best possible code of this n and k; ~ marks an approximation.")
    for each in ranking.thresholds:
        if remark := each.note if each.reached else _remark_on_unfinished(each, why_unfinished):
            screen.print(f"{each.code}: {remark}.")


def _remark_on_unfinished(found: "Threshold", why: str) -> str:
    if found.estimate_db is not None:
        standing = "the search did not finish, so this is an estimate from the points so far"
    else:
        standing = f"{why}, so not ranked"
        standing += "" if found.above_db is None else f" (it needs more than {found.above_db:.2f} dB)"
    advice = found.note or ("raise --max-seconds" if why == "out of reach" else None)
    return f"{standing}; {advice}" if advice else standing


def _gap_for_length(found: "Threshold") -> str:
    if found.length_gap_db is None:
        return ""
    is_proven = (found.normal_approximation_db or -math.inf) <= (found.sphere_packing_db or -math.inf)
    return f"{'' if is_proven else '~'}{found.length_gap_db:.2f}"


def _decibels(value: float | None, interval: tuple[float, float] | None, is_exact: bool = False) -> str:
    if value is None or interval is None:
        return ""
    if interval[0] == interval[1] and is_exact:
        return f"{value:z.2f}, exact"
    below, above = value - interval[0], interval[1] - value
    if max(below, above) > max(2 * min(below, above), 0.1):
        return f"{value:z.2f} ({interval[0]:z.2f} to {interval[1]:z.2f})"
    return f"{value:z.2f} ± {max(below, above, 0.01):.2f}"
