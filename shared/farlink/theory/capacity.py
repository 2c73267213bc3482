"""Channel capacity and the Shannon limit."""

import math
from functools import lru_cache
from numbers import Real
from typing import Any

import numpy as np
import scipy

from farlink.channels import registry as channels
from farlink.channels.awgn import Gaussian
from farlink.channels.base import Channel, check_carries
from farlink.channels.burst import Burst
from farlink.channels.erasure import Erasure
from farlink.channels.modulated import Modulated
from farlink.channels.symmetric import Symmetric
from farlink.codes import registry as codes
from farlink.codes.base import Code
from farlink.errors import InputError, quoted
from farlink.kernels.arrays import Table
from farlink.modem.constellations import Constellation
from farlink.schemas.results import Metric
from farlink.schemas.varying import plain
from farlink.theory.modulations import information

_BELIEF_POINTS = 2000
_MANY = 100  # fades in a block, or blocks in a fade
_NOISE = np.linspace(-12, 12, 961)


def capacity(channel: str | Channel, code: str | Code = "uncoded") -> float:
    """Bits per channel symbol, all points equally likely. The code gives `qsc` its alphabet, and `ebn0_db` its rate.

    >>> round(capacity("bsc:p=0.1"), 3)
    0.531
    """
    channel, code = channels.channel(channel), codes.code(code)
    check_carries(channel, code)
    match channel:
        case Symmetric(p=p):
            return max(math.log2(code.alphabet) - float(_entropy(p)) - p * math.log2(code.alphabet - 1), 0.0)
        case Erasure(p=p):
            return 1 - p
        case Gaussian():
            return channel.bits_per_symbol * _bpsk_capacity(0.5 / channel.sigma(code) ** 2, channel.soft)
        case Modulated() if channel.soft:
            return information(channel.constellation, 10 ** (channel.esn0_db(code) / 10), channel.k_factor)
        case Burst():
            return _burst_capacity(channel)
    raise InputError(f"the capacity of {channel.spec} is not known")


def shannon_limit(rate: float, decisions: str = "soft", modulation: str = "bpsk") -> float:
    """The least Eb/N0, in dB, at which a binary code of this rate can be free of errors on `awgn`.

    >>> round(shannon_limit(1 / 2), 3), round(shannon_limit(1 / 2, "hard"), 2), shannon_limit(1)
    (0.187, 1.77, inf)
    >>> round(shannon_limit(1 / 2, modulation="16qam"), 1)
    2.1
    """
    rate = plain(rate)  # type: ignore[assignment]
    if not isinstance(rate, Real) or not 1e-6 <= float(rate) <= 1:
        raise InputError(f"rate must be from 1e-6 to 1, got {quoted(rate)}")
    if decisions not in ("soft", "hard"):
        raise InputError(f"decisions must be 'soft' or 'hard', got {quoted(decisions)}")
    channel = channels.CHANNELS.build("awgn:ebn0_db=0", {"decisions": decisions, "modulation": modulation})
    if isinstance(channel, Modulated) and not channel.soft:
        raise InputError(f"the limit of {modulation} is known only with soft decisions")
    return limit_on(channel, float(rate))


def limit_for_target(channel: Channel, code: Code, metric: Metric, target: float) -> float:
    """The Eb/N0, in dB, that a long code of this code's rate needs for an error rate; infinite if it is not known.

    Where a share of wrong bits is allowed, the channel need carry only 1 - H(share) of each (the rate-distortion
    bound). Where each block meets a single fade, it is lost if that fade is too deep (the outage limit).
    """
    if not has_few_fades(channel, code.n):
        carried = 1 - float(_entropy(target)) if metric == "ber" and code.rate < 1 else 1.0
        return limit_on(channel, code.rate * carried) + 10 * math.log10(carried)
    assert isinstance(channel, Modulated) and channel.k_factor is not None
    meets_one_fade = channel.memory % code.n == 0 or channel.memory >= _MANY * code.n
    if metric == "ber" or not meets_one_fade or code.rate == 1 or not channel.soft:
        return math.inf
    power = scipy.stats.ncx2.ppf(target, 2, 2 * channel.k_factor) / (2 + 2 * channel.k_factor)
    return _modulated_limit(code.rate, channel.constellation, None) - 10 * math.log10(power) if power else math.inf


def has_few_fades(channel: Channel, n: int | None) -> bool:
    """Whether a block of `n` bits, or of unknown length, meets too few fades for their average to set its limit."""
    return (
        channel.memory > channel.bits_per_symbol
        and isinstance(channel, Modulated)
        and (n or 0) < _MANY * channel.memory
    )


def limit_on(channel: Channel, rate: float) -> float:
    """The Shannon limit, in dB, of a channel's kind at a code's rate; infinite if there is none or it is not known.

    In fading it is the ergodic limit, which needs many fades in each block.
    """
    if rate < 1 and isinstance(channel, Gaussian):
        return _shannon_limit(rate, channel.soft)
    if rate < 1 and isinstance(channel, Modulated) and channel.soft:
        return _modulated_limit(rate, channel.constellation, channel.k_factor)
    return math.inf


@lru_cache(maxsize=256)
def _modulated_limit(rate: float, constellation: Constellation, k_factor: float | None) -> float:
    bits = rate * constellation.bits
    return float(
        scipy.optimize.brentq(lambda db: information(constellation, bits * 10 ** (db / 10), k_factor) - bits, -2, 90)
    )


@lru_cache(maxsize=256)
def _shannon_limit(rate: float, soft: bool) -> float:
    low, high = -2.0, 20.0
    while high - low > 1e-10:  # every sweep needs this, and importing SciPy's root finders takes longer
        middle = (low + high) / 2
        low, high = (middle, high) if _bpsk_capacity(rate * 10 ** (middle / 10), soft) < rate else (low, middle)
    return low


def bpsk_information(sigma: float) -> tuple[Table, Table]:
    """Chances that stand for the noise, and the bits that a symbol carries with each."""
    chances = np.exp(-(_NOISE**2) / 2)
    return chances / chances.sum(), 1 - np.logaddexp(0, -2 * (1 + sigma * _NOISE) / sigma**2) / math.log(2)


def _entropy(p: Any) -> Any:
    return (scipy.special.entr(p) + scipy.special.entr(1 - p)) / math.log(2)


def _bpsk_capacity(esn0: float, soft: bool) -> float:
    if not soft:
        return float(1 - _entropy(math.erfc(math.sqrt(esn0)) / 2))
    return min(max(float(np.dot(*bpsk_information((2 * esn0) ** -0.5))), 0.0), 1.0)


def _burst_capacity(channel: Burst) -> float:
    """One less the entropy of the next error given all earlier ones (Mushkin and Bar-David, 1989).

    The receiver's belief that the state is bad is itself a Markov chain, solved here on a grid.
    """
    low, high = sorted(np.clip([channel.to_bad, 1 - channel.to_good], 1e-15, 1 - 1e-15))
    if high - low < 1e-12 or channel.p_good == channel.p_bad:
        return float(1 - _entropy(channel.p))
    belief = scipy.special.expit(np.linspace(scipy.special.logit(low), scipy.special.logit(high), _BELIEF_POINTS))
    error = channel.p_good + belief * (channel.p_bad - channel.p_good)
    points = np.arange(_BELIEF_POINTS)
    steps = scipy.sparse.csc_array((_BELIEF_POINTS, _BELIEF_POINTS))
    for chance, if_bad in ((error, channel.p_bad), (1 - error, 1 - channel.p_bad)):
        was_bad = belief * if_bad / chance
        place = np.interp(channel.to_bad + was_bad * (1 - channel.to_good - channel.to_bad), belief, points)
        below = np.minimum(place.astype(int), _BELIEF_POINTS - 2)
        for target, share in ((below, 1 - (place - below)), (below + 1, place - below)):
            steps += scipy.sparse.csc_array((chance * share, (target, points)), steps.shape)
    # The long-run distribution; the slight leak makes the system regular.
    weights = scipy.sparse.linalg.spsolve(
        scipy.sparse.eye_array(_BELIEF_POINTS, format="csc") * (1 + 1e-13) - steps, np.ones(_BELIEF_POINTS)
    )
    return float(1 - weights @ _entropy(error) / weights.sum())
