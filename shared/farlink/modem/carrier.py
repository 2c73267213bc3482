"""Carrier phase recovery for BPSK and QPSK, by the feedforward Mth-power (Viterbi and Viterbi) estimator.

Squaring BPSK, or raising QPSK to the fourth power, removes the data and leaves M times the carrier phase. The phase is
thus known only up to a half or a quarter turn, an ambiguity that the receiver resolves by the sync markers.
"""

import math

import numpy as np

from farlink.kernels.arrays import Soft

_BLOCK_VALUES = 4096  # that share one phase estimate; I and Q each count
_MIN_SIGMAS = 3.5  # by which an estimate must stand out from noise, or else the last one is kept
_PHASE_TOLERANCE = math.radians(7)  # a smaller offset costs little, and is left uncorrected


class CarrierRecovery:
    """Tracks the carrier phase of a stream of I/Q pairs, block by block, and removes it."""

    def __init__(self, is_bpsk: bool) -> None:
        self._power = 2 if is_bpsk else 4
        self._buffer: Soft = np.empty(0, np.float32)
        self._phase = 0.0  # radians, unwrapped

    def derotate(self, values: Soft, final: bool = False) -> Soft:
        """Take interleaved I and Q values, and return one value a pair for BPSK, or two for QPSK.

        An incomplete block is held for the next call, unless `final` is set.
        """
        values = np.append(self._buffer, values)
        multiple = 2 if final else _BLOCK_VALUES
        ready = len(values) // multiple * multiple
        self._buffer = values[ready:]
        points = values[:ready].clip(-1e38, 1e38).view(np.complex64)
        block_points = _BLOCK_VALUES // 2
        for block in np.split(points, range(block_points, len(points), block_points)):
            self._update_phase(block)
            if abs(math.remainder(self._phase, math.tau)) > _PHASE_TOLERANCE:
                block *= np.complex64(np.exp(-1j * self._phase))
        return np.ascontiguousarray(points.real) if self._power == 2 else points.view(np.float32)

    def _update_phase(self, block: Soft) -> None:
        """Estimate a block's phase, and of the M equivalent values take the nearest to the last block's."""
        block = block[block != 0]
        if not len(block):
            return
        magnitudes = np.abs(block)
        weights = np.minimum(magnitudes, 2 * np.median(magnitudes)).astype(np.float64) ** 2  # so no outlier decides
        sign = 1 if self._power == 2 else -1  # QPSK lies on the diagonals, whose fourth power is -1
        total = np.dot(weights, np.exp(1j * self._power * np.angle(block))) * sign
        if abs(total) > _MIN_SIGMAS * np.linalg.norm(weights):
            self._phase += math.remainder(np.angle(total) / self._power - self._phase, math.tau / self._power)
