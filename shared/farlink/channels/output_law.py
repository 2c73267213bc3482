"""The law of one received value, signed so that positive is right, and the chance that several favour a rival."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from farlink.kernels.arrays import Table

FULL_SCALE = 127
"""The largest int8 soft value."""
_SPREADS = 30  # standard deviations of a sum that its transform holds


@dataclass(frozen=True)
class TiltedLaw:
    """With P the law, `tilted` is P(v) e^(-sv) / z. The values at w places sum to 0 or less with chance under z^w."""

    values: Table
    tilted: Table
    s: float
    z: float

    @classmethod
    def of_flips(cls, p: float) -> Self | None:
        """The law of a binary symmetric channel with crossover probability `p`; None unless 0 < p < 1/2."""
        if not 0 < p < 0.5:
            return None
        return cls(np.array([-1, 1]), np.full(2, 0.5), math.log((1 - p) / p) / 2, 2 * math.sqrt(p * (1 - p)))

    @classmethod
    def of_erasures(cls, p: float) -> Self | None:
        """The law of a binary erasure channel with erasure probability `p`; None unless 0 < p < 1."""
        return cls(np.array([0, FULL_SCALE]), np.array([1.0, 0.0]), 0.0, p) if 0 < p < 1 else None

    @classmethod
    def of_probabilities(cls, values: Table, probabilities: Table, llr_scale: float) -> Self | None:
        """The law of integer `values`, whose LLRs are `llr_scale` times as large; None if no sign is ever wrong."""
        if not probabilities[values < 0].any():
            return None
        s = llr_scale / 2
        logarithms = np.log(probabilities, out=np.full(len(values), -np.inf), where=probabilities > 0)
        weights = np.exp(logarithms - s * values)
        return cls(values, weights / weights.sum(), s, float(weights.sum()))

    def shares(self, weights: Table) -> tuple[Table, Table]:
        """The chances that so many values sum to less than zero, and to zero, each over z^weight."""
        if self.values[0] == 0:
            return np.zeros(len(weights)), self.tilted[0] ** weights
        if len(self.values) == 2:
            wrong, count = np.arange(weights.max() + 1), weights[:, None]
            ways = scipy.special.comb(count, wrong) * 0.5**count * np.exp(self.s * np.minimum(count - 2 * wrong, 0))
            return (ways * (2 * wrong > count)).sum(axis=1), (ways * (2 * wrong == count)).sum(axis=1)
        spread = math.sqrt(self.tilted @ self.values**2 * weights.max())
        size = 1 << max(int(_SPREADS * spread), 4 * FULL_SCALE).bit_length()
        sums = np.fft.irfft(np.fft.rfft(np.bincount(-self.values % size, self.tilted, size)) ** weights[:, None])
        return sums[:, 1 : size // 2] @ np.exp(-self.s * np.arange(1, size // 2)), sums[:, 0]
