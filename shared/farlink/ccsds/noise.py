"""How noisy a signal is, judged by its markers and by how often the Viterbi decoder overrules a symbol."""

from enum import IntEnum
from statistics import NormalDist

import numpy as np

from farlink.ccsds.chain import marker_bits
from farlink.kernels.arrays import Table
from farlink.kernels.bits import signs
from farlink.receiver.inner_decoding import InnerDecoded

_NOISY = 0.002  # of the markers' bits wrong; Reed-Solomon begins to fail at about twice that
_WEAK = 0.0065  # of the markers' bits wrong; few (255,239) blocks decode
_FEWEST_WRONG = 3  # bits, to estimate an error rate by


class Noise(IntEnum):
    SLIGHT = 0
    DAMAGING = 1
    """Frames may have bit errors, but Reed-Solomon would correct many of them."""
    OVERWHELMING = 2
    """Reed-Solomon might not decode a single block."""


def noise_in(reading: InnerDecoded, marker: str, starts: Table, senses: Table, is_soft: bool) -> Noise:
    """The noise among a run of frames.

    Parameters
    ----------
    reading : Reading
    marker : str
        In hex.
    starts, senses : arrays
        The bit at which each marker begins, and its polarity.
    is_soft : bool
        Whether the symbols are soft values, with which the Viterbi decoder withstands more wrong signs.
    """
    expected = signs(marker_bits(marker)) * senses[:, None]
    agreement = reading.values[starts[:, None] + np.arange(expected.shape[1])].astype(float) * expected
    is_wrong = agreement <= 0
    is_noisy = is_wrong.mean() > _NOISY
    if reading.trellis and reading.overruled is not None:
        # Viterbi errs in bursts, which hit or miss the markers by luck, so the overruled symbols are the surer guide.
        redundancy = 1 - reading.trellis.period_bits / reading.trellis.period_symbols
        span = slice(reading.symbol_of(int(starts[0])), reading.symbol_of(int(starts[-1]) + 1))
        overruled = reading.overruled[span].mean()
        is_noisy |= overruled > redundancy**2 / 4
        # These limits roughly follow the share of wrong signs at which a few in 1,000 decoded bits are wrong.
        is_weak = overruled > (redundancy ** (4 / 3) / 4 if is_soft else redundancy**2 / 5)
    else:
        # The spread of soft values gives a steadier error rate than a count of the few that are wrong.
        spread = agreement.std()
        error_rate = NormalDist(agreement.mean(), spread).cdf(0) if is_soft and spread else is_wrong.mean()
        is_weak = error_rate > _WEAK and is_wrong.sum() >= _FEWEST_WRONG
    return Noise.OVERWHELMING if is_weak else Noise.DAMAGING if is_noisy else Noise.SLIGHT
