"""The binary Golay codes (Golay, 1949)."""

from functools import cached_property, partial

import numpy as np

from farlink.codes.base import Code
from farlink.codes.cyclic import parity_matrix
from farlink.codes.syndrome import SyndromeCode, extended, span
from farlink.decoders.tetrads import decode_ml
from farlink.kernels.arrays import Decisions, Soft, Table
from farlink.specs import Family
from farlink.specs.options import refuse_other_sizes

_GENERATOR = (1, 1, 0, 0, 0, 1, 1, 1, 0, 1, 0, 1)  # x^11 + x^10 + x^6 + x^5 + x^4 + x^2 + 1
_K = 12


class Golay(SyndromeCode):
    """The perfect cyclic (23,12) code that corrects three errors; extended to (24,12), it also detects four.

    Hard decoding is by a table of syndromes. Soft decoding is maximum likelihood, by the method of Conway and
    Sloane (1986). The 24 positions split into six tetrads, any two of which make a codeword. Complementing an even
    number of tetrads leads from codeword to codeword, so there are only 128 cosets to search, and the best word of
    each follows from the signs of six sums.

    >>> import farlink
    >>> code = farlink.code("golay-23-12")
    >>> word = code.encode([1, 0] * 6)
    >>> word[[0, 9, 22]] ^= 1
    >>> int(code.decode(word).corrected)
    3
    """

    def __init__(self, extend: bool = False) -> None:
        parity = parity_matrix(_GENERATOR, _K, 2)
        super().__init__(extended(parity) if extend else parity, distance=8 if extend else 7)

    @cached_property
    def _sextet(self) -> tuple[Table, Table, Table]:
        """The tetrads' positions; one word of each coset; and that word's pattern on each tetrad."""
        words = self._codewords & ((1 << 23) - 1)
        words |= (np.bitwise_count(words) & 1).astype(np.int64) << 23
        octads = words[(np.bitwise_count(words) == 8) & ((words & 0b1111) == 0b1111)]
        tetrads = np.array([np.flatnonzero((mask >> np.arange(24)) & 1) for mask in [0b1111, *octads ^ 0b1111]])
        cosets = np.unique((words[:, None] ^ span(octads)).min(axis=1))
        return tetrads, cosets, ((cosets[:, None, None] >> tetrads) & 1) @ (1 << np.arange(4))

    def decode_scaled_blocks(self, values: Soft, scale: float) -> Decisions:
        return decode_ml(values, *self._sextet), self._ambiguous(values)


GOLAY: Family[Code] = Family(
    "golay",
    "Corrects three errors; (23,12) is perfect",
    {"golay-23-12": Golay, "golay-24-12": partial(Golay, extend=True)},
    any_size=refuse_other_sizes(
        "golay", "only golay-23-12, golay-24-12, and the ternary golay-11-6 and golay-12-6 are"
    ),
)
