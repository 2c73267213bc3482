"""Polar codes (Arikan, 2009), with no bit reversal, and with 5G's or a Gaussian choice of frozen inputs."""

import json
import math
from collections.abc import Iterator
from functools import cache, partial
from importlib import resources

import numpy as np

from farlink.codes.base import Code
from farlink.codes.cautions import with_cautions
from farlink.codes.compiled import CompiledCode
from farlink.decoders import successive_cancellation
from farlink.decoders.reencoding import Reencoded
from farlink.decoders.soft_values import llr_scale_estimates
from farlink.decoders.successive_cancellation import subtrees, transform
from farlink.errors import SpecError
from farlink.kernels.arrays import Decisions, Flags, Soft, Symbols, Table
from farlink.kernels.jit import kernel
from farlink.numerals import tidy
from farlink.specs import Family, Option, Value

_LONGEST, _LONGEST_5G = 1 << 15, 1024
_CRC_POLYNOMIAL = 0x04C11DB7  # from zero, not reflected and not inverted
_BITS_PER_CRC_BIT = 8  # with fewer message or parity bits than this, a CRC costs more than it gains a list decoder


class Polar(CompiledCode):
    """The message and its CRC fill the most reliable inputs or, if `systematic`, appear at those places of the word.

    With a CRC, the cheapest path that passes it wins, and a block with none fails. The list is then used only
    where plain successive cancellation does not pass.

    >>> import farlink
    >>> farlink.code("polar-8-4:systematic=no").encode([1, 0, 0, 0]).tolist()
    [1, 1, 1, 1, 0, 0, 0, 0]
    """

    def __init__(self, n: int, k: int, paths: int, crc: int, systematic: bool, reliability: Table) -> None:
        self.n, self.k, self._paths, self._crc, self._systematic = n, k, paths, crc, systematic
        self._unfrozen = np.isin(np.arange(n), reliability[n - k - crc :])
        self._places = np.flatnonzero(self._unfrozen)
        self._plans = {size: subtrees(self._unfrozen, has_list=size > 1) for size in {1, paths}}
        self.batch_symbols = self.soft_batch_symbols = (1 << 21) // paths

    def encode_blocks(self, messages: Symbols) -> Symbols:
        inputs = np.zeros((len(messages), self.n), np.uint8)
        inputs[:, self._places] = np.hstack([messages, _crc(messages)]) if self._crc else messages
        words = transform(inputs)
        if not self._systematic:
            return words
        words = transform(words * self._unfrozen)
        # That is enough where every input above an unfrozen one is unfrozen too. Elsewhere, mend what is left.
        while (wrong := (words ^ inputs) * self._unfrozen).any():
            words ^= transform(wrong)
        return words

    def decode_scaled_blocks(self, values: Soft, scale: float) -> Decisions:
        messages, failed = self._best(values, 1 if self._crc else self._paths)
        if self._crc and self._paths > 1 and failed.any():
            messages[failed], failed[failed] = self._best(values[failed], self._paths)
        return messages, failed

    def _decode_llrs_and_compare(self, llrs: Soft) -> Reencoded:
        guess = self.decode_scaled_blocks(llrs, 1.0)
        if self._crc:
            return self._reencode_and_compare(guess, llrs)
        # One wrong decision sends the rest far astray.
        return Reencoded.if_explained(guess, self.encode_blocks(guess[0]), llrs, llr_scale_estimates(llrs, self.rate))

    def _best(self, values: Soft, paths: int) -> Decisions:
        words, costs, guessed = successive_cancellation.decode(values, self._plans[paths], paths)
        words = words.reshape(-1, self.n)
        data = (words if self._systematic else transform(words)).take(self._places, axis=1)
        bad: Flags = guessed & ~values.all(axis=1, keepdims=True)  # other ties come only from rounding
        if self._crc:
            bad = _crc(data).any(axis=1).reshape(costs.shape) | np.isinf(costs)
            costs = np.where(bad & ~bad.all(axis=1, keepdims=True), np.inf, costs)
        best = np.arange(len(values)) * paths + costs.argmin(axis=1)
        return np.ascontiguousarray(data[best, : self.k]), bad.reshape(-1)[best]


@kernel
def _crc(rows: Symbols) -> Symbols:
    """Zero for a row that ends in its own."""
    remainders = np.empty((len(rows), 32), np.uint8)
    for row in range(len(rows)):
        register = 0
        for bit in rows[row]:
            register = register << 1 ^ _CRC_POLYNOMIAL & -((register >> 31 ^ bit) & 1)
        for place in range(32):
            remainders[row, place] = register >> 31 - place & 1
    return remainders


@cache
def _order_of_5g() -> Table:
    return np.array(
        json.loads(resources.files("farlink.codes").joinpath("tables/polar_5g.json").read_text())["sequence"]
    )


def _order_by_gaussian_approximation(n: int, esn0: float) -> Table:
    """The inputs from least to most reliable, by the mean of each one's ratio (Chung, 2001; AFF3CT's constants)."""
    means = np.array([4 * esn0])
    knee, phi_at_knee = 0.867861, math.exp(0.0218 - 0.4527 * 0.867861**0.86)
    while len(means) < n:
        low = np.minimum(means, knee)
        phi = np.exp(np.where(means < knee, 0.0564 * low**2 - 0.4856 * low, 0.0218 - 0.4527 * means**0.86))
        either = 1 - (1 - phi) ** 2
        log = np.log(np.maximum(either, 1e-300))
        if_low = (0.4856 - np.sqrt(np.maximum(0.4856**2 + 4 * 0.0564 * log, 0))) / (2 * 0.0564)
        worse = np.where(either > phi_at_knee, if_low, ((0.0218 - log) / 0.4527) ** (1 / 0.86))
        means = np.column_stack([np.where(either == 0, means - 1.7804, worse), 2 * means]).reshape(-1)
    return np.argsort(means, kind="stable")


def _of_size(n: int, k: int, list: int, crc: int, systematic: str, design: Value) -> Code:
    if n & n - 1 or not 2 <= n <= _LONGEST:
        length = min(max(1 << round(math.log2(n)), 2, 1 << (k + crc - 1).bit_length()), _LONGEST)
        raise SpecError(
            f"polar-{n}-{k} is not built: n must be a power of two from 2 to {_LONGEST}, with no rate matching; "
            f"the nearest is polar-{length}-{min(k, length - crc)}",
            "code",
        )
    if k + crc > n:
        length = min(1 << (k + crc - 1).bit_length(), _LONGEST)
        raise SpecError(
            f"polar-{n}-{k} has no room for its message{' and CRC' * bool(crc)}; "
            f"the nearest is polar-{length}-{min(k, length - crc)}",
            "code",
        )
    if design != "5g":
        reliability = _order_by_gaussian_approximation(n, k / n * 10 ** (float(design) / 10))
    elif n <= _LONGEST_5G:
        reliability = _order_of_5g()[_order_of_5g() < n]
    else:
        raise SpecError(f"5G's design ends at n = {_LONGEST_5G}; give the Eb/N0 to design for, as in design=2", "code")
    return with_cautions(Polar(n, k, list, crc, systematic == "yes", reliability), _crc_cautions(n, k, crc))


def _crc_cautions(n: int, k: int, crc: int) -> Iterator[str]:
    if crc * _BITS_PER_CRC_BIT > min(k, n - k):
        yield (
            f"a CRC of {crc} bits is too long for polar-{n}-{k}: it raises the rate that the decoder faces from "
            f"{k / n:.2f} to {(k + crc) / n:.2f}, so crc=0 is likely to lose fewer blocks"
        )


def _design(text: str) -> Value | None:
    return "5g" if tidy(text) == "5g" else Option("design_db", "", low=-10, high=20).read(text)


POLAR: Family[Code] = Family(
    "polar",
    f"polar-N-K for N a power of two up to {_LONGEST}; successive cancellation, or a list",
    {f"polar-{n}-{k}": partial(_of_size, n, k) for n, k in ((1024, 512), (128, 64))},
    (
        Option("list", "paths that the decoder keeps", 1, low=1, high=64, integer=True),
        Option("crc", "bits, beside the k of the message", 0, choices=(0, 32)),
        Option("systematic", "whether the message appears in the word", "yes", choices=("yes", "no")),
        Option("design", "which inputs are frozen", "5g", form=("5g, or an Eb/N0 from -10 to 20 dB", _design)),
    ),
    any_size=("polar", _of_size),
)
