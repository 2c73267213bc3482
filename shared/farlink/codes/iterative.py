"""What the turbo and LDPC codes share: options, fixed-point input, and values of the wrong scale."""

from abc import abstractmethod

import numpy as np

from farlink.codes.base import Code, Guess
from farlink.kernels.arrays import Soft
from farlink.kernels.jit import inline
from farlink.specs import Option

MAX_ITERATIONS = 1000
_TOO_FAINT = 0.6  # of the confidence at which a code begins to work


class IterativeCode(Code):
    """Its decoder stops as soon as it has converged, and declares failure if it never does."""

    def __init__(self, iterations: int, decoder: str, batch_work: int) -> None:
        self.iterations = iterations
        self._accurate = decoder == "accurate"
        # In symbols times iterations, so that even a batch that never converges is soon done.
        self._batch_symbols = self._soft_batch_symbols = min(batch_work // iterations, 1 << 23)

    def _decode_soft(self, values: Soft, scale: float) -> Guess:
        messages, failed = self._iterate(values, scale)
        if values.dtype != np.int8 and failed.any():
            # True ratios this faint could not be decoded at all, so they may be bare signs or amplitudes.
            sizes = np.abs(values[failed]).sum(axis=1) / np.maximum(np.count_nonzero(values[failed], axis=1), 1)
            faint = (sizes > 0) & (sizes * scale < _TOO_FAINT * self._working_confidence)
            blocks = np.flatnonzero(failed)[faint]
            louder = values[blocks] / sizes[faint, None].astype(np.float32)
            second_guess, failed[blocks] = self._iterate(louder, self._working_confidence)
            messages[blocks[~failed[blocks]]] = second_guess[~failed[blocks]]
        return messages, failed

    @abstractmethod
    def _iterate(self, values: Soft, scale: float) -> Guess: ...


@inline
def fixed_point(value: float, gain: np.float32, limit: int) -> np.int16:
    """Round and clip, keeping the sign of even the faintest value."""
    size = np.int32(min(abs(np.float32(value)) * gain, np.float32(limit)) + np.float32(0.5))
    size = max(size, np.int32(value != 0))
    return np.int16(-size if value < 0 else size)


def decoder_options(iterations: int) -> tuple[Option, Option]:
    return (
        Option("iterations", "at most", iterations, low=1, high=MAX_ITERATIONS, integer=True),
        Option("decoder", "fast gives up a little strength", "accurate", choices=("accurate", "fast")),
    )
