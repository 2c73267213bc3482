"""Chase decoding (1972, algorithm 2): soft decoding for a code that has only a hard decoder.

It hard-decodes the received word under every test pattern of flips on the four least reliable bits, and keeps the
codeword that contradicts the least total reliability. That is close to maximum likelihood, but not equal to it.
"""

from collections.abc import Callable

import numpy as np

from farlink.kernels.arrays import Decisions, Soft, Symbols
from farlink.kernels.bits import hard_decisions

_TEST_POSITIONS = 4  # the least reliable bits, each tried both ways


def chase(
    values: Soft, k: int, decode: Callable[[Symbols], Symbols], encode: Callable[[Symbols], Symbols]
) -> Decisions:
    """Decode soft values (blocks, n) of any scale, and return the messages (blocks, k) and which blocks failed.

    `decode` and `encode` are the code's hard decoder and encoder, for batches. A block fails if it has more erasures
    than test positions, or has any erasure and two messages tie.
    """
    hard = hard_decisions(values)
    reliability = np.abs(values, dtype=np.float32)
    rows = np.arange(len(values))
    least_reliable = np.argsort(reliability, axis=1, kind="stable")[:, :_TEST_POSITIONS]
    best = np.zeros((len(values), k), np.uint8)
    best_cost = np.full(len(values), np.inf, np.float32)
    tied = np.zeros(len(values), np.bool_)
    test_words = hard.copy()
    for step in range(1 << least_reliable.shape[1]):
        if step:  # a Gray code: one flip leads to the next pattern
            lowest_set_bit = (step & -step).bit_length() - 1
            test_words[rows, least_reliable[:, lowest_set_bit]] ^= 1
        messages = decode(test_words)
        cost = (reliability * (encode(messages) != hard)).sum(axis=1)
        better = cost < best_cost
        ties_with_best = (cost == best_cost) & (messages != best).any(axis=1)
        tied = ~better & (tied | ties_with_best)
        best[better] = messages[better]
        best_cost[better] = cost[better]
    erasures = np.count_nonzero(values == 0, axis=1)
    return best, (tied & (erasures > 0)) | (erasures > _TEST_POSITIONS)
