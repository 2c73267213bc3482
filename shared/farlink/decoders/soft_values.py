"""The one step from soft values of any scale and range to a decoder's integers.

The sizes of true log-likelihood ratios state how much information a block carries, and scale matters
to a decoder only where that is barely enough. So a block's *working gain* is the one at which its
values would claim just the information that a good code of its rate needs. No symbol can claim more
than one bit, so outliers and known bits have no more say than any other.
"""

import math
from dataclasses import dataclass

import numpy as np

from farlink.kernels.arrays import Soft, Table
from farlink.kernels.jit import inline, kernel

_GOLDEN = 0x9E3779B9  # 2^32 over the golden ratio: steps of it fall in with no puncturing pattern
_CLUSTER_GAP = 3  # a value this many times the mean of all weaker ones belongs to a louder group


@dataclass(frozen=True)
class Quantizer:
    """The integers that a decoder works in."""

    unit: int
    """How many make a log-likelihood ratio of 1."""
    limit: int
    """The largest; stronger evidence is clipped to it."""
    dtype: type[np.signedinteger] = np.int16

    def of(self, values: Soft, gains: Table) -> Soft:
        """Each row times its gain. Even the faintest value keeps its sign."""
        steps = np.empty(values.shape, self.dtype)
        _round(values, gains * self.unit, self.limit, steps)
        return steps


def llr_scale_estimates(values: Soft, rate: float, sample: int = 512) -> Table:
    """For each row of float32 values, what to multiply it by. A `sample` of 512 gives that to a few percent."""
    n, places = values.shape[1], np.arange(min(sample, values.shape[1]), dtype=np.uint64)
    if n > sample:
        places = np.sort((places * _GOLDEN & 0xFFFFFFFF) * n >> 32)
    # The CCSDS turbo and LDPC codes all begin to work within 0.02 bits a symbol of this.
    return _gains_for(values, rate + 0.3 * rate * (1 - rate), places)


def working_confidence(rate: float) -> float:
    """About the size of a log-likelihood ratio on a channel that a good code of this rate can just handle."""
    return 1.0 + 3.5 * rate


def gains_of_weaker_groups(block: Soft, rate: float) -> list[float]:
    """A gain for each group of values that louder ones drown, the loudest group first."""
    sizes = np.sort(np.abs(block[block != 0])).astype(np.float64)
    means = np.cumsum(sizes) / np.arange(1, len(sizes) + 1)
    fewest = len(block) // 64
    drowned = sizes[fewest + 1 :] > _CLUSTER_GAP * means[fewest:-1]
    ends = fewest + np.flatnonzero(np.diff(drowned.astype(np.int8), prepend=0) > 0)
    return [working_confidence(rate) / float(mean) for mean in means[ends[::-1]]]


@kernel
def _round(values: Soft, gains: Table, limit: int, steps: Soft) -> None:
    for block in range(len(values)):
        gain, given, rounded = np.float32(min(gains[block], 1e38)), values[block], steps[block]
        for index in range(len(given)):
            value = np.float32(given[index])
            size = np.int32(min(abs(value) * gain, np.float32(limit)) + np.float32(0.5))
            size = max(size, np.int32(value != 0))
            rounded[index] = -size if value < 0 else size


@inline
def _claimed(sizes: Table, gain: float) -> float:
    """The bits that ratios of these sizes carry. Each is within 0.01 of 1 - (1 + x²/17)^-3."""
    least, most, factor = np.float32(1e-3 / gain), np.float32(1e3 / gain), np.float32(gain)  # no overflow or denormals
    lacking = np.int32(0)  # summed as integers, which every processor does alike in any order
    for index in range(len(sizes)):
        x = min(max(sizes[index], least), most) * factor
        root = np.float32(17 * 16) / (np.float32(17) + x * x)
        lacking = np.int32(lacking + np.int32(root * root * root + np.float32(0.5)))
    return len(sizes) - int(lacking) / 16**3


@kernel
def _gains_for(values: Soft, information: float, places: Table) -> Table:
    gains, sizes = np.empty(len(values)), np.empty(len(places), np.float32)
    close_enough = 1 + min(7.7 / len(places), 0.15)  # a small sample says no more
    for block in range(len(values)):
        heard = 0
        for index in range(len(places)):
            sizes[index] = abs(values[block, places[index]])
            heard += sizes[index] > 0
        wanted = min(information * len(places), 0.97 * heard)  # erasures may leave less to be had
        gain, step, was_faint, bracketed = 1.0, 1.2, False, False
        while heard and step > close_enough:  # outward from 1 in growing steps, and then by bisection
            faint = _claimed(sizes, gain) < wanted
            bracketed |= (gain != 1 and faint != was_faint) or not 1e-33 < gain < 1e30
            step = math.sqrt(step) if bracketed else min(step * step, 1e3)
            gain, was_faint = gain * step if faint else gain / step, faint
        gains[block] = gain
    return gains
