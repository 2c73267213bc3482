"""Bit error rates and capacities of modulations, in Gaussian noise and in fading."""

import math
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
import scipy

from farlink.channels.modulated import Modulated
from farlink.codes.base import Code
from farlink.kernels.arrays import Table
from farlink.modem.constellations import Constellation

_NOISE_NODES = 24  # on each axis
_FADE_NODES = 200
_TABLE_DB = np.arange(-40.0, 46.0)


def bit_error_rate(channel: Modulated, code: Code) -> float | None:
    """Of the signs that arrive: for BPSK and QPSK in fading, and for square QAM without it."""
    esn0, bits = 10 ** (channel.esn0_db(code) / 10), channel.bits_per_symbol
    if channel.k_factor is not None:
        return _faded_flip_probability(esn0 / bits, channel.k_factor) if bits <= 2 else None
    return _square_qam(channel.constellation, (2 * esn0) ** -0.5, channel.soft) if "qam" in channel.modulation else None


def _faded_flip_probability(snr: float, k: float) -> float:
    """Craig's form of the Gaussian tail, averaged over a Rician gain (Simon and Alouini, 2005)."""

    def integrand(angle: float) -> float:
        a = (1 + k) * math.sin(angle) ** 2
        return a / (a + snr) * math.exp(-k * snr / (a + snr))

    return float(scipy.integrate.quad(integrand, 0, math.pi / 2, epsabs=0, epsrel=1e-9, limit=200)[0] / math.pi)


def _square_qam(constellation: Constellation, sigma: float, soft: bool) -> float:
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


def information(constellation: Constellation, esn0: float, k_factor: float | None = None) -> float:
    """The bits that a symbol can carry, all points being equally likely; in fading, on average over a known gain."""
    if k_factor is None:
        return _information(constellation, esn0)
    powers, weights = _fades(k_factor)
    decibels = 10 * np.log10(powers * esn0)
    faint = 10 ** (np.minimum(decibels - _TABLE_DB[0], 0) / 10)  # below the table it is proportional to the power
    return float(weights / 2 @ (_tabulated(constellation)(decibels.clip(_TABLE_DB[0], _TABLE_DB[-1])) * faint))


@lru_cache(maxsize=64)
def _fades(k_factor: float) -> tuple[Table, Table]:
    """The power gains that stand for Rician fading, and their Gauss-Legendre weights."""
    nodes, weights = scipy.special.roots_legendre(_FADE_NODES)
    return scipy.stats.ncx2.ppf((nodes + 1) / 2, 2, 2 * k_factor) / (2 + 2 * k_factor), weights


@lru_cache(maxsize=16)
def _tabulated(constellation: Constellation) -> Any:
    return scipy.interpolate.CubicSpline(_TABLE_DB, [_information(constellation, 10 ** (db / 10)) for db in _TABLE_DB])


def _information(constellation: Constellation, esn0: float) -> float:
    """By Gauss-Hermite quadrature over the noise. Points that mirror each other count alike."""
    points = np.array(constellation.points) * math.sqrt(esn0)
    folded = np.round(np.abs(np.real(constellation.points)) + 1j * np.abs(np.imag(constellation.points)), 9)
    _, sent, counts = np.unique(folded, return_index=True, return_counts=True)
    nodes, weights = np.polynomial.hermite.hermgauss(_NOISE_NODES)
    noise, chances = (nodes[:, None] + 1j * nodes).reshape(-1, 1, 1), np.outer(weights, weights).reshape(-1) / math.pi
    fits = np.abs(noise) ** 2 - np.abs(noise + points[sent, None] - points) ** 2
    doubt = chances @ np.log2(np.exp(fits).sum(axis=2)) @ counts / len(points)
    return max(constellation.bits - float(doubt), 0.0)
