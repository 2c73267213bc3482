"""What is drawn beside a measured curve: formulas, limits and published curves."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from farlink.channels.model import model_of
from farlink.channels.registry import CHANNELS, noise_axes
from farlink.codes.registry import code
from farlink.errors import InputError
from farlink.schemas.results import Metric, Point
from farlink.theory.finite_length import Limit, approximate_best, best_possible, sphere_packing

_SMOOTH = 120  # points along a line


@dataclass(frozen=True)
class Line:
    kind: str
    metric: Metric
    xs: Sequence[float]
    rates: Sequence[float | None]


def lines_beside(points: Sequence[Point], along: str, span: tuple[float, float] | None) -> Iterator[Line]:
    """Formulas join the points' own values. The limit for the code's length runs across the whole `span`, if any."""
    xs = [float(point.varied[along]) for point in points]
    mark = ", unquantised" * any(point.theory_unquantised for point in points)
    for kind in ("exact", "upper_bound"):
        yield Line(kind + mark, "bler", xs, [each.bler_theory if each.theory_kind == kind else None for each in points])
    yield Line("exact" + mark, "ber", xs, [point.ber_theory for point in points])
    yield Line("floor", "bler", xs, [point.bler_floor for point in points])
    axis = noise_axes().get(along)
    if span and axis and axis.search_db:
        with contextlib.suppress(InputError):  # a user's own
            yield from _best_of_this_length(points, along, span)


def shannon_limit_on(point: Point, along: str | None) -> float | None:
    if along not in ("ebn0_db", "esn0_db") or point.ebn0_db is None or point.esn0_db is None:
        return None
    if (limit := point.shannon_limit_db) is None:  # as in a result of format 1, or in CSV
        with contextlib.suppress(InputError):
            limit = model_of(CHANNELS.build(point.channel)).shannon_limit(point.rate)
    with contextlib.suppress(InputError):
        if model_of(CHANNELS.build(point.channel)).has_few_fades(point.n):
            return None
    if limit is None or not math.isfinite(limit):
        return None
    return limit + (point.esn0_db - point.ebn0_db) * (along == "esn0_db")


def _best_of_this_length(points: Sequence[Point], along: str, span: tuple[float, float]) -> Iterator[Line]:
    chosen = code(points[0].code)
    if (points[0].n or chosen.n) != chosen.n or not math.isclose(points[0].rate, chosen.rate, rel_tol=0.01):
        return  # its spec names a file that now holds another matrix

    def at(limit: Limit, x: float | str) -> float | None:
        return limit(chosen, CHANNELS.build(points[0].channel, {along: x}))

    is_beaten = any(point.bler_interval[1] < (at(approximate_best, point.varied[along]) or 0) for point in points)
    is_probability = noise_axes()[along].scale == "probability"
    is_logarithmic = is_probability and span[0] > 0
    low, high = (max(span[0], 0), min(span[1], 1)) if is_probability else span
    xs = (np.geomspace if is_logarithmic else np.linspace)(low, high, _SMOOTH).tolist()
    yield Line("length", "bler", xs, [at(sphere_packing if is_beaten else best_possible, x) for x in xs])
