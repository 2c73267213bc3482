"""How many blocks a new point of a sweep may take, which depends on its estimator."""

from farlink.channels.burst import Burst
from farlink.harness.plan import new_point
from farlink.link.stages import Link
from farlink.schemas.records import PointState
from farlink.theory import bursts
from farlink.theory.allowance import cached_formula
from farlink.theory.error_rates import (
    block_error_floor,
    block_error_rate,
    bounded_distance_rule,
)

_DEFAULT_SYMBOLS = 1_000_000_000  # for each point, when neither blocks nor time is limited
_MODELLED_SYMBOLS = 4 * _DEFAULT_SYMBOLS  # the default for a point of the burst model
_MIN_EXPECTED_ERRORS = 10  # in the default number of symbols, for counting to be worthwhile
_FIRST_SAMPLED_TRIALS = 1024  # most trials fail, so that even the first batch gives a narrow interval
_EXACT_POINT_SYMBOLS = 1 << 24  # worth counting even where a formula gives the BLER, to measure the BER


def _is_better_counted(link: Link) -> bool:
    """Whether the formulas give only bounds, and even the lower one is high enough to count."""
    rule = bounded_distance_rule(link.code, link.channel)
    if (
        not isinstance(link.channel, Burst)
        or not rule
        or bursts.max_tracked_words(rule, bursts.THOROUGH_WORK_LIMIT) == rule.words
    ):
        return False
    floor = cached_formula("floor", link.code, link.channel, lambda: block_error_floor(link.code, link.channel))
    return (floor or 0) * _DEFAULT_SYMBOLS / link.code.n >= _MIN_EXPECTED_ERRORS


def limited_point(link: Link, min_errors: int, max_blocks: int | None, has_time_limit: bool) -> PointState:
    """The initial state of a sweep's point, with the limit on blocks that suits its method.

    An `exact` point counts one batch, or up to `_EXACT_POINT_SYMBOLS` if that is likely to reach `min_errors`.
    """
    point = new_point(link, max_blocks)
    if link.method == "sampled":
        point.first_batch = min(max(point.first_batch, _FIRST_SAMPLED_TRIALS), point.full_batch)
    if link.method == "exact" and not _is_better_counted(link):
        quick_blocks = _EXACT_POINT_SYMBOLS // link.code.n
        is_countable = 0 < min_errors < quick_blocks * (block_error_rate(link.code, link.channel)[0] or 0)
        blocks = max(quick_blocks, point.first_batch) if is_countable else point.first_batch
        point.max_blocks = min(blocks, max_blocks or quick_blocks + point.first_batch)
    elif max_blocks is None and not has_time_limit:
        point.max_blocks = (_MODELLED_SYMBOLS if link.method == "model" else _DEFAULT_SYMBOLS) // link.code.n
    return point
