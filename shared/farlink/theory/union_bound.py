"""The words that a maximum-likelihood decoder can take for the one sent, and the union bound over them."""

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

_EXACT_WEIGHTS = 40


@dataclass(frozen=True)
class DistanceSpectrum:
    """A code's rivals, each weighed by z^weight: the lightest weight by weight, and the others in one sum."""

    weights: Table
    sums: Table
    rest: float

    def total(self, shares: Table) -> float:
        return float(self.sums @ shares + self.rest)


def distance_spectrum(code: Code, z: float) -> DistanceSpectrum | None:
    """A block code's are its codewords, and a convolutional code's are its error events."""
    if isinstance(code, Convolutional):
        if code.bites_tail or not (events := error_events.events(code, z)):
            return None
        if not (counts := error_events.spectrum(code)):
            return None
        sums = _sums(counts, z)
        return DistanceSpectrum(np.array(list(counts)), sums, max(events.starts.sum() - sums.sum(), 0))
    if code.alphabet != 2 or not code.maximum_likelihood or not (codewords := weight_distribution(code)):
        return None
    weights, sums = np.array(list(codewords))[1:], _sums(codewords, z)[1:]
    return DistanceSpectrum(weights[:_EXACT_WEIGHTS], sums[:_EXACT_WEIGHTS], sums[_EXACT_WEIGHTS:].sum())


def union_bound(code: Code, channel: Channel) -> float | None:
    """On soft `awgn` it is for values that are not rounded."""
    model = model_of(channel)
    if channel.soft and (sigma := model.sigma(code)) is not None:
        if rivals := distance_spectrum(code, math.exp(-0.5 / sigma**2)):
            return min(rivals.total(scipy.special.erfcx(np.sqrt(rivals.weights / 2) / sigma) / 2), 1.0)
    elif evidence := model.output_law(code):
        # Viterbi settles a tie by a message bit, unless erasures made it; the other decoders may declare failure.
        lost_ties = 0.5 if isinstance(code, Convolutional) and model.erasure_probability() is None else 1
        if rivals := distance_spectrum(code, evidence.z):
            return min(rivals.total(np.dot([1, lost_ties], evidence.shares(rivals.weights))), 1.0)
    else:
        return None
    return 1.0 if isinstance(code, Convolutional) and not code.bites_tail else None  # the sum diverges


def _sums(counts: dict[int, int] | dict[int, float], z: float) -> Table:
    """Through logarithms, since a long code's counts pass what a float holds."""
    logarithms = np.array(list(map(math.log, counts.values()))) + scipy.special.xlogy(list(counts), z)
    return np.asarray(np.exp(np.minimum(logarithms, 100)))
