"""Finding the Eb/N0 at which each code meets a target."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from farlink.channels.awgn import Gaussian
from farlink.channels.base import Channel, check_carries
from farlink.channels.registry import CHANNELS
from farlink.codes import registry
from farlink.codes.base import Code
from farlink.codes.repetition import Repetition
from farlink.errors import InputError
from farlink.harness.grid import Curve, listed
from farlink.harness.methods import method_for
from farlink.harness.plan import Plan
from farlink.harness.rankings import BEND, Goal, Reading, best_first
from farlink.harness.runner import run_plan
from farlink.harness.searches import Ask, Guide, OutOfTime, Search
from farlink.harness.workers import workers_for
from farlink.kernels.random import stream_key
from farlink.schemas.records import RunRecord
from farlink.schemas.requests import AnySeed, ThresholdOptions, validated
from farlink.schemas.results import Point, Ranking, Threshold

MOST_POINTS = 100
_PROBE_ERRORS = 15  # enough to tell which side of the target a point is on
_SIDE_STEP = 0.6  # the two careful points lie this far either side of the target, in the rate's logarithm
_FINE_DB = 1e-4
_MODEL_PROBE_SYMBOLS = 10**8


def threshold(
    codes: str | Code | Sequence[str | Code],
    *,
    ber: float | None = None,
    bler: float | None = None,
    channel: str | Channel = "awgn",
    min_errors: int = 400,
    max_seconds: float = 120,
    seed: AnySeed = 0,
    threads: int | None = None,
    progress: Callable[[Point], None] | None = None,
    executor: Any = None,
    rare: bool = False,
) -> Ranking:
    """Rank codes by the Eb/N0 at which they meet a bit or block error rate. They share `max_seconds`.

    >>> best, worst = threshold(["uncoded", "golay-24-12"], ber=1e-3).thresholds
    >>> best.code, round(best.gain_db), round(worst.ebn0_db)
    ('golay-24-12', 3, 7)
    """
    limits = {"min_errors": min_errors, "max_seconds": max_seconds}
    options = validated(ThresholdOptions, ber=ber, bler=bler, seed=seed, rare=rare, **limits)
    guide = threshold_guide(threshold_record(options), listed(codes), channel, options)
    plan, cancelled = Plan([], max_seconds=options.max_seconds), False
    links = guide.extend(plan)

    def extend() -> None:
        if progress and plan.points[-1].tally.blocks:
            progress(guide.point(plan, len(plan.points) - 1))
        links.extend(guide.extend(plan))

    with workers_for(threads, executor) as workers:
        try:
            run_plan(plan, workers, workers.measuring(links), lambda: None, extend)
        except KeyboardInterrupt:
            plan.cancel()
            cancelled = True
    return ranking_of(guide, plan, options, cancelled)


def threshold_record(options: ThresholdOptions) -> RunRecord:
    settings = {"seed": options.seed, "rare": options.rare}
    return RunRecord(kind="threshold", varied=["ebn0_db"], has_time_limit=True, **settings)


def threshold_guide(
    record: RunRecord, codes: Sequence[str | Code], channel: str | Channel, options: ThresholdOptions
) -> Guide[Threshold]:
    metric, target = options.chosen()
    if "ebn0_db" not in CHANNELS.option_names(channel):
        rule = "a threshold is an Eb/N0, so the channel must have the option ebn0_db, as awgn does"
        raise InputError(f"{rule}; got {getattr(channel, 'spec', channel)}", "channel")
    curves = [Curve(registry.code(spec), channel, axis="ebn0_db") for spec in codes]
    for curve in curves:
        check_carries(curve.at(0), curve.code)
    return Guide(record, curves, lambda curve: _Search(Goal(curve, metric, target), options).run(), in_turn=True)


def ranking_of(guide: Guide[Threshold], plan: Plan, options: ThresholdOptions, cancelled: bool) -> Ranking:
    (metric, target), channel = options.chosen(), guide.curves[0].channel
    return Ranking(
        metric=metric,
        target=target,
        channel=getattr(channel, "spec", channel),
        seed=options.seed,
        thresholds=best_first(guide.found(plan)),
        cancelled=cancelled,
    )


class _Search:
    """Bracket the target with quick probes, then measure carefully on both sides and interpolate."""

    def __init__(self, goal: Goal, options: ThresholdOptions) -> None:
        self._goal, self._options, self._target, self._target_bler = goal, options, goal.target, goal.target
        self._readings: list[Reading] = []
        self._long_clusters = max(options.min_errors // 2, 1)  # a model needs fewer than counting needs errors

    def run(self) -> Search[Threshold]:
        goal, code = self._goal, self._goal.curve.code
        try:
            if isinstance(code, Repetition) and code.n == 1 and isinstance(goal.curve.at(0), Gaussian):
                point = yield Ask(db := goal.uncoded_db, "exact", 0, None)
                return goal.met(db, db, db, [Reading.of(point, goal.metric, db)])
            start_db = goal.shannon_db if math.isfinite(goal.shannon_db) else 6
            return (yield from self._measured(*(yield from self._bracket(start_db))))
        except OutOfTime:
            notes = (each.point.note for each in reversed(self._readings) if each.point.method == "counted")
            return goal.missed(self._readings, next(filter(None, notes), None))

    def _measured(self, guess_db: float, db_per_fall: float) -> Search[Threshold]:
        goal, readings = self._goal, (yield from self._straddle(guess_db, db_per_fall))
        while True:
            db, low, high = (
                goal.crossings(readings, line)[end] for line, end in (("rate", 0), ("low", 0), ("high", -1))
            )
            before, after = max(r.db for r in readings if r.db <= db), min(r.db for r in readings if r.db > db)
            if (bias := BEND * (db - before) * (after - db)) <= max((high - low) / 4, _FINE_DB):
                return goal.met(db, low, high, readings)
            try:
                readings = sorted([*readings, (yield from self._measure(db))], key=lambda each: each.db)
            except OutOfTime:
                return goal.met(db, low, high + bias, readings)

    def _bracket(self, start_db: float) -> Search[tuple[float, float]]:
        """A first guess at the threshold, and the dB over which the error rate falls by a factor of e."""
        worse = better = yield from self._probe(start_db)
        while worse.rate < self._target:
            better, worse = worse, (yield from self._probe(worse.db - 1))
        while better.rate >= self._target:
            worse, better = better, (yield from self._probe(better.db + 1))
        widest = 1e4 if self._options.rare and self._target < 1e-6 else 12  # down there, a curve is all but straight
        while better.rate == 0 or (worse.rate > widest * better.rate and better.db - worse.db > 0.02):
            middle = yield from self._probe((worse.db + better.db) / 2)
            worse, better = (middle, better) if middle.rate >= self._target else (worse, middle)
        fall = max(math.log(worse.rate / better.rate), 0.5)
        return self._goal.crossings([worse, better], "rate")[0], max(better.db - worse.db, 0.02) / fall

    def _straddle(self, guess_db: float, db_per_fall: float) -> Search[list[Reading]]:
        """Careful readings, outward from the guess until one is surely above the target and one below."""
        readings: list[Reading] = []
        for direction in (-1, 1):
            db, step = guess_db, direction * _SIDE_STEP * db_per_fall
            while not any(each.low > self._target if direction < 0 else each.high < self._target for each in readings):
                reading = yield from self._measure(db + step)
                if reading.rate == 0 and reading.point.note and reading.point.stopped_by != "max_seconds":
                    raise OutOfTime  # no more can be known
                if reading.rate == 0:
                    step /= 2
                    continue
                readings.append(reading)
                db, step = db + step, step * (1.5 if self._options.rare else 1)
        return sorted(readings, key=lambda reading: reading.db)

    def _probe(self, db: float) -> Search[Reading]:
        ask = self._ask(db, _PROBE_ERRORS)
        most = _MODEL_PROBE_SYMBOLS // self._goal.curve.code.n if ask.method == "model" else ask.max_blocks
        return self._read(replace(ask, max_blocks=most, is_scout=True), db)

    def _measure(self, db: float) -> Search[Reading]:
        ask = self._ask(db, self._options.min_errors)
        if ask.method != "model":
            return (yield from self._read(ask, db))
        while True:  # the model is refused until it has seen enough of the clusters that matter
            reading = yield from self._read(replace(ask, min_errors=self._long_clusters), db)
            if reading.rate or reading.point.stopped_by != "min_errors":
                return reading
            self._long_clusters *= 2
            ask = self._ask(db, self._options.min_errors)

    def _ask(self, db: float, errors: int) -> Ask:
        curve = self._goal.curve
        method = method_for(curve.code, curve.at(db), self._goal.metric) if self._options.rare else "counted"
        ample = min(math.ceil(3 * errors / self._target_bler), 10**15)  # to show that the rate is lower
        return Ask(db, method, errors, ample, seed=stream_key(self._options.seed, len(self._readings)))

    def _read(self, ask: Ask, db: float) -> Search[Reading]:
        if len(self._readings) == MOST_POINTS or abs(db) > 150:
            raise OutOfTime
        point = yield ask
        if self._goal.metric == "ber" and point.ber_estimate:
            self._target_bler = self._target * point.bler_estimate / point.ber_estimate
        self._readings.append(Reading.of(point, self._goal.metric, db))
        return self._readings[-1]
