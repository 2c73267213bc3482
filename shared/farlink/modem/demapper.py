"""The soft demapper: from received points to the exact log-likelihood ratio (LLR) of each of their bits."""

import numpy as np

from farlink.kernels.arrays import Soft, Table
from farlink.kernels.jit import kernel
from farlink.kernels.random import LANES, exponential, logarithm
from farlink.kernels.simd import load, maximum, select, splat, store


@kernel
def demap(received: Table, gains: Table, axes: Table, inverse_n0: float, soft: bool) -> tuple[Soft, Table]:
    """Return the bits' LLRs, shape (bits per symbol, symbols), and the label of each symbol's nearest point.

    `received` is (2, symbols) and the constellation `axes` is (2, points), both with I then Q. `gains` is each
    symbol's fading amplitude. The number of symbols must be a multiple of `LANES`. LLRs saturate near 80, and are
    left unwritten unless `soft`.
    """
    points = axes.shape[1]
    count = len(gains)
    width = int(np.log2(points) + 0.5)
    llrs = np.empty((width, count), np.float32)
    nearest = np.empty(count, np.int32)
    metrics = np.empty((points, LANES), np.float32)
    for start in range(0, count, LANES):
        x = load(received, start, LANES)
        y = load(received, count + start, LANES)
        gain = load(gains, start, LANES)
        best = splat(-np.inf, np.float32, LANES)
        label = splat(0, np.int32, LANES)
        for point in range(points):
            i, q = gain * axes[0, point], gain * axes[1, point]
            metric = i * (2 * x - i) + q * (2 * y - q)  # minus the squared distance, but for a term that all share
            store(metrics, point * LANES, metric)
            best, label = maximum(metric, best), select(metric > best, point, label)
        store(nearest, start, label)
        if not soft:
            continue
        for point in range(points):
            store(
                metrics,
                point * LANES,
                exponential(maximum((load(metrics, point * LANES, LANES) - best) * inverse_n0, -80)),
            )
        for bit in range(width):
            zero = one = splat(0, np.float32, LANES)
            for point in range(points):
                likelihood = load(metrics, point * LANES, LANES)
                zero, one = (zero, one + likelihood) if (point >> (width - 1 - bit)) & 1 else (zero + likelihood, one)
            llr = logarithm(zero / one)
            store(llrs, bit * count + start, select(llr == 0, 1e-7, llr))  # a zero would mean erased
    return llrs, nearest
