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

_LEAST_POINT_SECONDS = 1


@dataclass(frozen=True)
class PointRequest:
    """The next point that a search wants."""

    level: float | None
    method: Method
    min_errors: int
    max_blocks: int | None
    is_scout: bool = False
    seed: int | None = None
    time_share: float = 1
    """The most that it may take of the time that its curve has left."""


class MeasuredPoint(NamedTuple):
    """One of a search's points: as it was asked for, as it was counted, and as it is reported."""

    step: Step
    state: PointState
    point: Point


Search: TypeAlias = Callable[[Curve, Sequence[MeasuredPoint]], PointRequest | None]


class SearchDriver:
    """Adds the points that searches ask for to a plan.

    Curves are measured side by side or, `in_turn`, one at a time. A turn is an equal share of the time left, and time
    that is left after the last curve's turn goes to the unfinished curves again.
    """

    def __init__(self, record: RunRecord, curves: Sequence[Curve], search: Search, in_turn: bool) -> None:
        self.record = record
        self.curves = curves
        self._search = search
        self._in_turn = in_turn
        self._described: dict[int, MeasuredPoint] = {}
        self._asked: dict[int, tuple[PointState, PointRequest | None]] = {}

    def extend(self, plan: Plan) -> list[Link]:
        """Add whatever points are due, and return their links."""
        if plan.time_spent >= 1 or (self._in_turn and not plan.finished):
            return []
        asks = {
            number: ask
            for number, indices in enumerate(self._by_curve(plan))
            if (not indices or plan.points[indices[-1]].stopped_by) and (ask := self._next_ask(plan, number, indices))
        }
        if not self._in_turn or not asks:
            return [self._add(plan, number, ask) for number, ask in asks.items()]
        number, turn_ends = self._whose_turn(plan, list(asks))
        return [self._add(plan, number, asks[number], turn_ends)]

    def measured(self, plan: Plan) -> list[list[MeasuredPoint]]:
        """Each curve's points that have counts, finished or not."""
        return [self._with_counts(plan, indices) for indices in self._by_curve(plan)]

    def progress(self, plan: Plan) -> float:
        """From 0 to 1."""
        busy = {point.step.curve for point in plan.points if point.step and point.stopped_by in (None, "cancelled")}
        share = min(busy, default=len(self.curves)) if self._in_turn else len(self.curves) - len(busy)
        return min(max(share / len(self.curves), plan.time_spent), 1.0)

    def point(self, plan: Plan, index: int) -> MeasuredPoint:
        """The plan's point `index`. One that has stopped is described only once."""
        state = plan.points[index]
        if (known := self._described.get(index)) and known.state is state:
            return known
        assert state.step is not None
        measured = MeasuredPoint(
            state.step, state, describe_point(state, self._link(state.step, state.method), self.record)
        )
        if state.stopped_by:
            self._described[index] = measured
        return measured

    def _by_curve(self, plan: Plan) -> list[list[int]]:
        indices: list[list[int]] = [[] for _ in self.curves]
        for index, point in enumerate(plan.points):
            assert point.step is not None
            indices[point.step.curve].append(index)
        return indices

    def _with_counts(self, plan: Plan, indices: list[int]) -> list[MeasuredPoint]:
        return [self.point(plan, index) for index in indices if plan.points[index].tally.blocks]

    def _next_ask(self, plan: Plan, number: int, indices: list[int]) -> PointRequest | None:
        if not indices:
            return self._search(self.curves[number], [])
        last = plan.points[indices[-1]]
        if number not in self._asked or self._asked[number][0] is not last:
            ask = self._search(self.curves[number], self._with_counts(plan, indices)) if last.tally.blocks else None
            self._asked[number] = last, ask
        return self._asked[number][1]

    def _whose_turn(self, plan: Plan, unfinished: list[int]) -> tuple[int, float | None]:
        """The curve that gets the next point, and when its turn ends."""
        if plan.max_seconds is None:
            return unfinished[0], None
        last = plan.points[-1].step if plan.points else None
        if last and last.curve in unfinished and last.curve_until and plan.elapsed < last.curve_until:
            return last.curve, last.curve_until
        waiting = [number for number in unfinished if last is None or number > last.curve] or unfinished
        return waiting[0], plan.elapsed + (plan.max_seconds - plan.elapsed) / len(waiting)

    def _add(self, plan: Plan, number: int, ask: PointRequest, turn_ends: float | None = None) -> Link:
        times = {}
        if turn_ends is not None:
            left = turn_ends - plan.elapsed
            seconds = max(ask.time_share * left, min(left, _LEAST_POINT_SECONDS))
            times = {"since": plan.elapsed, "until": plan.elapsed + seconds, "curve_until": turn_ends}
        seed = self.record.seed if ask.seed is None else ask.seed
        step = Step(curve=number, level=ask.level, seed=seed, min_errors=ask.min_errors, is_scout=ask.is_scout, **times)
        link = self._link(step, ask.method)
        point = limited_point(link, ask.min_errors, ask.max_blocks, self.record.has_time_limit)
        point.step = step
        point.fingerprint = self.curves[number].fingerprint
        plan.add(point)
        return link

    def _link(self, step: Step, method: Method) -> Link:
        curve = self.curves[step.curve]
        return LINKS[method](curve.code, curve.at(step.level), step.seed)
