"""Soft decoding for a code that has only a hard decoder (Chase, 1972, algorithm 2)."""

from collections.abc import Callable

import numpy as np

from farlink.kernels.arrays import Decisions, Soft, Symbols
from farlink.kernels.bits import hard_decisions

_DOUBTFUL = 4  # symbols, tried both ways


def chase(
    values: Soft, k: int, decode: Callable[[Symbols], Symbols], encode: Callable[[Symbols], Symbols]
) -> Decisions:
    """Hard-decode every way of flipping the least reliable symbols, and keep the likeliest result.

    This is close to maximum likelihood, but not equal to it.
    """
    hard, reliability = hard_decisions(values), np.abs(values, dtype=np.float32)
    rows = np.arange(len(values))
    doubtful = np.argsort(reliability, axis=1, kind="stable")[:, :_DOUBTFUL]
    best = np.zeros((len(values), k), np.uint8)
    best_cost = np.full(len(values), np.inf, np.float32)
    tied = np.zeros(len(values), np.bool_)
    trial = hard.copy()
    for step in range(1 << doubtful.shape[1]):
        if step:  # a Gray code: one flip leads to the next pattern
            trial[rows, doubtful[:, (step & -step).bit_length() - 1]] ^= 1
        messages = decode(trial)
        cost = (reliability * (encode(messages) != hard)).sum(axis=1)
        better = cost < best_cost
        tied = ~better & (tied | ((cost == best_cost) & (messages != best).any(axis=1)))
        best[better], best_cost[better] = messages[better], cost[better]
    erasures = np.count_nonzero(values == 0, axis=1)
    return best, (tied & (erasures > 0)) | (erasures > _DOUBTFUL)
