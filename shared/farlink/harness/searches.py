"""Runs that choose each point from those before it.

A search is a generator that asks for a point and is sent its result. It keeps nothing: playing it again over the
plan's points brings it back to where it was, in this process or in a gateway that has been restarted.
"""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import Generic, TypeAlias, TypeVar

from farlink.harness.describing import describe_point
from farlink.harness.grid import Curve
from farlink.harness.methods import LINKS, limited_point
from farlink.harness.plan import Plan
from farlink.link.stages import Link
from farlink.schemas.records import PointState, RunRecord, Step
from farlink.schemas.results import Method, Point

Found = TypeVar("Found")


@dataclass(frozen=True)
class Ask:
    level: float | None
    method: Method
    min_errors: int
    max_blocks: int | None
    is_scout: bool = False
    seed: int | None = None


Search: TypeAlias = Generator[Ask, Point, Found]


class OutOfTime(Exception):
    """Thrown into a search that must answer with what it has."""


class Guide(Generic[Found]):
    """Adds a plan's points. Curves go side by side or, `in_turn`, each with an equal share of the time left."""

    def __init__(
        self, record: RunRecord, curves: Sequence[Curve], search: Callable[[Curve], Search[Found]], in_turn: bool
    ) -> None:
        self.record, self.curves, self._search, self._in_turn = record, curves, search, in_turn
        self._described: dict[int, tuple[PointState, Point]] = {}
        self._wishes: dict[int, tuple[PointState, Ask | None]] = {}

    def extend(self, plan: Plan) -> list[Link]:
        """The links of the points that it adds."""
        added = []
        for number, indices in enumerate(self._by_curve(plan)):
            last = plan.points[indices[-1]] if indices else None
            if last is None or last.stopped_by:
                ends = self._end_of_turn(plan, number, last)
                if (ends is None or plan.elapsed < ends) and (ask := self._wish(plan, number, indices)):
                    added.append(self._add(plan, number, ask, ends))
            if self._in_turn and not plan.finished:
                break
        return added

    def found(self, plan: Plan) -> list[Found]:
        """Each search's answer so far."""
        return [self._answer(plan, number, indices) for number, indices in enumerate(self._by_curve(plan))]

    def progress(self, plan: Plan) -> float:
        busy = {point.step.curve for point in plan.points if point.step and point.stopped_by in (None, "cancelled")}
        share = min(busy, default=len(self.curves)) if self._in_turn else len(self.curves) - len(busy)
        return min(max(share / len(self.curves), plan.time_spent), 1.0)

    def point(self, plan: Plan, index: int) -> Point:
        state = plan.points[index]
        known, described = self._described.get(index, (None, None))
        if described is None or known is not state:
            assert state.step is not None
            described = describe_point(state, self._link(state.step, state.method), self.record)
            if state.stopped_by:
                self._described[index] = state, described
        return described

    def _by_curve(self, plan: Plan) -> list[list[int]]:
        indices: list[list[int]] = [[] for _ in self.curves]
        for index, point in enumerate(plan.points):
            assert point.step is not None
            indices[point.step.curve].append(index)
        return indices

    def _end_of_turn(self, plan: Plan, number: int, last: PointState | None) -> float | None:
        if not self._in_turn or plan.max_seconds is None:
            return plan.max_seconds
        if last and last.step:
            return last.step.curve_until
        return plan.elapsed + (plan.max_seconds - plan.elapsed) / (len(self.curves) - number)

    def _add(self, plan: Plan, number: int, ask: Ask, ends: float | None) -> Link:
        times = {}
        if self._in_turn and ends is not None:  # a point that finds no error must leave time for others
            times = {"until": max((plan.elapsed + ends) / 2, min(ends, plan.elapsed + 1)), "curve_until": ends}
        seed = self.record.seed if ask.seed is None else ask.seed
        step = Step(curve=number, level=ask.level, seed=seed, min_errors=ask.min_errors, is_scout=ask.is_scout, **times)
        link = self._link(step, ask.method)
        point = limited_point(link, ask.min_errors, ask.max_blocks, self.record.has_time_limit)
        point.step = step
        plan.add(point)
        return link

    def _link(self, step: Step, method: Method) -> Link:
        curve = self.curves[step.curve]
        return LINKS[method](curve.code, curve.at(step.level), step.seed)

    def _wish(self, plan: Plan, number: int, indices: list[int]) -> Ask | None:
        after, ask = self._wishes.get(number, (None, None))
        if not indices:
            return next(self._search(self.curves[number]))
        if after is not (last := plan.points[indices[-1]]):
            try:
                ask = self._played(plan, self._search(self.curves[number]), indices) if last.tally.blocks else None
            except StopIteration:
                ask = None
            self._wishes[number] = last, ask
        return ask

    def _answer(self, plan: Plan, number: int, indices: list[int]) -> Found:
        search = self._search(self.curves[number])
        try:
            self._played(plan, search, indices)
            search.throw(OutOfTime)
        except StopIteration as end:
            return end.value  # type: ignore[no-any-return]
        raise AssertionError("a search went on after its time")

    def _played(self, plan: Plan, search: Search[Found], indices: list[int]) -> Ask:
        ask = next(search)
        for index in indices:
            if plan.points[index].tally.blocks and plan.points[index].stopped_by not in (None, "cancelled"):
                ask = search.send(self.point(plan, index))
        return ask
