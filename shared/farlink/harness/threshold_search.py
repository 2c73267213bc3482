"""Choosing the points that find where one code's error rate meets a target.

Quick probes walk down the curve, each step aimed by the slope so far, since a point below the target can cost more than
all those above it. Careful points then go on both sides of the target, and the threshold is interpolated between them.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

from farlink.channels.model import model_of
from farlink.codes.repetition import Repetition
from farlink.estimators.selection import method_for
from farlink.harness.crossings import CurvePoint, bend_db, crossings, fitted_line
from farlink.harness.rankings import TargetCrossing
from farlink.harness.searches import MeasuredPoint, PointRequest
from farlink.kernels.random import stream_key
from farlink.link.stages import Link
from farlink.schemas.requests import ThresholdOptions
from farlink.schemas.results import Interval, Threshold

MOST_POINTS = 100
_MOST_DB = 150
_MOST_BLOCKS = 10**15
_FINE_DB = 1e-4
_NARROW_DB = 0.02
_FIRST_STEP_DB = 0.5
_PROBE_ERRORS = 15
_PROBE_ERRORS_AT_TARGET = 8  # a probe stops after the blocks that would give this many at the target rate
_MODEL_PROBE_SYMBOLS = 10**8
_NEAR = 4  # probes end when one is within this factor of the target
_COUNTED_FALL, _RARE_FALL = 20, 1e4  # the factor by which a step aims to cut the error rate
_SIDE_STEP = 0.6  # the careful points lie this far either side of the target, in the rate's logarithm
_HURRIED_SIDE_STEP = 1.3  # or this far, once time has cut a point short of its errors
_ERRORS_TO_FINISH = 50  # on each side, for the advice on how much longer a search needs


class ThresholdSearch:
    """The state of one code's search, worked out afresh from its points so far."""

    def __init__(self, goal: TargetCrossing, options: ThresholdOptions, measured: Sequence[MeasuredPoint]) -> None:
        self._goal = goal
        self._options = options
        self._target = goal.target
        self._link = Link(goal.curve.code, goal.curve.at(0), 0)
        self._measured = measured
        self._readings = [CurvePoint.of(each.point, goal.metric, each.step.level or 0) for each in measured]
        pairs = zip(measured, self._readings, strict=True)
        self._careful = sorted((reading for each, reading in pairs if not each.step.is_scout), key=lambda r: r.db)
        self._careful_with_errors = [each for each in self._careful if each.rate]

    def next_ask(self) -> PointRequest | None:
        """The next point to measure; None if the search is over."""
        if self._has_formula:
            return None if self._measured else PointRequest(self._goal.uncoded_db, "exact", 0, None)
        if len(self._measured) >= MOST_POINTS or self._is_model_exhausted:
            return None
        ask = (None if self._careful else self._next_probe()) or self._next_careful()
        return ask if ask and abs(ask.level or 0) <= _MOST_DB else None

    def result(self) -> Threshold:
        """The threshold, or whatever the points so far say of it."""
        if self._has_formula:
            db = self._goal.uncoded_db
            if self._readings:
                return self._goal.met(db, (db, db), self._readings)
            return self._goal.missed([], None).model_copy(update={"estimate_db": db, "estimate_interval": (db, db)})
        if not (crossing := self._crossing()):
            return self._goal.missed(self._readings, self._why_unfinished())
        db, (low, high) = crossing
        return self._goal.met(db, (low, high + self._bend_that_shows(*crossing)), self._careful_with_errors)

    @property
    def _has_formula(self) -> bool:
        code = self._goal.curve.code
        return isinstance(code, Repetition) and code.n == 1 and model_of(self._link.channel).sigma(code) is not None

    # Probes

    def _next_probe(self) -> PointRequest | None:
        """None once a probe has come near enough to the target."""
        if not self._readings:
            return self._probe(self._goal.shannon_db if math.isfinite(self._goal.shannon_db) else 6, 1.0)
        above = [index for index, each in enumerate(self._readings) if each.rate >= self._target]
        if not above:
            return self._probe(min(each.db for each in self._readings) - 2 ** (len(self._readings) - 1), 1.0)
        *earlier, last = sorted(above, key=lambda index: self._readings[index].db)
        worse = self._readings[last]
        hit_rate = max(self._measured[last].state.hits, 1) / self._measured[last].state.tally.blocks
        better = min(self._past(worse, hit_rate), key=lambda each: each.db, default=None)
        most_fall = _COUNTED_FALL if worse.point.method == "counted" else _RARE_FALL

        is_near = worse.rate <= _NEAR * self._target or (better is not None and better.rate * _NEAR >= self._target)
        if is_near and fitted_line(self._readings, self._target):
            return None
        if better and better.rate and worse.rate <= most_fall * better.rate:
            return None
        if better and better.db - worse.db <= _NARROW_DB:
            return None
        if better and better.rate:
            return self._probe((worse.db + better.db) / 2, hit_rate)
        step = _FIRST_STEP_DB
        if earlier and (before := self._readings[earlier[-1]]).db < worse.db:
            fall_a_db = math.log(before.rate / worse.rate) / (worse.db - before.db)
            wanted_fall = math.log(min(max(worse.rate / self._target, 2), most_fall))
            step = min(2 * (worse.db - before.db), wanted_fall / max(fall_a_db, 1e-9))
        return self._probe(worse.db + min(step, (better.db - worse.db) / 2 if better else step), hit_rate)

    def _past(self, worse: CurvePoint, hit_rate: float) -> list[CurvePoint]:
        """The probes beyond `worse`, but for those with no errors that were too short to show any fall from it."""
        return [
            reading
            for each, reading in zip(self._measured, self._readings, strict=True)
            if reading.db > worse.db
            and (reading.rate or each.state.method != "counted" or each.state.tally.blocks * hit_rate >= _PROBE_ERRORS)
        ]

    def _probe(self, db: float, hit_rate: float) -> PointRequest:
        """`hit_rate` is the independent errors a block at the probe before, which bounds this one's cost."""
        ask = self._ask(db, _PROBE_ERRORS, _PROBE_ERRORS_AT_TARGET, time_share=0.25)
        most = ask.max_blocks or 0
        if ask.method == "model":
            most = _MODEL_PROBE_SYMBOLS // self._goal.curve.code.n
        elif ask.method == "counted":
            most = min(most, math.ceil(2 * _COUNTED_FALL * _PROBE_ERRORS / hit_rate))
        return replace(
            ask, max_blocks=min(max(most, 2 * _PROBE_ERRORS * self._link.group_blocks), _MOST_BLOCKS), is_scout=True
        )

    # Careful points

    def _next_careful(self) -> PointRequest | None:
        if crossing := self._crossing():
            is_tried = any(each.db == crossing[0] for each in self._careful)
            return self._careful_at(crossing[0], 1) if self._bend_that_shows(*crossing) and not is_tried else None
        last = self._measured[-1]
        if last.state.method == "model" and not last.step.is_scout and not self._readings[-1].rate:
            return self._careful_at(self._readings[-1].db, 0.5)  # again, with more clusters
        guess_db, db_per_fall = self._aim()
        side_db = self._side_step() * db_per_fall
        # Where the guess is poor, each try still goes past the careful points so far, and by more than the last did.
        past_db = side_db * 2.0 ** (len(self._careful) - 3)
        if not any(each.low > self._target for each in self._careful):
            return self._careful_at(min([guess_db - side_db, *(each.db - past_db for each in self._careful)]), 0.2)
        db = max(guess_db + side_db, self._careful_with_errors[-1].db + past_db)
        deepest = max(each.db for each in self._readings if each.rate)
        error_free = [(deepest + each.db) / 2 for each in self._careful if not each.rate and each.db > deepest]
        return self._careful_at(min([db, *error_free]), 0.8)

    def _side_step(self) -> float:
        """How far from the target a careful point must lie, in the rate's logarithm, to be surely on one side."""
        if any(each.state.stopped_by == "max_seconds" for each in self._measured):
            least = _HURRIED_SIDE_STEP
        else:
            least = max(_SIDE_STEP, 3 / math.sqrt(self._options.min_errors))
        undecided = sum(each.low <= self._target <= each.high for each in self._careful_with_errors)
        return least * (1 + undecided / 3)

    def _aim(self) -> tuple[float, float]:
        """A guess at the threshold, and the dB over which the error rate falls by a factor of e there."""
        if line := fitted_line(self._readings, self._target):
            return line.crossing_db, line.db_per_fall
        worse = max((each.db for each in self._readings if each.rate >= self._target), default=self._readings[-1].db)
        better = min((each.db for each in self._readings if each.db > worse), default=worse + _FIRST_STEP_DB)
        return (worse + better) / 2, max(better - worse, _NARROW_DB)

    def _careful_at(self, db: float, time_share: float) -> PointRequest:
        errors = self._options.min_errors
        ask = self._ask(db, errors, 3 * errors, time_share)
        if ask.method != "model":
            return ask
        # A model needs fewer clusters than counting needs errors, but is refused until it has seen the long ones.
        refusals = sum(not each.rate and each.point.stopped_by == "min_errors" for each in self._careful)
        return replace(ask, min_errors=max(errors // 2, 1) << refusals)

    @property
    def _is_model_exhausted(self) -> bool:
        return any(
            each.state.method == "model"
            and not each.step.is_scout
            and not reading.rate
            and each.state.stopped_by == "max_blocks"
            for each, reading in zip(self._measured, self._readings, strict=True)
        )

    def _ask(self, db: float, errors: int, errors_at_target: float, time_share: float) -> PointRequest:
        curve = self._goal.curve
        method = method_for(curve.code, curve.at(db), self._goal.metric) if self._options.rare else "counted"
        most = min(math.ceil(errors_at_target * self._blocks_an_error()), _MOST_BLOCKS)
        seed = stream_key(self._options.seed, len(self._measured))
        return PointRequest(db, method, errors, most, seed=seed, time_share=time_share)

    def _blocks_an_error(self) -> float:
        """At the target, for one independent error. A fade or burst counts once, however many blocks it takes."""
        seen = [each for each in self._readings if each.rate]
        nearest = min(seen, key=lambda each: abs(math.log(each.rate / self._target)), default=None)
        target_bler = self._target * (nearest.point.bler_estimate / nearest.rate if nearest else 1)
        return self._link.group_blocks + max(self._link.burst_blocks, 1) / target_bler

    # The answer

    def _crossing(self) -> tuple[float, Interval] | None:
        """None until one careful point is surely above the target and a later one surely below."""
        db, low, high = (crossings(self._careful_with_errors, self._target, line) for line in ("rate", "low", "high"))
        return (db[0], (low[0], high[-1])) if db and low and high else None

    def _bend_that_shows(self, db: float, interval: Interval) -> float:
        """The error of interpolating across the curve's bend; 0 if that is small beside the interval."""
        bend = bend_db(self._careful_with_errors, db)
        return bend if bend > max((interval[1] - interval[0]) / 4, _FINE_DB) else 0.0

    def _why_unfinished(self) -> str | None:
        if not self._measured:
            return None
        if len(self._measured) >= MOST_POINTS:
            return f"the search used all {MOST_POINTS} of its points without settling, so more time would not help"
        if not self._is_model_exhausted and self.next_ask() is None:
            return f"its error rate does not cross the target between -{_MOST_DB} and {_MOST_DB} dB"
        notes = [each.point.note for each in self._readings if each.point.method == "counted" and each.point.note]
        return "; ".join(filter(None, [self._time_needed(), *notes[-1:]])) or None

    def _time_needed(self) -> str | None:
        """Going by the speed of the longest point that ran out of time."""
        timed = (each for each in self._measured if each.state.stopped_by == "max_seconds")
        longest = max(timed, key=lambda each: each.state.tally.blocks, default=None)
        if not longest or longest.step.since is None or longest.step.until is None:
            return None
        if longest.state.method != "counted" or not any(each.rate for each in self._readings):
            return None
        errors = min(self._options.min_errors, _ERRORS_TO_FINISH)
        blocks = errors * 2 * math.cosh(_SIDE_STEP) * self._blocks_an_error()
        blocks_a_second = longest.state.tally.blocks / (longest.step.until - longest.step.since)
        seconds = 2 * blocks / blocks_a_second  # doubled, since no point may take all of a code's time
        return f"it needs about {_rounded_time(seconds)} of its own"


def _rounded_time(seconds: float) -> str:
    for unit, size in (("years", 365 * 86_400), ("days", 86_400), ("hours", 3600)):
        if seconds >= 2 * size:
            return f"{float(f'{seconds / size:.1g}'):,.0f} {unit}"
    return f"{max(float(f'{seconds:.1g}'), 1):,.0f} s"
