"""The binary erasure channel."""

import numpy as np

from farlink.channels.base import CERTAIN_LLR, Channel, CompiledChannel
from farlink.channels.output_law import FULL_SCALE, TiltedLaw
from farlink.channels.symmetric import probability
from farlink.codes.base import Code
from farlink.kernels.arrays import Soft, Symbols
from farlink.kernels.bits import signs
from farlink.kernels.random import bernoulli
from farlink.specs import Family


class Erasure(CompiledChannel):
    """Each bit is lost with probability `p`, and the receiver knows which. The others are certain."""

    delivers = np.int8

    def __init__(self, p: float) -> None:
        self.p = p

    def carry_symbols(self, symbols: Symbols, code: Code, seed: int, position: int) -> tuple[Soft, int]:
        erased = bernoulli(self._key(code, seed), self.p, position, len(symbols))
        return signs(symbols) * (FULL_SCALE * (1 - erased.view(np.int8))), int(np.count_nonzero(erased))

    def llr_scale(self, code: Code) -> float:
        return CERTAIN_LLR / FULL_SCALE

    def erasure_probability(self) -> float:
        return self.p

    def output_law(self, code: Code) -> TiltedLaw | None:
        return TiltedLaw.of_erasures(self.p)

    def capacity(self, code: Code) -> float:
        return 1 - self.p


ERASURE: Family[Channel] = Family(
    "erasure",
    "Binary erasure: loses bits, and the receiver knows which",
    {"erasure": Erasure},
    (probability("probability that a bit is lost", typical=(0, 0.2, 1), worst_db=0.05),),
    aliases={"bec": "erasure"},
)
