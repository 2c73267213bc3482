"""Any constellation in Gaussian noise, perhaps faded, with exact bit ratios."""

import math

import numpy as np

from farlink.channels.base import Channel, confidence
from farlink.channels.levels import RECEIVER_OPTIONS, GaussianNoise, level_options
from farlink.codes.base import Code
from farlink.kernels.arrays import Soft, Symbols, Table
from farlink.kernels.bits import hard_decisions, pack, unpack
from farlink.kernels.jit import kernel
from farlink.kernels.random import LANES, bernoulli, exponential, logarithm, normals
from farlink.kernels.simd import load, maximum, select, splat, store
from farlink.modem.constellations import constellation
from farlink.specs import Family, Option

_TRIAL_BITS = 60_000  # that find about how often a hard decision is wrong
_PIECE_SYMBOLS = 1 << 21  # of the constellation, each of which takes some 40 bytes while it is worked on


class Modulated(GaussianNoise):
    """Bits fill symbols in a stream, across blocks. A symbol that an end of the stream cuts is filled with random bits.

    With a `k_factor`, each `coherence` symbols share a Rician gain of mean power 1, which the receiver knows.
    Hard decisions are the bits of the nearest point.
    """

    def __init__(
        self,
        ebn0_db: float | None,
        esn0_db: float | None,
        decisions: str,
        modulation: str,
        ring_ratios: str | None,
        k_factor: float | None = None,
        coherence: int = 1,
    ) -> None:
        self.modulation, self.constellation = modulation, constellation(modulation, ring_ratios)
        super().__init__(ebn0_db, esn0_db, self.constellation.bits)
        self.delivers = np.float32 if decisions == "soft" else np.uint8
        self.k_factor, self._coherence = k_factor, coherence
        self.memory = bits if (bits := coherence * self.bits_per_symbol) > 1 else 0
        self._axes = np.array([np.real(self.constellation.points), np.imag(self.constellation.points)], np.float32)

    def carry_symbols(self, symbols: Symbols, code: Code, seed: int, position: int) -> tuple[Soft, int]:
        piece = _PIECE_SYMBOLS * self.bits_per_symbol
        if len(symbols) <= piece:
            return self._carry_piece(symbols, code, seed, position)
        values: Table = np.empty(len(symbols), self.delivers)
        errors = 0
        for start in range(-(position % self.bits_per_symbol), len(symbols), piece):  # so that no symbol is cut
            part = slice(max(start, 0), start + piece)
            values[part], wrong = self._carry_piece(symbols[part], code, seed, position + part.start)
            errors += wrong
        return values, errors

    def _carry_piece(self, symbols: Symbols, code: Code, seed: int, position: int) -> tuple[Soft, int]:
        width = self.bits_per_symbol
        first, before = divmod(position, width)
        count = -(-(before + len(symbols)) // (width * LANES)) * LANES
        bits = bernoulli(self._key(code, seed, "fill"), 0.5, first * width, count * width)
        bits[before : before + len(symbols)] = symbols
        gains = self._gains(code, seed, first, count)
        noise = [normals(self._key(code, seed, axis), first, count) for axis in ("I", "Q")]
        received = self._axes[:, pack(bits, width)] * gains + np.float32(self._deviation(code)) * np.array(noise)
        llrs, nearest = _demodulate(
            np.ascontiguousarray(received), gains, self._axes, 0.5 / self._deviation(code) ** 2, self.soft
        )
        values = (llrs.T.reshape(-1) if self.soft else unpack(nearest.astype(np.uint8), width))[
            before : before + len(symbols)
        ]
        return values, int(np.count_nonzero((hard_decisions(values) if self.soft else values) != symbols))

    def llr_scale(self, code: Code) -> float:
        if self.soft:
            return 1.0
        _, errors = self.carry_symbols(bernoulli(0, 0.5, 0, _TRIAL_BITS), code, 0, 0)
        return confidence((errors + 0.5) / _TRIAL_BITS)

    def _gains(self, code: Code, seed: int, first: int, count: int) -> Table:
        """Their sizes; the receiver undoes the phase."""
        if self.k_factor is None:
            return np.ones(count, np.float32)
        fades = (first + np.arange(count)) // self._coherence
        start, distinct = first // self._coherence, (first + count) // self._coherence - first // self._coherence + 1
        x, y = (normals(self._key(code, seed, axis), start, distinct) for axis in ("gain I", "gain Q"))
        steady = np.float32(math.sqrt(2 * self.k_factor))
        return np.asarray(np.sqrt(((x + steady) ** 2 + y**2) / np.float32(2 + 2 * self.k_factor))[fades - start])


@kernel
def _demodulate(received: Table, gains: Table, axes: Table, sharpness: float, soft: bool) -> tuple[Soft, Table]:
    """Each bit's ratio (bit, symbol), which levels off near 80, and the nearest point's label."""
    points, count = axes.shape[1], len(gains)
    width = int(np.log2(points) + 0.5)
    llrs, nearest = np.empty((width, count), np.float32), np.empty(count, np.int32)
    fits = np.empty((points, LANES), np.float32)
    for start in range(0, count, LANES):
        x, y, gain = load(received, start, LANES), load(received, count + start, LANES), load(gains, start, LANES)
        best, label = splat(-np.inf, np.float32, LANES), splat(0, np.int32, LANES)
        for point in range(points):
            i, q = gain * axes[0, point], gain * axes[1, point]
            fit = i * (2 * x - i) + q * (2 * y - q)  # minus the squared distance, but for a term that all share
            store(fits, point * LANES, fit)
            best, label = maximum(fit, best), select(fit > best, point, label)
        store(nearest, start, label)
        if not soft:
            continue
        for point in range(points):
            store(fits, point * LANES, exponential(maximum((load(fits, point * LANES, LANES) - best) * sharpness, -80)))
        for bit in range(width):
            zero = one = splat(0, np.float32, LANES)
            for point in range(points):
                chance = load(fits, point * LANES, LANES)
                zero, one = (zero, one + chance) if point >> width - 1 - bit & 1 else (zero + chance, one)
            ratio = logarithm(zero / one)
            store(llrs, bit * count + start, select(ratio == 0, 1e-7, ratio))  # a zero would mean erased
    return llrs, nearest


FADING: Family[Channel] = Family(
    "fading",
    "Rayleigh or Rician fading with the gain known; give ebn0_db or esn0_db",
    {"fading": Modulated},
    (
        *level_options(typical=(0, 10, 30)),
        *RECEIVER_OPTIONS,
        Option(
            "k_factor",
            "steady power over scattered, not in dB; 0 is Rayleigh",
            0.0,
            low=0,
            high=1e6,
            typical=(0, 0, 20),
        ),
        Option("coherence", "symbols that share a gain", 1, low=1, high=10**9, integer=True),
    ),
)
