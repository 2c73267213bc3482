"""How large a picture may be, checked before it is unpacked."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from PIL import Image, PngImagePlugin

from farlink.errors import LimitError

MAX_PROFILE_BYTES = 16 * 2**20  # all that a JPEG can carry
_FREE_BANDS = 6  # four inks, alpha and one more
_USUAL_TILE = 512 * 512  # writers pad even the smallest picture to this

_lock = threading.Lock()
_readers: list[int] = []
_pillow_settings: tuple[int | None, int]


class TooManyPixels(LimitError):
    """Says what the picture's header shows, where that is known."""

    pixels = least_bytes = 0


def check_size(width: int, height: int, max_pixels: int, bands: int = 1, least_bits: int = 1) -> None:
    if _weighted(width * height, bands) > max_pixels:
        layers = f" in {bands} bands" if bands > _FREE_BANDS else ""
        error = too_large(f"the picture is {width} x {height} pixels{layers}", max_pixels)
        error.pixels, error.least_bytes = width * height, width * height * least_bits // 8
        raise error


def check_tiles(tile_pixels: int, tiles: int, max_pixels: int, bands: int = 1) -> None:
    """Tiles are unpacked whole, however little of them lies inside the picture."""
    allowed, each = max(max_pixels, _USUAL_TILE), _weighted(tile_pixels, bands)
    if each > allowed or each * tiles > 4 * allowed:  # padding can nearly double both sides
        raise too_large(f"the picture's tiles unpack to {each * tiles:,} pixels", max_pixels, "use smaller tiles")


def too_large(fact: str, max_pixels: int, remedy: str = "scale it down") -> TooManyPixels:
    return TooManyPixels(f"{fact}, past the limit of {max_pixels:,} (FARLINK_MAX_PIXELS); {remedy}", "file")


@contextmanager
def pillow_allowing(max_pixels: int) -> Iterator[None]:
    """Raise Pillow's limits to ours. They belong to the whole process, so the last reader puts them back."""
    global _pillow_settings
    with _lock:
        if not _readers:
            _pillow_settings = Image.MAX_IMAGE_PIXELS, PngImagePlugin.MAX_TEXT_CHUNK
        _readers.append(max_pixels)
        if Image.MAX_IMAGE_PIXELS is not None:
            Image.MAX_IMAGE_PIXELS = max(Image.MAX_IMAGE_PIXELS, max_pixels)
        PngImagePlugin.MAX_TEXT_CHUNK = max(PngImagePlugin.MAX_TEXT_CHUNK, MAX_PROFILE_BYTES)
    try:
        yield
    finally:
        with _lock:
            _readers.remove(max_pixels)
            if not _readers:
                Image.MAX_IMAGE_PIXELS, PngImagePlugin.MAX_TEXT_CHUNK = _pillow_settings


def _weighted(pixels: int, bands: int) -> int:
    return pixels * max(bands, _FREE_BANDS) // _FREE_BANDS
