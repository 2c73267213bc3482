"""What crosses the link: a picture's pixels, or any bytes.

This module decides which of the two a user's source is. `pictures.loading` does all the work on pictures.
"""

import contextlib
import io
import os
import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import IO, Any, BinaryIO, TypeAlias

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from farlink.errors import InputError, PayloadError, quoted
from farlink.files import open_binary
from farlink.kernels.arrays import Packed
from farlink.pictures import loading, pixels
from farlink.pictures.built_in import BUILT_IN
from farlink.pictures.formats import HEAD_BYTES, picture_format
from farlink.schemas.records import Picture
from farlink.schemas.results import PayloadKind, View

Source: TypeAlias = str | os.PathLike[str] | bytes | bytearray | memoryview | Image.Image | NDArray[Any] | IO[Any]


@dataclass(frozen=True)
class Payload:
    """The bits that are sent or received, and what is needed to make sense of them.

    Pickled results name this class, its module and its fields.
    """

    data: Packed
    picture: Picture | None = None
    """The description of the pixels in `data`, or None if `data` is plain bytes."""
    notes: tuple[str, ...] = ()
    """What had to change for the source to be sent."""

    @property
    def bits(self) -> int:
        """The number of bits to send, without any padding in the last byte."""
        return pixels.bit_count(self.picture) if self.picture else 8 * len(self.data)

    def with_data(self, data: Packed) -> "Payload":
        """A copy that has the same description and other bits, such as those that arrived."""
        return replace(self, data=data)

    def as_file(self) -> bytes:
        """The payload as a file: a PNG of the picture, or the bytes."""
        return pixels.to_png(self.data, self.picture) if self.picture else self.data.tobytes()

    def as_upload(self) -> bytes:
        """A file from which a gateway reads these same pixels: a TIFF if a PNG would round them."""
        if self.picture and pixels.has_own_samples(self.picture):
            return pixels.to_file(self.data, self.picture, "TIFF")
        return self.as_file()


def bytes_to_array(data: bytes) -> Packed:
    """Copy bytes to a writable array. For a read-only one, Numba would compile every kernel a second time."""
    return np.frombuffer(bytearray(data), np.uint8)


def from_image(image: Image.Image | NDArray[Any], resize: int | None = None) -> Payload:
    """The pixels of a picture in memory, to which the limit on pixels does not apply."""
    return Payload(*loading.load(image, sys.maxsize, resize))


def from_stream(stream: BinaryIO, kind: PayloadKind, max_pixels: int, resize: int | None = None) -> Payload:
    """The bytes of an open file or the pixels of the picture in it, as `kind` says."""
    if kind != "bytes":
        return Payload(*loading.load(stream, max_pixels, resize))
    if resize:
        raise InputError("only a picture's pixels can be resized; send it as pixels, or leave out resize", "resize")
    return Payload(bytes_to_array(stream.read()))


def from_download(content: bytes, kind: PayloadKind, view: View | None, max_pixels: int) -> Payload:
    """The payload of which `Payload.as_file` made `content`, as a gateway serves it. `view` is the original's."""
    if kind == "bytes":
        return Payload(bytes_to_array(content))
    return Payload(*loading.from_png(content, view, max_pixels))


@contextlib.contextmanager
def open_source(
    source: Source, kind: str | None, resize: int | None
) -> Iterator[tuple[BinaryIO | Payload, PayloadKind]]:
    """Open a source, and say whether it is to be sent as "pixels" or as "bytes".

    A file is yielded as a stream, unread, so that a client can upload it. A picture in memory is yielded as a
    `Payload`, already resized. If `kind` is None, a path is taken for a picture, and bytes go by their content.
    """
    if kind not in (None, "pixels", "bytes"):
        raise InputError(f"payload must be 'pixels' or 'bytes', got {quoted(kind)}", "payload")
    if isinstance(source, str | os.PathLike) and os.fspath(source) in BUILT_IN and not os.path.isfile(source):
        source = BUILT_IN[os.fspath(source)]()
    if isinstance(source, np.ndarray) and not source.dtype.hasobject and (kind == "bytes" or source.ndim < 2):
        source = source.tobytes()
    if isinstance(source, Image.Image) and kind == "bytes":
        raise PayloadError("an image in memory has no file to send as bytes; send its pixels, or a file")
    if isinstance(source, Image.Image | np.ndarray):
        yield from_image(source, resize), "pixels"
    elif isinstance(source, str | os.PathLike):
        with open_binary(source) as stream:
            yield stream, "bytes" if kind == "bytes" else "pixels"
    else:
        content = _read_all(source)
        is_picture = kind == "pixels" or (kind is None and picture_format(content[:HEAD_BYTES]))
        yield io.BytesIO(content), "pixels" if is_picture else "bytes"


def _read_all(source: Any) -> bytes:
    """The content of a bytes-like object, or the rest of an open file."""
    if isinstance(source, bytes | bytearray | memoryview):
        return bytes(source)
    if not hasattr(source, "read"):
        raise PayloadError(
            f"can send a path, an open file, bytes, a NumPy array or a Pillow image, got {type(source).__name__}"
        )
    with open_binary(source) as stream:
        content = stream.read()
        if not content and stream.seekable() and stream.tell():
            raise PayloadError("the open file has been read or written to its end; call seek(0) first")
        return content


def load(source: Source, kind: str | None, max_pixels: int, resize: int | None = None) -> Payload:
    """The payload for whatever `farlink.send` accepts. `kind` is "pixels", "bytes", or None to go by the source."""
    with open_source(source, kind, resize) as (content, kind):
        return content if isinstance(content, Payload) else from_stream(content, kind, max_pixels, resize)
