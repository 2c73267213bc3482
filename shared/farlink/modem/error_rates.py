"""Uncoded bit error rates of modulations, in Gaussian noise and in fading."""

import math
from itertools import pairwise
from typing import Any

import numpy as np
import scipy

from farlink.kernels.arrays import Table
from farlink.modem.constellations import Constellation


def bpsk_in_fading(esn0: float, k_factor: float) -> float:
    """The bit error rate of coherent BPSK in Rician fading, at a mean `esn0` that is a ratio, not in dB.

    It is Craig's form of the Gaussian tail, averaged over the gain (Simon and Alouini, 2005).
    """

    def integrand(angle: float) -> float:
        a = (1 + k_factor) * math.sin(angle) ** 2
        return a / (a + esn0) * math.exp(-k_factor * esn0 / (a + esn0))

    return float(scipy.integrate.quad(integrand, 0, math.pi / 2, epsabs=0, epsrel=1e-9, limit=200)[0] / math.pi)


def square_qam(constellation: Constellation, sigma: float, soft: bool) -> float:
    """The exact bit error rate of square QAM in AWGN of standard deviation `sigma` on each axis.

    I and Q are independent and identical PAM signals, so one axis is enough. Hard decisions change at the midpoints
    between levels. With `soft` they are the signs of exact LLRs, which change a little off the midpoints.
    """
    levels, labels = np.unique(np.real(constellation.points), return_index=True)
    midpoints = (levels[1:] + levels[:-1]) / 2
    total = 0.0
    for bit in range(constellation.bits - 1, 0, -2):
        ones = labels >> bit & 1 == 1

        def llr(y: Any, ones: Table = ones) -> Any:
            metrics = -((np.asarray(y)[..., None] - levels) ** 2) / (2 * sigma**2)
            return scipy.special.logsumexp(metrics[..., ~ones], axis=-1) - scipy.special.logsumexp(
                metrics[..., ones], axis=-1
            )

        thresholds = midpoints[ones[1:] != ones[:-1]].tolist()
        if soft:
            grid = np.linspace(-1, 1, 4000) * (2 + 8 * sigma)
            thresholds = [scipy.optimize.brentq(llr, *grid[i : i + 2]) for i in np.flatnonzero(np.diff(llr(grid) < 0))]
        for index, (low, high) in enumerate(pairwise([-math.inf, *thresholds, math.inf])):
            wrong = levels[ones == (ones[0] == index % 2)]
            near, far = np.sort(np.abs([low - wrong, high - wrong]), axis=0) / sigma
            inside = (low < wrong) & (wrong < high)
            total += (
                np.where(inside, scipy.special.ndtr(near), scipy.special.ndtr(-near)).sum()
                - scipy.special.ndtr(-far).sum()
            )
    return total / len(levels) / (constellation.bits // 2)
