"""The built-in pictures, which users send by name."""

from pathlib import Path

import numpy as np
from PIL import Image

_WIDTH, _HEIGHT = 72, 24
_ONE = 16384  # 1.0 in fixed point, so that the picture is the same on every machine
_ITERATIONS = 30


def mandelbrot() -> Image.Image:
    """The Mandelbrot set of Ben Lynn's "Perfect Codes" contest: 72 by 24, one bit a pixel."""
    return Image.fromarray(np.array([[_is_in_set(x, y) for x in range(_WIDTH)] for y in range(_HEIGHT)]))


def _is_in_set(x: int, y: int) -> bool:
    """Whether z -> z^2 + c stays within a radius of 2, for the point c of column `x` and row `y`."""
    c_real, c_imag = 616 * x - 2 * _ONE, 1502 * y - 18022
    real = imag = 0
    for _ in range(_ITERATIONS):
        real_squared = real * real // _ONE
        imag_squared = imag * imag // _ONE
        if real_squared + imag_squared >= 4 * _ONE:
            return False
        real, imag = real_squared - imag_squared + c_real, 2 * (real * imag // _ONE) + c_imag
    return True


def earth() -> Image.Image:
    """NASA's Blue Marble of 2002, from the Terra satellite's pictures; in the public domain."""
    with Image.open(Path(__file__).with_name("earth.jpg")) as image:
        return image.copy()


BUILT_IN = {"mandelbrot": mandelbrot, "earth": earth}
