"""What the turbo and LDPC codes share: options, and finding the scale of a user's values."""

import math
from itertools import zip_longest

import numpy as np
from numpy.typing import ArrayLike

from farlink.codes.base import Decoded
from farlink.codes.compiled import CompiledCode
from farlink.codes.inputs import checked_symbols
from farlink.decoders import soft_values
from farlink.decoders.reencoding import Reencoded
from farlink.kernels.arrays import Decisions, Soft, Symbols, Table
from farlink.kernels.bits import signs
from farlink.specs import Option

MAX_ITERATIONS = 1000
_PLAUSIBLE = 0.4, 1.3  # working gains of true ratios, from well above the code's threshold to somewhat below it
_MOST_TRIES = 4


class IterativeCode(CompiledCode):
    """Its decoder stops as soon as it has converged, and declares failure if it never does."""

    def __init__(self, iterations: int, decoder: str, batch_work: int) -> None:
        self.iterations = iterations
        self._accurate = decoder == "accurate"
        # In symbols times iterations, so that even a batch that never converges is soon done.
        self.batch_symbols = self.soft_batch_symbols = min(batch_work // iterations, 1 << 23)

    def decode(self, words: ArrayLike) -> Decoded:
        blocks, shape = checked_symbols(words, "words", self.spec, self.n, self.alphabet)
        return self.decode_soft(signs(blocks).reshape(*shape, self.n))

    def decode_scaled_blocks(self, values: Soft, scale: float) -> Decisions:
        return self._decode_at(values, np.full(len(values), float(scale)))

    def _decode_at(self, values: Soft, gains: Table) -> Decisions:
        """Each block times its gain is taken for true ratios."""
        raise NotImplementedError

    def _decode_to_words(self, values: Soft, gains: Table) -> tuple[Decisions, Symbols]:
        """The same, with the codeword of each block that did not fail."""
        guess = self._decode_at(values, gains)
        return guess, self.encode_blocks(guess[0])

    def _answers_to(self, llrs: Soft) -> Reencoded:
        """Take values as they are if they could be true ratios. A block that fails is tried at other gains."""
        working = soft_values.llr_scale_estimates(llrs, self.rate)
        first = np.where((working > _PLAUSIBLE[0]) & (working < _PLAUSIBLE[1]), 1.0, working)
        found = self._try(llrs, first, working)
        failures = np.flatnonzero(found.failed)
        further = (self._further_gains(llrs[block], first[block], working[block]) for block in failures)
        for gains in map(np.array, zip_longest(*further, fillvalue=0.0)):
            wanted = (gains > 0) & found.failed[failures]
            blocks = failures[wanted]
            second = self._try(llrs[blocks], gains[wanted], working[blocks])
            found.adopt(blocks, second, ~second.failed)
        return found

    def _try(self, llrs: Soft, gains: Table, working: Table) -> Reencoded:
        return Reencoded.if_explained(*self._decode_to_words(llrs, gains), llrs, working)

    def _further_gains(self, block: Soft, first: float, working: float) -> list[float]:
        tried = [first]
        # Values too faint to be decoded as true ratios are not tried as they are.
        for gain in (working, max(working, 1.0)):
            if all(abs(math.log(gain / other)) > 0.1 for other in tried):
                tried.append(gain)
        for gain in soft_values.gains_of_weaker_groups(block, self.rate):
            if gain > 2 * working and all(abs(math.log(gain / other)) > 0.4 for other in tried):
                tried.append(gain)
        return tried[1:_MOST_TRIES]


def decoder_options(iterations: int) -> tuple[Option, Option]:
    return (
        Option("iterations", "at most", iterations, low=1, high=MAX_ITERATIONS, integer=True),
        Option("decoder", "fast gives up a little strength", "accurate", choices=("accurate", "fast")),
    )
