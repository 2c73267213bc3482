"""From a curve's crossing of a target to a `Threshold`: its coding gain, its gaps to the limits, and its rank."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import scipy

from farlink.channels.model import model_of
from farlink.harness.crossings import CurvePoint, bend_db, best_estimate, crossings
from farlink.harness.grid import Curve
from farlink.schemas.results import Interval, Method, Metric, Threshold
from farlink.theory import finite_length
from farlink.theory.capacity import limit_for_target
from farlink.theory.error_rates import block_error_floor

_OUTAGE = "a block meets one fade, so the gap is to the outage limit"
_UNDER_OUTAGE = "the outage limit is for long codes and does not bind one so short, so no gap is given"
_FEW_FADES = "a block meets too few fades for the Shannon limit to apply, so no gap is given"
_NO_BOUND = "the Shannon limit does not bind so short a code at so high an error rate, so no gap is given"


@dataclass(frozen=True)
class TargetCrossing:
    """A target error rate for one curve, whose axis is Eb/N0."""

    curve: Curve
    metric: Metric
    target: float

    @property
    def uncoded_db(self) -> float:
        """What uncoded BPSK needs in Gaussian noise."""
        ber = self.target if self.metric == "ber" else -math.expm1(math.log1p(-self.target) / self.curve.code.k)
        return 10 * math.log10(scipy.special.ndtri(ber) ** 2 / 2)

    @cached_property
    def shannon_db(self) -> float:
        """What the best code of this rate needs; infinite if that is not known."""
        return limit_for_target(self.curve.at(0), self.curve.code, self.metric, self.target)

    @cached_property
    def floor_db(self) -> float:
        """Below this, the code's proven floor lies over the target. A failed block has at least one wrong bit."""
        bler = self.target * (self.curve.code.k if self.metric == "ber" else 1)
        return finite_length.least_db(block_error_floor, self.curve.code, self.curve.at, bler) or -math.inf

    def read_off(self, readings: Sequence[CurvePoint]) -> Threshold:
        """The threshold from a sweep's points, which were not placed for it."""
        seen = sorted((each for each in readings if each.rate), key=lambda each: each.db)
        if not (found := crossings(seen, self.target)):
            return self.missed(readings, "its measured curve does not cross the target")
        low = crossings(seen, self.target, "low") or [seen[0].db]
        high = crossings(seen, self.target, "high") or [seen[-1].db]
        bend = bend_db(seen, found[0]) if model_of(self.curve.at(0)).sigma(self.curve.code) else 0.0
        return self.met(found[0] + bend, (low[0], high[-1] + 2 * bend), seen)

    def met(self, db: float, interval: Interval, readings: Sequence[CurvePoint]) -> Threshold:
        """The threshold of a curve that was seen to cross the target at `db`."""
        code = self.curve.code
        nearest = sorted(readings, key=lambda each: abs(each.db - max(db, self.floor_db)))
        point = nearest[0].point
        bler = self.target * (point.bler_estimate / (point.ber_estimate or 1) if self.metric == "ber" else 1)
        packing, normal = (
            finite_length.least_db(limit, code, self.curve.at, bler) if 0 < bler < 0.5 else None
            for limit in (finite_length.sphere_packing, finite_length.approximate_best)
        )
        low, high = interval
        # A perfect code lies on the sphere-packing bound, so chance alone puts half of its estimates under it.
        if packing is not None and db < packing <= 2 * high - low:
            if self.metric == "bler":
                db, low, high = packing, packing, max(high, packing + high - db)
            else:  # for a BER target, the bound rests on a measured ratio of bit errors to block errors
                packing = db
        db, low, high = (max(each, self.floor_db) for each in (db, low, high))
        if normal is not None and normal > db:  # this code shows that the approximation is poor here
            normal = None
        limits = [each for each in (packing, normal) if each is not None]
        has_gap = self.shannon_db <= db
        methods: set[Method] = {each.point.method for each in nearest[:2]}
        note = next((each.point.note for each in readings if each.point.method == "model"), point.note)
        return Threshold(
            code=code.spec,
            rate=code.rate,
            reached=True,
            ebn0_db=db,
            ebn0_interval=(low, high),
            gain_db=self.uncoded_db - db,
            gain_interval=(self.uncoded_db - high, self.uncoded_db - low),
            gap_db=db - self.shannon_db if has_gap else None,
            gap_interval=(max(low - self.shannon_db, 0), high - self.shannon_db) if has_gap else None,
            method="model" if "model" in methods else point.method,
            sphere_packing_db=packing,
            normal_approximation_db=normal,
            length_gap_db=db - max(limits) if limits else None,
            note="; ".join(filter(None, [note, self._note_on_gap(has_gap)])) or None,
        )

    def missed(self, readings: Sequence[CurvePoint], why: str | None) -> Threshold:
        """What can be said of a curve that was not measured on both sides of the target."""
        above_db = max((each.db for each in readings if each.low > self.target), default=-math.inf)
        db, interval = best_estimate(readings, self.target) or (None, None)
        if self.floor_db > above_db:
            above_db = self.floor_db
            if db is None or db < self.floor_db:
                db, interval = None, None
                why = f"its error floor lies over the target below {self.floor_db:.2f} dB, whatever the decoder"
        return Threshold(
            code=self.curve.code.spec,
            rate=self.curve.code.rate,
            reached=False,
            above_db=above_db if math.isfinite(above_db) else None,
            estimate_db=db,
            estimate_interval=interval and (max(interval[0], self.floor_db), interval[1]),
            note=why,
        )

    def _note_on_gap(self, has_gap: bool) -> str | None:
        is_slow_fading = self.curve.code.rate < 1 and model_of(self.curve.at(0)).has_few_fades(self.curve.code.n)
        if has_gap:
            return _OUTAGE if is_slow_fading else None
        if math.isfinite(self.shannon_db):
            return _UNDER_OUTAGE if is_slow_fading else _NO_BOUND
        return _FEW_FADES if is_slow_fading else None


def best_first(thresholds: Sequence[Threshold]) -> list[Threshold]:
    """Sorted by Eb/N0, or by its estimate. An unfinished code follows `uncoded` only if it is known to be worse."""

    def known_db(each: Threshold) -> float:
        return next((db for db in (each.ebn0_db, each.estimate_db) if db is not None), math.inf)

    uncoded_db = min((known_db(each) for each in thresholds if each.rate == 1), default=math.inf)

    def place(each: Threshold) -> tuple[float, bool, float]:
        may_beat_uncoded = not each.reached and each.rate < 1 and (each.above_db is None or each.above_db < uncoded_db)
        db = min(known_db(each), uncoded_db) if may_beat_uncoded else known_db(each)
        return db, not may_beat_uncoded, known_db(each)

    return sorted(thresholds, key=place)
