"""A memoryless channel's output distribution under a Chernoff tilt, for union bounds and importance sampling.

Values are signed so that positive favours the bit that was sent. A competing codeword at Hamming distance w beats
the one sent when the values at those w positions sum to less than zero, and ties when they sum to zero.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from farlink.kernels.arrays import Table

FULL_SCALE = 127
"""The largest int8 soft value."""
_FFT_SIGMAS = 30  # the FFT spans this many standard deviations of a sum, so that little wraps around


@dataclass(frozen=True)
class TiltedLaw:
    """The distribution P of one received value, exponentially tilted towards errors.

    Attributes
    ----------
    values
        The possible integer values v, in ascending order.
    tilted
        The tilted probabilities P(v) exp(-s v) / z.
    s
        The Chernoff tilt: half the LLR of a value of 1.
    z
        The normaliser E[exp(-s v)], which is the Bhattacharyya parameter where LLRs are exact. The sum of w values
        is at most 0 with probability at most z^w.
    """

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
        log_probabilities = np.log(probabilities, out=np.full(len(values), -np.inf), where=probabilities > 0)
        weights = np.exp(log_probabilities - s * values)
        return cls(values, weights / weights.sum(), s, float(weights.sum()))

    def shares(self, weights: Table) -> tuple[Table, Table]:
        """For each Hamming weight w, P(sum of w values < 0) / z^w and P(sum = 0) / z^w.

        These are the pairwise error and tie probabilities, relative to their Chernoff bound.
        """
        if self.values[0] == 0:  # erasures
            return np.zeros(len(weights)), self.tilted[0] ** weights
        if len(self.values) == 2:  # bit flips: a binomial sum
            wrong = np.arange(weights.max() + 1)
            count = weights[:, None]
            terms = scipy.special.comb(count, wrong) * 0.5**count * np.exp(self.s * np.minimum(count - 2 * wrong, 0))
            return (terms * (2 * wrong > count)).sum(axis=1), (terms * (2 * wrong == count)).sum(axis=1)
        # Soft values: the w-fold convolution by FFT, with the tilt then undone.
        deviation = math.sqrt(self.tilted @ self.values**2 * weights.max())
        size = 1 << max(int(_FFT_SIGMAS * deviation), 4 * FULL_SCALE).bit_length()
        sums = np.fft.irfft(np.fft.rfft(np.bincount(-self.values % size, self.tilted, size)) ** weights[:, None])
        return sums[:, 1 : size // 2] @ np.exp(-self.s * np.arange(1, size // 2)), sums[:, 0]
