"""Soft decoding for a code that has only a hard decoder (Chase, 1972, algorithm 2)."""

import numpy as np

from farlink.codes.base import Code, hard_decisions
from farlink.kernels.arrays import Guess, Soft

_DOUBTFUL = 4  # symbols, tried both ways


def chase(code: Code, values: Soft) -> Guess:
    """Hard-decode every way of flipping the least reliable symbols, and keep the likeliest result.

    This is close to maximum likelihood, but not equal to it.
    """
    hard, reliability = hard_decisions(values), np.abs(values, dtype=np.float32)
    rows = np.arange(len(values))
    doubtful = np.argsort(reliability, axis=1, kind="stable")[:, :_DOUBTFUL]
    best = np.zeros((len(values), code.k), np.uint8)
    best_cost = np.full(len(values), np.inf, np.float32)
    tied = np.zeros(len(values), np.bool_)
    trial = hard.copy()
    for step in range(1 << doubtful.shape[1]):
        if step:  # a Gray code: one flip leads to the next pattern
            trial[rows, doubtful[:, (step & -step).bit_length() - 1]] ^= 1
        messages, _ = code._decode_hard(trial, None)
        cost = (reliability * (code._encode(messages) != hard)).sum(axis=1)
        better = cost < best_cost
        tied = ~better & (tied | ((cost == best_cost) & (messages != best).any(axis=1)))
        best[better], best_cost[better] = messages[better], cost[better]
    erasures = np.count_nonzero(values == 0, axis=1)
    return best, (tied & (erasures > 0)) | (erasures > _DOUBTFUL)
