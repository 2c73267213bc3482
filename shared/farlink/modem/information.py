"""The mutual information of modulations, in Gaussian noise and in fading, and the Shannon limits that follow."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
import scipy

from farlink.kernels.arrays import Table
from farlink.modem.constellations import Constellation

_NOISE_NODES = 24  # of Gauss-Hermite quadrature, on each axis
_FADE_NODES = 200  # of Gauss-Legendre quadrature
_NOISE_GRID = np.linspace(-12, 12, 961)  # in standard deviations
_TABLE_DB = np.arange(-40.0, 46.0)  # the Es/N0 values that the spline interpolates


def constellation_capacity(constellation: Constellation, esn0: float, k_factor: float | None = None) -> float:
    """The mutual information in bits per symbol, for equally likely points, at an `esn0` that is not in dB.

    With a `k_factor` it is the ergodic capacity in Rician fading whose gain the receiver knows.
    """
    if k_factor is None:
        return _mutual_information(constellation, esn0)
    powers, weights = _fading_quadrature(k_factor)
    decibels = 10 * np.log10(powers * esn0)
    low_snr_factor = 10 ** (
        np.minimum(decibels - _TABLE_DB[0], 0) / 10
    )  # below the table it is proportional to the power
    return float(
        weights / 2 @ (_information_spline(constellation)(decibels.clip(_TABLE_DB[0], _TABLE_DB[-1])) * low_snr_factor)
    )


@lru_cache(maxsize=64)
def _fading_quadrature(k_factor: float) -> tuple[Table, Table]:
    """Quantiles of the Rician power gain at Gauss-Legendre nodes, and the nodes' weights, which sum to 2."""
    nodes, weights = scipy.special.roots_legendre(_FADE_NODES)
    return scipy.stats.ncx2.ppf((nodes + 1) / 2, 2, 2 * k_factor) / (2 + 2 * k_factor), weights


@lru_cache(maxsize=16)
def _information_spline(constellation: Constellation) -> Any:
    """The mutual information in AWGN as a cubic spline over Es/N0 in dB."""
    return scipy.interpolate.CubicSpline(
        _TABLE_DB, [_mutual_information(constellation, 10 ** (db / 10)) for db in _TABLE_DB]
    )


def _mutual_information(constellation: Constellation, esn0: float) -> float:
    """The mutual information in AWGN, by Gauss-Hermite quadrature. Points that mirror each other are summed once."""
    points = np.array(constellation.points) * math.sqrt(esn0)
    folded = np.round(np.abs(np.real(constellation.points)) + 1j * np.abs(np.imag(constellation.points)), 9)
    _, sent, counts = np.unique(folded, return_index=True, return_counts=True)
    nodes, weights = np.polynomial.hermite.hermgauss(_NOISE_NODES)
    noise = (nodes[:, None] + 1j * nodes).reshape(-1, 1, 1)
    probabilities = np.outer(weights, weights).reshape(-1) / math.pi
    log_likelihood_ratios = np.abs(noise) ** 2 - np.abs(noise + points[sent, None] - points) ** 2
    equivocation = probabilities @ np.log2(np.exp(log_likelihood_ratios).sum(axis=2)) @ counts / len(points)
    return max(constellation.bits - float(equivocation), 0.0)


@lru_cache(maxsize=256)
def constellation_limit(rate: float, constellation: Constellation, k_factor: float | None) -> float:
    """The Shannon limit: the Eb/N0 in dB at which the mutual information per coded bit equals `rate`."""
    bits = rate * constellation.bits
    return float(
        scipy.optimize.brentq(
            lambda db: constellation_capacity(constellation, bits * 10 ** (db / 10), k_factor) - bits, -2, 90
        )
    )


@lru_cache(maxsize=256)
def bpsk_limit(rate: float, soft: bool) -> float:
    """The Shannon limit of BPSK in AWGN, as Eb/N0 in dB, with soft or hard decisions; found by bisection."""
    low, high = -2.0, 20.0
    while high - low > 1e-10:  # every sweep needs this, and importing SciPy's root finders takes longer
        middle = (low + high) / 2
        low, high = (middle, high) if bpsk_capacity(rate * 10 ** (middle / 10), soft) < rate else (low, middle)
    return low


def bpsk_information(sigma: float) -> tuple[Table, Table]:
    """Probabilities over a grid of noise values, and BPSK's information density at each, in bits.

    The density's mean is the capacity, and its variance is the channel dispersion.
    """
    probabilities = np.exp(-(_NOISE_GRID**2) / 2)
    return probabilities / probabilities.sum(), 1 - np.logaddexp(
        0, -2 * (1 + sigma * _NOISE_GRID) / sigma**2
    ) / math.log(2)


def binary_entropy(p: Any) -> Any:
    """The binary entropy function H(p) in bits, for a number or an array."""
    return (scipy.special.entr(p) + scipy.special.entr(1 - p)) / math.log(2)


def bpsk_capacity(esn0: float, soft: bool) -> float:
    """The capacity of BPSK in AWGN in bits per symbol, with soft or hard decisions; `esn0` is not in dB."""
    if not soft:
        return float(1 - binary_entropy(math.erfc(math.sqrt(esn0)) / 2))
    return min(max(float(np.dot(*bpsk_information((2 * esn0) ** -0.5))), 0.0), 1.0)
