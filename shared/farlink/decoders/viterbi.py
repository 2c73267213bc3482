"""The Viterbi algorithm on 64 states, which fill four vectors.

A state is the last six input bits, the newest lowest. States j and j + 32 both lead to 2j and 2j + 1,
and both generators tap the newest and the oldest bit, so one branch metric serves each such butterfly.
Each step waits on the one before, so two blocks are decoded in turns to keep the processor busy.
"""

from typing import TypeAlias

import numpy as np

from farlink.decoders.soft_values import LIMIT
from farlink.kernels.arrays import Soft, Symbols, Table
from farlink.kernels.jit import inline, kernel
from farlink.kernels.simd import (
    Vector,
    interleave,
    lane,
    lane_numbers,
    load,
    maximum,
    reinterpret,
    select,
    splat,
    to_bits,
)

MEMORY = 6
_LANES = 16
# Any two metrics differ by at most 24 symbols' worth, and they are brought back to zero every 16 steps:
# (24 + 32) * 511 fits an int16 at any length.
_RENORMALISE_STEPS = 16
_UNREACHABLE = -24 * LIMIT - 1

Metrics: TypeAlias = tuple[Vector, Vector, Vector, Vector]


def branch_signs(taps: Table, inverted: Symbols) -> Table:
    """For G1 and G2, +1 or -1 as the branch from state j to 2j sends 0 or 1, for j below 16."""
    bits = np.bitwise_count(2 * np.arange(_LANES) & taps[:, None]) + inverted[:, None] & 1
    return np.where(bits, -1, 1).astype(np.int16)


@inline
def _lay_out(values: Soft, slots: Table, symbols: Table) -> None:
    if len(slots) == len(symbols):
        for index in range(len(symbols)):
            symbols[index] = values[index]
    else:
        for index in range(len(slots)):
            symbols[slots[index]] = values[index]


@inline
def _butterflies(low: Vector, high: Vector, branch: Vector) -> tuple[Vector, Vector, int]:
    """Add, compare and select for 32 new states. A decision bit is 1 where the path from `high` wins."""
    even_low, even_high, odd_low, odd_high = low + branch, high - branch, low - branch, high + branch
    # Each lane gives two bits, and the sign of its difference is the upper one.
    even = to_bits(reinterpret(even_low - even_high, np.int8) < 0) >> 1 & 0x55555555
    odd = to_bits(reinterpret(odd_low - odd_high, np.int8) < 0) & 0xAAAAAAAA
    first, second = interleave(maximum(even_low, even_high), maximum(odd_low, odd_high))
    return first, second, even | odd


@inline
def _advance(metrics: Metrics, g1: Vector, g2: Vector) -> tuple[Metrics, int]:
    a, b, lower_decisions = _butterflies(metrics[0], metrics[2], g1 + g2)
    c, d, upper_decisions = _butterflies(metrics[1], metrics[3], g1 - g2)  # only G2 taps the bit that differs
    return (a, b, c, d), lower_decisions | upper_decisions << 32


@inline
def _renormalised(metrics: Metrics) -> Metrics:
    level = lane(metrics[0], 0)
    return metrics[0] - level, metrics[1] - level, metrics[2] - level, metrics[3] - level


@inline
def _best_state(metrics: Metrics) -> int:
    best = 0
    for state in range(4 * _LANES):
        if lane(metrics[state // _LANES], state % _LANES) > lane(metrics[best // _LANES], best % _LANES):
            best = state
    return best


@inline
def _search(pairs: Table, g1_place: int, signs: Table, terminated: bool, decisions: Table) -> tuple[int, int]:
    """Run both blocks along the trellis. Returns the states in which their best paths end."""
    g1_signs, g2_signs = load(signs, 0, _LANES), load(signs, _LANES, _LANES)
    g1, g2 = np.uint64(g1_place), np.uint64(1 - g1_place)
    rest = splat(_UNREACHABLE * terminated, np.int16, _LANES)
    first = second = select(lane_numbers(np.int16, _LANES) == 0, 0, rest), rest, rest, rest
    for start in range(0, len(decisions), _RENORMALISE_STEPS):
        first, second = _renormalised(first), _renormalised(second)
        for step in range(np.uint64(start), np.uint64(min(start + _RENORMALISE_STEPS, len(decisions)))):
            first, decisions[step, 0] = _advance(first, g1_signs * pairs[0, step, g1], g2_signs * pairs[0, step, g2])
            second, decisions[step, 1] = _advance(second, g1_signs * pairs[1, step, g1], g2_signs * pairs[1, step, g2])
    return (0, 0) if terminated else (_best_state(first), _best_state(second))


@inline
def _trace_back(decisions: Table, first: int, second: int, first_bits: Symbols, second_bits: Symbols) -> None:
    for back in range(len(decisions)):
        step = np.uint64(len(decisions) - 1 - back)
        if step < np.uint64(len(first_bits)):
            first_bits[step], second_bits[step] = first & 1, second & 1
        first = first >> 1 | (decisions[step, 0] >> first & 1) << 5
        second = second >> 1 | (decisions[step, 1] >> second & 1) << 5


@kernel
def viterbi(values: Soft, slots: Table, steps: int, g1_place: int, signs: Table, terminated: bool) -> Symbols:
    """Decode each row of integers. `slots` places them among the steps' pairs; the rest were punctured and stay zero.

    Of two paths that tie, the one whose last differing bit is 0 wins.
    """
    bits = np.empty((len(values), steps - MEMORY * terminated), np.uint8)
    symbols = np.zeros((2, 2 * steps), np.int16)
    decisions = np.empty((steps, 2), np.int64)
    for first in range(0, len(values), 2):
        second = min(first + 1, len(values) - 1)
        for turn, block in enumerate((first, second)):
            _lay_out(values[block], slots, symbols[turn])
        first_state, second_state = _search(symbols.reshape(2, steps, 2), g1_place, signs, terminated, decisions)
        _trace_back(decisions, first_state, second_state, bits[first], bits[second])
    return bits
