"""Block error rates of bounded-distance decoders, such as interleaved Reed-Solomon, on the Gilbert-Elliott channel.

A forward recursion tracks the joint distribution of the channel's state and each word's count of symbol errors. Its
size is exponential in the number of words, so deep interleaving gets bounds from a few of them.
"""

import sys
from collections.abc import Sequence
from functools import reduce

import numpy as np

from farlink.channels.burst import Burst
from farlink.codes.compiled import BoundedDistanceRule
from farlink.kernels.arrays import Table
from farlink.kernels.jit import inline, kernel

QUICK_WORK_LIMIT = 3e6
THOROUGH_WORK_LIMIT = 1e8
"""Values for `work`, the limit on the recursion's states times its steps: about 0.02 s, and 0.5 s."""
_MIN_PROBABILITY = sys.float_info.min  # anything less counts as 0, since subnormal arithmetic is slow


def max_tracked_words(rule: BoundedDistanceRule, work: float) -> int:
    """How many interleaved words the recursion can track jointly within the `work` limit."""
    affordable = (count for count in range(2, 9) if count * rule.symbols * (rule.errors + 1) ** count <= work)
    return min(max(affordable, default=1), rule.words)


def failure_bounds(rule: BoundedDistanceRule, channel: Burst, work: float) -> tuple[float, float]:
    """Lower and upper bounds on the block error rate, which are equal where every word can be tracked.

    Otherwise the lower is the probability that one of a few evenly spaced words fails. The upper starts from a few
    neighbours, and adds for each further word the probability that it fails while those just before it do not.
    """
    count = max_tracked_words(rule, work)
    spaced = [index * rule.words // count for index in range(count)]
    low = _failure_probability(rule, channel, spaced)
    if count == rule.words:
        return low, low
    neighbours = low if spaced == list(range(count)) else _failure_probability(rule, channel, range(count))
    increment = neighbours - _failure_probability(rule, channel, range(count - 1))
    return low, min(max(neighbours + (rule.words - count) * increment, low), 1.0)


def _failure_probability(rule: BoundedDistanceRule, channel: Burst, words: Sequence[int]) -> float:
    """The probability that at least one of these words of a block gets too many wrong symbols."""
    transitions = np.array([[1 - channel.to_bad, channel.to_bad], [channel.to_good, 1 - channel.to_good]])
    flips = np.array([[channel.p_good], [channel.p_bad]])

    def append_bit(symbol: tuple[Table, Table], _: int) -> tuple[Table, Table]:
        """Extend a symbol's state transition matrices, (no bit wrong, some bit wrong), by one bit."""
        return symbol[0] @ ((1 - flips) * transitions), symbol[1] @ transitions + symbol[0] @ (flips * transitions)

    right, wrong = reduce(append_bit, range(rule.symbol_bits), (np.eye(2), np.zeros((2, 2))))
    gaps = np.diff([*words, rule.words]) - 1
    skips = [np.linalg.matrix_power(transitions, gap * rule.symbol_bits) for gap in gaps]
    steps = np.array([[right @ skip, wrong @ skip] for skip in skips]).reshape(-1, 2, 2, 2)
    probabilities = np.zeros((2, 2, (rule.errors + 1) ** len(words)))
    probabilities[0, :, 0] = 1 - channel.bad_share, channel.bad_share
    return min(_forward_recursion(probabilities, steps, rule.symbols, rule.errors + 1), 1.0)


@kernel
def _forward_recursion(probabilities: Table, steps: Table, symbols: int, base: int) -> float:
    """Pass over the words' symbols, and return the probability that some word's count of wrong ones reaches `base`.

    `probabilities` is (now or next, state, counts), with each word's count as one digit of the last index.
    `steps` is (word, right or wrong, state, next state).
    """
    size = probabilities.shape[2]
    failed = 0.0
    now = 0
    for _ in range(symbols):
        stride = size
        for word in range(len(steps)):
            stride //= base
            good, bad = probabilities[now, 0], probabilities[now, 1]
            now = 1 - now
            next_good = probabilities[now, 0]
            next_bad = probabilities[now, 1]
            right, wrong = _entries(steps[word, 0]), _entries(steps[word, 1])
            # One flat loop, which vectorises. It carries a full digit into the next, and the second loop undoes that.
            for index in range(size - stride):
                fewer, count = np.uint64(index), np.uint64(index + stride)
                if_right = _transition(good[count], bad[count], right)
                if_wrong = _transition(good[fewer], bad[fewer], wrong)
                next_good[count] = _flush_to_zero(if_right[0] + if_wrong[0])
                next_bad[count] = _flush_to_zero(if_right[1] + if_wrong[1])
            lost = 0.0
            for start in range(0, size, stride * base):
                for index in range(start, start + stride):
                    empty, full = np.uint64(index), np.uint64(index + stride * (base - 1))
                    if_right = _transition(good[empty], bad[empty], right)
                    if_wrong = _transition(good[full], bad[full], wrong)
                    next_good[empty] = _flush_to_zero(if_right[0])
                    next_bad[empty] = _flush_to_zero(if_right[1])
                    lost += if_wrong[0] + if_wrong[1]
            failed += lost
    return failed


@inline
def _entries(matrix: Table) -> tuple[float, ...]:
    return matrix[0, 0], matrix[0, 1], matrix[1, 0], matrix[1, 1]


@inline
def _transition(good: float, bad: float, matrix: tuple[float, ...]) -> tuple[float, float]:
    """The row vector (good, bad) times a 2-by-2 matrix that `_entries` has flattened."""
    return good * matrix[0] + bad * matrix[2], good * matrix[1] + bad * matrix[3]


@inline
def _flush_to_zero(probability: float) -> float:
    return probability if probability >= _MIN_PROBABILITY else 0.0
