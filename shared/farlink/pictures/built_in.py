"""The pictures that go by name."""

from pathlib import Path

import numpy as np
from PIL import Image

_WIDTH, _HEIGHT = 72, 24
_ONE = 16384  # fixed point, so that the picture is the same everywhere
_STEPS = 30


def mandelbrot() -> Image.Image:
    """That of Ben Lynn's "Perfect Codes" contest: 72 by 24, one bit a pixel."""
    return Image.fromarray(np.array([[_stays(x, y) for x in range(_WIDTH)] for y in range(_HEIGHT)]))


def _stays(x: int, y: int) -> bool:
    real, imaginary = 616 * x - 2 * _ONE, 1502 * y - 18022
    a = b = 0
    for _ in range(_STEPS):
        aa, bb = a * a // _ONE, b * b // _ONE
        if aa + bb >= 4 * _ONE:
            return False
        a, b = aa - bb + real, 2 * (a * b // _ONE) + imaginary
    return True


def earth() -> Image.Image:
    """NASA's Blue Marble of 2002, from the Terra satellite's pictures; in the public domain."""
    with Image.open(Path(__file__).with_name("earth.jpg")) as image:
        return image.copy()


BUILT_IN = {"mandelbrot": mandelbrot, "earth": earth}
