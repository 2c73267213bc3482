"""Identifying a picture's format by its magic bytes, through any compression around it."""

import bz2
import contextlib
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable
from typing import Any, BinaryIO

HEAD_BYTES = 1 << 20  # enough to identify a file: bzip2 gives nothing until it has a whole block
# A regular expression for the first bytes of each format. The first that matches wins.
SIGNATURES = {
    "PNG": rb"\x89PNG\r\n\x1a\n",
    "JPEG": rb"\xff\xd8\xff",
    "GIF": rb"GIF8[79]a",
    "WebP": rb"RIFF....WEBP",
    "BMP": rb"BM.{12}[\x0c\x28\x34\x38\x40\x6c\x7c]\0\0\0",
    "TIFF": rb"II[*+]\0|MM\0[*+]",
    "PNM": rb"P[1-6f]\s+[\d#]",
    "AVIF": rb"....ftyp(avi[fs]|m[is]f1(....){1,6}?avi[fs])",
    "HEIC": rb"....ftyp(hei[cxms]|hev[cxms]|m[is]f1)",
    "JPEG XL": rb"\0\0\0\x0cJXL \r\n\x87\n|\xff\x0a",
    "JPEG 2000": rb"\0\0\0\x0cjP  \r\n\x87\n|\xff\x4f\xff\x51",
    "camera raw": rb"II(R[OS]|U\0)|MMOR|FUJIFILMCCD|....ftypcrx |II\x1a\0\0\0HEAPCCDR|\0MRM",
    "FITS": rb"SIMPLE  =",
    "VICAR": rb"LBLSIZE *= *\d",
    "PDS3": rb".{0,200}?(PDS_VERSION_ID|ODL_VERSION_ID|(NJPL1I00PDS|CCSD3ZF)\w+\s*= *\w*SFDU_LABEL)",
}
MAY_BE_COMPRESSED = ("FITS", "VICAR", "PDS3")  # science archives often ship these compressed
_COMPRESSIONS: dict[bytes, Callable[[BinaryIO], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
# Files that users may take for pictures, so that the error can say what they are.
_OTHER_KINDS = {
    "a PDF document": rb"%PDF",
    "an SVG drawing, or other XML": rb"\s*(\xef\xbb\xbf)?<(\?xml|svg)",
    "a ZIP archive": rb"PK\x03\x04",
    "a compressed file that holds no FITS": rb"\x1f[\x8b\x9d]|BZh|\xfd7zXZ",
    "a Photoshop file": rb"8BPS",
    "an OpenEXR picture": rb"v/1\x01",
    "an XISF picture": rb"XISF0100",
    "a video": rb"....ftyp|\x1aE\xdf\xa3|RIFF....AVI |LUCAM-RECORDER",
}


def picture_format(head: bytes) -> str | None:
    """The name of the picture format that a file's first `HEAD_BYTES` show, or None."""
    with contextlib.suppress(OSError, EOFError, lzma.LZMAError, zlib.error):
        if decompressor := open_compressed(io.BytesIO(head)):
            inner_format = _first_match(SIGNATURES, decompressor.read(256))
            return inner_format if inner_format in MAY_BE_COMPRESSED else None
    return _first_match(SIGNATURES, head)


def describe_other_file(head: bytes) -> str | None:
    """What a file in no known picture format seems to be, such as "a PDF document"; or None."""
    return _first_match(_OTHER_KINDS, head)


def open_compressed(stream: BinaryIO) -> BinaryIO | None:
    """A stream that decompresses a gzip, bzip2 or xz stream as it is read; or None if it is none of those."""
    start = stream.read(8)
    stream.seek(0)
    return next((opener(stream) for magic, opener in _COMPRESSIONS.items() if start.startswith(magic)), None)


def _first_match(patterns: dict[str, bytes], head: bytes) -> str | None:
    return next((name for name, pattern in patterns.items() if re.match(pattern, head, re.DOTALL)), None)
