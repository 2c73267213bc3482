"""The binary Golay codes (Golay, 1949)."""

from functools import cached_property, partial

import numpy as np

from farlink.codes.base import Code
from farlink.codes.cyclic import parity_matrix
from farlink.codes.syndrome import SyndromeCode, extended, span
from farlink.kernels.arrays import Guess, Soft, Symbols, Table
from farlink.kernels.bits import fill_lanes, write_word
from farlink.kernels.jit import inline, kernel
from farlink.kernels.simd import absolute, lane, load, maximum, minimum, reinterpret, select, splat, store
from farlink.specs import Family

_GENERATOR = (1, 1, 0, 0, 0, 1, 1, 1, 0, 1, 0, 1)  # x^11 + x^10 + x^6 + x^5 + x^4 + x^2 + 1
_K = 12
_TETRADS = 6
_PATTERNS = 16  # of four bits
_LANES = 8  # blocks decoded side by side


class Golay(SyndromeCode):
    """The perfect (23,12) code that corrects three errors; extended to (24,12), it also detects four.

    Soft decoding is maximum likelihood, by the method of Conway and Sloane (1986). The 24 positions
    split into six tetrads, any two of which make a codeword. Complementing an even number of tetrads
    leads from codeword to codeword, so there are only 128 cosets to search, and the best word of each
    follows from the signs of six sums.

    >>> import farlink
    >>> code = farlink.code("golay-23-12")
    >>> word = code.encode([1, 0] * 6)
    >>> word[[0, 9, 22]] ^= 1
    >>> int(code.decode(word).corrected)
    3
    """

    def __init__(self, extend: bool = False) -> None:
        parity = parity_matrix(_GENERATOR, _K, 2)
        super().__init__(extended(parity) if extend else parity, distance=7 + extend)

    @cached_property
    def _sextet(self) -> tuple[Table, Table, Table]:
        """The tetrads' positions; one word of each coset; and that word's pattern on each tetrad."""
        words = self._codewords & (1 << 23) - 1
        words |= (np.bitwise_count(words) & 1).astype(np.int64) << 23
        octads = words[(np.bitwise_count(words) == 8) & (words & 0b1111 == 0b1111)]
        tetrads = np.array([np.flatnonzero(mask >> np.arange(24) & 1) for mask in [0b1111, *octads ^ 0b1111]])
        cosets = np.unique((words[:, None] ^ span(octads)).min(axis=1))
        return tetrads, cosets, (cosets[:, None, None] >> tetrads & 1) @ (1 << np.arange(4))

    def _decode_soft(self, values: Soft, scale: float) -> Guess:
        return _likeliest(values, *self._sextet), self._ambiguous(values)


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
def _likeliest(values: Soft, tetrads: Table, cosets: Table, patterns: Table) -> Symbols:
    messages = np.empty(len(values) * _K, np.uint8)
    received = np.zeros((24, _LANES), np.float32)  # the (23,12) code leaves the last position erased
    sums = np.empty((_TETRADS, _PATTERNS, _LANES), np.float32)
    for first in range(0, len(values), _LANES):
        count = fill_lanes(values, first, received)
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


GOLAY: Family[Code] = Family(
    "golay",
    "Corrects three errors; (23,12) is perfect",
    {"golay-23-12": Golay, "golay-24-12": partial(Golay, extend=True)},
)
