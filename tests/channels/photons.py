"""A trial channel that farlink knows nothing of: on-off keying with a photon counter and no background light."""

import math

import numpy as np
from farlink.channels.base import CompiledChannel
from farlink.kernels.random import bernoulli
from farlink.specs import Family, NoiseAxis, Option


class PhotonCounting(CompiledChannel):
    """A Z channel: a pulse of `photons` on average is missed with probability exp(-photons)."""

    delivers = np.uint8

    def __init__(self, photons):
        self.miss = math.exp(-photons)

    def carry_symbols(self, symbols, code, seed, position):
        missed = symbols & bernoulli(self._key(code, seed), self.miss, position, len(symbols))
        return symbols ^ missed, int(missed.sum())

    def capacity(self, code):
        return entropy((1 - self.miss) / 2) - entropy(self.miss) / 2


def entropy(p):
    return -p * math.log2(p) - (1 - p) * math.log2(1 - p)


AXIS = NoiseAxis("Photons a pulse", "linear", search_db=(-10, 3, 20))
COUNTING = Family(
    "counting",
    "On-off keying with a photon counter",
    {"counting": PhotonCounting},
    (Option("photons", "mean photons in a pulse", low=1e-3, high=100, required=True, noise=AXIS),),
)
