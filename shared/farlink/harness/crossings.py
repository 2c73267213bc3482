"""Where a measured error-rate curve crosses a target. Rates are interpolated on a logarithmic scale."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from farlink.schemas.results import Interval, Metric, Point

BEND = math.log(10) / 20  # a chord under a Gaussian tail crosses early, by this times its two parts in dB
_Z_95 = 1.96
_FIT_WIDTH = 2.0  # a line is fitted to the rates within e to this power of the target, where there are enough
_SURE_SLOPE = 4  # standard errors
_LEAST_ERROR = 0.01  # of a rate's logarithm, so that an exact rate has a finite weight
_FURTHEST_FALL = math.log(100)  # an estimate may lie this far below the lowest rate that was measured


@dataclass(frozen=True)
class CurvePoint:
    """A point's error rate in one metric, with its 95% interval, at an Eb/N0."""

    db: float
    rate: float
    low: float
    high: float
    point: Point

    @classmethod
    def of(cls, point: Point, metric: Metric, db: float) -> Self:
        low, high = getattr(point, f"{metric}_interval")
        return cls(db, getattr(point, f"{metric}_estimate"), low, high, point)


class LogLinearFit(NamedTuple):
    """A straight line through a curve, near a target."""

    crossing_db: float
    db_per_fall: float
    """Over which the rate falls by a factor of e."""
    margin_db: float
    """Half of the crossing's 95% interval, from the counts alone."""


def crossings(readings: Sequence[CurvePoint], target: float, line: str = "rate") -> list[float]:
    """Where straight pieces between the readings fall through the target; `line` is "rate", "low" or "high"."""
    heights = [(each.db, math.log(max(getattr(each, line), 1e-300) / target)) for each in readings]
    return [x + (to_x - x) * y / (y - to_y) for (x, y), (to_x, to_y) in pairwise(heights) if y >= 0 > to_y]


def bend_db(readings: Sequence[CurvePoint], db: float) -> float:
    """By how much the curve's bend can put the true crossing past `db`, which lies between two of the readings."""
    before = max((each.db for each in readings if each.db <= db), default=db)
    after = min((each.db for each in readings if each.db > db), default=db)
    return BEND * (db - before) * (after - db)


def fitted_line(readings: Sequence[CurvePoint], target: float) -> LogLinearFit | None:
    """Weighted least squares on the readings nearest the target. None if they show no sure fall."""
    seen = sorted((each for each in readings if each.rate), key=lambda each: abs(math.log(each.rate / target)))
    x = np.array([each.db for each in seen])
    y = np.log([each.rate / target for each in seen])
    weights = np.array([_standard_error(each) ** -2 for each in seen])
    for count in range(max(int((abs(y) <= _FIT_WIDTH).sum()), 2), len(seen) + 1):
        xs, ys, ws = x[:count], y[:count], weights[:count]
        mean_x, mean_y = ws @ xs / ws.sum(), ws @ ys / ws.sum()
        spread = ws @ (xs - mean_x) ** 2
        fall = -ws @ ((xs - mean_x) * ys) / spread if spread else 0.0
        if fall * math.sqrt(spread) >= _SURE_SLOPE:
            crossing = mean_x + mean_y / fall
            error = math.sqrt(1 / ws.sum() + (crossing - mean_x) ** 2 / spread) / fall
            return LogLinearFit(float(crossing), float(1 / fall), _Z_95 * error)
    return None


def best_estimate(readings: Sequence[CurvePoint], target: float) -> tuple[float, Interval] | None:
    """The crossing and its interval, from points that need not bracket it. None if they support no estimate.

    Past the last point with errors, the interval allows the curve to fall at any steeper slope, or at a third of it.
    """
    seen = sorted((each for each in readings if each.rate), key=lambda each: each.db)
    surely_above = max((each.db for each in readings if each.low > target), default=-math.inf)
    surely_below = min((each.db for each in readings if each.high < target), default=math.inf)
    if surely_above >= surely_below:  # one of the two intervals has missed
        surely_above, surely_below = -math.inf, math.inf
    line = fitted_line(seen, target)
    is_near = any(abs(math.log(each.rate / target)) <= _FURTHEST_FALL for each in seen)
    if line is None or not is_near or not surely_above < line.crossing_db < surely_below:
        is_bracketed = math.isfinite(surely_below - surely_above)
        return ((surely_above + surely_below) / 2, (surely_above, surely_below)) if is_bracketed else None
    db = line.crossing_db
    past_last = max(db - seen[-1].db, 0)
    before_first = max(seen[0].db - db, 0)
    low = db - line.margin_db - past_last - 2 * before_first
    high = db + line.margin_db + 2 * past_last + before_first + _widest_bend(seen, db)
    return db, (max(low, surely_above), min(high, surely_below))


def _widest_bend(seen: Sequence[CurvePoint], db: float) -> float:
    """A waterfall bends more than a Gaussian tail does, so a crossing far from every point is less sure."""
    return min(abs(each.db - db) for each in seen) / 2 if seen[0].db < db < seen[-1].db else 0.0


def _standard_error(reading: CurvePoint) -> float:
    """Of the rate's logarithm."""
    return max(math.log(reading.high / max(reading.low, reading.rate / 100)) / (2 * _Z_95), _LEAST_ERROR)
