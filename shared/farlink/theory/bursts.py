"""Codes that correct t symbols a word, on the Gilbert-Elliott channel: its state and each word's count, together."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from farlink.channels.burst import Burst
from farlink.codes.compiled import SignDecoding
from farlink.kernels.arrays import Table

QUICK, PATIENT = 3e6, 1e8
"""Limits on counts times symbols: about 0.05 s, and 2 s."""


def words_followed(rule: SignDecoding, work: float) -> int:
    """How many interleaved words can be followed at once."""
    affordable = (count for count in range(2, 9) if count * rule.symbols * (rule.errors + 1) ** count <= work)
    return min(max(affordable, default=1), rule.words)


def failure_bounds(rule: SignDecoding, channel: Burst, work: float) -> tuple[float, float]:
    """Proven bounds on the block error rate, which are equal where every word can be followed.

    Otherwise the lower is the chance that one of a few, evenly spaced, fails. The upper starts from a few neighbouring
    words, and adds for each further word the chance that it fails while those just before it do not.
    """
    count = words_followed(rule, work)
    low = _any_fails(rule, channel, [index * rule.words // count for index in range(count)])
    if count == rule.words:
        return low, low
    neighbours = _any_fails(rule, channel, range(count))
    for_one_more = neighbours - _any_fails(rule, channel, range(count - 1))
    return low, min(max(neighbours + (rule.words - count) * for_one_more, low), 1.0)


def _any_fails(rule: SignDecoding, channel: Burst, words: Sequence[int]) -> float:
    """The chances are (state, count of the word whose turn it is, the other counts); the words take turns in front."""
    moves = np.array([[1 - channel.to_bad, channel.to_bad], [channel.to_good, 1 - channel.to_good]])
    flips = np.array([[channel.p_good], [channel.p_bad]])

    def with_a_bit(symbol: tuple[Table, Table], _: int) -> tuple[Table, Table]:
        return symbol[0] @ ((1 - flips) * moves), symbol[1] @ moves + symbol[0] @ (flips * moves)

    right, wrong = reduce(with_a_bit, range(rule.symbol_bits), (np.eye(2), np.zeros((2, 2))))
    gaps = np.diff([*words, rule.words]) - 1
    skips = [np.linalg.matrix_power(moves, gap * rule.symbol_bits) for gap in gaps]
    steps = [np.hstack([right @ skip, wrong @ skip]).T for skip in skips]
    size, failed = rule.errors + 1, 0.0
    chances = np.zeros((2, size ** len(words)))
    chances[:, 0] = 1 - channel.bad_share, channel.bad_share
    for step in steps * rule.symbols:
        if_right, if_wrong = (step @ chances).reshape(2, 2, size, -1)
        failed += if_wrong[:, -1].sum()
        if_right[:, 1:] += if_wrong[:, :-1]
        chances = if_right.swapaxes(1, 2).reshape(2, -1)
    return min(float(failed), 1.0)
