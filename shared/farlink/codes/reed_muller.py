"""First-order Reed-Muller codes. Mariner 9 sent its pictures of Mars with the (32,6) code."""

from functools import partial

import numpy as np

from farlink.codes.base import Code
from farlink.codes.compiled import CompiledCode
from farlink.decoders import hadamard
from farlink.decoders.syndrome import encode_by_lookup
from farlink.kernels.arrays import Decisions, Soft, Symbols
from farlink.kernels.bits import WORD_BITS, signs
from farlink.specs import Family
from farlink.specs.options import refuse_other_sizes


class ReedMuller(CompiledCode):
    """The first-order Reed-Muller code RM(1, m): bit x of a word is u0 + u1 x1 + ... + um xm, with x1 lowest in x.

    The fast Hadamard transform correlates a word with every codeword at once (Green, 1966), so hard and soft
    decoding are both maximum likelihood. With hard bits or erasures, a tie is a declared failure.

    >>> import farlink
    >>> farlink.code("reed-muller-8-4").encode([1, 0, 1, 0]).tolist()
    [1, 1, 0, 0, 1, 1, 0, 0]
    """

    maximum_likelihood = True

    def __init__(self, m: int) -> None:
        self.n = 1 << m
        self.k = m + 1
        self.distance = 1 << (m - 1)
        messages, points = np.ogrid[: 1 << self.k, : self.n]
        self._codewords: Symbols = (np.bitwise_count(messages & ((points << 1) | 1)) & 1).astype(np.uint8)
        self._as_integers = self._codewords @ (1 << np.arange(self.n)) if self.n <= WORD_BITS else None

    def encode_blocks(self, messages: Symbols) -> Symbols:
        if self._as_integers is not None:
            return encode_by_lookup(messages, self._as_integers, self.n)
        return self._codewords.take(messages @ (1 << np.arange(self.k)), axis=0)

    def decode_hard_blocks(self, words: Symbols, confidence: float | None) -> Decisions:
        return hadamard.decode_ml(signs(words), self.k)

    def decode_scaled_blocks(self, values: Soft, scale: float) -> Decisions:
        messages, tied = hadamard.decode_ml(values, self.k)
        tied[tied] = (values[tied] == 0).any(axis=1)  # other ties come only from rounding
        return messages, tied


REED_MULLER: Family[Code] = Family(
    "reed-muller",
    "First order; (32,6) flew on Mariner 9",
    {f"reed-muller-{2**m}-{m + 1}": partial(ReedMuller, m) for m in (5, 3, 4, 6, 7, 8)},
    any_size=refuse_other_sizes("reed-muller", "only first-order codes are, from reed-muller-8-4 to reed-muller-256-9"),
)
