"""Finite-length limits on any code, for BPSK in AWGN or the BSC: sphere-packing bound and normal approximation."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import scipy

from farlink.channels.base import Channel
from farlink.channels.model import model_of
from farlink.codes.base import Code
from farlink.modem.information import bpsk_information
from farlink.theory.allowance import cached_formula
from farlink.theory.binomials import log_choose

_MIN_NORMAL_LENGTH = 100  # symbols; on shorter codes the approximation falls under the proven bound
_MIN_MESSAGE_AND_CHECK_BITS = 50
_MAX_BSC_LENGTH = 1 << 17  # the bound sums over Hamming shells, at a cost that grows with n
_MAX_EXACT_CHECKS = 4096  # exact integers keep a perfect code on its bound, but their cost grows with the square

Limit = Callable[[Code, Channel], float | None]


def sphere_packing(code: Code, channel: Channel) -> float | None:
    """The sphere-packing bound: no binary code of this n and k has a lower block error rate. None if it is not
    known.

    On the BSC it packs Hamming spheres. On soft `awgn` it is Shannon's cone-packing bound of 1959.

    >>> import farlink
    >>> f"{sphere_packing(farlink.code('golay-24-12'), farlink.channel('awgn:ebn0_db=4')):.4g}"
    '0.0007027'
    """
    n = code.n
    k = code.k
    if code.alphabet != 2 or n == k:
        return None
    if (p := model_of(channel).crossover(code)) is not None:
        if n > _MAX_BSC_LENGTH or p > 0.5:
            return None
        radius, left_out = _last_shell(n, k)
        outside, from_shell_on = scipy.special.bdtrc([radius, radius - 1], n, p)
        return float(outside + left_out * (from_shell_on - outside))
    if (sigma := model_of(channel).sigma(code)) is None:
        return None
    distance = math.sqrt(n) / sigma
    slope = _cone_slope(n, k)

    def log_density(r: Any) -> Any:
        """The log density of noise of norm r across the cone's axis, with enough along it to leave the cone."""
        chi = scipy.special.xlogy(n - 2, r) - r * r / 2 - (n - 3) / 2 * math.log(2) - math.lgamma((n - 1) / 2)
        return chi + scipy.special.log_ndtr(r * slope - distance)

    peak = scipy.optimize.minimize_scalar(lambda r: -log_density(r), bounds=(0, math.sqrt(n) + distance + 1)).x
    radii = np.linspace(max(peak - 8, 0), peak + 8, 801)
    return min(float(np.trapezoid(np.exp(log_density(radii)), radii)), 1.0)


def normal_approximation(code: Code, channel: Channel) -> float | None:
    """The normal approximation to the best code's block error rate (Polyanskiy, Poor and Verdú, 2010); not a bound."""
    if code.alphabet != 2 or code.n < _MIN_NORMAL_LENGTH or code.n == code.k:
        return None
    if (p := model_of(channel).crossover(code)) is not None:
        if not 0 < p < 0.5:
            return None
        probabilities = np.array([p, 1 - p])
        information_density = 1 + np.log2(probabilities)
    elif (sigma := model_of(channel).sigma(code)) is not None:
        probabilities, information_density = bpsk_information(sigma)
    else:
        return None
    capacity = probabilities @ information_density
    deviation = math.sqrt(code.n * max(probabilities @ (information_density - capacity) ** 2, 1e-300))
    return float(scipy.special.ndtr((code.k - code.n * capacity - math.log2(code.n) / 2) / deviation))


def approximate_best(code: Code, channel: Channel) -> float | None:
    """The normal approximation, for the sizes at which it can be trusted.

    With few message bits or few check bits, real codes such as Reed-Muller's and Hamming's do better than it says.
    """
    return normal_approximation(code, channel) if min(code.k, code.n - code.k) >= _MIN_MESSAGE_AND_CHECK_BITS else None


def best_possible(code: Code, channel: Channel) -> float | None:
    """The block error rate of the best code of this size: the higher of the bound and the approximation."""
    return max(filter(None, (sphere_packing(code, channel), approximate_best(code, channel))), default=None)


def required_ebn0_db(limit: Limit, code: Code, channel_at: Callable[[float], Channel], bler: float) -> float | None:
    """The Eb/N0 in dB at which `limit` falls to `bler`, or None if that is outside -20 to 25 dB."""

    def excess(db: float) -> float:
        return math.log(max(limit(code, channel_at(db)) or 0, 1e-300) / bler)

    def root() -> float | None:
        return float(scipy.optimize.brentq(excess, -20, 25, xtol=1e-5)) if excess(-20) > 0 > excess(25) else None

    return cached_formula((limit, bler), code, channel_at(0), root)


@lru_cache(maxsize=64)
def _last_shell(n: int, k: int) -> tuple[int, float]:
    """The largest weight among the 2^(n - k) lightest error patterns, and the fraction of that weight left out."""
    if n - k > _MAX_EXACT_CHECKS:
        shells = log_choose(n, np.arange(n + 1)) - (n - k) * math.log(2)
        spheres = np.logaddexp.accumulate(shells)
        last = int(np.searchsorted(spheres, 0))
        return last, math.expm1(spheres[last]) / math.exp(shells[last])
    syndromes_left = 1 << n - k
    shell = 1
    radius = 0
    while syndromes_left > shell:
        syndromes_left, shell, radius = syndromes_left - shell, shell * (n - radius) // (radius + 1), radius + 1
    return radius, (shell - syndromes_left) / shell


@lru_cache(maxsize=64)
def _cone_slope(n: int, k: int) -> float:
    """The cotangent of the half angle of a cone that takes 2^-k of the sphere."""
    log_sphere_area = scipy.special.betaln((n - 1) / 2, 0.5)

    def excess(angle: float) -> float:
        """The log of the cone's solid angle over its target. The integrand is scaled by its maximum, at the edge."""
        edge = math.sin(angle)
        start = math.asin(edge * math.exp(-40 / max(n - 2, 1))) if n > 2 else 0
        area = scipy.integrate.quad(lambda theta: (math.sin(theta) / edge) ** (n - 2), start, angle)[0]
        return float(math.log(area) + (n - 2) * math.log(edge) - log_sphere_area + k * math.log(2))

    return 0.0 if k == 1 else 1 / math.tan(scipy.optimize.brentq(excess, 1e-3, math.pi / 2))
