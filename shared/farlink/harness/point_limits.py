"""How many blocks a new point of a sweep may take, which depends on its estimator."""

from farlink.channels.burst import Burst
from farlink.harness.plan import new_point
from farlink.link.stages import Link
from farlink.schemas.records import PointState
from farlink.theory import bursts
from farlink.theory.allowance import worked_out
from farlink.theory.error_rates import (
    block_error_floor,
    block_error_rate,
    bounded_distance_rule,
)

_DEFAULT_SYMBOLS = 1_000_000_000  # a point, when neither blocks nor time is limited
_MODELLED_SYMBOLS = 4 * _DEFAULT_SYMBOLS
_FEWEST_TO_COUNT = 10  # errors expected in that many symbols
_FIRST_TRIALS = 1024  # most of them hit, so that even the first batch gives a narrow interval
_BESIDE_A_FORMULA = 1 << 24  # symbols that are worth counting, for their bit errors


def _is_better_counted(link: Link) -> bool:
    """Whether the formulas give only bounds, and even the lower one is high enough to count."""
    rule = bounded_distance_rule(link.code, link.channel)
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
