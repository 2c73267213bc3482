"""Measuring error rates in this process, or on an executor."""

import contextlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any, TypeAlias

from farlink.channels import registry as channels
from farlink.channels.base import Channel
from farlink.channels.levels import GaussianNoise
from farlink.codes.base import Code
from farlink.codes.compiled import CompiledCode
from farlink.files import PathLike
from farlink.harness.grid import links_of, listed
from farlink.harness.intervals import intervals_of
from farlink.harness.plan import Plan, counts_of, new_point
from farlink.harness.runner import run_plan
from farlink.harness.saving import sweep_file
from farlink.harness.sending import new_run_id
from farlink.harness.workers import workers_for
from farlink.link.stages import Link
from farlink.schemas.records import PointState, RunRecord
from farlink.schemas.requests import AnySeed, SweepOptions, validated
from farlink.schemas.results import Point, Status, Sweep
from farlink.settings import load_settings
from farlink.theory.error_rates import Theory, block_error_rate

Vary: TypeAlias = Mapping[str, Iterable[float | str] | str]
DEFAULT_SYMBOLS = 1_000_000_000  # a point, when neither blocks nor time is limited


def sweep(
    codes: str | Code | Sequence[str | Code],
    channel: str | Channel | Sequence[str | Channel],
    *,
    vary: Vary | None = None,
    min_errors: int = 100,
    max_blocks: int | None = None,
    max_seconds: float | None = None,
    seed: AnySeed = 0,
    threads: int | None = None,
    progress: Callable[[Sweep], None] | None = None,
    executor: Any = None,
    save: PathLike | None = None,
) -> Sweep:
    """Measure each code on each channel, with random messages.

    `vary` gives values for options, each of which goes to the channels or codes that have it.

    A point stops at `min_errors` block errors (0 turns that off) or at exactly `max_blocks`;
    `max_seconds` limits the whole sweep. With neither limit, a point stops at 10^9 channel symbols.
    Ctrl-C returns the points so far, with the status `cancelled`.

    `executor` is any `concurrent.futures.Executor`, or a Dask client. `save` is a file that is written every 2 s,
    and from which the sweep goes on if it exists. Neither changes the counts.

    >>> result = sweep(["golay-23-12"], "bsc", vary={"p": [0.02, 0.05]}, min_errors=1000)
    >>> [(f"{point.counts.bler:.1g}", f"{point.bler_theory:.3g}") for point in result.points]
    [('0.001', '0.00104'), ('0.03', '0.0258')]
    """
    limits = {"min_errors": min_errors, "max_blocks": max_blocks, "max_seconds": max_seconds}
    with sweep_file(save) if save is not None else contextlib.nullcontext() as file:
        seed = file.saved.seed if seed is None and file and file.saved else seed
        options = validated(SweepOptions, vary={} if vary is None else vary, seed=seed, **limits)
        record, plan, links = plan_sweep(listed(codes), listed(channel, "channel"), options, load_settings().max_points)
        if file:
            file.resume(plan, links)

        def report() -> None:
            if file and file.is_due:
                file.write(plan, describe_sweep(record, plan, Status.RUNNING, links))
            if progress:
                progress(describe_sweep(record, plan, Status.RUNNING, links))

        status = Status.FAILED
        with workers_for(threads, executor) as workers:
            try:
                run_plan(plan, workers, workers.measuring(links), report)
                status = Status.DONE
            except KeyboardInterrupt:
                plan.cancel()
                status = Status.CANCELLED
            finally:
                result = describe_sweep(record, plan, status, links)
                if file:
                    file.write(plan, result)
        return result


def plan_sweep(
    codes: Sequence[str | Code], channels: Sequence[str | Channel], options: SweepOptions, max_points: int
) -> tuple[RunRecord, Plan, list[Link]]:
    links = links_of(codes, channels, options, max_points)
    endless = options.max_blocks is None and options.max_seconds is None
    points = [new_point(link, DEFAULT_SYMBOLS // link.code.n if endless else options.max_blocks) for link in links]
    record = RunRecord(id=new_run_id(), kind="sweep", seed=options.seed, varied=list(options.vary))
    return record, Plan(points=points, min_errors=options.min_errors, max_seconds=options.max_seconds), links


def describe_sweep(record: RunRecord, plan: Plan, status: Status, links: Sequence[Link]) -> Sweep:
    measured = ((point, link) for point, link in zip(plan.points, links, strict=True) if point.tally.blocks)
    points = [describe_point(point, link, record.varied) for point, link in measured]
    return Sweep(id=record.id, status=status, seed=record.seed, progress=plan.progress, points=points)


def describe_point(point: PointState, link: Link, varied: list[str]) -> Point:
    code, channel = link.code, link.channel
    bler_interval, ber_interval = intervals_of(point)
    settings = {**code.options, **channel.options}
    is_ours = isinstance(code, CompiledCode) and channel.identity
    theory, kind = _theory(code, channel.spec) if is_ours else block_error_rate(code, channel)
    return Point(
        code=point.code,
        channel=point.channel,
        rate=code.rate,
        varied={name: settings[name] for name in varied if name in settings},
        ebn0_db=channel.ebn0_db(code) if isinstance(channel, GaussianNoise) else _number(channel, "ebn0_db"),
        esn0_db=channel.esn0_db(code) if isinstance(channel, GaussianNoise) else _number(channel, "esn0_db"),
        counts=counts_of(point),
        bler_interval=bler_interval,
        ber_interval=ber_interval,
        bler_theory=theory,
        theory_kind=kind,
        stopped_by=point.stopped_by,
        budget=channel.budget,
    )


def _number(channel: Channel, option: str) -> float | None:
    return None if isinstance(value := channel.options.get(option), str) else value


@lru_cache(maxsize=512)
def _theory(code: Code, channel_spec: str) -> Theory:
    return block_error_rate(code, channels.channel(channel_spec))
