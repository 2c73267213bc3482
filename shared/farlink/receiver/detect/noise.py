"""Estimating a signal's noise level with no block code: from errors in its ASMs, and from Viterbi's corrections.

Detection needs the level to tell a Reed-Solomon signal that is too weak to decode from one that has no such code.
"""

from enum import IntEnum
from statistics import NormalDist

from farlink.receiver.detect.sync_search import AsmRun
from farlink.receiver.inner_decoding import InnerDecoded

_DAMAGING_BER = 0.002  # Reed-Solomon begins to fail at about twice this bit error rate
_OVERWHELMING_BER = 0.0065  # few (255,239) blocks decode
_MIN_BIT_ERRORS = 3  # to estimate an error rate by


class NoiseLevel(IntEnum):
    """How much harm the noise does to the bits that would reach a block decoder."""

    SLIGHT = 0
    DAMAGING = 1
    """Frames may have bit errors, but Reed-Solomon would correct many of them."""
    OVERWHELMING = 2
    """Reed-Solomon might not decode a single block."""


def estimate_noise(decoded: InnerDecoded, run: AsmRun, is_soft: bool) -> NoiseLevel:
    """The noise level over a run of frames.

    `is_soft` says that the symbols are soft decisions, with which the Viterbi decoder withstands more wrong signs.
    """
    agreement = run.agreement(decoded)
    is_error = agreement <= 0
    is_damaging = is_error.mean() > _DAMAGING_BER
    if decoded.trellis and decoded.corrections is not None:
        # Viterbi errs in bursts, which hit or miss the ASMs by luck, so the symbols that it corrects are a surer guide.
        redundancy = 1 - decoded.trellis.period_bits / decoded.trellis.period_symbols
        span = slice(decoded.symbol_of(int(run.starts[0])), decoded.symbol_of(int(run.starts[-1]) + 1))
        symbol_error_rate = decoded.corrections[span].mean()
        is_damaging |= symbol_error_rate > redundancy**2 / 4
        # These limits roughly follow the symbol error rate at which a few in 1,000 decoded bits are wrong.
        limit = redundancy ** (4 / 3) / 4 if is_soft else redundancy**2 / 5
        is_overwhelming = symbol_error_rate > limit
    else:
        # A Gaussian fit to soft values gives a steadier error rate than a count of the few that are wrong.
        sigma = agreement.std()
        bit_error_rate = NormalDist(agreement.mean(), sigma).cdf(0) if is_soft and sigma else is_error.mean()
        is_overwhelming = bit_error_rate > _OVERWHELMING_BER and is_error.sum() >= _MIN_BIT_ERRORS
    if is_overwhelming:
        return NoiseLevel.OVERWHELMING
    return NoiseLevel.DAMAGING if is_damaging else NoiseLevel.SLIGHT
