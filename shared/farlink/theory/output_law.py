"""The law of one received value, signed so that positive is right, and the chance that several favour a rival."""

import math
from dataclasses import dataclass

import numpy as np
import scipy

from farlink.channels.awgn import Gaussian
from farlink.channels.base import FULL_SCALE, Channel
from farlink.channels.erasure import Erasure
from farlink.channels.symmetric import Symmetric
from farlink.codes.base import Code
from farlink.kernels.arrays import Table

_SPREADS = 30  # standard deviations of a sum that its transform holds


@dataclass(frozen=True)
class TiltedLaw:
    """With P the law, `tilted` is P(v) e^(-sv) / z. The values at w places sum to 0 or less with chance under z^w."""

    values: Table
    tilted: Table
    s: float
    z: float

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


def flip_probability(code: Code, channel: Channel) -> float | None:
    """Of a channel that delivers hard symbols and changes each independently."""
    if isinstance(channel, Gaussian) and not channel.soft:
        return channel.flip_probability(code)
    return channel.p if isinstance(channel, Symmetric) else None


def tilted_law(code: Code, channel: Channel) -> TiltedLaw | None:
    """Of what the channel really delivers, rounding included. None if it has memory, or no noise, or only noise."""
    if (p := flip_probability(code, channel)) is not None:
        if not 0 < p < 0.5:
            return None
        return TiltedLaw(np.array([-1, 1]), np.full(2, 0.5), math.log((1 - p) / p) / 2, 2 * math.sqrt(p * (1 - p)))
    if isinstance(channel, Erasure) and 0 < channel.p < 1:
        return TiltedLaw(np.array([0, FULL_SCALE]), np.array([1.0, 0.0]), 0.0, channel.p)
    if not isinstance(channel, Gaussian):
        return None
    sizes, halves = np.arange(1, FULL_SCALE + 1), np.arange(1, FULL_SCALE) + 0.5
    values, edges = np.r_[-sizes[::-1], sizes], np.r_[-np.inf, -halves[::-1], 0, halves, np.inf]
    chances = np.diff(scipy.special.ndtr((edges / channel.amplitude(code) - 1) / channel.sigma(code)))
    if not chances[:FULL_SCALE].any():
        return None
    s = channel.llr_scale(code) / 2
    weighed = np.exp(np.log(chances, out=np.full(len(values), -np.inf), where=chances > 0) - s * values)
    return TiltedLaw(values, weighed / weighed.sum(), s, float(weighed.sum()))
