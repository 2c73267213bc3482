"""Uncoded bit error rates of modulations, in Gaussian noise and in fading."""

import math
from itertools import pairwise
from typing import Any

import numpy as np
import scipy

from farlink.kernels.arrays import Table
from farlink.modem.constellations import Constellation


def bpsk_in_fading(snr: float, k: float) -> float:
    """Craig's form of the Gaussian tail, averaged over a Rician gain (Simon and Alouini, 2005)."""

    def integrand(angle: float) -> float:
        a = (1 + k) * math.sin(angle) ** 2
        return a / (a + snr) * math.exp(-k * snr / (a + snr))

    return float(scipy.integrate.quad(integrand, 0, math.pi / 2, epsabs=0, epsrel=1e-9, limit=200)[0] / math.pi)


def square_qam(constellation: Constellation, sigma: float, soft: bool) -> float:
    """The axes are alike and independent. The sign of an exact ratio changes a little off the midpoints."""
    levels, labels = np.unique(np.real(constellation.points), return_index=True)
    midpoints, total = (levels[1:] + levels[:-1]) / 2, 0.0
    for place in range(constellation.bits - 1, 0, -2):
        ones = labels >> place & 1 == 1

        def ratio(y: Any, ones: Table = ones) -> Any:
            fits = -((np.asarray(y)[..., None] - levels) ** 2) / (2 * sigma**2)
            return scipy.special.logsumexp(fits[..., ~ones], axis=-1) - scipy.special.logsumexp(
                fits[..., ones], axis=-1
            )

        changes = midpoints[ones[1:] != ones[:-1]].tolist()
        if soft:
            grid = np.linspace(-1, 1, 4000) * (2 + 8 * sigma)
            changes = [scipy.optimize.brentq(ratio, *grid[i : i + 2]) for i in np.flatnonzero(np.diff(ratio(grid) < 0))]
        for index, (low, high) in enumerate(pairwise([-math.inf, *changes, math.inf])):
            wrong = levels[ones == (ones[0] == index % 2)]
            near, far = np.sort(np.abs([low - wrong, high - wrong]), axis=0) / sigma
            inside = (low < wrong) & (wrong < high)
            total += (
                np.where(inside, scipy.special.ndtr(near), scipy.special.ndtr(-near)).sum()
                - scipy.special.ndtr(-far).sum()
            )
    return total / len(levels) / (constellation.bits // 2)
