"""The mutual information of modulations, in Gaussian noise and in fading, and the Shannon limits that follow."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
import scipy

from farlink.kernels.arrays import Table
from farlink.modem.constellations import Constellation

_NOISE_NODES = 24  # on each axis
_FADE_NODES = 200
_NOISE = np.linspace(-12, 12, 961)
_TABLE_DB = np.arange(-40.0, 46.0)


def constellation_capacity(constellation: Constellation, esn0: float, k_factor: float | None = None) -> float:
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


@lru_cache(maxsize=256)
def constellation_limit(rate: float, constellation: Constellation, k_factor: float | None) -> float:
    bits = rate * constellation.bits
    return float(
        scipy.optimize.brentq(
            lambda db: constellation_capacity(constellation, bits * 10 ** (db / 10), k_factor) - bits, -2, 90
        )
    )


@lru_cache(maxsize=256)
def bpsk_limit(rate: float, soft: bool) -> float:
    low, high = -2.0, 20.0
    while high - low > 1e-10:  # every sweep needs this, and importing SciPy's root finders takes longer
        middle = (low + high) / 2
        low, high = (middle, high) if bpsk_capacity(rate * 10 ** (middle / 10), soft) < rate else (low, middle)
    return low


def bpsk_information(sigma: float) -> tuple[Table, Table]:
    """Chances that stand for the noise, and the bits that a symbol carries with each."""
    chances = np.exp(-(_NOISE**2) / 2)
    return chances / chances.sum(), 1 - np.logaddexp(0, -2 * (1 + sigma * _NOISE) / sigma**2) / math.log(2)


def binary_entropy(p: Any) -> Any:
    return (scipy.special.entr(p) + scipy.special.entr(1 - p)) / math.log(2)


def bpsk_capacity(esn0: float, soft: bool) -> float:
    if not soft:
        return float(1 - binary_entropy(math.erfc(math.sqrt(esn0)) / 2))
    return min(max(float(np.dot(*bpsk_information((2 * esn0) ** -0.5))), 0.0), 1.0)
