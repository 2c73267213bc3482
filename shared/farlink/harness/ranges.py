"""Finding a code's waterfall, and walking down it."""

import math
from collections.abc import Generator, Sequence
from itertools import count
from typing import TypeAlias, TypeVar

from farlink.estimators.selection import method_for
from farlink.harness.grid import Curve
from farlink.harness.searches import MeasuredPoint, PointRequest
from farlink.link.stages import Link
from farlink.schemas.requests import SweepOptions
from farlink.schemas.results import Point
from farlink.specs import NoiseAxis

MOST_POINTS = 40
_STEPS = (0.01, 0.02, 0.025, 0.05, 0.1, 0.2, 0.25, 0.4, 0.5, 1, 2, 2.5, 5)  # dB
_STEPS_TO_THE_FOOT = 5
_FOOT = 0.03  # block errors
_LEAST_FALL = 2.5  # from point to point, past the foot
_DEEPEST = 1e-12
_FEWEST_FADES = 10  # with errors; the points after that would be all but noise
_SCOUT_ERRORS, _SCOUT_BLOCKS, _SCOUT_SYMBOLS = 16, 128, 1 << 16
_MOST_SCOUT_SYMBOLS = 10**8  # however long the channel's memory

Found = TypeVar("Found")
Search: TypeAlias = Generator[PointRequest, Point, Found]
"""Asks for a point, and is sent its result."""


def next_in_range(options: SweepOptions, curve: Curve, measured: Sequence[MeasuredPoint]) -> PointRequest | None:
    """The next point of a curve that finds its own range; None when the range is complete."""
    search = _whole_waterfall(options, curve)
    try:
        ask = next(search)
        for each in measured:
            ask = search.send(each.point)
    except StopIteration:
        return None
    return ask


def _whole_waterfall(options: SweepOptions, curve: Curve) -> Search[None]:
    """Points in even steps from the top, to the first with no errors. Steps grow where the curve is shallow."""

    def ask(level: float | None) -> PointRequest:
        method = method_for(curve.code, curve.at(level)) if options.rare else "counted"
        return PointRequest(level, method, options.min_errors, options.max_blocks)

    if curve.axis is None:
        yield ask(None)
        return
    axis = curve.noise_axis
    assert axis.search_db
    lowest_db, _, highest_db = axis.search_db
    top, foot = yield from _scouted(curve, axis, *axis.search_db)
    step = max((each for each in _STEPS if each <= (foot - top) / _STEPS_TO_THE_FOOT), default=_STEPS[0])
    db, before = max(math.floor(top / step), math.ceil(lowest_db / step)) * step, 1.0
    for number in count(1):
        point = yield ask(axis.value_at(db, step))
        rate = point.bler_estimate
        has_few_fades = point.method == "counted" and point.hits is not None and point.hits < _FEWEST_FADES
        if (
            rate < _DEEPEST
            or (has_few_fades and rate < _FOOT and point.stopped_by == "max_blocks")
            or number == MOST_POINTS
            or db >= highest_db
        ):
            return
        if number > _STEPS_TO_THE_FOOT and rate < 5 * _FOOT and before < _LEAST_FALL * rate:
            step = min(2 * step, _STEPS[-1])
        db, before = db + step, rate


def _scouted(
    curve: Curve, axis: NoiseAxis, lowest_db: float, first_db: float, highest_db: float
) -> Search[tuple[float, float]]:
    """About where the code begins to work, and where its block errors have fallen to a few in a hundred."""
    seen: dict[float, Point] = {}
    db, n = first_db, curve.code.n
    link = Link(curve.code, curve.at(axis.value_at(db)), 0)
    enough_groups = min(_SCOUT_BLOCKS * link.group_blocks, _MOST_SCOUT_SYMBOLS // n) if link.burst_blocks else 0
    blocks = max(_SCOUT_BLOCKS, _SCOUT_SYMBOLS // n, enough_groups)
    while True:
        seen[db] = yield PointRequest(axis.value_at(db), "counted", _SCOUT_ERRORS, blocks, is_scout=True)
        tried, stride = sorted(seen), 2.0 ** len(seen) / 2
        drowned = [each for each in tried if seen[each].counts.bler >= 0.8 or seen[each].counts.ber >= 0.08]
        top = max(drowned, default=tried[0])
        clear = [each for each in tried if each > top and seen[each].counts.bler < _FOOT]
        if not drowned and top > lowest_db:
            db = max(top - stride, lowest_db)
        elif not clear and tried[-1] < highest_db:
            db = min(tried[-1] + stride, highest_db)
        elif not clear:
            return first_db, highest_db
        else:
            between = [each for each in tried if top <= each <= clear[0]]
            low, high = max(between[:2], between[-2:], key=lambda pair: pair[1] - pair[0])
            if high - low <= max((clear[0] - top) / 4, _STEPS[1]):
                return sum(between[:2]) / 2, sum(between[-2:]) / 2
            db = (low + high) / 2
