"""Where measured curves cross a target, and what that says of their codes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import scipy

from farlink.channels.awgn import Gaussian
from farlink.harness.grid import Curve
from farlink.schemas.results import Method, Metric, Point, Threshold
from farlink.theory import finite_length
from farlink.theory.capacity import limit_on
from farlink.theory.error_rates import block_error_floor

BEND = math.log(10) / 20  # a chord under a Gaussian tail crosses early, by this times its two parts in dB


@dataclass(frozen=True)
class Reading:
    db: float
    rate: float
    low: float
    high: float
    point: Point

    @classmethod
    def of(cls, point: Point, metric: Metric, db: float) -> Self:
        low, high = getattr(point, f"{metric}_interval")
        return cls(db, getattr(point, f"{metric}_estimate"), low, high, point)


@dataclass(frozen=True)
class Goal:
    """A target for one curve, whose axis is Eb/N0."""

    curve: Curve
    metric: Metric
    target: float

    @property
    def uncoded_db(self) -> float:
        ber = self.target if self.metric == "ber" else -math.expm1(math.log1p(-self.target) / self.curve.code.k)
        return 10 * math.log10(scipy.special.ndtri(ber) ** 2 / 2)

    @property
    def shannon_db(self) -> float:
        return limit_on(self.curve.at(0), self.curve.code.rate)

    @property
    def floor_db(self) -> float | None:
        """Below this, the code's floor lies over the target. A failed block has at least one wrong bit."""
        bler = self.target * (self.curve.code.k if self.metric == "ber" else 1)
        return finite_length.least_db(block_error_floor, self.curve.code, self.curve.at, bler)

    def crossings(self, readings: Sequence[Reading], line: str) -> list[float]:
        """Where a line through the readings, straight on a logarithmic scale, falls through the target."""
        heights = [(each.db, math.log(max(getattr(each, line), 1e-300) / self.target)) for each in readings]
        return [x + (to_x - x) * y / (y - to_y) for (x, y), (to_x, to_y) in pairwise(heights) if y >= 0 > to_y]

    def read_off(self, readings: Sequence[Reading]) -> Threshold:
        """From points that were not placed for it, and never past the last of them."""
        seen = sorted((each for each in readings if each.rate), key=lambda each: each.db)
        if not (found := self.crossings(seen, "rate")):
            return self.missed(readings, "its measured curve does not cross the target")
        low, high = self.crossings(seen, "low") or [seen[0].db], self.crossings(seen, "high") or [seen[-1].db]
        before, after = max(r.db for r in seen if r.db <= found[0]), min(r.db for r in seen if r.db > found[0])
        bend = BEND * (found[0] - before) * (after - found[0]) * isinstance(self.curve.at(0), Gaussian)
        return self.met(found[0] + bend, low[0], high[-1] + 2 * bend, seen)

    def met(self, db: float, low: float, high: float, readings: Sequence[Reading]) -> Threshold:
        code, uncoded_db, limit_db = self.curve.code, self.uncoded_db, self.shannon_db
        floor_db = self.floor_db or -math.inf
        db, low, high = (max(each, floor_db) for each in (db, low, high))
        nearest = min(readings, key=lambda each: abs(each.db - db)).point
        methods: set[Method] = {each.point.method for each in sorted(readings, key=lambda each: abs(each.db - db))[:2]}
        bler = self.target * (nearest.bler_estimate / (nearest.ber_estimate or 1) if self.metric == "ber" else 1)
        packing, normal = (
            finite_length.least_db(limit, code, self.curve.at, bler) if 0 < bler < 0.5 else None
            for limit in (finite_length.sphere_packing, finite_length.normal_approximation)
        )
        limits, limited = [each for each in (packing, normal) if each is not None], math.isfinite(limit_db)
        return Threshold(
            code=code.spec,
            rate=code.rate,
            reached=True,
            ebn0_db=db,
            ebn0_interval=(low, high),
            gain_db=uncoded_db - db,
            gain_interval=(uncoded_db - high, uncoded_db - low),
            gap_db=db - limit_db if limited else None,
            gap_interval=(low - limit_db, high - limit_db) if limited else None,
            method="model" if "model" in methods else nearest.method,
            sphere_packing_db=packing,
            normal_approximation_db=normal,
            length_gap_db=db - max(limits) if limits else None,
            note=next((each.point.note for each in readings if each.point.method == "model"), nearest.note),
        )

    def missed(self, readings: Sequence[Reading], why: str | None) -> Threshold:
        above = max((each.db for each in readings if each.low > self.target), default=None)
        if (floor_db := self.floor_db) is not None and (above is None or floor_db > above):
            above, why = floor_db, f"its error floor lies over the target below {floor_db:.2f} dB, whatever the decoder"
        return Threshold(code=self.curve.code.spec, rate=self.curve.code.rate, reached=False, above_db=above, note=why)


def best_first(thresholds: Sequence[Threshold]) -> list[Threshold]:
    return sorted(thresholds, key=lambda each: math.inf if each.ebn0_db is None else each.ebn0_db)
