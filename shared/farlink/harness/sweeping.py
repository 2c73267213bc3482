"""`sweep`: measuring error rates over a grid of codes and channels, in this process or on an executor.

The gateway plans and reports its sweeps with the functions at the end of this module too.
"""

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
from farlink.harness.grid import Curve, as_list, configured_max_points, curves_of
from farlink.harness.labels import disambiguate
from farlink.harness.plan import Plan
from farlink.harness.point_limits import limited_point
from farlink.harness.ranges import MAX_RANGE_POINTS, next_in_range
from farlink.harness.runner import NO_WORKERS, run_plan
from farlink.harness.searches import SearchDriver
from farlink.link.stages import Link
from farlink.schemas.records import PointState, RunRecord
from farlink.schemas.requests import AnySeed, SweepOptions, validated
from farlink.schemas.results import Status, Sweep
from farlink.specs import pin_content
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
        The channels to measure each code on. If one is given no noise level, the sweep picks a range for each code.
    vary : mapping, optional
        Values for options, as lists or as text such as "0:6:0.5". Each option applies to the channels or codes
        that have it, and several options make a grid.
    min_errors : int, default 100
        A point stops at this many block errors or, on a channel with memory, this many independent fades or bursts
        with errors. 0 turns the rule off.
    max_blocks : int, optional
        A point stops at exactly this many blocks. With no limit on blocks or time, it stops at 10^9 channel symbols
        (4 x 10^9 for a point of the error-burst model).
    max_seconds : float, optional
        Time limit for the whole sweep, in seconds. Compiling is not counted.
    seed : int, NumPy generator or None, default 0
        Fixes the messages and the noise. None draws a fresh seed, or takes that of the `save` file.
    threads : int, optional
        Threads to use; by default, one for each core. With an executor, the number of its workers.
    progress : callable, optional
        Called a few times a second with the `Sweep` so far.
    executor : concurrent.futures.Executor or Dask client, optional
        Where to run the work, in place of this process's threads. The counts are the same.
    save : path, optional
        A checkpoint file, written every 2 s. If it exists, the sweep resumes from it, and reaches the same counts as
        an uninterrupted sweep.
    rare : bool, default False
        Use a formula, importance sampling or an error-burst model where errors are too rare to count.

    Returns
    -------
    Sweep
        The points, each with its counts, error rates and 95% intervals. The status is `cancelled` after Ctrl-C, and
        `failed` if time ran out before any point was measured.

    Raises
    ------
    InputError
        If an argument is wrong, the `save` file does not fit, or a method of your own code or channel fails.
    LimitError
        If the sweep has more points than FARLINK_MAX_POINTS allows.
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
        curves = curves_of(as_list(codes), as_list(channel, "channel"), options.vary, configured_max_points())
        with pin_content(part for curve in curves for part in (curve.code, curve.channel)):
            local_sweep = _LocalSweep(curves, options, file, progress)
            with workers_for(threads, executor) as workers:
                return local_sweep.run(workers)


class _LocalSweep:
    """A sweep whose plan is kept in this process."""

    def __init__(
        self,
        curves: Sequence[Curve],
        options: SweepOptions,
        file: SweepFile | None,
        progress: Callable[[Sweep], None] | None,
    ) -> None:
        self._record, self._plan, self._search_driver, first_links = plan_sweep(curves, options)
        self._file = file
        self._progress = progress
        self._links: list[Link] = []
        self._register_points(first_links)

    def run(self, workers: ExecutorAdapter) -> Sweep:
        """Run the sweep to its end. Ctrl-C returns the result so far, and an error carries it as `result`."""
        try:
            run_plan(self._plan, workers, workers.measuring(self._links), self._report, self._extend)
        except KeyboardInterrupt:
            self._plan.cancel()
            return self._describe(Status.CANCELLED)
        except BaseException as error:
            self._plan.cancel()
            vars(error)["result"] = self._describe(Status.FAILED, str(error) or type(error).__name__)
            raise
        if reported_indices(self._plan):
            return self._describe(Status.DONE)
        return self._describe(Status.FAILED, nothing_measured_message(self._plan, NO_WORKERS))

    def _register_points(self, added: list[Link]) -> None:
        """Keep the links of newly planned points, and resume those points from the checkpoint file.

        A point that was saved complete lets its search request the next at once.
        """
        while added:
            for index, link in enumerate(added, len(self._links)):
                if self._file:
                    check_savable(link)
                if self._file and not _is_pilot(self._plan, index):
                    self._file.resume(self._plan, index, link)
            self._links.extend(added)
            added = self._search_driver.extend(self._plan) if self._search_driver else []

    def _extend(self) -> None:
        if self._search_driver:
            self._register_points(self._search_driver.extend(self._plan))

    def _report(self) -> None:
        if self._progress or (self._file and self._file.is_due):
            result = self._describe(Status.RUNNING)
            if self._progress:
                self._progress(result)

    def _describe(self, status: Status, error: str | None = None) -> Sweep:
        """The result so far, which is also saved if that is due."""
        plan = self._plan
        record = self._record
        file = self._file
        indices = [index for index in reported_indices(plan) if index < len(self._links)]
        points = disambiguate([describe_point(plan.points[index], self._links[index], record) for index in indices])
        result = Sweep(
            farlink_version=record.farlink_version,
            id=record.id,
            status=status,
            error=error,
            seed=record.seed,
            progress=self._search_driver.progress(plan) if self._search_driver else plan.progress,
            points=points,
            notes=notes_of(points) + (notes_on_unmeasured(plan, self._search_driver) if status is Status.DONE else []),
        )
        if file:
            result.notes += file.notes_on(points)
            if indices and (status.ended or file.is_due):
                try:
                    file.write(plan, result, indices)
                except FarlinkError as write_error:
                    if status is not Status.FAILED:  # otherwise the first error is the one to raise
                        write_error.result = result
                        raise
        return result


def plan_sweep(
    curves: Sequence[Curve], options: SweepOptions
) -> tuple[RunRecord, Plan, SearchDriver | None, list[Link]]:
    """A new sweep's record, plan, search driver and the links of its points so far.

    The driver is None unless some curve has to find its own range.
    """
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
        search_driver = range_driver(record, curves, options)
        return record, plan, search_driver, search_driver.extend(plan)
    links = []
    for curve in curves:
        channel = curve.at()
        method = method_for(curve.code, channel) if options.rare else "counted"
        links.append(LINKS[method](curve.code, channel, options.seed))
        point = limited_point(links[-1], options.min_errors, options.max_blocks, record.has_time_limit)
        point.fingerprint = curve.fingerprint
        plan.add(point)
    return record, plan, None, links


def range_driver(record: RunRecord, curves: Sequence[Curve], options: SweepOptions) -> SearchDriver:
    """The search driver for a sweep whose curves find their own ranges."""
    return SearchDriver(record, curves, partial(next_in_range, options), in_turn=False)


def _is_pilot(plan: Plan, index: int) -> bool:
    step = plan.points[index].step
    return bool(step and step.is_scout)


def reported_indices(plan: Plan) -> list[int]:
    """The plan's indices of the points to report, curve by curve: those that have counts and are not pilot points."""
    measured = (index for index, point in enumerate(plan.points) if point.tally.blocks and not _is_pilot(plan, index))
    indices = sorted(measured, key=lambda index: step.curve if (step := plan.points[index].step) else 0)
    return indices[:1] + [
        index for previous, index in pairwise(indices) if _is_informative(plan.points[index], plan.points[previous])
    ]


def _is_informative(point: PointState, previous: PointState) -> bool:
    """Whether a point is worth reporting after the previous one.

    A range's newest point may have no errors only because it has barely begun. Its upper bound would then be drawn
    above the previous point.
    """
    is_next = point.step and previous.step and point.step.curve == previous.step.curve and point.method == "counted"
    is_barely_begun = not point.tally.hits and point.stopped_by != "max_blocks"
    return not (
        is_next and is_barely_begun and point.tally.blocks * previous.tally.block_errors < 4 * previous.tally.blocks
    )


def notes_on_unmeasured(plan: Plan, search_driver: SearchDriver | None) -> list[str]:
    """Notes for a finished sweep, on the points that the time limit or the limit on points left unmeasured."""
    indices = reported_indices(plan)
    if search_driver is None:
        blank = len(plan.points) - len(indices)
        if not blank:
            return []
        return [f"The time limit came before {blank} of the {len(plan.points)} points had been measured."]
    point_counts = Counter(step.curve for index in indices if (step := plan.points[index].step))
    notes = []
    for curve_index, curve in enumerate(search_driver.curves):
        if not point_counts[curve_index]:
            notes.append(f"{curve.code.spec}: the time limit came before its waterfall was found.")
        elif point_counts[curve_index] >= MAX_RANGE_POINTS:
            notes.append(
                f"{curve.code.spec}: its range ends at the limit of {MAX_RANGE_POINTS} points; vary {curve.axis}."
            )
    return list(dict.fromkeys(notes))


def nothing_measured_message(plan: Plan, why_no_work: str) -> str:
    """The error message of a run that has no point to report. `why_no_work` is the cause if no batch was done."""
    ran_pilots = any(point.tally.blocks for point in plan.points)
    cause = "it all went on finding a range; allow more, or give noise levels" if ran_pilots else why_no_work
    return f"nothing was measured within the time limit: {cause}"
