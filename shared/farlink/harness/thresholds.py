"""Finding the Eb/N0 at which each code meets a target."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Literal

from scipy import special

from farlink.channels import registry as channels
from farlink.channels.awgn import Gaussian
from farlink.channels.base import Channel, check_carries
from farlink.channels.registry import CHANNELS
from farlink.codes import registry
from farlink.codes.base import Code
from farlink.codes.repetition import Repetition
from farlink.errors import InputError
from farlink.harness.grid import listed
from farlink.harness.sweeping import sweep
from farlink.harness.workers import Workers, workers_for
from farlink.kernels.random import stream_key
from farlink.schemas.requests import AnySeed, ThresholdOptions, validated
from farlink.schemas.results import Point, Ranking, Status, Threshold
from farlink.theory.capacity import limit_on

_PROBE_ERRORS = 15  # enough to tell which side of the target a point is on
_SIDE_STEP = 0.6  # the two careful points lie this far either side of the target, in the rate's logarithm
_BEND = math.log(10) / 20  # a chord under a Gaussian tail crosses early, by this times its two parts in dB


class _OutOfTime(Exception):
    pass


@dataclass(frozen=True)
class _Reading:
    db: float
    rate: float
    low: float
    high: float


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
) -> Ranking:
    """Rank codes by the Eb/N0 at which they meet a bit or block error rate. They share `max_seconds`.

    >>> best, worst = threshold(["uncoded", "golay-24-12"], ber=1e-3).thresholds
    >>> best.code, round(best.gain_db), round(worst.ebn0_db)
    ('golay-24-12', 3, 7)
    """
    options = validated(ThresholdOptions, ber=ber, bler=bler, min_errors=min_errors, max_seconds=max_seconds, seed=seed)
    if (ber is None) == (bler is None):
        raise InputError("give exactly one target, ber or bler, as in --ber 1e-5")
    example = _at_zero_db(channel)
    chosen = [registry.code(spec) for spec in listed(codes)]
    for code in chosen:
        check_carries(example, code)

    deadline = time.monotonic() + options.max_seconds
    found, cancelled = [], False
    with workers_for(threads, executor) as workers:
        for index, code in enumerate(chosen):
            share = 0 if cancelled else (deadline - time.monotonic()) / (len(chosen) - index)
            search = _Search(code, channel, options, time.monotonic() + share, workers, progress)
            found.append(search.run(limit_on(example, code.rate)))
            cancelled |= search.interrupted
    found.sort(key=lambda each: math.inf if each.ebn0_db is None else each.ebn0_db)
    target = {"metric": search.metric, "target": search.target}
    return Ranking(
        **target, channel=getattr(channel, "spec", channel), seed=options.seed, thresholds=found, cancelled=cancelled
    )


def _at_zero_db(channel: str | Channel) -> Channel:
    if "ebn0_db" not in CHANNELS.option_names(channel):
        name = getattr(channel, "spec", channel)
        raise InputError(
            f"a threshold is an Eb/N0, so the channel must have the option ebn0_db, as awgn does; got {name}"
        )
    return channels.channel(CHANNELS.varied(channel, {"ebn0_db": 0}))


class _Search:
    """Bracket the target with quick probes, then measure carefully on both sides and interpolate."""

    def __init__(
        self,
        code: Code,
        channel: str | Channel,
        options: ThresholdOptions,
        deadline: float,
        workers: Workers,
        progress: Callable[[Point], None] | None,
    ) -> None:
        self.metric: Literal["ber", "bler"] = "ber" if options.ber else "bler"
        self.target = options.ber or options.bler or 0.0
        self.interrupted = False
        self._code, self._channel, self._options = code, channel, options
        self._deadline, self._workers, self._progress = deadline, workers, progress
        self._target_bler = self.target
        self._readings: list[_Reading] = []

    def run(self, limit_db: float) -> Threshold:
        uncoded_ber = self.target if self.metric == "ber" else -math.expm1(math.log1p(-self.target) / self._code.k)
        uncoded_db = 10 * math.log10(special.ndtri(uncoded_ber) ** 2 / 2)
        try:
            is_uncoded = (
                isinstance(self._code, Repetition)
                and self._code.n == 1
                and isinstance(_at_zero_db(self._channel), Gaussian)
            )
            db, low, high = (
                [uncoded_db] * 3 if is_uncoded else self._measured(limit_db if math.isfinite(limit_db) else 6)
            )
        except (_OutOfTime, KeyboardInterrupt) as stop:
            self.interrupted = isinstance(stop, KeyboardInterrupt)
            missed = [reading.db for reading in self._readings if reading.low > self.target]
            return Threshold(
                code=self._code.spec, rate=self._code.rate, reached=False, above_db=max(missed, default=None)
            )
        limited = math.isfinite(limit_db)
        return Threshold(
            code=self._code.spec,
            rate=self._code.rate,
            reached=True,
            ebn0_db=db,
            ebn0_interval=(low, high),
            gain_db=uncoded_db - db,
            gain_interval=(uncoded_db - high, uncoded_db - low),
            gap_db=db - limit_db if limited else None,
            gap_interval=(low - limit_db, high - limit_db) if limited else None,
        )

    def _measured(self, start_db: float) -> list[float]:
        """The threshold, and the ends of its interval."""
        readings = self._straddle(*self._bracket(start_db))
        while True:
            db, low, high = (
                self._crossings(readings, curve)[end] for curve, end in (("rate", 0), ("low", 0), ("high", -1))
            )
            before, after = max(r.db for r in readings if r.db <= db), min(r.db for r in readings if r.db > db)
            if (bias := _BEND * (db - before) * (after - db)) <= (high - low) / 4:
                return [db, low, high]
            try:
                readings = sorted([*readings, self._measure(db, self._options.min_errors)], key=lambda each: each.db)
            except _OutOfTime:
                return [db, low, high + bias]

    def _bracket(self, start_db: float) -> tuple[float, float]:
        """A first guess at the threshold, and the dB over which the error rate falls by a factor of e."""
        worse = better = self._measure(start_db, _PROBE_ERRORS)
        while worse.rate < self.target:
            better, worse = worse, self._measure(worse.db - 1, _PROBE_ERRORS)
        while better.rate >= self.target:
            worse, better = better, self._measure(better.db + 1, _PROBE_ERRORS)
        while better.rate == 0 or (worse.rate > 12 * better.rate and better.db - worse.db > 0.02):
            middle = self._measure((worse.db + better.db) / 2, _PROBE_ERRORS)
            worse, better = (middle, better) if middle.rate >= self.target else (worse, middle)
        fall = max(math.log(worse.rate / better.rate), 0.5)
        return self._crossings([worse, better], "rate")[0], max(better.db - worse.db, 0.02) / fall

    def _straddle(self, guess_db: float, db_per_fall: float) -> list[_Reading]:
        """Careful readings, outward from the guess until one is surely above the target and one below."""
        readings = []
        for direction in (-1, 1):
            db, step = guess_db, direction * _SIDE_STEP * db_per_fall
            while True:
                reading = self._measure(db + step, self._options.min_errors)
                if reading.rate == 0:
                    step /= 2
                    continue
                readings.append(reading)
                if reading.low > self.target if direction < 0 else reading.high < self.target:
                    break
                db += step
        return sorted(readings, key=lambda reading: reading.db)

    def _crossings(self, readings: list[_Reading], curve: str) -> list[float]:
        """Where a curve through the readings, straight on a logarithmic scale, falls through the target."""
        heights = [(reading.db, math.log(max(getattr(reading, curve), 1e-300) / self.target)) for reading in readings]
        return [
            x + (next_x - x) * y / (y - next_y) for (x, y), (next_x, next_y) in pairwise(heights) if y >= 0 > next_y
        ]

    def _measure(self, db: float, errors: int) -> _Reading:
        left = self._deadline - time.monotonic()
        if left <= 0:
            raise _OutOfTime
        result = sweep(
            self._code,
            self._channel,
            vary={"ebn0_db": [db]},
            min_errors=errors,
            max_blocks=min(math.ceil(3 * errors / self._target_bler), 10**15),  # ample to show that it is lower
            max_seconds=max(left / 2, min(left, 1)),
            seed=stream_key(self._options.seed, len(self._readings)),
            executor=self._workers,
        )
        if result.status is Status.CANCELLED:
            raise KeyboardInterrupt
        if not result.points:  # a cluster with no workers
            raise _OutOfTime
        (point,) = result.points
        if self._progress:
            self._progress(point)
        if self.metric == "ber" and point.counts.ber:
            self._target_bler = self.target * point.counts.bler / point.counts.ber
        reading = _Reading(db, getattr(point.counts, self.metric), *getattr(point, f"{self.metric}_interval"))
        self._readings.append(reading)
        return reading
