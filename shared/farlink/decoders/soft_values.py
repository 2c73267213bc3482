"""The one step from soft values of any scale and range to a decoder's integers.

The sizes of true log-likelihood ratios state how much information a block carries, and scale matters
to a decoder only where that is barely enough. So a block's *working gain* is the one at which its
values would claim just the information that a good code of its rate needs. No symbol can claim more
than one bit, so outliers and known bits have no more say than any other.
"""

import math

import numpy as np

from farlink.kernels.arrays import Flags, Soft, Symbols, Table
from farlink.kernels.jit import inline, kernel
from farlink.kernels.simd import (
    Vector,
    absolute,
    convert,
    lane,
    load,
    load_some,
    maximum,
    minimum,
    select,
    splat,
    store,
    total_of,
)

UNIT = 32
"""Integer steps in a log-likelihood ratio of 1."""
LIMIT = 511
"""The largest integer; stronger evidence is clipped to it."""
LONG_ENOUGH = 256
"""For `explains`: a shorter block can be right and yet no nearer than chance."""

_LANES = 16
_GOLDEN = 0x9E3779B9  # 2^32 over the golden ratio: steps of it fall in with no puncturing pattern
_CLUSTER_GAP = 3  # a value this many times the mean of all weaker ones belongs to a louder group


def working_gains(values: Soft, rate: float, sample: int = 512) -> Table:
    """For each row of float32 values, what to multiply it by. A `sample` of 512 gives that to a few percent."""
    # The CCSDS turbo and LDPC codes all begin to work within 0.02 bits a symbol of this.
    return _gains_for(values, rate + 0.3 * rate * (1 - rate), min(sample, values.shape[1]))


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


@inline
def fixed_point(value: float, gain: np.float32, limit: int) -> np.int16:
    """Round and clip, keeping the sign of even the faintest value."""
    size = np.int32(min(abs(np.float32(value)) * gain, np.float32(limit)) + np.float32(0.5))
    size = max(size, np.int32(value != 0))
    return np.int16(-size if value < 0 else size)


@inline
def fixed_points(values: Vector, gain: np.float32, limit: int) -> Vector:
    """The same for a vector of float32."""
    sizes = convert(minimum(absolute(values) * gain, limit) + 0.5, np.int32)
    sizes = select(values == 0, 0, maximum(sizes, 1))
    return convert(select(values < 0, 0 - sizes, sizes), np.int16)


@kernel
def integers(values: Soft, gains: Table) -> Soft:
    """Each row of float32 times its gain, as int16 in steps of 1 / `UNIT`."""
    (blocks, n), steps = values.shape, np.empty(values.size + _LANES, np.int16)
    for block in range(blocks):
        gain = np.float32(min(gains[block] * UNIT, 1e38))
        for start in range(block * n, (block + 1) * n, _LANES):
            store(
                steps,
                start,
                fixed_points(load_some(values, start, min((block + 1) * n - start, _LANES), _LANES), gain, LIMIT),
            )
    return steps[: values.size].reshape(blocks, n)


@inline
def _claimed(sizes: Table, count: int, gain: float) -> float:
    """The bits that ratios of these sizes carry. Each is within 0.01 of 1 - (1 + x²/17)^-3."""
    total = splat(0, np.float32, _LANES)
    for start in range(0, count, _LANES):
        x = minimum(maximum(load(sizes, start, _LANES), 1e-3 / gain), 1e3 / gain) * gain  # no overflow or denormals
        root = 17 / (17 + x * x)
        total += 1 - root * root * root
    bits = 0.0
    for index in range(_LANES):
        bits += lane(total, index)
    return bits


@kernel
def _gains_for(values: Soft, information: float, count: int) -> Table:
    blocks, n = values.shape
    places = np.empty(count, np.uint64)
    for index in range(count):
        places[index] = index if n == count else (index * _GOLDEN & 0xFFFFFFFF) * n >> 32
    gains, sizes = np.empty(blocks), np.zeros(count + _LANES, np.float32)
    for block in range(blocks):
        heard = 0
        for index in range(count):
            sizes[index] = abs(values[block, places[index]])
            heard += sizes[index] > 0
        wanted = min(information * count, 0.97 * heard)  # erasures may leave less to be had
        gain, step, was_faint, bracketed = 1.0, 1.2, False, False
        while heard and step > 1.015:  # outward from 1 in growing steps, and then by bisection
            faint = _claimed(sizes, count, gain) < wanted
            bracketed |= (gain != 1 and faint != was_faint) or not 1e-33 < gain < 1e30
            step = math.sqrt(step) if bracketed else min(step * step, 1e3)
            gain, was_faint = gain * step if faint else gain / step, faint
        gains[block] = gain
    return gains


@kernel
def explains(codewords: Symbols, values: Soft, gains: Table, k: int) -> Flags:
    """Whether each codeword is nearer to its values than one of 2^k could be by chance.

    That is, whether the values hold about k bits of information on it (Shannon's threshold decoder).
    """
    (blocks, n), sent, near = values.shape, codewords.reshape(-1), np.empty(len(values), np.bool_)
    for block in range(blocks):
        gain, surprise = np.float32(gains[block]), splat(0, np.int32, _LANES)  # in 256ths of a bit
        for start in range(block * n, (block + 1) * n, _LANES):
            count = min((block + 1) * n - start, _LANES)
            value = load_some(values, start, count, _LANES)
            size = minimum(absolute(value) * gain, 5.74)
            root = 4 - size * (4 / 5.74)  # log2(1 + e^-x) is close to (1 - x / 5.74)^4
            wrong = (value < 0) ^ (load_some(sent, start, count, _LANES) != 0)
            surprise += convert(root * root * (root * root) + select(wrong, size * (256 / math.log(2)), 0), np.int32)
        past_the_end = -n % _LANES  # which read as erased, at a bit each
        near[block] = n + past_the_end - total_of(convert(surprise, np.int64)) / 256 >= 0.9 * k
    return near
