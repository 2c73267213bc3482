"""Hamming codes (Hamming, 1950) and their extensions."""

from functools import partial

import numpy as np

from farlink.codes.base import Code
from farlink.codes.syndrome import SyndromeCode, extended
from farlink.specs import Family, Option


class Hamming(SyndromeCode):
    """The perfect code with `r` parity bits that corrects one error; extended, it also detects two.

    Message bit j feeds the parity bits named by the j-th r-bit pattern of weight 2 or more.

    >>> import farlink
    >>> farlink.code("hamming-7-4").encode([1, 0, 0, 0]).tolist()
    [1, 0, 0, 0, 0, 1, 1]
    """

    def __init__(self, r: int, extend: bool = False, q: int | None = None) -> None:
        patterns = np.array([pattern for pattern in range(1 << r) if pattern.bit_count() >= 2])
        parity = (patterns[:, None] >> np.arange(r)[::-1] & 1).astype(np.uint8)
        super().__init__(extended(parity) if extend else parity, distance=3 + extend)
        self.soft_batch_symbols = min(1 << 26 - r, self.soft_batch_symbols)  # the trellis has 2^r states
        self.spec = f"hamming-{self.n}-{self.k}"


def _family(name: str, summary: str, extend: bool) -> Family[Code]:
    orders = (3, 2, *range(4, 11))
    members = {f"hamming-{2**r - 1 + extend}-{2**r - 1 - r}": partial(Hamming, r, extend) for r in orders}
    return Family(name, summary, members, (Option("q", "symbols in the alphabet", choices=(2,)),))


HAMMING = _family("hamming", "Perfect; corrects one error", extend=False)
EXTENDED_HAMMING = _family("extended hamming", "Corrects one error and detects two", extend=True)
