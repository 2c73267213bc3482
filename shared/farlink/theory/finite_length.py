"""How well the best code of a given length could do, on BPSK in Gaussian noise or on a binary symmetric channel."""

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
from farlink.theory.allowance import worked_out
from farlink.theory.binomials import log_choose

_LEAST_FOR_NORMAL = 100  # symbols; on shorter codes it falls under the proven bound
_LEAST_BITS_EACH = 50  # of message and of checks
_MOST_FOR_SHELLS = 1 << 17
_MOST_EXACT_CHECKS = 4096  # exact integers keep a perfect code on its bound, but their cost grows with the square

Limit = Callable[[Code, Channel], float | None]


def sphere_packing(code: Code, channel: Channel) -> float | None:
    """No code of this n and k has a lower block error rate. On soft `awgn` it is Shannon's bound of 1959.

    >>> import farlink
    >>> f"{sphere_packing(farlink.code('golay-24-12'), farlink.channel('awgn:ebn0_db=4')):.4g}"
    '0.0007027'
    """
    n, k = code.n, code.k
    if code.alphabet != 2 or n == k:
        return None
    if (p := model_of(channel).crossover(code)) is not None:
        if n > _MOST_FOR_SHELLS or p > 0.5:
            return None
        radius, left_out = _last_shell(n, k)
        outside, from_shell_on = scipy.special.bdtrc([radius, radius - 1], n, p)
        return float(outside + left_out * (from_shell_on - outside))
    if (sigma := model_of(channel).sigma(code)) is None:
        return None
    distance, slope = math.sqrt(n) / sigma, _cone_slope(n, k)

    def density(r: Any) -> Any:
        """The logarithm: for noise of size r across the cone's axis, and enough along it to leave the cone."""
        chi = scipy.special.xlogy(n - 2, r) - r * r / 2 - (n - 3) / 2 * math.log(2) - math.lgamma((n - 1) / 2)
        return chi + scipy.special.log_ndtr(r * slope - distance)

    peak = scipy.optimize.minimize_scalar(lambda r: -density(r), bounds=(0, math.sqrt(n) + distance + 1)).x
    radii = np.linspace(max(peak - 8, 0), peak + 8, 801)
    return min(float(np.trapezoid(np.exp(density(radii)), radii)), 1.0)


def normal_approximation(code: Code, channel: Channel) -> float | None:
    """About what the best code can do (Polyanskiy, Poor and Verdú, 2010). It is no bound."""
    if code.alphabet != 2 or code.n < _LEAST_FOR_NORMAL or code.n == code.k:
        return None
    if (p := model_of(channel).crossover(code)) is not None:
        if not 0 < p < 0.5:
            return None
        chances = np.array([p, 1 - p])
        bits = 1 + np.log2(chances)
    elif (sigma := model_of(channel).sigma(code)) is not None:
        chances, bits = bpsk_information(sigma)
    else:
        return None
    capacity = chances @ bits
    spread = math.sqrt(code.n * max(chances @ (bits - capacity) ** 2, 1e-300))
    return float(scipy.special.ndtr((code.k - code.n * capacity - math.log2(code.n) / 2) / spread))


def approximate_best(code: Code, channel: Channel) -> float | None:
    """The normal approximation, for the sizes at which it can be trusted.

    With few message bits or few check bits, real codes such as Reed-Muller's and Hamming's do better than it says.
    """
    return normal_approximation(code, channel) if min(code.k, code.n - code.k) >= _LEAST_BITS_EACH else None


def best_possible(code: Code, channel: Channel) -> float | None:
    """The block error rate of the best code of this size: the higher of the bound and the approximation."""
    return max(filter(None, (sphere_packing(code, channel), approximate_best(code, channel))), default=None)


def least_db(limit: Limit, code: Code, channel_at: Callable[[float], Channel], bler: float) -> float | None:
    """The Eb/N0 at which a limit falls to a block error rate."""

    def excess(db: float) -> float:
        return math.log(max(limit(code, channel_at(db)) or 0, 1e-300) / bler)

    def root() -> float | None:
        return float(scipy.optimize.brentq(excess, -20, 25, xtol=1e-5)) if excess(-20) > 0 > excess(25) else None

    return worked_out((limit, bler), code, channel_at(0), root)


@lru_cache(maxsize=64)
def _last_shell(n: int, k: int) -> tuple[int, float]:
    """The lightest 2^(n - k) error patterns reach to this weight, and leave out this share of it."""
    if n - k > _MOST_EXACT_CHECKS:
        shells = log_choose(n, np.arange(n + 1)) - (n - k) * math.log(2)
        spheres = np.logaddexp.accumulate(shells)
        last = int(np.searchsorted(spheres, 0))
        return last, math.expm1(spheres[last]) / math.exp(shells[last])
    room, shell, radius = 1 << n - k, 1, 0
    while room > shell:
        room, shell, radius = room - shell, shell * (n - radius) // (radius + 1), radius + 1
    return radius, (shell - room) / shell


@lru_cache(maxsize=64)
def _cone_slope(n: int, k: int) -> float:
    """The cotangent of the half angle of a cone that takes 2^-k of the sphere."""
    whole = scipy.special.betaln((n - 1) / 2, 0.5)

    def excess(angle: float) -> float:
        """Of the integral of sin^(n - 2), scaled by its largest value, at the edge."""
        edge = math.sin(angle)
        start = math.asin(edge * math.exp(-40 / max(n - 2, 1))) if n > 2 else 0
        area = scipy.integrate.quad(lambda each: (math.sin(each) / edge) ** (n - 2), start, angle)[0]
        return float(math.log(area) + (n - 2) * math.log(edge) - whole + k * math.log(2))

    return 0.0 if k == 1 else 1 / math.tan(scipy.optimize.brentq(excess, 1e-3, math.pi / 2))
