"""Maximum-likelihood decoding of the Golay code by its cosets on six tetrads (Conway and Sloane, 1986)."""

import numpy as np

from farlink.kernels.arrays import Soft, Symbols, Table
from farlink.kernels.bits import write_word
from farlink.kernels.jit import inline, kernel
from farlink.kernels.lanes import choose_blocks, fill_lanes
from farlink.kernels.simd import absolute, lane, load, maximum, minimum, reinterpret, select, splat, store

_K = 12
_TETRADS = 6
_PATTERNS = 16  # of four bits
_LANES = 8  # blocks decoded side by side


@inline
def _correlate_tetrads(received: Table, tetrads: Table, sums: Table) -> None:
    """sums[tetrad, pattern] is how well that pattern agrees with the tetrad's four soft values."""
    for tetrad in range(_TETRADS):
        for pattern in range(_PATTERNS):
            total = splat(0, np.float32, _LANES)
            for place in range(4):
                value = load(received, tetrads[tetrad, place] * _LANES, _LANES)
                total = total - value if pattern >> place & 1 else total + value
            store(sums, (tetrad * _PATTERNS + pattern) * _LANES, total)


@inline
def _best_in_coset(word: int, patterns: Table, tetrads: Table, sums: Table, block: int) -> int:
    """Complement every tetrad that disagrees; if that is an odd number, toggle the least sure one too."""
    odd, weakest, weakest_mask = False, np.inf, 0
    for tetrad in range(_TETRADS):
        agreement = sums[tetrad, patterns[tetrad], block]
        mask = 0
        for place in range(4):
            mask |= 1 << tetrads[tetrad, place]
        word ^= mask * (agreement < 0)
        odd ^= agreement < 0
        weakest_mask = mask if abs(agreement) < weakest else weakest_mask
        weakest = min(weakest, abs(agreement))
    return word ^ (weakest_mask * odd)


@kernel
def likeliest(values: Soft, tetrads: Table, cosets: Table, patterns: Table) -> Symbols:
    messages = np.empty(len(values) * _K, np.uint8)
    received = np.zeros((24, _LANES), np.float32)  # the (23,12) code leaves the last position erased
    sums = np.empty((_TETRADS, _PATTERNS, _LANES), np.float32)
    in_lane, places = np.empty(_LANES, np.int64), np.arange(values.shape[1])
    for first in range(0, len(values), _LANES):
        count = choose_blocks(first, len(values), in_lane)
        fill_lanes(values, in_lane, places, received)
        _correlate_tetrads(received, tetrads, sums)

        best_score = splat(-np.inf, np.float32, _LANES)
        best_coset = splat(0, np.int32, _LANES)
        for coset in range(len(cosets)):
            total = splat(0, np.float32, _LANES)
            weakest = splat(np.inf, np.float32, _LANES)
            parity = splat(0, np.int32, _LANES)
            for tetrad in range(_TETRADS):
                agreement = load(sums, (tetrad * _PATTERNS + patterns[coset, tetrad]) * _LANES, _LANES)
                total += absolute(agreement)
                weakest = minimum(weakest, absolute(agreement))
                parity ^= reinterpret(agreement, np.int32)
            score = select(parity < 0, total - 2 * weakest, total)
            best_coset = select(score > best_score, coset, best_coset)
            best_score = maximum(score, best_score)

        for block in range(count):
            coset = lane(best_coset, block)
            word = _best_in_coset(cosets[coset], patterns[coset], tetrads, sums, block)
            write_word(messages, (first + block) * _K, _K, word)
    return messages.reshape(len(values), _K)
