"""Correlating a word with every affine function at once, by the fast Hadamard transform (Green, 1966)."""

import numpy as np

from farlink.kernels.arrays import Decisions, Soft
from farlink.kernels.bits import write_word
from farlink.kernels.jit import kernel
from farlink.kernels.lanes import choose_blocks, fill_lanes
from farlink.kernels.simd import absolute, lane, load, maximum, minimum, select, splat, store, to_bits

_LANES = 8  # blocks decoded side by side


@kernel
def likeliest(values: Soft, k: int) -> Decisions:
    blocks, n = values.shape
    messages, tied = np.empty(blocks * k, np.uint8), np.empty(blocks, np.bool_)
    spectrum = np.zeros((n, _LANES), np.float32)
    in_lane, places = np.empty(_LANES, np.int64), np.arange(values.shape[1])
    for first in range(0, blocks, _LANES):
        count = choose_blocks(first, len(values), in_lane)
        fill_lanes(values, in_lane, places, spectrum)
        for stage in range(k - 1):
            half = 1 << stage
            for butterfly in range(n // 2):
                low = (butterfly + (butterfly & -half)) * _LANES
                high = low + half * _LANES
                a, b = load(spectrum, low, _LANES), load(spectrum, high, _LANES)
                store(spectrum, low, a + b)
                store(spectrum, high, a - b)

        best = second = splat(-1, np.float32, _LANES)
        message = splat(0, np.int32, _LANES)
        for slope in range(n):
            agreement = load(spectrum, slope * _LANES, _LANES)
            size = absolute(agreement)
            candidate = select(agreement < 0, 2 * slope + 1, splat(2 * slope, np.int32, _LANES))
            message = select(size > best, candidate, message)
            second = maximum(second, minimum(size, best))
            best = maximum(size, best)

        ties = to_bits(second == best)
        for block in range(count):
            write_word(messages, (first + block) * k, k, lane(message, block))
            tied[first + block] = ties >> block & 1
    return messages.reshape(blocks, k), tied
