"""Hamming codes (Hamming, 1950) and their extensions."""

from functools import partial

import numpy as np

from farlink.codes.base import Code
from farlink.codes.syndrome import SyndromeCode, extended
from farlink.specs import Family, Option


class Hamming(SyndromeCode):
    """The perfect (2^r - 1, 2^r - 1 - r) code that corrects one error; extended by a parity bit, it also detects two.

    The columns of H are all the nonzero r-bit patterns: those of weight 2 or more in counting order, for the message,
    and then the identity. Hard decoding is by syndrome, and soft decoding is maximum likelihood on Wolf's trellis.
    `q` is the spec's option, which can only be 2 here, and is not used.

    >>> import farlink
    >>> farlink.code("hamming-7-4").encode([1, 0, 0, 0]).tolist()
    [1, 0, 0, 0, 0, 1, 1]
    """

    def __init__(self, r: int, extend: bool = False, q: int | None = None) -> None:
        patterns = np.array([pattern for pattern in range(1 << r) if pattern.bit_count() >= 2])
        parity = ((patterns[:, None] >> np.arange(r)[::-1]) & 1).astype(np.uint8)
        super().__init__(extended(parity) if extend else parity, distance=4 if extend else 3)
        self.soft_batch_symbols = min(1 << (26 - r), self.soft_batch_symbols)  # the trellis has 2^r states
        self.spec = f"hamming-{self.n}-{self.k}"


def _family(name: str, summary: str, extend: bool) -> Family[Code]:
    orders = (3, 2, *range(4, 11))
    members = {f"hamming-{2**r - 1 + extend}-{2**r - 1 - r}": partial(Hamming, r, extend) for r in orders}
    return Family(name, summary, members, (Option("q", "alphabet size", choices=(2,)),))


HAMMING = _family("hamming", "Perfect; corrects one error", extend=False)
EXTENDED_HAMMING = _family("extended hamming", "Corrects one error and detects two", extend=True)
