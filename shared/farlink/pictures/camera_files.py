"""Camera raw, through LibRaw, and JPEG XL."""

import io

import imagecodecs
import numpy as np
from PIL import Image

from farlink.errors import PayloadError
from farlink.pictures.headers import jpeg_xl_size
from farlink.pictures.limits import check_size
from farlink.pictures.measurements import reduction_note

NEEDS_LIBRAW = "to develop camera raw, run pip install 'farlink[pictures]'"


def read_raw(content: bytes, max_pixels: int) -> tuple[Image.Image, list[str]] | None:
    """None without rawpy, or if LibRaw does not know the file."""
    try:
        import rawpy
    except ImportError:
        return None
    try:
        with rawpy.RawPy() as raw:
            raw.open_buffer(io.BytesIO(content))
            check_size(raw.sizes.raw_width, raw.sizes.raw_height, max_pixels, least_bits=24)
            developed = raw.postprocess(use_camera_wb=True)
    except (rawpy.LibRawError, OSError):
        return None
    return Image.fromarray(np.squeeze(developed)), [
        "The camera raw was developed to 8 bits, with the camera's white balance."
    ]


def read_raw_or_refuse(content: bytes, max_pixels: int) -> tuple[Image.Image, list[str]]:
    if found := read_raw(content, max_pixels):
        return found
    raise PayloadError(f"this camera raw cannot be read here; {NEEDS_LIBRAW}, or if that is done, export it as TIFF")


def read_jpeg_xl(content: bytes, max_pixels: int) -> tuple[Image.Image, list[str]]:
    width, height = jpeg_xl_size(content)
    check_size(width, height, max_pixels, least_bits=8)
    samples = imagecodecs.jpegxl_decode(content, index=0)
    while samples.ndim > 2 and samples.shape[0] == 1 and samples.shape[1:3] in ((height, width), (width, height)):
        samples = samples[0]
    samples = samples[..., :4] if samples.ndim == 3 else samples
    if samples.dtype == np.uint8 or (samples.dtype == np.uint16 and samples.ndim == 2):
        return Image.fromarray(samples), []
    levels = samples >> 8 if samples.dtype == np.uint16 else np.rint(np.nan_to_num(samples).clip(0, 1) * 255)
    clipping = ["Any samples outside 0 to 1 were clipped, and NaN was made 0."] * (samples.dtype.kind == "f")
    return Image.fromarray(levels.astype(np.uint8)), [reduction_note(8 * samples.itemsize), *clipping]
