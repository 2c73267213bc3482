"""The search by which a sweep picks each curve's noise levels, when the channel is given none.

Short pilot points first locate the waterfall: its top, where the code begins to work, and its foot, where the block
error rate has fallen to a few in a hundred. The reported points then run from the top downward in round steps. Levels
are in dB that rise as the channel improves, whatever the channel's own option is (see `NoiseAxis`).
"""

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

MAX_RANGE_POINTS = 40  # on one curve, not counting pilot points
_STEPS_DB = (0.01, 0.02, 0.025, 0.05, 0.1, 0.2, 0.25, 0.4, 0.5, 1, 2, 2.5, 5)
_STEPS_TO_THE_FOOT = 5  # at least, from the top
_FOOT_BLER = 0.03
_MIN_FALL_FACTOR = 2.5  # near and past the foot, the step doubles if the rate falls by less than this
_MIN_BLER = 1e-12  # a range ends at its first point below this
_MIN_FADES = 10  # a range ends when fewer fades than this have errors, since later points would say little
_PILOT_ERRORS = 16
_PILOT_BLOCKS = 128
_PILOT_SYMBOLS = 1 << 16
_MAX_PILOT_SYMBOLS = 10**8  # however long the channel's memory

Outcome = TypeVar("Outcome")
SearchSteps: TypeAlias = Generator[PointRequest, Point, Outcome]
"""A generator that yields a request for each point, and is sent the measured point in return."""


def next_in_range(options: SweepOptions, curve: Curve, measured: Sequence[MeasuredPoint]) -> PointRequest | None:
    """The next point of a curve that finds its own range; None when the range is complete.

    The search is replayed from its start with the points measured so far, so no state need be stored.
    """
    search = _walk_waterfall(options, curve)
    try:
        request = next(search)
        for earlier in measured:
            request = search.send(earlier.point)
    except StopIteration:
        return None
    return request


def _walk_waterfall(options: SweepOptions, curve: Curve) -> SearchSteps[None]:
    """Request points in even steps from the waterfall's top to the first point with no errors.

    The step doubles where the curve is shallow.
    """

    def request_at(level: float | None) -> PointRequest:
        method = method_for(curve.code, curve.at(level)) if options.rare else "counted"
        return PointRequest(level, method, options.min_errors, options.max_blocks)

    if curve.axis is None:
        yield request_at(None)
        return
    axis = curve.noise_axis
    assert axis.search_db
    lowest_db, _, highest_db = axis.search_db
    top, foot = yield from _locate_waterfall(curve, axis, *axis.search_db)
    step = max((size for size in _STEPS_DB if size <= (foot - top) / _STEPS_TO_THE_FOOT), default=_STEPS_DB[0])
    db = max(math.floor(top / step), math.ceil(lowest_db / step)) * step
    previous_rate = 1.0
    for number in count(1):
        point = yield request_at(axis.value_at(db, step))
        rate = point.bler_estimate
        has_few_fades = point.method == "counted" and point.hits is not None and point.hits < _MIN_FADES
        if (
            rate < _MIN_BLER
            or (has_few_fades and rate < _FOOT_BLER and point.stopped_by == "max_blocks")
            or number == MAX_RANGE_POINTS
            or db >= highest_db
        ):
            return
        if number > _STEPS_TO_THE_FOOT and rate < 5 * _FOOT_BLER and previous_rate < _MIN_FALL_FACTOR * rate:
            step = min(2 * step, _STEPS_DB[-1])
        db += step
        previous_rate = rate


def _locate_waterfall(
    curve: Curve, axis: NoiseAxis, lowest_db: float, first_db: float, highest_db: float
) -> SearchSteps[tuple[float, float]]:
    """Find the levels in dB of the waterfall's top and foot: bracket them with pilot points, and then bisect."""
    pilots: dict[float, Point] = {}
    db = first_db
    n = curve.code.n
    link = Link(curve.code, curve.at(axis.value_at(db)), 0)
    enough_groups = min(_PILOT_BLOCKS * link.group_blocks, _MAX_PILOT_SYMBOLS // n) if link.burst_blocks else 0
    blocks = max(_PILOT_BLOCKS, _PILOT_SYMBOLS // n, enough_groups)
    while True:
        pilots[db] = yield PointRequest(axis.value_at(db), "counted", _PILOT_ERRORS, blocks, is_pilot=True)
        tried = sorted(pilots)
        stride = 2.0 ** len(pilots) / 2
        above_top = [level for level in tried if pilots[level].counts.bler >= 0.8 or pilots[level].counts.ber >= 0.08]
        top = max(above_top, default=tried[0])
        past_foot = [level for level in tried if level > top and pilots[level].counts.bler < _FOOT_BLER]
        if not above_top and top > lowest_db:
            db = max(top - stride, lowest_db)
        elif not past_foot and tried[-1] < highest_db:
            db = min(tried[-1] + stride, highest_db)
        elif not past_foot:
            return first_db, highest_db
        else:
            between = [level for level in tried if top <= level <= past_foot[0]]
            low, high = max(between[:2], between[-2:], key=lambda pair: pair[1] - pair[0])
            if high - low <= max((past_foot[0] - top) / 4, _STEPS_DB[1]):
                return sum(between[:2]) / 2, sum(between[-2:]) / 2
            db = (low + high) / 2
