"""What is drawn beside a measured curve: formulas, limits and published curves."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from farlink.channels.base import Channel
from farlink.channels.registry import CHANNELS
from farlink.codes.base import Code
from farlink.codes.registry import code
from farlink.errors import InputError
from farlink.schemas.results import Metric, Point
from farlink.theory.capacity import limit_on
from farlink.theory.finite_length import best_possible

_SMOOTH = 120  # points along a line


@dataclass(frozen=True)
class Line:
    kind: str
    metric: Metric
    xs: Sequence[float]
    rates: Sequence[float | None]


def lines_beside(points: Sequence[Point], along: str, span: tuple[float, float]) -> Iterator[Line]:
    """Formulas join the points' own values. The limit for the code's length runs across the whole `span`."""
    xs = [float(point.varied[along]) for point in points]
    mark = ", unquantised" * any(point.theory_unquantised for point in points)
    for kind in ("exact", "upper_bound"):
        yield Line(kind + mark, "bler", xs, [each.bler_theory if each.theory_kind == kind else None for each in points])
    yield Line("exact" + mark, "ber", xs, [point.ber_theory for point in points])
    yield Line("floor", "bler", xs, [point.bler_floor for point in points])
    if along in ("ebn0_db", "esn0_db", "p"):
        with contextlib.suppress(InputError):  # a user's own
            yield _across(best_possible, points[0], along, span)


def shannon_limit_on(point: Point, along: str | None) -> float | None:
    if along not in ("ebn0_db", "esn0_db") or point.ebn0_db is None or point.esn0_db is None:
        return None
    if (limit := point.shannon_limit_db) is None:  # as in a result of format 1
        with contextlib.suppress(InputError):
            limit = limit_on(CHANNELS.build(point.channel), point.rate)
    if limit is None or not math.isfinite(limit):
        return None
    return limit + (point.esn0_db - point.ebn0_db) * (along == "esn0_db")


def _across(rate: Callable[[Code, Channel], float | None], point: Point, along: str, span: tuple[float, float]) -> Line:
    xs = (
        np.geomspace(span[0], min(span[1], 1), _SMOOTH) if along == "p" and span[0] > 0 else np.linspace(*span, _SMOOTH)
    ).tolist()
    chosen = code(point.code)
    return Line("length", "bler", xs, [rate(chosen, CHANNELS.build(point.channel, {along: x})) for x in xs])
