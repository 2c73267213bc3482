"""Choosing how a point's error rate is obtained. The choice depends on the code and the channel alone."""

from farlink.channels.base import Channel
from farlink.channels.burst import Burst
from farlink.channels.model import model_of
from farlink.codes.base import Code
from farlink.estimators.burst_model import BurstModelLink, can_model
from farlink.estimators.importance_sampling import SampledLink, can_sample, importance_weights
from farlink.link.stages import Link
from farlink.schemas.results import Interval, Method, Metric
from farlink.theory import bursts
from farlink.theory.allowance import cached_formula
from farlink.theory.error_rates import (
    bit_error_rate,
    block_error_rate,
    bounded_distance_ber,
    bounded_distance_rule,
)


class ExactLink(Link):
    """The link of a point whose rate comes from a formula. It also counts errors, as far as that is quick."""

    method = "exact"


LINKS: dict[Method, type[Link]] = {kind.method: kind for kind in (Link, ExactLink, SampledLink, BurstModelLink)}


def method_for(code: Code, channel: Channel, metric: Metric = "bler") -> Method:
    """The best method for estimating a low error rate, in `metric`, of this code on this channel. It is cached."""
    return cached_formula(("method", metric), code, channel, lambda: _best_method(code, channel, metric))


def _best_method(code: Code, channel: Channel, metric: Metric) -> Method:
    """The first that applies of a formula, importance sampling, the burst model and plain counting."""
    if isinstance(channel, Burst) and metric == "bler" and bounded_distance_rule(code, channel):
        return "exact"
    if block_error_rate(code, channel)[1] == "exact" and (
        metric == "bler" or bit_error_rate(code, channel) is not None or bounded_distance_ber(code, channel)
    ):
        return "exact"
    if model_of(channel).output_law(code) and can_sample(code) and sampled_scale(code, channel):
        return "sampled"
    is_gaussian = model_of(channel).sigma(code) is not None
    return "model" if metric == "bler" and can_model(code) and is_gaussian else "counted"


def sampled_scale(code: Code, channel: Channel) -> float:
    """The importance weight, by which the fraction of failed trials is multiplied; 0 if the code cannot be sampled."""

    def total_weight() -> float:
        importance = importance_weights(code, channel)
        return importance.total if importance else 0.0

    return cached_formula("scale", code, channel, total_weight)


def exact_bounds(link: Link) -> Interval:
    """Lower and upper bounds on the block error rate of an `exact` point.

    They are equal, unless more words are interleaved on the `burst` channel than the formula can track jointly.
    """
    return cached_formula("bounds", link.code, link.channel, lambda: _compute_bounds(link.code, link.channel))


def _compute_bounds(code: Code, channel: Channel) -> Interval:
    if isinstance(channel, Burst) and (rule := bounded_distance_rule(code, channel)):
        return bursts.failure_bounds(rule, channel, bursts.THOROUGH_WORK_LIMIT)
    rate = block_error_rate(code, channel)[0] or 0.0
    return rate, rate
