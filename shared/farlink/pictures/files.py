"""Opening picture files. The content decides the format, and only the listed formats are ever opened."""

import io
import re
import struct
import threading
import warnings
from itertools import chain
from typing import Any, BinaryIO

import numpy as np
from PIL import Image, UnidentifiedImageError

from farlink.errors import FarlinkError, LimitError, PayloadError
from farlink.pictures import planetary_files, science_files
from farlink.pictures.formats import HEAD_BYTES, SIGNATURES, decompressing, kind_of_file, picture_format
from farlink.pictures.limits import MAX_PROFILE_BYTES, check_size, pillow_allowing, too_large
from farlink.pictures.measurements import Measured, reduction_note

_PILLOW_NAMES = {"PNM": "PPM", "HEIC": "HEIF", "JPEG 2000": "JPEG2000"}
_OF_MEASUREMENTS = {
    "FITS": science_files.read_fits,
    "VICAR": planetary_files.read_vicar,
    "PDS3": planetary_files.read_pds,
}
_AS_BYTES = "To send any file as it is, use --bytes (payload=bytes)"
_MOST_BYTES_A_PIXEL = 12
_warning_filters = threading.Lock()  # they belong to the whole process


def read_picture(stream: BinaryIO, max_pixels: int) -> Measured | tuple[Image.Image, list[str]]:
    """A file's first picture, and notes on what reading it changed."""
    if not stream.seekable():
        stream = io.BytesIO(stream.read())
    head = stream.read(HEAD_BYTES)
    stream.seek(0)
    if not head:
        raise PayloadError(f"the file is empty, so it is not a picture. {_AS_BYTES}")
    if (form := picture_format(head)) is None:
        kind = f"{kind_of_file(head)}, and " if kind_of_file(head) else ""
        raise PayloadError(f"the file is {kind}not a picture in a known format ({', '.join(SIGNATURES)}). {_AS_BYTES}")

    try:
        if form in _OF_MEASUREMENTS:
            return _OF_MEASUREMENTS[form](_unpacked(stream, max_pixels), max_pixels)
        if form in ("TIFF", "JPEG XL", "camera raw"):
            from farlink.pictures import camera_files, tiff_files  # slow to import

            readers = {"TIFF": tiff_files.read_tiff, "JPEG XL": camera_files.read_jpeg_xl}
            return readers.get(form, camera_files.read_raw_or_refuse)(stream.read(), max_pixels)
        with pillow_allowing(max_pixels):
            image = _open(stream, form)
            check_size(
                *image.size, max_pixels, least_bits=1 if image.mode == "1" else 8 * min(len(image.getbands()), 3)
            )
            return _load(image, stream, form)
    except FarlinkError:
        raise
    except Image.DecompressionBombError:
        raise too_large("the picture has too many pixels", max_pixels) from None
    except Exception as error:  # decoders raise all manner of things on a damaged file
        if "MAX_TEXT_" in str(error):  # Pillow has no exception of its own for this
            raise LimitError(
                f"the PNG's profile or text unpacks past the limit of {MAX_PROFILE_BYTES >> 20} MiB. {_AS_BYTES}",
                "file",
            ) from None
        cause = "unreadable header" if isinstance(error, UnidentifiedImageError) else " ".join(str(error).split())
        if isinstance(error, NotImplementedError) or re.search("unsupported|not supported", cause, re.IGNORECASE):
            raise PayloadError(f"farlink does not read this kind of {form} ({cause[:100]}). {_AS_BYTES}") from None
        raise PayloadError(f"the {form} file is truncated or damaged ({cause[:100]}). {_AS_BYTES}") from None


def _unpacked(stream: BinaryIO, max_pixels: int) -> BinaryIO:
    """A FITS header is judged before the rest is unpacked, and no more is unpacked than a picture could need."""
    if (inner := decompressing(stream)) is None:
        return stream
    start, most = inner.read(2880), _MOST_BYTES_A_PIXEL * max_pixels + HEAD_BYTES
    if len(sides := re.findall(rb"NAXIS[12]  = *(\d+)", start)) == 2:
        check_size(int(sides[0]), int(sides[1]), max_pixels)
    content = io.BytesIO()
    for piece in chain([start], iter(lambda: inner.read(HEAD_BYTES), b"")):
        if content.write(piece) and content.tell() > most:
            raise too_large(f"the file unpacks to over {most:,} bytes, or {_MOST_BYTES_A_PIXEL} a pixel", max_pixels)
    content.seek(0)
    return content


def _open(stream: BinaryIO, form: str) -> Image.Image:
    if form == "HEIC":
        import pi_heif

        pi_heif.register_heif_opener()
    with _warning_filters, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about size, which we limit ourselves, and about metadata
        return Image.open(stream, formats=[_PILLOW_NAMES.get(form, form.upper())])


def _load(image: Any, stream: BinaryIO, form: str) -> tuple[Image.Image, list[str]]:
    notes = []
    if getattr(image, "is_animated", False) and image.format != "MPO":  # whose others are previews and gain maps
        notes.append("The file holds several frames; only the first was sent.")
    depth = _sample_bits(image, stream, form)
    if depth > 8 and image.mode in ("RGB", "RGBA", "CMYK", "L", "LA"):
        notes.append(reduction_note(depth))
    image.load()
    if form == "PNG":
        image = _honour_png(image, stream, depth)
    return image, notes


def _sample_bits(image: Any, stream: BinaryIO, form: str) -> int:
    if form == "PNG":
        stream.seek(24)
        return stream.read(1)[0]
    if form == "PNM" and image.tile[0].codec_name != "raw" and image.mode != "1":
        return int(image.tile[0].args[-1]).bit_length()
    if form == "JPEG 2000":
        stream.seek(0)
        head = stream.read(HEAD_BYTES)
        return (head[head.index(b"\xff\x4f\xff\x51") + 42] & 127) + 1
    return int(image.info.get("bit_depth", 8))


def _honour_png(image: Image.Image, stream: BinaryIO, depth: int) -> Image.Image:
    """Keep the colour chunks, and apply a transparent colour at the depth it was written in."""
    chunks = {}
    stream.seek(8)
    while (header := struct.unpack(">I4s", stream.read(8)))[1] != b"IDAT":
        chunks[header[1].decode("latin-1")] = stream.read(header[0] + 4)[:-4]
    image.info["colour_chunks"] = {name: chunks[name] for name in ("gAMA", "cHRM", "sRGB", "cICP") if name in chunks}
    if "tRNS" in chunks and image.mode == "L":
        image.info["transparency"] = int.from_bytes(chunks["tRNS"][:2]) * 255 // (2**depth - 1)
    elif "tRNS" in chunks and image.mode == "RGB" and depth == 16:
        stream.seek(0)
        low_bytes: Any = _open(stream, "PNG")  # Pillow keeps the high bytes; read as little-endian, the low
        low_bytes.tile = [low_bytes.tile[0]._replace(args="RGB;16L")]
        samples = np.asarray(image, np.uint16) << 8 | np.asarray(low_bytes)
        image.putalpha(Image.fromarray(np.asarray((samples != image.info.pop("transparency")).any(axis=2))))
    return image
