"""Turning pairs of values, I and Q, back from whatever phase the receiver left them in."""

import math

import numpy as np

from farlink.kernels.arrays import Soft

_BLOCK = 4096  # values that share an estimate
_SURE = 3.5  # standard deviations
_NEAR_ENOUGH = math.radians(7)


class Carrier:
    """The square of BPSK, and the fourth power of QPSK, show the phase but for the turns that markers settle."""

    def __init__(self, is_bpsk: bool) -> None:
        self._power = 2 if is_bpsk else 4
        self._held: Soft = np.empty(0, np.float32)
        self._angle = 0.0

    def turned(self, values: Soft, final: bool = False) -> Soft:
        """One value a pair for BPSK, and two for QPSK."""
        values = np.append(self._held, values)
        ready = len(values) // 2 * 2 if final else len(values) // _BLOCK * _BLOCK
        self._held, points = values[ready:], values[:ready].clip(-1e38, 1e38).view(np.complex64)
        for block in np.split(points, range(_BLOCK // 2, len(points), _BLOCK // 2)):
            self._follow(block)
            if abs(math.remainder(self._angle, math.tau)) > _NEAR_ENOUGH:
                block *= np.complex64(np.exp(-1j * self._angle))
        return np.ascontiguousarray(points.real) if self._power == 2 else points.view(np.float32)

    def _follow(self, block: Soft) -> None:
        sizes = np.abs(block := block[block != 0])
        if not len(block):
            return
        weights = np.minimum(sizes, 2 * np.median(sizes)).astype(np.float64) ** 2  # so that no outlier decides
        total = np.dot(weights, np.exp(1j * self._power * np.angle(block))) * (1 if self._power == 2 else -1)
        if abs(total) > _SURE * np.linalg.norm(weights):
            self._angle += math.remainder(np.angle(total) / self._power - self._angle, math.tau / self._power)
