"""95% intervals for error rates."""

import math

import scipy  # which loads its parts only when they are used

from farlink.schemas.records import PointState
from farlink.schemas.results import Interval

_TAIL = 0.025


def clopper_pearson(errors: float, trials: float) -> Interval:
    """The exact binomial interval.

    >>> [round(bound, 4) for bound in clopper_pearson(0, 100)]
    [0.0, 0.0362]
    """
    low = scipy.special.betaincinv(errors, trials - errors + 1, _TAIL) if errors > 0 else 0.0
    high = scipy.special.betainccinv(errors + 1, trials - errors, _TAIL) if errors < trials else 1.0
    return float(low), float(high)


def design_effect_interval(errors: int, trials: int, squares: int, groups: int) -> Interval:
    """An interval for errors that clump within independent groups (Korn and Graubard, 1998).

    It is Clopper-Pearson on as many independent trials as would give the variance seen between groups.
    `squares` is the sum of each group's squared error count. Few clumps say little about clumping,
    so the trials then fall toward one a group, which holds however errors clump.
    """
    if groups == trials:
        return clopper_pearson(errors, trials)
    rate, effective = errors / trials, float(groups)
    if squares < errors**2 and errors < trials:
        clumps = errors**2 / squares  # how many there are, counting unequal ones as fewer
        spread = (squares * groups - errors**2) / (groups - 1)
        inflation = max(spread / (errors * (1 - rate)), 1.0)
        doubt = (scipy.special.stdtrit(max(clumps - 1, 0.1), _TAIL) / scipy.special.ndtri(_TAIL)) ** 2
        effective = max(trials / inflation / doubt, effective)
    low, high = clopper_pearson(rate * effective, effective)
    if errors:
        # However they clump, this many groups have an error, and each of them has at least one.
        low = max(low, clopper_pearson(math.ceil(errors**2 / squares), groups)[0] * groups / trials)
    return low, high


def intervals_of(point: PointState) -> tuple[Interval, Interval]:
    """For the block error rate and the bit error rate. Without channel memory, a group is one block."""
    tally = point.tally
    groups = -(-tally.blocks // point.group_blocks)
    # Allow for one more fade or burst than was seen, as the stop rule does: rare ones may not have come yet.
    unseen_blocks = point.burst_blocks if tally.block_errors else 0
    unseen_bits = unseen_blocks * point.block_bits / 2 if tally.bit_errors else 0
    return (
        design_effect_interval(
            tally.block_errors, tally.blocks, tally.block_error_squares + round(unseen_blocks**2), groups
        ),
        design_effect_interval(tally.bit_errors, tally.bits, tally.bit_error_squares + round(unseen_bits**2), groups),
    )
