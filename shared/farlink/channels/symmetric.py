"""The binary and q-ary symmetric channels (BSC and QSC), which corrupt each symbol independently."""

import math

import numpy as np

from farlink.channels.base import Channel, CompiledChannel, confidence
from farlink.channels.pcg32 import contest_flips
from farlink.codes.base import Code
from farlink.kernels.arrays import Packed, Symbols
from farlink.kernels.random import bernoulli, packed_bernoulli, random_bytes
from farlink.modem.information import binary_entropy
from farlink.specs import Family, NoiseAxis, Option


class Symmetric(CompiledChannel):
    """The q-ary symmetric channel: with probability `p` a symbol becomes another, chosen uniformly."""

    delivers = np.uint8
    binary_only = False

    def __init__(self, p: float) -> None:
        self.p = p

    def carry_symbols(self, symbols: Symbols, code: Code, seed: int, position: int) -> tuple[Symbols, int]:
        is_error = self._error_mask(code, seed, position, len(symbols))
        errors = int(np.count_nonzero(is_error))
        if code.alphabet == 2:
            return np.bitwise_xor(symbols, is_error, out=is_error), errors
        if code.alphabet == 3:
            step = 1 + bernoulli(self._key(code, seed, "step"), 0.5, position, len(symbols))
            return (symbols + is_error * step) % np.uint8(3), errors
        uniform = random_bytes(self._key(code, seed, "step"), 4 * position, 4 * len(symbols)).view("<u4")[is_error != 0]
        received = symbols.copy()
        offsets = (uniform * np.uint64(code.alphabet - 1)) >> 32  # from 0 to alphabet - 2
        received[is_error != 0] = (symbols[is_error != 0] + 1 + offsets) % code.alphabet
        return received, errors

    def carry_packed(self, bits: Packed, count: int, code: Code, seed: int, position: int) -> tuple[Packed, int]:
        flips = self._packed_error_mask(code, seed, position, count)
        last_byte_bits = (count - 1) % 8 + 1
        flips[-1] &= (0xFF00 >> last_byte_bits) & 0xFF
        words, rest = flips[: len(flips) // 8 * 8], flips[len(flips) // 8 * 8 :]
        return bits ^ flips, int(np.bitwise_count(words.view(np.uint64)).sum() + np.bitwise_count(rest).sum())

    def _error_mask(self, code: Code, seed: int, position: int, count: int) -> Symbols:
        return bernoulli(self._key(code, seed), self.p, position, count)

    def _packed_error_mask(self, code: Code, seed: int, position: int, count: int) -> Packed:
        return packed_bernoulli(self._key(code, seed), self.p, position, count)

    def llr_scale(self, code: Code) -> float:
        return confidence(self.p)

    def crossover(self, code: Code) -> float:
        return self.p

    def capacity(self, code: Code) -> float:
        equivocation = float(binary_entropy(self.p)) + self.p * math.log2(code.alphabet - 1)
        return max(math.log2(code.alphabet) - equivocation, 0.0)


class BinarySymmetric(Symmetric):
    """The BSC: each bit flips with probability `p`; with `rng="pcg32"`, by the picture contest's rule."""

    binary_only = True

    def __init__(self, p: float, rng: str, stream: int) -> None:
        super().__init__(p)
        self._stream = stream if rng == "pcg32" else None
        if self._stream is not None:  # the rule rounds p up, and theory must describe what really happens
            self.p = min(int(p * 32768) + 1, 32768) / 32768

    def _error_mask(self, code: Code, seed: int, position: int, count: int) -> Symbols:
        if self._stream is None:
            return super()._error_mask(code, seed, position, count)
        return contest_flips(seed, self._stream, int(self.p * 32768), position, count)

    def _packed_error_mask(self, code: Code, seed: int, position: int, count: int) -> Packed:
        if self._stream is None:
            return super()._packed_error_mask(code, seed, position, count)
        return np.packbits(self._error_mask(code, seed, position, count))


def probability(help: str, typical: tuple[float, float, float] = (0, 0.05, 0.5), worst_db: float = 3.02) -> Option:
    """The option `p`. A sweep's own range begins no higher than -10 log p = `worst_db`, by default just under 1/2."""
    axis = NoiseAxis("Channel error probability p", "probability", (worst_db, 10, 150))
    return Option("p", help, low=0, high=1, required=True, typical=typical, noise=axis)


BSC: Family[Channel] = Family(
    "bsc",
    "Binary symmetric: flips bits independently",
    {"bsc": BinarySymmetric},
    (
        probability("probability that a bit flips"),
        Option(
            "rng", "noise generator; pcg32 reproduces Ben Lynn's picture contest", "exact", choices=("exact", "pcg32")
        ),
        Option(
            "stream",
            "stream number of the PCG32 generator, used with rng=pcg32",
            54,
            low=0,
            high=2**63 - 1,
            integer=True,
        ),
    ),
)
QSC: Family[Channel] = Family(
    "qsc",
    "Symmetric over the code's own alphabet; the channel for codes that are not binary",
    {"qsc": Symmetric},
    (probability("probability that a symbol changes"),),
)
