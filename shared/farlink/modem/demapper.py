"""The soft demapper: from received points to the exact log-likelihood ratio (LLR) of each of their bits."""

import numpy as np

from farlink.kernels.arrays import Soft, Table
from farlink.kernels.jit import kernel
from farlink.kernels.random import LANES, exponential, logarithm
from farlink.kernels.simd import load, maximum, select, splat, store


@kernel
def demap(received: Table, gains: Table, axes: Table, sharpness: float, soft: bool) -> tuple[Soft, Table]:
    """Each bit's ratio (bit, symbol), which levels off near 80, and the nearest point's label."""
    points, count = axes.shape[1], len(gains)
    width = int(np.log2(points) + 0.5)
    llrs, nearest = np.empty((width, count), np.float32), np.empty(count, np.int32)
    fits = np.empty((points, LANES), np.float32)
    for start in range(0, count, LANES):
        x, y, gain = load(received, start, LANES), load(received, count + start, LANES), load(gains, start, LANES)
        best, label = splat(-np.inf, np.float32, LANES), splat(0, np.int32, LANES)
        for point in range(points):
            i, q = gain * axes[0, point], gain * axes[1, point]
            fit = i * (2 * x - i) + q * (2 * y - q)  # minus the squared distance, but for a term that all share
            store(fits, point * LANES, fit)
            best, label = maximum(fit, best), select(fit > best, point, label)
        store(nearest, start, label)
        if not soft:
            continue
        for point in range(points):
            store(fits, point * LANES, exponential(maximum((load(fits, point * LANES, LANES) - best) * sharpness, -80)))
        for bit in range(width):
            zero = one = splat(0, np.float32, LANES)
            for point in range(points):
                chance = load(fits, point * LANES, LANES)
                zero, one = (zero, one + chance) if point >> width - 1 - bit & 1 else (zero + chance, one)
            ratio = logarithm(zero / one)
            store(llrs, bit * count + start, select(ratio == 0, 1e-7, ratio))  # a zero would mean erased
    return llrs, nearest
