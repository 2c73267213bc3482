"""The Viterbi algorithm on 64 states, which fill two vectors.

A state is the last six input bits, the newest lowest. States j and j + 32 both lead to 2j and 2j + 1,
and both generators tap the newest and the oldest bit, so one branch metric serves each such butterfly.
"""

import numpy as np

from farlink.kernels.arrays import Soft, Symbols, Table
from farlink.kernels.jit import inline, kernel
from farlink.kernels.simd import interleave, lane, lane_numbers, load, maximum, select, splat, to_bits

MEMORY = 6
_BUTTERFLIES = 32
# Any two metrics differ by at most 24 symbols' worth, and they are brought back to zero every 16 steps:
# (24 + 32) * 511 fits an int16 at any length.
_LARGEST_SYMBOL = 511
_TYPICAL_SYMBOL = 48
_RENORMALISE_STEPS = 16
_UNREACHABLE = -24 * _LARGEST_SYMBOL - 1


def branch_signs(taps: Table, inverted: Symbols) -> Table:
    """For each of a step's two symbols, +1 or -1 as the branch from state j to 2j sends 0 or 1."""
    bits = np.bitwise_count(2 * np.arange(_BUTTERFLIES) & taps[:, None]) + inverted[:, None] & 1
    return np.where(bits, -1, 1).astype(np.int16)


def gains_for(values: Soft) -> Table:
    """For each row, what brings its values into the metrics' range. int8 values fit as they are."""
    return np.ones(len(values), np.float32) if values.dtype == np.int8 else _gains(values.view(np.int32))


@kernel
def _gains(float_bits: Table) -> Table:
    """Bring a typical value to a fixed size, leaving out the largest, which may stand for certainty.

    Sizes compare as their bits do, and the mean of the bits is about the geometric mean.
    """
    gains = np.empty(len(float_bits), np.float32)
    for block in range(len(float_bits)):
        peak = count = np.int32(0)
        for index in range(float_bits.shape[1]):
            peak = max(peak, np.int32(float_bits[block, index] & 0x7FFFFFFF))
        total = 0
        for index in range(float_bits.shape[1]):
            size = np.int32(float_bits[block, index] & 0x7FFFFFFF)
            ordinary = (size > 0) & (size < peak)
            total += int(size if ordinary else np.int32(0))
            count = np.int32(count + ordinary)
        exponent = (total / count if count else peak) / 2**23 - 127
        gains[block] = _TYPICAL_SYMBOL * 2.0 ** min(-exponent, 100)
    return gains


@inline
def _quantised(value: float, gain: np.float32) -> np.int16:
    scaled = min(max(np.float32(value) * gain, np.float32(-_LARGEST_SYMBOL)), np.float32(_LARGEST_SYMBOL))
    return np.int16(np.int32(np.rint(scaled)))


@inline
def _search(pairs: Table, signs: Table, start_known: bool, decisions: Table) -> int:
    """Add, compare and select along the trellis. Returns the best final state."""
    first_signs, second_signs = load(signs, 0, _BUTTERFLIES), load(signs, _BUTTERFLIES, _BUTTERFLIES)
    high = splat(_UNREACHABLE * start_known, np.int16, _BUTTERFLIES)
    low = select(lane_numbers(np.int16, _BUTTERFLIES) == 0, 0, high)
    for start in range(0, len(decisions), _RENORMALISE_STEPS):
        level = lane(low, 0)
        low, high = low - level, high - level
        for step in range(np.uint64(start), np.uint64(min(start + _RENORMALISE_STEPS, len(decisions)))):
            branch = first_signs * pairs[step, 0] + second_signs * pairs[step, 1]
            even_low, even_high = low + branch, high - branch
            odd_low, odd_high = low - branch, high + branch
            decisions[step] = to_bits(even_high > even_low) | to_bits(odd_high > odd_low) << _BUTTERFLIES
            low, high = interleave(maximum(even_low, even_high), maximum(odd_low, odd_high))
    best, best_metric = 0, lane(low, 0)
    for state in range(2 * _BUTTERFLIES):
        metric = lane(low if state < _BUTTERFLIES else high, state % _BUTTERFLIES)
        if metric > best_metric:
            best, best_metric = state, metric
    return best


@inline
def _trace_back(decisions: Table, state: int, bits: Symbols) -> None:
    place = state >> 1 | (state & 1) << 5  # of the state's decision: the even states come first
    for step in range(len(decisions) - 1, -1, -1):
        if step < len(bits):
            bits[np.uint64(step)] = place >> 5
        oldest = decisions[np.uint64(step)] >> place & 1
        place = (place >> 1 & 15 | (place & 1) << 5) | oldest << 4


@kernel
def viterbi(values: Soft, slots: Table, steps: int, signs: Table, terminated: bool, gains: Table) -> Symbols:
    """Decode each row. `slots` places its values among the pairs; the rest were punctured and stay zero."""
    bits = np.empty((len(values), steps - MEMORY * terminated), np.uint8)
    pairs = np.zeros(2 * steps, np.int16)
    decisions = np.empty(steps, np.int64)
    for block in range(len(values)):
        gain = gains[block]
        if len(slots) == len(pairs):
            for index in range(len(pairs)):
                pairs[index] = _quantised(values[block, index], gain)
        else:
            for index in range(len(slots)):
                pairs[slots[index]] = _quantised(values[block, index], gain)
        best = _search(pairs.reshape(steps, 2), signs, terminated, decisions)
        _trace_back(decisions, 0 if terminated else best, bits[block])
    return bits
