"""The limits on a picture's size, which readers check against its header before they decode it."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from PIL import Image, PngImagePlugin

from farlink.errors import LimitError

MAX_PROFILE_BYTES = 16 * 2**20  # the largest ICC profile that a JPEG can carry
_BANDS_PER_PIXEL = 6  # up to this many count as one pixel: four inks, alpha and one more
_USUAL_TILE_PIXELS = 512 * 512  # writers pad even the smallest picture to this

_lock = threading.Lock()
_active_limits: list[int] = []  # one for each reader inside `raised_pillow_limits`
_saved_pillow_limits: tuple[int | None, int]


class TooManyPixels(LimitError):
    """A picture is past the limit on pixels. The attributes are from its header, or 0 if that gave no size."""

    pixels = 0
    min_bytes = 0
    """A lower bound on the size of the packed pixels."""


def check_size(width: int, height: int, max_pixels: int, bands: int = 1, min_pixel_bits: int = 1) -> None:
    """Raise `TooManyPixels` if a picture is past the limit. `min_pixel_bits` serves only for its bound on bytes."""
    if _equivalent_pixels(width * height, bands) > max_pixels:
        in_bands = f" in {bands} bands" if bands > _BANDS_PER_PIXEL else ""
        error = too_many_pixels(f"the picture is {width} x {height} pixels{in_bands}", max_pixels)
        error.pixels = width * height
        error.min_bytes = width * height * min_pixel_bits // 8
        raise error


def check_tiles(tile_pixels: int, tile_count: int, max_pixels: int, bands: int = 1) -> None:
    """Raise `TooManyPixels` if the tiles are too large. They are decoded whole, however little is in the picture."""
    allowed = max(max_pixels, _USUAL_TILE_PIXELS)
    per_tile = _equivalent_pixels(tile_pixels, bands)
    total = per_tile * tile_count
    if per_tile > allowed or total > 4 * allowed:  # padding can nearly double both sides
        raise too_many_pixels(f"the picture's tiles unpack to {total:,} pixels", max_pixels, "use smaller tiles")


def too_many_pixels(problem: str, max_pixels: int, remedy: str = "scale it down") -> TooManyPixels:
    """The error for a picture past the limit, whose message names the setting."""
    return TooManyPixels(f"{problem}, past the limit of {max_pixels:,} (FARLINK_MAX_PIXELS); {remedy}", "file")


@contextmanager
def raised_pillow_limits(max_pixels: int) -> Iterator[None]:
    """Raise Pillow's limits to ours. They belong to the whole process, so the last reader to finish restores them."""
    global _saved_pillow_limits
    with _lock:
        if not _active_limits:
            _saved_pillow_limits = Image.MAX_IMAGE_PIXELS, PngImagePlugin.MAX_TEXT_CHUNK
        _active_limits.append(max_pixels)
        if Image.MAX_IMAGE_PIXELS is not None:
            Image.MAX_IMAGE_PIXELS = max(Image.MAX_IMAGE_PIXELS, max_pixels)
        PngImagePlugin.MAX_TEXT_CHUNK = max(PngImagePlugin.MAX_TEXT_CHUNK, MAX_PROFILE_BYTES)
    try:
        yield
    finally:
        with _lock:
            _active_limits.remove(max_pixels)
            if not _active_limits:
                Image.MAX_IMAGE_PIXELS, PngImagePlugin.MAX_TEXT_CHUNK = _saved_pillow_limits


def _equivalent_pixels(pixels: int, bands: int) -> int:
    """What `pixels` count as towards the limit: more, if each has more than six bands."""
    return pixels * max(bands, _BANDS_PER_PIXEL) // _BANDS_PER_PIXEL
