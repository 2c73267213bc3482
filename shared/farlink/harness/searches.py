"""Runs that choose each point from the points before it: a sweep that finds its own range, or a threshold search.

A search is a pure function from a curve's finished points to the next point that it wants. It keeps no state, so a
gateway that has been restarted goes on from the stored plan.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from farlink.estimators.points import describe_point
from farlink.estimators.selection import LINKS
from farlink.harness.grid import Curve
from farlink.harness.plan import Plan
from farlink.harness.point_limits import limited_point
from farlink.link.stages import Link
from farlink.schemas.records import PointState, RunRecord, Step
from farlink.schemas.results import Method, Point

_MIN_POINT_SECONDS = 1  # a point gets at least this long, if its curve's turn has that much left


@dataclass(frozen=True)
class PointRequest:
    """The next point that a search wants."""

    level: float | None
    """The value of the curve's noise option; None if the curve has no axis."""
    method: Method
    min_errors: int
    max_blocks: int | None
    is_pilot: bool = False
    """Whether it is a pilot point, which only steers the search. `Step` stores this as `is_scout`."""
    seed: int | None = None
    """None means the run's seed."""
    time_share: float = 1
    """The largest fraction of its curve's remaining time that the point may take."""


class MeasuredPoint(NamedTuple):
    """One of a search's points: its request (`step`), its counts (`state`) and its reported form (`point`)."""

    step: Step
    state: PointState
    point: Point


Search: TypeAlias = Callable[[Curve, Sequence[MeasuredPoint]], PointRequest | None]


class SearchDriver:
    """Runs a search on each curve, and adds the points that the searches request to a plan.

    Curves are measured side by side or, with `in_turn`, one at a time. A turn is an equal share of the time left, and
    time that is left after the last curve's turn goes to the unfinished curves again.
    """

    def __init__(self, record: RunRecord, curves: Sequence[Curve], search: Search, in_turn: bool) -> None:
        self.record = record
        self.curves = curves
        self._search = search
        self._in_turn = in_turn
        self._described: dict[int, MeasuredPoint] = {}
        self._last_requests: dict[int, tuple[PointState, PointRequest | None]] = {}

    def extend(self, plan: Plan) -> list[Link]:
        """Add the next point of each curve that is ready for one, and return the new points' links."""
        if plan.time_fraction_used >= 1 or (self._in_turn and not plan.finished):
            return []
        requests: dict[int, PointRequest] = {}
        for curve_index, indices in enumerate(self._indices_by_curve(plan)):
            is_ready = not indices or plan.points[indices[-1]].stopped_by
            if is_ready and (request := self._next_request(plan, curve_index, indices)):
                requests[curve_index] = request
        if not self._in_turn or not requests:
            return [self._add_point(plan, curve_index, request) for curve_index, request in requests.items()]
        curve_index, turn_ends = self._whose_turn(plan, list(requests))
        return [self._add_point(plan, curve_index, requests[curve_index], turn_ends)]

    def measured(self, plan: Plan) -> list[list[MeasuredPoint]]:
        """Each curve's points that have counts, finished or not."""
        return [self._with_counts(plan, indices) for indices in self._indices_by_curve(plan)]

    def progress(self, plan: Plan) -> float:
        """The fraction of the run that is done, by finished curves or by time, whichever is further on."""
        busy = {point.step.curve for point in plan.points if point.step and point.stopped_by in (None, "cancelled")}
        curves_done = min(busy, default=len(self.curves)) if self._in_turn else len(self.curves) - len(busy)
        return min(max(curves_done / len(self.curves), plan.time_fraction_used), 1.0)

    def point(self, plan: Plan, index: int) -> MeasuredPoint:
        """Describe the plan's point `index`. The description is cached once the point has stopped."""
        state = plan.points[index]
        if (cached := self._described.get(index)) and cached.state is state:
            return cached
        assert state.step is not None
        measured = MeasuredPoint(
            state.step, state, describe_point(state, self._link(state.step, state.method), self.record)
        )
        if state.stopped_by:
            self._described[index] = measured
        return measured

    def _indices_by_curve(self, plan: Plan) -> list[list[int]]:
        indices: list[list[int]] = [[] for _ in self.curves]
        for index, point in enumerate(plan.points):
            assert point.step is not None
            indices[point.step.curve].append(index)
        return indices

    def _with_counts(self, plan: Plan, indices: list[int]) -> list[MeasuredPoint]:
        return [self.point(plan, index) for index in indices if plan.points[index].tally.blocks]

    def _next_request(self, plan: Plan, curve_index: int, indices: list[int]) -> PointRequest | None:
        """The search's next request for a curve whose points are at `indices`, cached until its last one changes."""
        if not indices:
            return self._search(self.curves[curve_index], [])
        last = plan.points[indices[-1]]
        if curve_index not in self._last_requests or self._last_requests[curve_index][0] is not last:
            request = (
                self._search(self.curves[curve_index], self._with_counts(plan, indices)) if last.tally.blocks else None
            )
            self._last_requests[curve_index] = last, request
        return self._last_requests[curve_index][1]

    def _whose_turn(self, plan: Plan, unfinished: list[int]) -> tuple[int, float | None]:
        """The curve that gets the next point, and when its turn ends, in seconds from the start of the run."""
        if plan.max_seconds is None:
            return unfinished[0], None
        last = plan.points[-1].step if plan.points else None
        if last and last.curve in unfinished and last.curve_until and plan.elapsed < last.curve_until:
            return last.curve, last.curve_until
        waiting = [curve_index for curve_index in unfinished if last is None or curve_index > last.curve] or unfinished
        return waiting[0], plan.elapsed + (plan.max_seconds - plan.elapsed) / len(waiting)

    def _add_point(self, plan: Plan, curve_index: int, request: PointRequest, turn_ends: float | None = None) -> Link:
        times = {}
        if turn_ends is not None:
            seconds_left = turn_ends - plan.elapsed
            seconds = max(request.time_share * seconds_left, min(seconds_left, _MIN_POINT_SECONDS))
            times = {"since": plan.elapsed, "until": plan.elapsed + seconds, "curve_until": turn_ends}
        seed = self.record.seed if request.seed is None else request.seed
        step = Step(
            curve=curve_index,
            level=request.level,
            seed=seed,
            min_errors=request.min_errors,
            is_scout=request.is_pilot,
            **times,
        )
        link = self._link(step, request.method)
        point = limited_point(link, request.min_errors, request.max_blocks, self.record.has_time_limit)
        point.step = step
        point.fingerprint = self.curves[curve_index].fingerprint
        plan.add(point)
        return link

    def _link(self, step: Step, method: Method) -> Link:
        curve = self.curves[step.curve]
        return LINKS[method](curve.code, curve.at(step.level), step.seed)
