"""Distance spectra, and the union bound on the block error rate of maximum-likelihood decoding.

The bound is the sum over weights w of A_w P_w, where A_w counts competing codewords and P_w is the pairwise error
probability. Each term is held as A_w z^w times P_w / z^w, with z the Bhattacharyya parameter, to stay within a
float.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy

from farlink.channels.base import Channel
from farlink.channels.model import model_of
from farlink.codes.base import Code
from farlink.codes.convolutional import Convolutional
from farlink.kernels.arrays import Table
from farlink.theory import error_events
from farlink.theory.structure import weight_distribution

_EXACT_WEIGHTS = 40  # the lowest weights get an exact P_w, and the rest its bound z^w


@dataclass(frozen=True)
class DistanceSpectrum:
    """A code's competing codewords: `sums` is A_w z^w at each of the lowest `weights`, and `rest` totals the others."""

    weights: Table
    sums: Table
    rest: float

    def total(self, shares: Table) -> float:
        """The union bound, given P_w / z^w for each of `weights` as `shares`."""
        return float(self.sums @ shares + self.rest)


def distance_spectrum(code: Code, z: float) -> DistanceSpectrum | None:
    """The spectrum of a block code's nonzero codewords or a convolutional code's error events; None if unknown."""
    if isinstance(code, Convolutional):
        if code.bites_tail or not (events := error_events.events(code, z)):
            return None
        if not (counts := error_events.spectrum(code)):
            return None
        sums = _bhattacharyya_terms(counts, z)
        return DistanceSpectrum(np.array(list(counts)), sums, max(events.starts.sum() - sums.sum(), 0))
    if code.alphabet != 2 or not code.maximum_likelihood or not (codewords := weight_distribution(code)):
        return None
    weights = np.array(list(codewords))[1:]
    sums = _bhattacharyya_terms(codewords, z)[1:]
    return DistanceSpectrum(weights[:_EXACT_WEIGHTS], sums[:_EXACT_WEIGHTS], sums[_EXACT_WEIGHTS:].sum())


def union_bound(code: Code, channel: Channel) -> float | None:
    """The union bound on the block error rate, at most 1, or None. On soft `awgn` it assumes unquantised values."""
    model = model_of(channel)
    if channel.soft and (sigma := model.sigma(code)) is not None:
        if spectrum := distance_spectrum(code, math.exp(-0.5 / sigma**2)):
            return min(spectrum.total(scipy.special.erfcx(np.sqrt(spectrum.weights / 2) / sigma) / 2), 1.0)
    elif law := model.output_law(code):
        # Viterbi settles a tie by a message bit, unless erasures made it; the other decoders may declare failure.
        tie_loss_probability = 0.5 if isinstance(code, Convolutional) and model.erasure_probability() is None else 1
        if spectrum := distance_spectrum(code, law.z):
            return min(spectrum.total(np.dot([1, tie_loss_probability], law.shares(spectrum.weights))), 1.0)
    else:
        return None
    return 1.0 if isinstance(code, Convolutional) and not code.bites_tail else None  # the sum diverges


def _bhattacharyya_terms(counts: dict[int, int] | dict[int, float], z: float) -> Table:
    """A_w z^w for each weight w, through logarithms, since a long code's counts overflow a float."""
    logarithms = np.array(list(map(math.log, counts.values()))) + scipy.special.xlogy(list(counts), z)
    return np.asarray(np.exp(np.minimum(logarithms, 100)))
