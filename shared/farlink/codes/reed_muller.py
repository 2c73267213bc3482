"""First-order Reed-Muller codes. Mariner 9 sent its pictures of Mars with the (32,6) code."""

from functools import partial

import numpy as np

from farlink.codes.base import Code, signs
from farlink.codes.syndrome import encode_by_lookup
from farlink.kernels.arrays import Guess, Soft, Symbols
from farlink.kernels.bits import WORD_BITS, fill_lanes, write_word
from farlink.kernels.jit import kernel
from farlink.kernels.simd import absolute, lane, load, maximum, minimum, select, splat, store, to_bits
from farlink.specs import Family

_LANES = 8  # blocks decoded side by side


class ReedMuller(Code):
    """The values of an affine function at all 2^m points: bit x is u0 + u1 x1 + ... + um xm, x1 lowest.

    The fast Hadamard transform correlates a word with every codeword at once (Green, 1966), so both
    decoders are maximum likelihood. With hard bits or erasures, a tie is a declared failure.

    >>> import farlink
    >>> farlink.code("reed-muller-8-4").encode([1, 0, 1, 0]).tolist()
    [1, 1, 0, 0, 1, 1, 0, 0]
    """

    _maximum_likelihood = True

    def __init__(self, m: int) -> None:
        self.n, self.k, self.distance = 1 << m, m + 1, 1 << m - 1
        messages, points = np.ogrid[: 1 << self.k, : self.n]
        self._codewords: Symbols = (np.bitwise_count(messages & (points << 1 | 1)) & 1).astype(np.uint8)
        self._as_integers = self._codewords @ (1 << np.arange(self.n)) if self.n <= WORD_BITS else None

    def _encode(self, messages: Symbols) -> Symbols:
        if self._as_integers is not None:
            return encode_by_lookup(messages, self._as_integers, self.n)
        return self._codewords.take(messages @ (1 << np.arange(self.k)), axis=0)

    def _decode_hard(self, words: Symbols, confidence: float | None) -> Guess:
        return _likeliest(signs(words), self.k)

    def _decode_soft(self, values: Soft, scale: float) -> Guess:
        messages, tied = _likeliest(values, self.k)
        tied[tied] = (values[tied] == 0).any(axis=1)  # other ties come only from rounding
        return messages, tied


@kernel
def _likeliest(values: Soft, k: int) -> Guess:
    blocks, n = values.shape
    messages, tied = np.empty(blocks * k, np.uint8), np.empty(blocks, np.bool_)
    spectrum = np.zeros((n, _LANES), np.float32)
    for first in range(0, blocks, _LANES):
        count = fill_lanes(values, first, spectrum)
        for stage in range(k - 1):
            half = 1 << stage
            for butterfly in range(n // 2):
                low = (butterfly + (butterfly & -half)) * _LANES
                high = low + half * _LANES
                a, b = load(spectrum, low, _LANES), load(spectrum, high, _LANES)
                store(spectrum, low, a + b)
                store(spectrum, high, a - b)

        best = second = splat(-1, np.float32, _LANES)
        message = splat(0, np.int32, _LANES)
        for slope in range(n):
            agreement = load(spectrum, slope * _LANES, _LANES)
            size = absolute(agreement)
            candidate = select(agreement < 0, 2 * slope + 1, splat(2 * slope, np.int32, _LANES))
            message = select(size > best, candidate, message)
            second = maximum(second, minimum(size, best))
            best = maximum(size, best)

        ties = to_bits(second == best)
        for block in range(count):
            write_word(messages, (first + block) * k, k, lane(message, block))
            tied[first + block] = ties >> block & 1
    return messages.reshape(blocks, k), tied


REED_MULLER: Family[Code] = Family(
    "reed-muller",
    "First order; (32,6) flew on Mariner 9",
    {f"reed-muller-{2**m}-{m + 1}": partial(ReedMuller, m) for m in (5, 3, 4, 6, 7, 8)},
)
