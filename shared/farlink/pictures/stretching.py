"""Showing pictures whose samples are measurements: one asinh stretch, taken from the original."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

_SAMPLE = 1 << 18
_BLACK, _WHITE, _MOST = 0.5, 99.9, 99  # percentiles
_SOFTENING = 10
_DARK = 1 / 8  # of the full scale
LOOKS_BLACK = "Its samples are so low that it will look black, or nearly; --stretch (stretch=True) shows it."


def levels_for(samples: NDArray[Any]) -> tuple[int, int, bool]:
    """The samples that become black and white, and whether the picture is too dark to see without that."""
    step = math.isqrt(samples.size // _SAMPLE) | 1
    some = samples[::step, ::step].reshape(-1)
    lit = some[some > 0] if some.any() else some  # borders and gaps are zero
    black, white, most = np.percentile(lit, (_BLACK, _WHITE, _MOST), method="nearest").tolist()
    if white <= black or len(lit) < len(some) // 2 or len(some) < 200:
        black, white = int(some.min()), int(some.max())
    return black, max(white, black + 1), 0 < most < _DARK * np.iinfo(samples.dtype).max


def stretched(samples: NDArray[Any], black: int, white: int) -> NDArray[np.uint8]:
    shares = np.clip((np.arange(np.iinfo(samples.dtype).max + 1) - black) / (white - black), 0, 1)
    return np.asarray(np.rint(255 * np.arcsinh(_SOFTENING * shares) / np.arcsinh(_SOFTENING)).astype(np.uint8)[samples])
