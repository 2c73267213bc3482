"""Measuring error rates in this process, or on an executor."""

import contextlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, TypeAlias

from farlink.channels.base import Channel
from farlink.codes.base import Code
from farlink.errors import InputError
from farlink.files import PathLike
from farlink.harness.describing import describe_point, notes_of
from farlink.harness.grid import Curve, curves_of, listed, most_points
from farlink.harness.methods import LINKS, limited_point, method_for
from farlink.harness.plan import Plan
from farlink.harness.ranges import whole_waterfall
from farlink.harness.runner import run_plan
from farlink.harness.saving import sweep_file
from farlink.harness.searches import Guide
from farlink.harness.workers import workers_for
from farlink.link.stages import Link
from farlink.schemas.records import PointState, RunRecord
from farlink.schemas.requests import AnySeed, SweepOptions, validated
from farlink.schemas.results import Status, Sweep

Vary: TypeAlias = Mapping[str, Iterable[float | str] | str]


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
    rare: bool = False,
) -> Sweep:
    """Measure each code on each channel, with random messages.

    `vary` gives values for options, each of which goes to the channels or codes that have it. On a channel that is
    left with no noise level, each code finds its own range. `rare` reaches rates too low to count, where a formula,
    sampling or a model can.

    A point stops at `min_errors` block errors (0 turns that off) or at exactly `max_blocks`;
    `max_seconds` limits the whole sweep. With neither limit, a point stops at 10^9 channel symbols.
    Ctrl-C returns the points so far, with the status `cancelled`.

    `executor` is any `concurrent.futures.Executor`, or a Dask client. `save` is a file that is written every 2 s,
    and from which the sweep goes on if it exists. Neither changes the counts.

    >>> result = sweep(["golay-23-12"], "bsc", vary={"p": [0.02, 0.05]}, min_errors=1000)
    >>> [(f"{point.counts.bler:.1g}", f"{point.bler_theory:.3g}") for point in result.points]
    [('0.001', '0.00104'), ('0.03', '0.0258')]
    >>> (point,) = sweep("golay-24-12", "awgn:ebn0_db=9", rare=True).points
    >>> point.method, f"{point.bler_estimate:.1g}"
    ('sampled', '6e-13')
    """
    limits = {"min_errors": min_errors, "max_blocks": max_blocks, "max_seconds": max_seconds}
    with sweep_file(save) if save is not None else contextlib.nullcontext() as file:
        seed = file.saved.seed if seed is None and file and file.saved else seed
        options = validated(SweepOptions, vary={} if vary is None else vary, seed=seed, rare=rare, **limits)
        curves = curves_of(listed(codes), listed(channel, "channel"), options.vary, most_points())
        record, plan, guide, first_links = plan_sweep(curves, options)
        links: list[Link] = []

        def take_in(added: list[Link]) -> None:
            """A point that was saved whole lets its search ask for the next at once."""
            while added:
                for index, link in enumerate(added, len(links)):
                    if file and not is_scout(plan, index):
                        file.resume(plan, index, link)
                links.extend(added)
                added = guide.extend(plan) if guide else []

        def describe(status: Status, saving: bool) -> Sweep:
            points = [describe_point(plan.points[index], links[index], record) for index in shown(plan)]
            share = guide.progress(plan) if guide else plan.progress
            result = Sweep(id=record.id, status=status, seed=record.seed, progress=share, points=points)
            result.notes = notes_of(points) + (unfound(guide, plan) if guide and status is Status.DONE else [])
            if file and saving:
                file.write(plan, result, shown(plan))
            return result

        def report() -> None:
            if progress or (file and file.is_due):
                result = describe(Status.RUNNING, saving=bool(file and file.is_due))
                if progress:
                    progress(result)

        take_in(first_links)
        status = Status.FAILED
        with workers_for(threads, executor) as workers:
            try:
                run_plan(
                    plan,
                    workers,
                    workers.measuring(links),
                    report,
                    lambda: take_in(guide.extend(plan) if guide else []),
                )
                status = Status.DONE
            except KeyboardInterrupt:
                plan.cancel()
                status = Status.CANCELLED
            finally:
                result = describe(status, saving=True)
        return result


def plan_sweep(
    curves: Sequence[Curve], options: SweepOptions
) -> tuple[RunRecord, Plan, Guide[None] | None, list[Link]]:
    """There is a guide if some curve has a range to find. The links are those of the points so far."""
    axes = [curve.axis for curve in curves if curve.axis]
    record = RunRecord(
        kind="sweep",
        seed=options.seed,
        varied=list(dict.fromkeys([*axes, *options.vary])),
        rare=options.rare,
        has_time_limit=options.max_seconds is not None,
    )
    plan = Plan([], options.min_errors, options.max_seconds)
    if axes:
        if not options.min_errors and not options.max_blocks:
            raise InputError(
                f"each point of a range must end: give min_errors or max_blocks, or vary {axes[0]}", "min_errors"
            )
        guide = range_guide(record, curves, options)
        return record, plan, guide, guide.extend(plan)
    links = []
    for curve in curves:
        channel = curve.at()
        links.append(
            LINKS[method_for(curve.code, channel) if options.rare else "counted"](curve.code, channel, options.seed)
        )
        plan.add(limited_point(links[-1], options.min_errors, options.max_blocks, record.has_time_limit))
    return record, plan, None, links


def range_guide(record: RunRecord, curves: Sequence[Curve], options: SweepOptions) -> Guide[None]:
    return Guide(record, curves, partial(whole_waterfall, options), in_turn=False)


def is_scout(plan: Plan, index: int) -> bool:
    return bool((step := plan.points[index].step) and step.is_scout)


def shown(plan: Plan) -> list[int]:
    """The places of the points that are results, curve by curve."""
    measured = (index for index, point in enumerate(plan.points) if point.tally.blocks and not is_scout(plan, index))
    places = sorted(measured, key=lambda index: step.curve if (step := plan.points[index].step) else 0)
    return places[:1] + [
        index for before, index in pairwise(places) if _says_more(plan.points[index], plan.points[before])
    ]


def _says_more(point: PointState, before: PointState) -> bool:
    """A range's next point may have only begun, and its bound would then stand above the point before."""
    is_next = point.step and before.step and point.step.curve == before.step.curve and point.method == "counted"
    is_begun = not point.tally.hits and point.stopped_by != "max_blocks"
    return not (is_next and is_begun and point.tally.blocks * before.tally.block_errors < 4 * before.tally.blocks)


def unfound(guide: Guide[None], plan: Plan) -> list[str]:
    """A note for each curve that got no further than scouting."""
    found = {step.curve for index in shown(plan) if (step := plan.points[index].step)}
    missing = (curve.code.spec for number, curve in enumerate(guide.curves) if number not in found)
    return [f"{spec}: the time limit came before its waterfall was found." for spec in dict.fromkeys(missing)]
