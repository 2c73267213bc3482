"""What crosses the link: a picture's pixels, or any bytes."""

import io
import os
from dataclasses import dataclass, replace
from typing import BinaryIO, TypeAlias

import numpy as np
from PIL import Image

from farlink.errors import InputError, PayloadError, quoted
from farlink.files import open_input
from farlink.kernels.arrays import Packed
from farlink.link import pixels
from farlink.link.mandelbrot import mandelbrot
from farlink.link.picture_files import HEAD_BYTES, picture_format, read_picture
from farlink.link.picture_modes import as_displayed
from farlink.schemas.records import Picture
from farlink.schemas.results import PayloadKind

Source: TypeAlias = str | os.PathLike[str] | bytes | bytearray | memoryview | Image.Image
BUILT_IN = "mandelbrot"


@dataclass(frozen=True)
class Payload:
    data: Packed
    picture: Picture | None = None
    notes: tuple[str, ...] = ()

    @property
    def bits(self) -> int:
        return pixels.bit_count(self.picture) if self.picture else 8 * len(self.data)

    def holding(self, data: Packed) -> "Payload":
        return replace(self, data=data)

    def as_file(self) -> bytes:
        """A PNG, or the bytes."""
        return pixels.to_png(self.data, self.picture) if self.picture else self.data.tobytes()


def as_array(data: bytes) -> Packed:
    # Writable, or Numba would compile every kernel a second time for read-only input.
    return np.frombuffer(bytearray(data), np.uint8)


def from_image(image: Image.Image) -> Payload:
    shown, picture, notes = as_displayed(image)
    return Payload(pixels.from_image(shown), picture, tuple(notes))


def from_stream(stream: BinaryIO, kind: PayloadKind, max_pixels: int) -> Payload:
    if kind == "pixels":
        image, notes = read_picture(stream, max_pixels)
        payload = from_image(image)
        return replace(payload, notes=(*notes, *payload.notes))
    return Payload(as_array(stream.read()))


def opened(source: Source, kind: str | None) -> tuple[BinaryIO | Image.Image, PayloadKind]:
    """A source as an image or a stream that the caller must close, and how it is to be sent."""
    if kind not in (None, "pixels", "bytes"):
        raise InputError(f"payload must be 'pixels' or 'bytes', got {quoted(kind)}", "payload")
    if isinstance(source, str | os.PathLike) and os.fspath(source) == BUILT_IN and not os.path.isfile(source):
        source = mandelbrot()
    if isinstance(source, Image.Image):
        if kind == "bytes":
            raise PayloadError("an image in memory has no file to send as bytes; send its pixels, or a file")
        return source, "pixels"
    if isinstance(source, bytes | bytearray | memoryview):
        kind = kind or ("pixels" if picture_format(bytes(source[:HEAD_BYTES])) else "bytes")
        stream: BinaryIO = io.BytesIO(source)
    elif isinstance(source, str | os.PathLike):
        stream = open_input(source)
    else:
        raise PayloadError(f"can send a path, bytes or a Pillow image, got {type(source).__name__}")
    return stream, "bytes" if kind == "bytes" else "pixels"


def load(source: Source, kind: str | None, max_pixels: int) -> Payload:
    content, kind = opened(source, kind)
    if isinstance(content, Image.Image):
        return from_image(content)
    with content:
        return from_stream(content, kind, max_pixels)
