"""Maximum-likelihood decoding of the binary Golay codes by cosets on six tetrads (Conway and Sloane, 1986).

The 24 positions split into six tetrads (sets of four), any two of which make a codeword. Complementing an even number
of tetrads gives a subcode with 128 cosets. The decoder correlates each tetrad with all 16 patterns, scores every coset
by Wagner's rule from six of those correlations, and builds the best word of the best coset. Eight blocks are decoded
at a time, one in each SIMD lane.
"""

import numpy as np

from farlink.kernels.arrays import Soft, Symbols, Table
from farlink.kernels.bits import write_word
from farlink.kernels.jit import inline, kernel
from farlink.kernels.lanes import choose_blocks, fill_lanes
from farlink.kernels.simd import absolute, lane, load, maximum, minimum, reinterpret, select, splat, store

_K = 12  # message bits
_TETRADS = 6
_PATTERNS = 16  # of four bits
_LANES = 8  # blocks decoded side by side


@inline
def _correlate_tetrads(received: Table, tetrads: Table, correlations: Table) -> None:
    """Set `correlations[tetrad, pattern]` to the correlation of that pattern with the tetrad's four soft values."""
    for tetrad in range(_TETRADS):
        for pattern in range(_PATTERNS):
            total = splat(0, np.float32, _LANES)
            for bit in range(4):
                value = load(received, tetrads[tetrad, bit] * _LANES, _LANES)
                total = total - value if (pattern >> bit) & 1 else total + value
            store(correlations, (tetrad * _PATTERNS + pattern) * _LANES, total)


@inline
def _best_in_coset(word: int, patterns: Table, tetrads: Table, correlations: Table, block: int) -> int:
    """The likeliest codeword in the coset of `word`, for the block in lane `block`, by Wagner's rule.

    Complement every tetrad whose correlation is negative. If that is an odd number, toggle the least reliable one too.
    """
    odd = False
    weakest = np.inf
    weakest_mask = 0
    for tetrad in range(_TETRADS):
        correlation = correlations[tetrad, patterns[tetrad], block]
        mask = 0
        for bit in range(4):
            mask |= 1 << tetrads[tetrad, bit]
        word ^= mask * (correlation < 0)
        odd ^= correlation < 0
        weakest_mask = mask if abs(correlation) < weakest else weakest_mask
        weakest = min(weakest, abs(correlation))
    return word ^ (weakest_mask * odd)


@kernel
def decode_ml(values: Soft, tetrads: Table, cosets: Table, patterns: Table) -> Symbols:
    """Decode soft values (blocks, 23 or 24) to messages (blocks, 12).

    `tetrads` (6, 4) lists the positions of each tetrad. `cosets` (128,) has one word of each coset, the first bit
    lowest, and `patterns` (128, 6) has that word's four bits on each tetrad.
    """
    messages = np.empty(len(values) * _K, np.uint8)
    received = np.zeros((24, _LANES), np.float32)  # the (23,12) code leaves the last position erased
    correlations = np.empty((_TETRADS, _PATTERNS, _LANES), np.float32)
    block_in_lane = np.empty(_LANES, np.int64)
    positions = np.arange(values.shape[1])
    for first in range(0, len(values), _LANES):
        count = choose_blocks(first, len(values), block_in_lane)
        fill_lanes(values, block_in_lane, positions, received)
        _correlate_tetrads(received, tetrads, correlations)

        best_score = splat(-np.inf, np.float32, _LANES)
        best_coset = splat(0, np.int32, _LANES)
        for coset in range(len(cosets)):
            total = splat(0, np.float32, _LANES)
            weakest = splat(np.inf, np.float32, _LANES)
            parity = splat(0, np.int32, _LANES)
            for tetrad in range(_TETRADS):
                correlation = load(correlations, (tetrad * _PATTERNS + patterns[coset, tetrad]) * _LANES, _LANES)
                total += absolute(correlation)
                weakest = minimum(weakest, absolute(correlation))
                parity ^= reinterpret(correlation, np.int32)
            score = select(parity < 0, total - 2 * weakest, total)
            best_coset = select(score > best_score, coset, best_coset)
            best_score = maximum(score, best_score)

        for block in range(count):
            coset = lane(best_coset, block)
            word = _best_in_coset(cosets[coset], patterns[coset], tetrads, correlations, block)
            write_word(messages, (first + block) * _K, _K, word)
    return messages.reshape(len(values), _K)
