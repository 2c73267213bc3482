"""What crosses the link: a picture's pixels, or any bytes."""

import contextlib
import io
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import IO, Any, BinaryIO, TypeAlias

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from farlink.errors import InputError, PayloadError, quoted
from farlink.files import reading
from farlink.kernels.arrays import Packed
from farlink.pictures import measurements, pixels, stretching
from farlink.pictures.built_in import BUILT_IN
from farlink.pictures.files import read_picture
from farlink.pictures.formats import HEAD_BYTES, picture_format
from farlink.pictures.measurements import Measured
from farlink.pictures.modes import as_displayed, profile_to_send, scaled_down
from farlink.schemas.records import Picture, PictureMode
from farlink.schemas.results import PayloadKind, View

Source: TypeAlias = str | os.PathLike[str] | bytes | bytearray | memoryview | Image.Image | NDArray[Any] | IO[Any]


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

    def as_upload(self) -> bytes:
        """A file from which a gateway reads these same pixels: a TIFF if a PNG would round them."""
        if self.picture and pixels.has_own_samples(self.picture):
            return pixels.to_file(self.data, self.picture, "TIFF")
        return self.as_file()


def as_array(data: bytes) -> Packed:
    # Writable, or Numba would compile every kernel a second time for read-only input.
    return np.frombuffer(bytearray(data), np.uint8)


def from_image(image: Image.Image, resize: int | None = None, earlier: Sequence[str] = ()) -> Payload:
    found = as_displayed(image)
    if isinstance(found, Measured):
        return from_measured(replace(found, notes=[*earlier, *found.notes]), resize)
    shown, picture, notes = found
    return _from_levels(np.asarray(shown), picture, [*earlier, *notes], resize)[0]


def from_stream(stream: BinaryIO, kind: PayloadKind, max_pixels: int, resize: int | None = None) -> Payload:
    if kind == "bytes":
        if resize:
            raise InputError("only a picture's pixels can be resized; send it as pixels, or leave out resize", "resize")
        return Payload(as_array(stream.read()))
    found = read_picture(stream, max_pixels)
    return from_measured(found, resize) if isinstance(found, Measured) else from_image(found[0], resize, found[1])


def from_measured(found: Measured, resize: int | None = None) -> Payload:
    """Samples that fit the levels of a picture go as those. Any others go as their own bits, unless resized."""
    values = found.values()
    gaps = found.gaps() | ~np.isfinite(values)
    height, width, *bands = values.shape
    is_bytes = values.itemsize == 1 and measurements.fits_levels(values, 255)
    is_deep = not is_bytes and (found.is_science or not bands)
    top = 65535 if is_deep else 255
    span = measurements.range_to_scale(values, gaps, top)
    is_resized = bool(resize and resize < max(height, width))
    has_file_type = found.samples.itemsize <= 8  # neither FITS nor TIFF holds long doubles
    sends_samples = (span is not None or gaps.any()) and has_file_type and not is_resized

    describe = measurements.display_notes if sends_samples else measurements.rounding_notes
    profile, left_out = profile_to_send(found.icc_profile)
    notes = [*describe(values, gaps, span, top), *found.notes, *left_out]
    mode: PictureMode = ("RGB;16" if is_deep else "RGB") if bands else "I;16" if is_deep else "L"
    picture = Picture(mode=mode, width=width, height=height, icc_profile=profile)
    levels = measurements.to_levels(values, gaps, span, top)
    payload, view = _from_levels(levels, picture, notes, resize, found.is_science)
    view.is_top_down = found.is_top_down
    if span is not None and found.is_science:
        view.sample_range = float(span[0]), float(span[1])
    if not sends_samples:
        return payload
    view.sample_type = found.samples.dtype.name
    view.display_range = span
    view.sample_scaling = found.scaling
    view.missing_values = found.missing_values
    return payload.holding(pixels.packed(found.samples))


def _from_levels(
    levels: NDArray[Any], picture: Picture, notes: list[str], resize: int | None, is_science: bool = False
) -> tuple[Payload, View]:
    if resize and resize < max(picture.width, picture.height):
        levels = scaled_down(levels, resize)
        notes = [
            *notes,
            f"It was scaled down from {picture.width} x {picture.height} to {levels.shape[1]} x {levels.shape[0]}.",
        ]
        picture.height, picture.width = levels.shape[:2]
    data = pixels.packed(levels)
    black, white, is_dark = stretching.levels_for(pixels.levels_of(data, picture))
    is_dark &= is_science or picture.mode == "I;16"  # a photograph of the night is meant to be dark
    picture.view = View(
        black=black, white=white, needs_stretch=is_dark or is_science, is_deep_colour=picture.mode == "RGB;16"
    )
    return Payload(data, picture, (*notes, *[stretching.LOOKS_BLACK] * is_dark)), picture.view


def from_array(samples: NDArray[Any], resize: int | None) -> Payload:
    """Rows by columns, with 1 to 4 bands on a third axis. Numbers are read as those of a TIFF are.

    The masked samples of a masked array are missing data.
    """
    if samples.ndim == 3 and samples.shape[2] == 1:
        samples = samples[..., 0]
    if samples.dtype.kind not in "buif" or not samples.size or samples.shape[2:] not in ((), (2,), (3,), (4,)):
        raise PayloadError(
            f"a picture is real numbers, rows by columns with up to 4 bands last, got {samples.dtype} of shape "
            f"{samples.shape}; to send an array's memory, use payload='bytes'"
        )
    mask = np.ma.getmaskarray(samples)
    samples = np.asarray(samples)  # subclasses, such as astropy's Quantity, have arithmetic of their own
    if samples.dtype == np.bool_ and samples.ndim == 2 and not mask.any():
        return from_image(Image.fromarray(samples), resize)
    if samples.shape[2:] in ((), (3,)):
        return from_measured(measurements.from_masked(samples, mask), resize)
    levels, notes = measurements.rounded_to_levels(samples, mask, 255)
    return from_image(Image.fromarray(levels), resize, notes)


@contextlib.contextmanager
def opened(source: Source, kind: str | None, resize: int | None) -> Iterator[tuple[BinaryIO | Payload, PayloadKind]]:
    """A source as a stream or, if it is a picture in memory, as its pixels; and how it is to be sent."""
    if kind not in (None, "pixels", "bytes"):
        raise InputError(f"payload must be 'pixels' or 'bytes', got {quoted(kind)}", "payload")
    if isinstance(source, str | os.PathLike) and os.fspath(source) in BUILT_IN and not os.path.isfile(source):
        source = BUILT_IN[os.fspath(source)]()
    if isinstance(source, np.ndarray) and not source.dtype.hasobject and (kind == "bytes" or source.ndim < 2):
        source = source.tobytes()
    if isinstance(source, Image.Image):
        if kind == "bytes":
            raise PayloadError("an image in memory has no file to send as bytes; send its pixels, or a file")
        yield from_image(source, resize), "pixels"
    elif isinstance(source, np.ndarray):
        yield from_array(source, resize), "pixels"
    elif isinstance(source, str | os.PathLike):
        with reading(source) as stream:
            yield stream, "bytes" if kind == "bytes" else "pixels"
    else:
        content = _content(source)
        is_picture = kind == "pixels" or (kind is None and picture_format(content[:HEAD_BYTES]))
        yield io.BytesIO(content), "pixels" if is_picture else "bytes"


def _content(source: Any) -> bytes:
    if isinstance(source, bytes | bytearray | memoryview):
        return bytes(source)
    if not hasattr(source, "read"):
        raise PayloadError(
            f"can send a path, an open file, bytes, a NumPy array or a Pillow image, got {type(source).__name__}"
        )
    with reading(source) as stream:
        if not (content := stream.read()) and stream.seekable() and stream.tell():
            raise PayloadError("the open file has been read or written to its end; call seek(0) first")
        return content


def load(source: Source, kind: str | None, max_pixels: int, resize: int | None = None) -> Payload:
    with opened(source, kind, resize) as (content, kind):
        return content if isinstance(content, Payload) else from_stream(content, kind, max_pixels, resize)
