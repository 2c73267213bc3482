"""Block error rates from formulas. Small terms are summed directly, so they stay accurate far down."""

import math

import numpy as np
import scipy  # which loads its parts only when they are used

from farlink.channels.awgn import Gaussian
from farlink.channels.base import Channel
from farlink.channels.burst import Burst
from farlink.channels.erasure import Erasure
from farlink.channels.modulated import Modulated
from farlink.channels.symmetric import Symmetric
from farlink.codes.base import Code
from farlink.codes.compiled import SignDecoding
from farlink.codes.repetition import Repetition
from farlink.schemas.results import TheoryKind
from farlink.theory.modulations import bit_error_rate
from farlink.theory.structure import weight_distribution

Theory = tuple[float, TheoryKind] | tuple[None, None]
_UNKNOWN = None, None


def block_error_rate(code: Code, channel: Channel) -> Theory:
    """The block error rate, exact or bounded above, where a formula describes our decoder."""
    match channel:
        case Symmetric():
            return _independent_errors(code, channel.p)
        case Gaussian() if not channel.soft or _sign_decoding(code):
            return _independent_errors(code, channel.flip_probability(code))
        case Gaussian():
            return _gaussian_noise(code, channel)
        case Modulated():
            return _modulated(code, channel)
        case Erasure():
            return _erasures(code, channel.p)
        case Burst() if code.bounded_distance and code.distance:
            return _burst_tail(code.n, (code.distance - 1) // 2, channel), "exact"
    return _UNKNOWN


def _more_than(t: int, n: int, p: float) -> float:
    return float(scipy.special.betainc(t + 1, n - t, p))


def _any_of(count: int, p: float) -> float:
    return _more_than(0, count, p)


def _sign_decoding(code: Code) -> SignDecoding | None:
    return getattr(code, "sign_decoding", None)


def _symbols_beyond(most: int | None, rule: SignDecoding, p: float) -> Theory:
    if most is None:
        return _UNKNOWN
    return _any_of(rule.words, _more_than(most, rule.symbols, _any_of(rule.symbol_bits, p))), "exact"


def _independent_errors(code: Code, p: float) -> Theory:
    if rule := _sign_decoding(code):
        return _symbols_beyond(rule.errors, rule, p)
    if code.distance is None or not (code.bounded_distance or code.maximum_likelihood):
        return _UNKNOWN
    return _more_than((code.distance - 1) // 2, code.n, p), "exact" if code.bounded_distance else "upper_bound"


def _gaussian_noise(code: Code, channel: Gaussian) -> Theory:
    weights = weight_distribution(code) if code.maximum_likelihood else None
    if weights is None:
        return _UNKNOWN
    # The logarithm of the chance that noise carries a word nearer to a rival at each distance.
    rival = scipy.special.log_ndtr(-np.sqrt(list(weights)) / channel.sigma(code))
    return _union(code, [math.log(count) + log for count, log in zip(weights.values(), rival, strict=True)][1:])


def _modulated(code: Code, channel: Modulated) -> Theory:
    """The bits of a symbol, or of a fade, do not err independently; but one bit alone has its rate."""
    if (p := bit_error_rate(channel, code)) is None:
        return _UNKNOWN
    if isinstance(code, Repetition) and code.n == 1:
        return p, "exact"
    reads_signs = not channel.soft or _sign_decoding(code)
    return _independent_errors(code, p) if reads_signs and not channel.memory else _UNKNOWN


def _erasures(code: Code, p: float) -> Theory:
    if rule := _sign_decoding(code):
        return _symbols_beyond(rule.erasures, rule, p)
    weights = weight_distribution(code) if code.maximum_likelihood else None
    if weights is None:
        return _UNKNOWN
    return _union(
        code, [math.log(count) + scipy.special.xlogy(weight, p) for weight, count in weights.items() if weight]
    )


def _union(code: Code, logarithms: list[float]) -> Theory:
    """The sum over rival codewords. With a single rival it is exact."""
    total = math.fsum(math.exp(min(log, 0)) for log in logarithms)
    return min(total, 1.0), "exact" if isinstance(code, Repetition) else "upper_bound"


def _burst_tail(n: int, t: int, channel: Burst) -> float:
    """The chance of more than t errors in n symbols, following state and error count together."""
    moves = np.array([[1 - channel.to_bad, channel.to_bad], [channel.to_good, 1 - channel.to_good]])
    flips = np.array([channel.p_good, channel.p_bad])
    chances = np.zeros((t + 1, 2))
    chances[0] = 1 - channel.bad_share, channel.bad_share
    beyond = 0.0
    for _ in range(n):
        flipped = chances * flips
        beyond += flipped[-1].sum()
        chances -= flipped
        chances[1:] += flipped[:-1]
        chances = chances @ moves
    return min(float(beyond), 1.0)
