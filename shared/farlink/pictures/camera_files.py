"""Reading camera raw, through LibRaw (the optional rawpy), and JPEG XL, through imagecodecs."""

import io
from typing import BinaryIO

import numpy as np
from PIL import Image

from farlink.errors import PayloadError
from farlink.pictures.headers import jpeg_xl_size
from farlink.pictures.limits import check_size
from farlink.pictures.measurements import DecodedPicture, reduction_note

LIBRAW_HINT = "to develop camera raw, run pip install 'farlink[pictures]'"


def read_raw(stream: BinaryIO, max_pixels: int) -> DecodedPicture:
    """Develop a camera raw file, or raise `PayloadError` if that cannot be done here."""
    if developed := develop_raw(stream.read(), max_pixels):
        return developed
    raise PayloadError(f"this camera raw cannot be read here; {LIBRAW_HINT}, or if that is done, export it as TIFF")


def develop_raw(content: bytes, max_pixels: int) -> DecodedPicture | None:
    """Develop camera raw to 8 bits. Returns None if rawpy is not installed, or if LibRaw does not know the file."""
    try:
        import rawpy
    except ImportError:
        return None
    try:
        with rawpy.RawPy() as raw:
            raw.open_buffer(io.BytesIO(content))
            check_size(raw.sizes.raw_width, raw.sizes.raw_height, max_pixels, min_pixel_bits=24)
            developed = raw.postprocess(use_camera_wb=True)
    except (rawpy.LibRawError, OSError):
        return None
    note = "The camera raw was developed to 8 bits, with the camera's white balance."
    return Image.fromarray(np.squeeze(developed)), [note]


def read_jpeg_xl(stream: BinaryIO, max_pixels: int) -> DecodedPicture:
    """Decode a JPEG XL file's first frame. 16-bit grey is kept, and other deep samples are reduced to 8 bits."""
    import imagecodecs  # slow to import

    content = stream.read()
    width, height = jpeg_xl_size(content)
    check_size(width, height, max_pixels, min_pixel_bits=8)
    samples = imagecodecs.jpegxl_decode(content, index=0)
    while samples.ndim > 2 and samples.shape[0] == 1 and samples.shape[1:3] in ((height, width), (width, height)):
        samples = samples[0]  # an axis of frames
    if samples.ndim == 3:
        samples = samples[..., :4]
    if samples.dtype == np.uint8 or (samples.dtype == np.uint16 and samples.ndim == 2):
        return Image.fromarray(samples), []
    levels = samples >> 8 if samples.dtype == np.uint16 else np.rint(np.nan_to_num(samples).clip(0, 1) * 255)
    notes = [reduction_note(8 * samples.itemsize)]
    if samples.dtype.kind == "f":
        notes.append("Any samples outside 0 to 1 were clipped, and NaN was made 0.")
    return Image.fromarray(levels.astype(np.uint8)), notes
