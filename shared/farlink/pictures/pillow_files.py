"""Reading the everyday formats that Pillow decodes, such as PNG and JPEG; and HEIC, through the pi-heif plugin."""

import struct
import threading
import warnings
from typing import Any, BinaryIO

import numpy as np
from PIL import Image

from farlink.pictures.formats import HEAD_BYTES
from farlink.pictures.headers import JPEG_2000_START
from farlink.pictures.limits import check_size, raised_pillow_limits
from farlink.pictures.measurements import DecodedPicture, reduction_note

_PNG_SIGNATURE_BYTES = 8
_PNG_BIT_DEPTH_OFFSET = 24  # in the IHDR chunk, which comes first
_JPEG_2000_BIT_DEPTH_OFFSET = 42  # of the first component's Ssiz, from the codestream's start
_warning_filters_lock = threading.Lock()  # the filters belong to the whole process


def read_with_pillow(pillow_format: str, stream: BinaryIO, max_pixels: int) -> DecodedPicture:
    """Decode the first frame of a file in the format that Pillow calls `pillow_format`."""
    with raised_pillow_limits(max_pixels):
        image = _open(stream, pillow_format)
        min_pixel_bits = 1 if image.mode == "1" else 8 * min(len(image.getbands()), 3)
        check_size(*image.size, max_pixels, min_pixel_bits=min_pixel_bits)
        notes = []
        # An MPO file's other frames are previews and gain maps.
        if getattr(image, "is_animated", False) and image.format != "MPO":
            notes.append("The file holds several frames; only the first was sent.")
        depth = _bit_depth(image, stream, pillow_format)
        if depth > 8 and image.mode in ("RGB", "RGBA", "CMYK", "L", "LA"):
            notes.append(reduction_note(depth))
        image.load()
        if pillow_format == "PNG":
            _apply_png_chunks(image, stream, depth)
        return image, notes


def _open(stream: BinaryIO, pillow_format: str) -> Image.Image:
    """Read the header only; Pillow decodes the pixels later."""
    if pillow_format == "HEIF":
        import pi_heif

        pi_heif.register_heif_opener()
    with _warning_filters_lock, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about size, which we limit ourselves, and about metadata
        return Image.open(stream, formats=[pillow_format])


def _bit_depth(image: Any, stream: BinaryIO, pillow_format: str) -> int:
    """The bits in each of the file's samples, which can be more than Pillow keeps."""
    if pillow_format == "PNG":
        stream.seek(_PNG_BIT_DEPTH_OFFSET)
        return stream.read(1)[0]
    if pillow_format == "PPM" and image.tile[0].codec_name != "raw" and image.mode != "1":
        max_value = int(image.tile[0].args[-1])
        return max_value.bit_length()
    if pillow_format == "JPEG2000":
        stream.seek(0)
        head = stream.read(HEAD_BYTES)
        sign_and_depth = head[head.index(JPEG_2000_START) + _JPEG_2000_BIT_DEPTH_OFFSET]
        return (sign_and_depth & 0x7F) + 1
    return int(image.info.get("bit_depth", 8))


def _apply_png_chunks(image: Image.Image, stream: BinaryIO, depth: int) -> None:
    """Keep a PNG's colour chunks in `image.info`, and match its transparent colour at the file's own bit depth."""
    chunks = _png_chunks_before_pixels(stream)
    image.info["colour_chunks"] = {name: chunks[name] for name in ("gAMA", "cHRM", "sRGB", "cICP") if name in chunks}
    if "tRNS" in chunks and image.mode == "L":
        image.info["transparency"] = int.from_bytes(chunks["tRNS"][:2]) * 255 // (2**depth - 1)
    elif "tRNS" in chunks and image.mode == "RGB" and depth == 16:
        # Pillow keeps only each sample's high byte. Decoding again as little-endian gives the low byte.
        stream.seek(0)
        low_bytes: Any = _open(stream, "PNG")
        low_bytes.tile = [low_bytes.tile[0]._replace(args="RGB;16L")]
        samples = (np.asarray(image, np.uint16) << 8) | np.asarray(low_bytes)
        is_opaque = (samples != image.info.pop("transparency")).any(axis=2)
        image.putalpha(Image.fromarray(np.asarray(is_opaque)))


def _png_chunks_before_pixels(stream: BinaryIO) -> dict[str, bytes]:
    """The data of each chunk before the first IDAT, by the chunk's type."""
    chunks: dict[str, bytes] = {}
    stream.seek(_PNG_SIGNATURE_BYTES)
    while True:
        length, chunk_type = struct.unpack(">I4s", stream.read(8))
        if chunk_type == b"IDAT":
            return chunks
        chunks[chunk_type.decode("latin-1")] = stream.read(length + 4)[:-4]  # without its CRC
