"""Choosing how a point's error rate is obtained. The choice depends on the code and the channel alone."""

from farlink.channels.awgn import Gaussian
from farlink.channels.base import Channel, CompiledChannel
from farlink.channels.burst import Burst
from farlink.codes.base import Code
from farlink.harness.clusters import ClusterLink, can_model
from farlink.harness.plan import new_point
from farlink.harness.sampling import SampledLink, can_sample, odds_of
from farlink.link.stages import Link
from farlink.schemas.records import PointState
from farlink.schemas.results import Interval, Method, Metric
from farlink.theory import bursts
from farlink.theory.allowance import worked_out
from farlink.theory.error_rates import (
    bit_error_rate,
    block_error_floor,
    block_error_rate,
    bounded_distance_ber,
    counting_rule,
)

_DEFAULT_SYMBOLS = 1_000_000_000  # a point, when neither blocks nor time is limited
_MODELLED_SYMBOLS = 4 * _DEFAULT_SYMBOLS
_FEWEST_TO_COUNT = 10  # errors expected in that many symbols
_FIRST_TRIALS = 1024  # most of them hit, so that even the first batch gives a narrow interval
_BESIDE_A_FORMULA = 1 << 24  # symbols that are worth counting, for their bit errors


class ExactLink(Link):
    """A formula gives its rate. It counts only as far as that is quick."""

    method = "exact"


LINKS: dict[Method, type[Link]] = {kind.method: kind for kind in (Link, ExactLink, SampledLink, ClusterLink)}


def method_for(code: Code, channel: Channel, metric: Metric = "bler") -> Method:
    """The best way to a rare rate."""
    return worked_out(("method", metric), code, channel, lambda: _best_method(code, channel, metric))


def _best_method(code: Code, channel: Channel, metric: Metric) -> Method:
    if isinstance(channel, Burst) and metric == "bler" and counting_rule(code, channel):
        return "exact"
    if block_error_rate(code, channel)[1] == "exact" and (
        metric == "bler" or bit_error_rate(code, channel) is not None or bounded_distance_ber(code, channel)
    ):
        return "exact"
    if isinstance(channel, CompiledChannel) and can_sample(code) and sampled_scale(code, channel):
        return "sampled"
    return "model" if metric == "bler" and can_model(code) and isinstance(channel, Gaussian) else "counted"


def sampled_scale(code: Code, channel: Channel) -> float:
    """What the share of a sampled point's trials that fail is multiplied by; 0 where the code cannot be sampled."""
    return worked_out("scale", code, channel, lambda: odds.total if (odds := odds_of(code, channel)) else 0.0)


def exact_bounds(link: Link) -> Interval:
    """Equal, unless more words are interleaved on `burst` than can be followed."""
    return worked_out("bounds", link.code, link.channel, lambda: _bounds(link.code, link.channel))


def _bounds(code: Code, channel: Channel) -> Interval:
    if isinstance(channel, Burst) and (rule := counting_rule(code, channel)):
        return bursts.failure_bounds(rule, channel, bursts.PATIENT)
    rate = block_error_rate(code, channel)[0] or 0.0
    return rate, rate


def _is_better_counted(link: Link) -> bool:
    """Whether the formulas give only bounds, and even the lower one is high enough to count."""
    rule = counting_rule(link.code, link.channel)
    if not isinstance(link.channel, Burst) or not rule or bursts.words_followed(rule, bursts.PATIENT) == rule.words:
        return False
    floor = worked_out("floor", link.code, link.channel, lambda: block_error_floor(link.code, link.channel))
    return (floor or 0) * _DEFAULT_SYMBOLS / link.code.n >= _FEWEST_TO_COUNT


def limited_point(link: Link, min_errors: int, max_blocks: int | None, has_time_limit: bool) -> PointState:
    """A new point of a sweep, with the limit on its blocks that suits its method."""
    point = new_point(link, max_blocks)
    if link.method == "sampled":
        point.first_batch = min(max(point.first_batch, _FIRST_TRIALS), point.full_batch)
    if link.method == "exact" and not _is_better_counted(link):
        quick = _BESIDE_A_FORMULA // link.code.n
        is_countable = 0 < min_errors < quick * (block_error_rate(link.code, link.channel)[0] or 0)
        point.max_blocks = min(max(quick * is_countable, point.first_batch), max_blocks or quick + point.first_batch)
    elif max_blocks is None and not has_time_limit:
        point.max_blocks = (_MODELLED_SYMBOLS if link.method == "model" else _DEFAULT_SYMBOLS) // link.code.n
    return point
