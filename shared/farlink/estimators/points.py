"""From a point's tally to what is reported of it."""

import math
from collections.abc import Iterable
from typing import Any

from farlink.channels.base import Channel
from farlink.channels.model import model_of
from farlink.codes.base import Code
from farlink.codes.cautions import cautions_of
from farlink.codes.turbo import Turbo
from farlink.estimators.burst_model import modelled
from farlink.estimators.importance_sampling import SampledLink, can_sample
from farlink.estimators.intervals import intervals_of
from farlink.estimators.selection import exact_bounds, sampled_scale
from farlink.link.stages import Link
from farlink.schemas.records import PointState, RunRecord, counts_of
from farlink.schemas.results import Counts, Interval, Point
from farlink.specs import Value
from farlink.theory import error_rates
from farlink.theory.allowance import OutOfTime, counted_against, granted_to, worked_out

MODEL = "a model, which takes the Viterbi decoder's error clusters as independent; no count can check it below 1e-5"
_UNSEEN = "its failures come from error clusters too long to have been seen often, so errors were only counted"
_BOUNDS = (
    "too many words are interleaved for an exact value, so quote the interval, a pair of proven bounds; "
    "the estimate is only their geometric mean"
)
_FEW_BURSTS = (
    "at some points the errors came in only a few independent fades or bursts, so those rates are rough; "
    "quote their intervals, or allow more blocks"
)
_ENOUGH_BURSTS = 10
_UNQUANTISED = "exact for values that are not rounded; the channel's int8 costs up to 2.4% at 1e-12"
_TAIL = (
    "the simulated noise ends at 6.66 sigma, so counts above an Es/N0 of 12.5 dB may be too low; try the rare option"
)
_ONLY_A_FLOOR = "below what can be counted, only the floor is known: no formula describes an iterative decoder"
_NO_METHOD = "no formula or sound sampler is known for this decoder on this channel, so errors can only be counted"
_LEFT_OUT = (
    "the run's formulas used up its time limit, so some points lack their theory, or are counted in place of a "
    "formula; raise max_seconds, or ask for fewer points"
)


def describe_point(point: PointState, link: Link, record: RunRecord) -> Point:
    code, channel = link.code, link.channel
    model = model_of(channel)
    bler_interval, ber_interval = intervals_of(point)
    settings = {**code.options, **channel.options}
    theory, bounds, is_whole = _formulas(link, record)
    described = Point(
        code=point.code,
        channel=point.channel,
        rate=code.rate,
        n=code.n,
        k=code.k,
        varied={name: settings[name] for name in record.varied if name in settings},
        ebn0_db=_level(model.ebn0_db(code), channel.options.get("ebn0_db")),
        esn0_db=_level(model.esn0_db(code), channel.options.get("esn0_db")),
        counts=counts_of(point),
        bler_interval=bler_interval,
        ber_interval=ber_interval,
        stopped_by=point.stopped_by,
        budget=channel.budget,
        fingerprint=point.fingerprint,
        hits=point.hits if point.burst_blocks else None,
        **theory,
    )
    wanted_a_method = record.rare and point.stopped_by != "min_errors"
    if isinstance(link, SampledLink):
        _scale_up(described, sampled_scale(code, channel))  # whatever the time: its trials mean nothing without it
    elif bounds:
        _take_formulas(described, link, *bounds)
    elif link.method == "model":
        _take_model(described, point, code)
    elif is_whole and wanted_a_method and not (can_sample(code) and described.theory_kind):
        described.note = _NO_METHOD if described.bler_floor is None or not isinstance(code, Turbo) else _ONLY_A_FLOOR
    elif model.needs_far_tail(code):
        described.note = _TAIL
    if (
        described.method == "counted"
        and point.burst_blocks
        and 2 * point.hits < min(point.tally.block_errors, 2 * _ENOUGH_BURSTS)
    ):
        described.note = described.note or _FEW_BURSTS
    notes = [*cautions_of(code), point.note or described.note, None if is_whole else _LEFT_OUT]
    described.note = "; ".join(filter(None, notes)) or None
    return described


def notes_of(points: Iterable[Point]) -> list[str]:
    return list(dict.fromkeys(f"{point.code}: {point.note}." for point in points if point.note))


def _scale_up(point: Point, factor: float) -> None:
    point.method, point.trials, point.hits = "sampled", point.counts.blocks, point.counts.block_errors
    point.bler_estimate, point.ber_estimate = factor * point.counts.bler, factor * point.counts.ber
    point.bler_interval = factor * point.bler_interval[0], factor * point.bler_interval[1]
    point.ber_interval = factor * point.ber_interval[0], factor * point.ber_interval[1]
    point.counts = Counts()


def _take_formulas(point: Point, link: Link, low: float, high: float) -> None:
    point.bler_theory, point.theory_kind = high, "exact" if low == high else "upper_bound"
    point.bler_floor = low if low < high else None
    counted_low, counted_high = point.bler_interval
    is_well_counted = point.stopped_by == "min_errors" and point.counts.block_errors
    if low < high and (is_well_counted or counted_high * low < high * counted_low):
        return
    point.bler_interval, point.hits = (low, high), None
    point.method, point.bler_estimate = "exact", low if low == high else math.sqrt(low) * math.sqrt(high)
    point.note = _BOUNDS if low < high else _UNQUANTISED if point.theory_unquantised else None
    if point.ber_theory is not None:
        point.ber_estimate, point.ber_interval = point.ber_theory, (point.ber_theory, point.ber_theory)
    elif formula := error_rates.bounded_distance_ber(link.code, link.channel):
        point.ber_estimate, point.ber_interval = formula
    else:
        _cap_bit_errors(point)


def _take_model(point: Point, state: PointState, code: Code) -> None:
    if state.tally.is_countable:
        return
    model, (low, high) = modelled(code, state.tally), point.bler_interval
    if model is None or not (model.is_trusted or (state.step and state.step.is_scout)):
        point.note = None if point.stopped_by == "min_errors" and point.counts.block_errors else _UNSEEN
    elif model.interval[1] * low < high * model.interval[0]:  # or counting has done better
        point.method, point.hits, point.note = "model", state.tally.hits, MODEL
        point.bler_estimate, point.bler_interval = model.bler, model.interval
        _cap_bit_errors(point)


def _cap_bit_errors(point: Point) -> None:
    """Only a failed block has wrong bits."""
    if not point.counts.bit_errors:
        point.ber_interval = 0.0, min(point.ber_interval[1], point.bler_interval[1])


def _level(known: float | None, option: Value | None) -> float | None:
    """A signal-to-noise ratio as the channel's model gives it, or else as the option of a user's channel does."""
    if known is not None:
        return known
    return None if isinstance(option, str) else option


def _formulas(link: Link, record: RunRecord) -> tuple[dict[str, Any], Interval | None, bool]:
    """A point's fields of theory, the bounds of an exact point, and whether the run had time for them all."""
    theory: dict[str, Any] = {"bler_theory": None, "theory_kind": None}
    try:
        with counted_against(granted_to(record.id)):
            theory = worked_out("theory", link.code, link.channel, lambda: _theory(link.code, link.channel))
            return theory, exact_bounds(link) if link.method == "exact" else None, True
    except OutOfTime:
        return theory, None, False


def _theory(code: Code, channel: Channel) -> dict[str, Any]:
    bler, kind = error_rates.block_error_rate(code, channel)
    model = model_of(channel)
    return {
        "bler_theory": bler,
        "theory_kind": kind,
        "theory_unquantised": kind is not None and error_rates.is_unquantised(code, channel),
        "ber_theory": error_rates.bit_error_rate(code, channel),
        "bler_floor": error_rates.block_error_floor(code, channel),
        "shannon_limit_db": None if model.has_few_fades(code.n) else model.shannon_limit(code.rate),
    }
