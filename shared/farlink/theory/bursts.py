"""Codes that correct t symbols a word, on the Gilbert-Elliott channel: its state and each word's count, together."""

import sys
from collections.abc import Sequence
from functools import reduce

import numpy as np

from farlink.channels.burst import Burst
from farlink.codes.compiled import BoundedDistanceRule
from farlink.kernels.arrays import Table
from farlink.kernels.jit import inline, kernel

QUICK, PATIENT = 3e6, 1e8
"""Limits on counts times symbols: about 0.02 s, and 0.5 s."""
_LEAST_CHANCE = sys.float_info.min  # anything less counts as 0, since subnormal arithmetic is slow


def words_followed(rule: BoundedDistanceRule, work: float) -> int:
    """How many interleaved words can be followed at once."""
    affordable = (count for count in range(2, 9) if count * rule.symbols * (rule.errors + 1) ** count <= work)
    return min(max(affordable, default=1), rule.words)


def failure_bounds(rule: BoundedDistanceRule, channel: Burst, work: float) -> tuple[float, float]:
    """Proven bounds on the block error rate, which are equal where every word can be followed.

    Otherwise the lower is the chance that one of a few, evenly spaced, fails. The upper starts from a few neighbouring
    words, and adds for each further word the chance that it fails while those just before it do not.
    """
    count = words_followed(rule, work)
    spaced = [index * rule.words // count for index in range(count)]
    low = _any_fails(rule, channel, spaced)
    if count == rule.words:
        return low, low
    neighbours = low if spaced == list(range(count)) else _any_fails(rule, channel, range(count))
    for_one_more = neighbours - _any_fails(rule, channel, range(count - 1))
    return low, min(max(neighbours + (rule.words - count) * for_one_more, low), 1.0)


def _any_fails(rule: BoundedDistanceRule, channel: Burst, words: Sequence[int]) -> float:
    """The chance that at least one of these words of a block gets too many wrong symbols."""
    moves = np.array([[1 - channel.to_bad, channel.to_bad], [channel.to_good, 1 - channel.to_good]])
    flips = np.array([[channel.p_good], [channel.p_bad]])

    def with_a_bit(symbol: tuple[Table, Table], _: int) -> tuple[Table, Table]:
        return symbol[0] @ ((1 - flips) * moves), symbol[1] @ moves + symbol[0] @ (flips * moves)

    right, wrong = reduce(with_a_bit, range(rule.symbol_bits), (np.eye(2), np.zeros((2, 2))))
    gaps = np.diff([*words, rule.words]) - 1
    skips = [np.linalg.matrix_power(moves, gap * rule.symbol_bits) for gap in gaps]
    steps = np.array([[right @ skip, wrong @ skip] for skip in skips]).reshape(-1, 2, 2, 2)
    chances = np.zeros((2, 2, (rule.errors + 1) ** len(words)))
    chances[0, :, 0] = 1 - channel.bad_share, channel.bad_share
    return min(_follow(chances, steps, rule.symbols, rule.errors + 1), 1.0)


@kernel
def _follow(chances: Table, steps: Table, symbols: int, base: int) -> float:
    """Pass over the words' symbols, and return the chance that some word's count of wrong ones reaches `base`.

    `chances` is (now or next, state, counts), with each word's count as one digit of the last index.
    `steps` is (word, right or wrong, state, next state).
    """
    size, failed, now = chances.shape[2], 0.0, 0
    for _ in range(symbols):
        stride = size
        for word in range(len(steps)):
            stride //= base
            good, bad = chances[now, 0], chances[now, 1]
            now = 1 - now
            next_good, next_bad = chances[now, 0], chances[now, 1]
            right, wrong = _entries(steps[word, 0]), _entries(steps[word, 1])
            # One flat loop, which vectorises. It carries a full digit into the next, and the second loop undoes that.
            for index in range(size - stride):
                fewer, count = np.uint64(index), np.uint64(index + stride)
                if_right, if_wrong = _moved(good[count], bad[count], right), _moved(good[fewer], bad[fewer], wrong)
                next_good[count] = _flushed(if_right[0] + if_wrong[0])
                next_bad[count] = _flushed(if_right[1] + if_wrong[1])
            lost = 0.0
            for start in range(0, size, stride * base):
                for index in range(start, start + stride):
                    empty, full = np.uint64(index), np.uint64(index + stride * (base - 1))
                    if_right, if_wrong = _moved(good[empty], bad[empty], right), _moved(good[full], bad[full], wrong)
                    next_good[empty] = _flushed(if_right[0])
                    next_bad[empty] = _flushed(if_right[1])
                    lost += if_wrong[0] + if_wrong[1]
            failed += lost
    return failed


@inline
def _entries(matrix: Table) -> tuple[float, ...]:
    return matrix[0, 0], matrix[0, 1], matrix[1, 0], matrix[1, 1]


@inline
def _moved(good: float, bad: float, matrix: tuple[float, ...]) -> tuple[float, float]:
    return good * matrix[0] + bad * matrix[2], good * matrix[1] + bad * matrix[3]


@inline
def _flushed(chance: float) -> float:
    return chance if chance >= _LEAST_CHANCE else 0.0
