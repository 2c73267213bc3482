"""Decoding a TIFF page's samples, within the limit on pixels. `tiff_files` works out what they mean.

A `page` is tifffile's `TiffPage`. Its pixels lie in segments, which are strips or tiles, each compressed by itself.
"""

import math
import re
import struct
from decimal import Decimal, InvalidOperation
from itertools import pairwise
from typing import Any

import imagecodecs
import numpy as np
from numpy.typing import NDArray
from tifffile import COMPRESSION, PHOTOMETRIC, TIFF

from farlink.errors import PayloadError
from farlink.pictures.headers import jpeg_2000_size, jpeg_xl_size
from farlink.pictures.limits import check_size, check_tiles


def _compressions(names: str) -> set[int]:
    return {COMPRESSION[name] for name in names.split()}


_JPEG = _compressions("JPEG ALT_JPEG JPEG_LOSSY")
# Their segments declare a size, which is checked by decoding each into a buffer of the size that the page gives.
_SELF_SIZED = _compressions("PNG WEBP WEBP_DEPRECATED LERC")
_JPEG_2000 = _compressions("JPEG2000 JPEG_2000_LOSSY APERIO_JP2000_YCBC APERIO_JP2000_RGB")
_JPEG_XL = _compressions("JPEGXL JPEGXL_DNG")
_LIBTIFF_ONLY = _compressions("OJPEG THUNDERSCAN CCIRLEW")
# The others are left out because nothing bounds what their decoders allocate.
_READABLE = (
    _compressions("NONE CCITTRLE CCITTFAX3 CCITTFAX4 LZW PACKBITS ADOBE_DEFLATE DEFLATE LZMA ZSTD ZSTD_DEPRECATED")
    | _JPEG
    | _JPEG_2000
    | _JPEG_XL
    | _SELF_SIZED
    | _LIBTIFF_ONLY
)
_JPEG_MARKER = re.compile(rb"\xff[\xc0-\xcf\xda-\xfe]")  # those that a length follows
_JPEG_FRAMES = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}  # the start-of-frame markers, which give the size
# The axes that libtiff mirrors, by the page's orientation.
_MIRRORED_AXES = {2: (1,), 3: (0, 1), 4: (0,), 6: (1,), 7: (0, 1), 8: (0,)}
_FULL_RANGE_YCBCR = (0, 255, 128, 255, 128, 255)  # as the tag ReferenceBlackWhite gives it


def decode_samples(page: Any, content: bytes, max_pixels: int) -> tuple[NDArray[Any], int, int]:
    """A page's samples as (rows, columns, bands), the bits in each, and their photometric interpretation."""
    _repair_byte_counts(page, len(content))
    _check_page(page, content, max_pixels)
    if _needs_libtiff(page):
        colour = _decode_with_libtiff(page, content)
        if page.samplesperpixel >= 3 or page.photometric == PHOTOMETRIC.PALETTE:
            return colour, 8, PHOTOMETRIC.RGB
        grey = colour[..., :1]
        return (grey >> 7, 1, PHOTOMETRIC.MINISBLACK) if page.bitspersample == 1 else (grey, 8, PHOTOMETRIC.MINISBLACK)
    if markers := no_data_values(page):
        page.nodata = markers[0]  # fills the tiles that a sparse file leaves out
    photometric = _photometric(page)
    if page.compression in _JPEG and photometric in (PHOTOMETRIC.CIELAB, PHOTOMETRIC.ICCLAB):
        page.photometric = PHOTOMETRIC.RGB  # or the decoder would take the bands for YCbCr
    planes = page.asarray(squeeze=False, maxworkers=1)[:, 0]
    samples = np.moveaxis(planes, 0, -1).reshape(page.imagelength, page.imagewidth, -1)
    bits = page.bitspersample if isinstance(page.bitspersample, int) else 8 * samples.itemsize
    if samples.dtype == bool:
        samples = samples.view(np.uint8)
    return samples, bits, photometric


def no_data_values(page: Any) -> list[Any]:
    """The sample values that the tag GDAL_NODATA declares to mean missing data."""
    try:
        value = Decimal(str(page.tags.valueof("GDAL_NODATA")).replace(",", "."))
    except InvalidOperation:
        return []
    if page.dtype.kind == "c":
        return []
    if page.dtype.kind == "f":
        largest = float(np.finfo(page.dtype).max)
        if not value.is_finite():
            return [float(value)]
        # The largest float is often written with too few digits, or as that of a wider type.
        extreme = [math.copysign(largest, value)] if abs(float(value)) > largest * (1 - 1e-5) else []
        return [page.dtype.type(number) for number in (*extreme, float(value)) if abs(number) <= largest]
    limits = np.iinfo(np.uint8 if page.dtype == bool else page.dtype)
    is_in_range = value.is_finite() and limits.min <= value <= limits.max and value == int(value)
    return [limits.dtype.type(int(value))] if is_in_range else []


def unsupported(what: str) -> PayloadError:
    """The error for a TIFF with a feature, `what`, that farlink does not read."""
    return PayloadError(
        f"farlink does not read a TIFF with {what}; convert it, or send it as it is with --bytes (payload=bytes)"
    )


def _repair_byte_counts(page: Any, size: int) -> None:
    """End each segment where the next starts, if the byte counts are absent, or may be wrong for a lone strip."""
    is_doubtful = len(page.dataoffsets) == 1 and (page.compression == COMPRESSION.NONE or not page.databytecounts[0])
    if is_doubtful or not ("StripByteCounts" in page.tags or "TileByteCounts" in page.tags):
        ends = dict(pairwise(sorted({*page.dataoffsets, size})))
        page.databytecounts = tuple(ends.get(start, size) - start for start in page.dataoffsets)


def _check_page(page: Any, content: bytes, max_pixels: int) -> None:
    """Refuse a page that is empty, too large, damaged or of an unsupported kind, before it is decoded."""
    if 0 in page.shaped or not page.dataoffsets:
        raise ValueError("it has no pixels")
    bands = page.samplesperpixel
    check_size(page.imagewidth, page.imagelength, max_pixels, bands * page.imagedepth)
    if page.is_tiled:
        tiles = math.prod(page.chunked) // page.shaped[0]
        check_tiles(page.tilewidth * page.tilelength, tiles, max_pixels, bands * page.tiledepth)
    if page.compression not in _READABLE:
        raise unsupported(f"compression {getattr(page.compression, 'name', page.compression)}")
    if page.dtype is None:
        raise unsupported(f"{page.bitspersample}-bit samples of format {int(page.sampleformat)}")
    if page.compression != COMPRESSION.OJPEG and not page.is_contiguous:
        _check_segments(page, memoryview(content), max_pixels)


def _check_segments(page: Any, content: memoryview, max_pixels: int) -> None:
    """Check that every segment is in the file, and that none declares too large a size.

    Decoders silently fill in what is missing, and some trust the size in a segment's own header.
    """
    if min(len(page.dataoffsets), len(page.databytecounts)) < math.prod(page.chunked):
        raise ValueError("strips or tiles are missing")
    for start, length in zip(page.dataoffsets, page.databytecounts, strict=False):
        if start >= len(content):
            raise ValueError("its pixels lie past its end")
        if not (start and length):
            continue
        if start + length > len(content) and page.compression != COMPRESSION.NONE:
            raise ValueError("its pixels run past its end")
        segment = content[start : start + length]
        if page.compression in _JPEG and not page.jpegheader:
            check_tiles(_jpeg_pixels(segment), len(page.dataoffsets) // page.shaped[0], max_pixels)
        if page.compression in _JPEG_2000 | _JPEG_XL:
            read_size = jpeg_xl_size if page.compression in _JPEG_XL else jpeg_2000_size
            width, height, *bands = read_size(segment)
            check_tiles(width * height, len(page.dataoffsets) // page.shaped[0], max_pixels, *bands)
        if page.compression in _SELF_SIZED:
            TIFF.DECOMPRESSORS[page.compression](segment, out=bytearray(math.prod(page.chunks) * page.dtype.itemsize))


def _jpeg_pixels(jpeg: memoryview) -> int:
    """The number of pixels that a JPEG stream's frame header declares."""
    position = 0
    while marker := _JPEG_MARKER.search(jpeg, position):
        if jpeg[marker.end() - 1] in _JPEG_FRAMES:
            return math.prod(struct.unpack_from(">HH", jpeg, marker.end() + 3))
        position = marker.end() + int.from_bytes(jpeg[marker.end() : marker.end() + 2])
    raise ValueError("a JPEG in it has no size")


def _photometric(page: Any) -> int:
    """The photometric interpretation of the decoded samples, which is guessed if the tag is absent."""
    if page.photometric == PHOTOMETRIC.YCBCR and page.compression in _JPEG and not page.extrasamples:
        return int(PHOTOMETRIC.RGB)  # the decoder has converted it
    if "PhotometricInterpretation" not in page.tags:
        if page.samplesperpixel >= 3:
            return int(PHOTOMETRIC.RGB)
        if page.bitspersample > 8:
            return int(PHOTOMETRIC.MINISBLACK)
    return int(page.photometric)


def _needs_libtiff(page: Any) -> bool:
    """Whether tifffile cannot decode the page: it lacks some old compressions, and converts YCbCr only in JPEG."""
    if page.compression in _LIBTIFF_ONLY:
        return True
    if page.photometric != PHOTOMETRIC.YCBCR or page.samplesperpixel != 3 or page.bitspersample != 8:
        return False
    if page.compression in _JPEG:
        return bool(page.shaped[0] > 1)
    reference = page.tags.valueof("ReferenceBlackWhite")  # numerators and denominators in turn
    is_full_range = reference is None or np.array_equal(reference[::2], np.multiply(_FULL_RANGE_YCBCR, reference[1::2]))
    is_plain = is_full_range and not page.is_subsampled and "YCbCrCoefficients" not in page.tags
    return not (is_plain and page.compression == COMPRESSION.NONE)


def _decode_with_libtiff(page: Any, content: bytes) -> NDArray[np.uint8]:
    """Decode the first page to 8-bit RGB of (rows, columns, 3), in the stored orientation."""
    colour = np.empty((page.imagelength, page.imagewidth, 4), np.uint8)
    imagecodecs.tiff_decode(content, asrgb=True, out=colour)
    # libtiff mirrors as the orientation asks but never transposes, so its half of the work is undone.
    return np.flip(colour[..., :3], _MIRRORED_AXES.get(page.tags.valueof("Orientation"), ()))
