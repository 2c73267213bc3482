"""Measuring error rates in this process, or on an executor."""

import contextlib
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, TypeAlias

from farlink.channels.base import Channel
from farlink.codes.base import Code
from farlink.errors import FarlinkError, InputError
from farlink.estimators.points import describe_point, notes_of
from farlink.estimators.selection import LINKS, method_for
from farlink.files import PathLike
from farlink.harness.checkpoints import SweepFile, check_savable, sweep_file
from farlink.harness.executors import ExecutorAdapter, workers_for
from farlink.harness.grid import Curve, curves_of, listed, most_points
from farlink.harness.labels import told_apart
from farlink.harness.plan import Plan
from farlink.harness.point_limits import limited_point
from farlink.harness.ranges import MOST_POINTS, next_in_range
from farlink.harness.runner import NO_WORKERS, run_plan
from farlink.harness.searches import SearchDriver
from farlink.link.stages import Link
from farlink.schemas.records import PointState, RunRecord
from farlink.schemas.requests import AnySeed, SweepOptions, validated
from farlink.schemas.results import Status, Sweep
from farlink.specs import in_use
from farlink.version import VERSION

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
    """Measure the block and bit error rates of each code on each channel, with random messages.

    Parameters
    ----------
    codes : spec, Code, or a sequence of them
        The codes to measure.
    channel : spec, Channel, or a sequence of them
        On a channel that is left with no noise level, the sweep picks a range for each code.
    vary : mapping, optional
        Values for options, as lists or as text such as "0:6:0.5". Each goes to the channels or codes that have it.
    min_errors : int, default 100
        A point stops at this many block errors or, on a channel with memory, this many independent fades or bursts
        with errors. 0 turns the rule off.
    max_blocks : int, optional
        A point stops at exactly this many blocks. With no limit on blocks or time, it stops at 10^9 channel symbols.
    max_seconds : float, optional
        Time for the whole sweep. Compiling is not counted.
    seed : int, NumPy generator or None, default 0
        Fixes the messages and the noise. None draws a fresh seed, or takes that of the `save` file.
    threads : int, optional
        Threads to use; by default, one for each core. With an executor, the number of its workers.
    progress : callable, optional
        Called a few times a second with the `Sweep` so far.
    executor : concurrent.futures.Executor or Dask client, optional
        Where to run the work, in place of this process's threads. The counts are the same.
    save : path, optional
        A file that is written every 2 s, and from which the sweep goes on if it exists. The counts are the same.
    rare : bool, default False
        Use a formula, importance sampling or a model where errors are too rare to count.

    Returns
    -------
    Sweep
        Its status is `cancelled` after Ctrl-C, and `failed` if time ran out before any point was measured.

    Raises
    ------
    InputError
        If an argument is wrong, the `save` file does not fit, or a method of your own code or channel fails.
    ServiceError
        If the executor fails. Once measuring has begun, an error's `result` is the sweep so far.

    Examples
    --------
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
        with in_use(part for curve in curves for part in (curve.code, curve.channel)):
            run = _LocalSweep(curves, options, file, progress)
            with workers_for(threads, executor) as workers:
                return run.carry_out(workers)


class _LocalSweep:
    """A sweep whose plan is kept in this process."""

    def __init__(
        self,
        curves: Sequence[Curve],
        options: SweepOptions,
        file: SweepFile | None,
        progress: Callable[[Sweep], None] | None,
    ) -> None:
        self._record, self._plan, self._guide, first_links = plan_sweep(curves, options)
        self._file = file
        self._progress = progress
        self._links: list[Link] = []
        self._take_in(first_links)

    def carry_out(self, workers: ExecutorAdapter) -> Sweep:
        try:
            run_plan(self._plan, workers, workers.measuring(self._links), self._report, self._extend)
        except KeyboardInterrupt:
            self._plan.cancel()
            return self._describe(Status.CANCELLED)
        except BaseException as error:
            self._plan.cancel()
            vars(error)["result"] = self._describe(Status.FAILED, str(error) or type(error).__name__)
            raise
        if shown(self._plan):
            return self._describe(Status.DONE)
        return self._describe(Status.FAILED, nothing_measured(self._plan, NO_WORKERS))

    def _take_in(self, added: list[Link]) -> None:
        """Resume new points from the file. One that was saved whole lets its search ask for the next at once."""
        while added:
            for index, link in enumerate(added, len(self._links)):
                if self._file:
                    check_savable(link)
                if self._file and not is_scout(self._plan, index):
                    self._file.resume(self._plan, index, link)
            self._links.extend(added)
            added = self._guide.extend(self._plan) if self._guide else []

    def _extend(self) -> None:
        if self._guide:
            self._take_in(self._guide.extend(self._plan))

    def _report(self) -> None:
        if self._progress or (self._file and self._file.is_due):
            result = self._describe(Status.RUNNING)
            if self._progress:
                self._progress(result)

    def _describe(self, status: Status, error: str | None = None) -> Sweep:
        """The result so far, which is also saved if that is due."""
        plan, record, file = self._plan, self._record, self._file
        places = [index for index in shown(plan) if index < len(self._links)]
        points = told_apart([describe_point(plan.points[index], self._links[index], record) for index in places])
        result = Sweep(
            farlink_version=record.farlink_version,
            id=record.id,
            status=status,
            error=error,
            seed=record.seed,
            progress=self._guide.progress(plan) if self._guide else plan.progress,
            points=points,
            notes=notes_of(points) + (notes_on_gaps(plan, self._guide) if status is Status.DONE else []),
        )
        if file:
            result.notes += file.notes_on(points)
            if places and (status.ended or file.is_due):
                try:
                    file.write(plan, result, places)
                except FarlinkError as unwritten:
                    if status is not Status.FAILED:  # otherwise the first error is the one to raise
                        unwritten.result = result
                        raise
        return result


def plan_sweep(
    curves: Sequence[Curve], options: SweepOptions
) -> tuple[RunRecord, Plan, SearchDriver | None, list[Link]]:
    """There is a guide if some curve has a range to find. The links are those of the points so far."""
    axes = [curve.axis for curve in curves if curve.axis]
    record = RunRecord(
        kind="sweep",
        farlink_version=VERSION,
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
        search_driver = range_guide(record, curves, options)
        return record, plan, search_driver, search_driver.extend(plan)
    links = []
    for curve in curves:
        channel = curve.at()
        links.append(
            LINKS[method_for(curve.code, channel) if options.rare else "counted"](curve.code, channel, options.seed)
        )
        point = limited_point(links[-1], options.min_errors, options.max_blocks, record.has_time_limit)
        point.fingerprint = curve.fingerprint
        plan.add(point)
    return record, plan, None, links


def range_guide(record: RunRecord, curves: Sequence[Curve], options: SweepOptions) -> SearchDriver:
    return SearchDriver(record, curves, partial(next_in_range, options), in_turn=False)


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


def notes_on_gaps(plan: Plan, search_driver: SearchDriver | None) -> list[str]:
    """What a sweep that has ended says of points that it did not measure."""
    places = shown(plan)
    if search_driver is None:
        blank = len(plan.points) - len(places)
        return [f"The time limit came before {blank} of the {len(plan.points)} points had been measured."][:blank]
    sizes = Counter(step.curve for index in places if (step := plan.points[index].step))
    notes = []
    for number, curve in enumerate(search_driver.curves):
        if not sizes[number]:
            notes.append(f"{curve.code.spec}: the time limit came before its waterfall was found.")
        elif sizes[number] >= MOST_POINTS:
            notes.append(f"{curve.code.spec}: its range ends at the limit of {MOST_POINTS} points; vary {curve.axis}.")
    return list(dict.fromkeys(notes))


def nothing_measured(plan: Plan, why_no_work: str) -> str:
    """The error of a run that ended with no point to show. `why_no_work` is the cause if no batch was done at all."""
    was_scouting = any(point.tally.blocks for point in plan.points)
    cause = "it all went on finding a range; allow more, or give noise levels" if was_scouting else why_no_work
    return f"nothing was measured within the time limit: {cause}"
