"""The asinh contrast stretch that makes a dark science picture visible.

Its black and white points come from the original, never from what arrived, so that results can be compared.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

_SUBSAMPLE_SIZE = 1 << 18  # roughly how many of a large picture's levels are inspected
_BLACK_PERCENTILE = 0.5
_WHITE_PERCENTILE = 99.9
_MIN_LEVELS_FOR_PERCENTILES = 200  # with fewer, 0.5% is less than one
_BRIGHT_PERCENTILE = 99
_DARK_FRACTION = 1 / 8  # a picture is dark if its bright percentile is below this much of full scale
_ASINH_GAIN = 10  # the curve is nearly linear up to a tenth of the range, and logarithmic above
LOOKS_BLACK = "Its samples are so low that it will look black, or nearly; --stretch (stretch=True) shows it."


def choose_stretch(levels: NDArray[Any]) -> tuple[int, int, bool]:
    """The levels that become black and white, and whether the picture is too dark to see unstretched."""
    step = math.isqrt(levels.size // _SUBSAMPLE_SIZE) | 1  # odd, so as to meet every colour of a Bayer mosaic
    subsample = levels[::step, ::step].reshape(-1)
    lit = subsample[subsample > 0] if subsample.any() else subsample  # borders and missing samples are zero
    percentiles = _BLACK_PERCENTILE, _WHITE_PERCENTILE, _BRIGHT_PERCENTILE
    black, white, bright = np.percentile(lit, percentiles, method="nearest").tolist()
    if white <= black or len(lit) < len(subsample) // 2 or len(subsample) < _MIN_LEVELS_FOR_PERCENTILES:
        black, white = int(subsample.min()), int(subsample.max())
    is_dark = 0 < bright < _DARK_FRACTION * np.iinfo(levels.dtype).max
    return black, max(white, black + 1), is_dark


def asinh_stretch(levels: NDArray[Any], black: int, white: int) -> NDArray[np.uint8]:
    """Map 8-bit or 16-bit levels to 8 bits, with `black` at 0 and `white` at 255."""
    every_level = np.arange(np.iinfo(levels.dtype).max + 1)
    fractions = np.clip((every_level - black) / (white - black), 0, 1)
    lookup = np.rint(255 * np.arcsinh(_ASINH_GAIN * fractions) / np.arcsinh(_ASINH_GAIN)).astype(np.uint8)
    return np.asarray(lookup[levels])
