"""Decoding a picture file: the table of readers, and plain messages for whatever their libraries raise.

The content decides the format, and only the listed formats are ever opened.
"""

import io
import re
from collections.abc import Callable
from functools import partial
from itertools import chain
from typing import BinaryIO

from PIL import Image, UnidentifiedImageError

from farlink.errors import FarlinkError, LimitError, PayloadError
from farlink.pictures import camera_files, formats, planetary_files, science_files
from farlink.pictures.formats import HEAD_BYTES
from farlink.pictures.limits import MAX_PROFILE_BYTES, check_size, too_many_pixels
from farlink.pictures.measurements import DecodedPicture
from farlink.pictures.pillow_files import read_with_pillow

_BYTES_HINT = "To send any file as it is, use --bytes (payload=bytes)"
_MAX_BYTES_PER_PIXEL = 12  # three 32-bit colours
_FITS_BLOCK_BYTES = 2880


def _read_tiff(stream: BinaryIO, max_pixels: int) -> DecodedPicture:
    from farlink.pictures.tiff_files import read_tiff  # slow to import

    return read_tiff(stream, max_pixels)


READERS: dict[str, Callable[[BinaryIO, int], DecodedPicture]] = {
    "PNG": partial(read_with_pillow, "PNG"),
    "JPEG": partial(read_with_pillow, "JPEG"),
    "GIF": partial(read_with_pillow, "GIF"),
    "WebP": partial(read_with_pillow, "WEBP"),
    "BMP": partial(read_with_pillow, "BMP"),
    "TIFF": _read_tiff,
    "PNM": partial(read_with_pillow, "PPM"),
    "AVIF": partial(read_with_pillow, "AVIF"),
    "HEIC": partial(read_with_pillow, "HEIF"),
    "JPEG XL": camera_files.read_jpeg_xl,
    "JPEG 2000": partial(read_with_pillow, "JPEG2000"),
    "camera raw": camera_files.read_raw,
    "FITS": science_files.read_fits,
    "VICAR": planetary_files.read_vicar,
    "PDS3": planetary_files.read_pds,
}
"""The reader of each format in `formats.SIGNATURES`. It takes a seekable stream and the limit on pixels."""


def read_picture(stream: BinaryIO, max_pixels: int) -> DecodedPicture:
    """Decode a file's first picture, with notes on what reading it changed."""
    if not stream.seekable():
        stream = io.BytesIO(stream.read())
    file_format = _identify(stream)
    try:
        if file_format in formats.MAY_BE_COMPRESSED:
            stream = _decompress(stream, max_pixels)
        return READERS[file_format](stream, max_pixels)
    except FarlinkError:
        raise
    except Exception as error:  # decoders raise all manner of things on a damaged file
        raise _translate_error(error, file_format, max_pixels) from None


def _identify(stream: BinaryIO) -> str:
    """The name of the stream's picture format. Raises `PayloadError` if it has none."""
    head = stream.read(HEAD_BYTES)
    stream.seek(0)
    if not head:
        raise PayloadError(f"the file is empty, so it is not a picture. {_BYTES_HINT}")
    if file_format := formats.picture_format(head):
        return file_format
    description = formats.describe_other_file(head)
    prefix = f"{description}, and " if description else ""
    raise PayloadError(f"the file is {prefix}not a picture in a known format ({', '.join(READERS)}). {_BYTES_HINT}")


def _decompress(stream: BinaryIO, max_pixels: int) -> BinaryIO:
    """Undo any gzip, bzip2 or xz, unpacking no more than a picture of `max_pixels` could need.

    The size in a FITS header is checked before the rest is unpacked.
    """
    decompressor = formats.open_compressed(stream)
    if decompressor is None:
        return stream
    first_block = decompressor.read(_FITS_BLOCK_BYTES)
    sides = re.findall(rb"NAXIS[12]  = *(\d+)", first_block)
    if len(sides) == 2:
        check_size(int(sides[0]), int(sides[1]), max_pixels)
    max_bytes = _MAX_BYTES_PER_PIXEL * max_pixels + HEAD_BYTES
    content = io.BytesIO()
    for chunk in chain([first_block], iter(lambda: decompressor.read(HEAD_BYTES), b"")):
        content.write(chunk)
        if content.tell() > max_bytes:
            problem = f"the file unpacks to over {max_bytes:,} bytes, or {_MAX_BYTES_PER_PIXEL} a pixel"
            raise too_many_pixels(problem, max_pixels)
    content.seek(0)
    return content


def _translate_error(error: Exception, file_format: str, max_pixels: int) -> FarlinkError:
    """The error to show the user in place of one from a decoding library."""
    if isinstance(error, Image.DecompressionBombError):
        return too_many_pixels("the picture has too many pixels", max_pixels)
    if "MAX_TEXT_" in str(error):  # Pillow has no exception of its own for this
        return LimitError(
            f"the PNG's profile or text unpacks past the limit of {MAX_PROFILE_BYTES >> 20} MiB. {_BYTES_HINT}", "file"
        )
    cause = "unreadable header" if isinstance(error, UnidentifiedImageError) else " ".join(str(error).split())
    if isinstance(error, NotImplementedError) or re.search("unsupported|not supported", cause, re.IGNORECASE):
        return PayloadError(f"farlink does not read this kind of {file_format} ({cause[:100]}). {_BYTES_HINT}")
    return PayloadError(f"the {file_format} file is truncated or damaged ({cause[:100]}). {_BYTES_HINT}")
