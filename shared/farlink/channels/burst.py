"""The Gilbert-Elliott channel, whose errors come in bursts."""

import math

import numpy as np
import scipy

from farlink.channels.base import Channel, CompiledChannel, confidence
from farlink.codes.base import Code
from farlink.kernels.arrays import Symbols
from farlink.kernels.jit import inline, kernel
from farlink.kernels.random import bernoulli, hashed, uniform
from farlink.modem.information import binary_entropy
from farlink.specs import Family, Option

_STRETCH = 1 << 16  # symbols whose redraws come from one random stream
_BELIEF_POINTS = 2000  # in the grid that `capacity` solves on


class Burst(CompiledChannel):
    """A good and a bad state, each with its own flip probability and a geometric length of the given mean.

    The same Markov chain can be told another way: at random moments the state is redrawn from its
    long-run distribution, and between them it holds. The state anywhere then follows from the last
    redraw before it, so a batch needs no history, and bursts still run across batches.
    """

    delivers = np.uint8

    def __init__(self, p_good: float, p_bad: float, mean_good: float, mean_bad: float) -> None:
        self.p_good, self.p_bad = p_good, p_bad
        self.to_bad, self.to_good = 1 / mean_good, 1 / mean_bad
        self.bad_share = mean_bad / (mean_good + mean_bad)
        self.p = p_good + self.bad_share * (p_bad - p_good)
        self.memory = max(1 / (self.to_bad + self.to_good), 1.0)

    def carry_symbols(self, symbols: Symbols, code: Code, seed: int, position: int) -> tuple[Symbols, int]:
        count = len(symbols)
        bad = _states(self._key(code, seed, "state"), self.to_bad, self.to_good, position, count)
        if_good = bernoulli(self._key(code, seed, "good"), self.p_good, position, count)
        if_bad = bernoulli(self._key(code, seed, "bad"), self.p_bad, position, count)
        flips = if_good ^ (bad & (if_good ^ if_bad))
        return symbols ^ flips, int(np.count_nonzero(flips))

    def llr_scale(self, code: Code) -> float:
        return confidence(self.p)

    def raw_error_rate(self, code: Code) -> float:
        return self.p

    def capacity(self, code: Code) -> float:
        """One less the entropy of the next error given all earlier ones (Mushkin and Bar-David, 1989).

        The receiver's belief that the state is bad is itself a Markov chain, solved here on a grid.
        """
        low, high = sorted(np.clip([self.to_bad, 1 - self.to_good], 1e-15, 1 - 1e-15))
        if high - low < 1e-12 or self.p_good == self.p_bad:
            return float(1 - binary_entropy(self.p))
        belief = scipy.special.expit(np.linspace(scipy.special.logit(low), scipy.special.logit(high), _BELIEF_POINTS))
        error = self.p_good + belief * (self.p_bad - self.p_good)
        points = np.arange(_BELIEF_POINTS)
        steps = scipy.sparse.csc_array((_BELIEF_POINTS, _BELIEF_POINTS))
        for chance, if_bad in ((error, self.p_bad), (1 - error, 1 - self.p_bad)):
            was_bad = belief * if_bad / chance
            place = np.interp(self.to_bad + was_bad * (1 - self.to_good - self.to_bad), belief, points)
            below = np.minimum(place.astype(int), _BELIEF_POINTS - 2)
            for target, share in ((below, 1 - (place - below)), (below + 1, place - below)):
                steps += scipy.sparse.csc_array((chance * share, (target, points)), steps.shape)
        # The long-run distribution; the slight leak makes the system regular.
        weights = scipy.sparse.linalg.spsolve(
            scipy.sparse.eye_array(_BELIEF_POINTS, format="csc") * (1 + 1e-13) - steps, np.ones(_BELIEF_POINTS)
        )
        return float(1 - weights @ binary_entropy(error) / weights.sum())


@inline
def _next_redraw(key: int, number: int, after: int, rate: float, to_bad: float) -> tuple[int, int]:
    """The position of a stretch's redraw `number`, and the state it draws."""
    gap = min(math.log(uniform(key, 2 * number)) / math.log1p(-rate), _STRETCH) if rate > 0 else _STRETCH
    return after + 1 + int(gap), int(uniform(key, 2 * number + 1) * rate < to_bad)


@kernel
def _states(key: int, to_bad: float, to_good: float, position: int, count: int) -> Symbols:
    """1 where the channel is in its bad state."""
    bad_share = to_bad / (to_bad + to_good)
    # States that last under two symbols on average alternate between redraws, and do not hold.
    alternates = int(to_bad + to_good > 1)
    rate = 2 - to_bad - to_good if alternates else to_bad + to_good
    draws_bad = 1 - to_good if alternates else to_bad

    stretch = position // _STRETCH - 1 if rate > 0 else -1
    while stretch >= 0 and _next_redraw(hashed(key, stretch), 0, -1, rate, draws_bad)[0] >= _STRETCH:
        stretch -= 1  # back to the last one with a redraw

    states = np.empty(count, np.uint8)
    since, state = -1, int(uniform(key, -2) < bad_share)
    filled = position
    stretch = max(stretch, 0) if rate > 0 else position // _STRETCH
    while filled < position + count:
        stream, end = hashed(key, stretch), (stretch + 1) * _STRETCH
        at, number = stretch * _STRETCH - 1, 0
        while at < end:
            at, drawn = _next_redraw(stream, number, at, rate, draws_bad)
            until = min(at, end, position + count)
            for index in range(filled, until):
                states[np.uint64(index - position)] = state ^ (alternates & (index - since))
            filled = max(filled, until)
            if at < end:
                since, state = at, drawn
            number += 1
        stretch += 1
    return states


def _length(name: str, help: str, default: float, typical_high: float) -> Option:
    return Option(name, help, default, low=1, high=1e9, typical=(1, default, typical_high))


BURST: Family[Channel] = Family(
    "burst",
    "Gilbert-Elliott: errors come in bursts",
    {"burst": Burst},
    (
        Option("p_good", "flip probability between bursts", 0.0, low=0, high=1),
        Option("p_bad", "flip probability within a burst", 0.5, low=0, high=1, typical=(0, 0.5, 0.5)),
        _length("mean_good", "mean symbols between bursts", 1000, 10_000),
        _length("mean_bad", "mean symbols in a burst", 20, 200),
    ),
)
