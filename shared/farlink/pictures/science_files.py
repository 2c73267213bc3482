"""Astronomers' pictures, whose samples are measurements and not display values."""

import io
import math
import warnings
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from farlink.errors import InputError, PayloadError
from farlink.pictures.limits import check_size, check_tiles


@dataclass(frozen=True)
class Measured:
    """Grey or colour levels of 8 or 16 bits."""

    levels: NDArray[Any]
    sample_range: tuple[float, float] | None
    """What level 0 and the top level stand for, if the samples had to be scaled."""
    notes: list[str]


def measured(samples: NDArray[Any], gaps: NDArray[np.bool_] | None, notes: list[str]) -> Measured:
    """Of rows by columns, with three bands or none. Colour keeps 16 bits, or its faint parts would be lost."""
    flat = samples.reshape(len(samples), -1)
    levels, scaling = to_levels(flat, gaps)
    known = flat[np.isfinite(flat) & ~(gaps.reshape(flat.shape) if gaps is not None else np.False_)]
    is_scaled = known.size and not _fit(flat, np.iinfo(np.uint16).max)
    span = (float(known.min()), float(known.max())) if is_scaled else None
    return Measured(levels.reshape(samples.shape), span, [*scaling, *notes])


def _fit(samples: NDArray[Any], top: int) -> bool:
    return bool(samples.dtype.kind in "biu" and samples.min() >= 0 and samples.max() <= top)


def from_samples(samples: NDArray[Any]) -> tuple[Image.Image, list[str]]:
    """A grey or 8-bit colour picture of any real samples, and notes on how they were scaled."""
    levels, notes = to_levels(samples)
    return Image.fromarray(levels), notes


def to_levels(samples: NDArray[Any], gaps: NDArray[np.bool_] | None = None) -> tuple[NDArray[Any], list[str]]:
    """Integers that fit as they are, anything else scaled to fill the range. Gaps are black and set no scale."""
    target = np.uint16 if samples.ndim == 2 else np.uint8
    top = np.iinfo(target).max
    gaps = ~np.isfinite(samples) | (False if gaps is None else gaps.reshape(samples.shape))
    if _fit(samples, top):
        return (samples * ~gaps).astype(np.uint8 if samples.itemsize == 1 else target), gap_notes(gaps)
    if gaps.all():
        return np.zeros(samples.shape, target), gap_notes(gaps)
    low, high = (pick(samples[~gaps]) for pick in (np.min, np.max))
    filled = np.where(gaps, low, samples)
    if samples.dtype.kind == "f":
        divisor = 2 if math.isinf(float(high) - float(low)) else 1  # so that the range cannot overflow
        kind, heights = "floating-point", filled.astype(np.float64) / divisor - float(low) / divisor
    else:
        kind, heights = "integer", filled.astype(np.uint64) - low.astype(np.uint64)  # exact where floats are not
    scaled = np.rint(heights / (heights.max() or 1) * top).astype(target)
    return scaled, [
        f"Its {kind} samples, from {low:g} to {high:g}, were scaled linearly to 0 to {top}.",
        *gap_notes(gaps),
    ]


def gap_notes(gaps: NDArray[np.bool_]) -> list[str]:
    count = np.count_nonzero(gaps)
    return [f"{count} samples that are no-data, NaN or infinite were made black."] if count else []


def read_fits(stream: BinaryIO, max_pixels: int) -> Measured:
    try:
        from astropy.io import fits
        from astropy.utils.exceptions import AstropyWarning
    except ImportError:
        raise PayloadError(
            "reading FITS needs astropy, which is not installed: run pip install 'farlink[fits]', "
            "or send the file as it is with --bytes (payload=bytes)"
        ) from None
    with warnings.catch_warnings(action="ignore", category=AstropyWarning):
        content = stream.read()
        units = fits.HDUList.fromstring(content)
        pictures = [unit for unit in units if unit.is_image and len(unit.shape) >= 2 and all(unit.shape)]
        if not pictures:
            raise PayloadError("the FITS file holds no image; to send it as it is, use --bytes (payload=bytes)")
        unit, shape = pictures[0], pictures[0].shape
        check_size(shape[-1], shape[-2], max_pixels)
        if isinstance(unit, fits.CompImageHDU):
            *depth, rows, columns = map(int, unit.tile_shape)
            check_tiles(rows * columns, -(-shape[-2] // rows) * -(-shape[-1] // columns), max_pixels, math.prod(depth))
        row_order = unit.header.get("ROWORDER", units[0].header.get("ROWORDER"))
        is_colour = len(shape) > 2 and shape[-3] == 3
        first_plane = (0,) * (len(shape) - 2 - is_colour) + (slice(None),) * (2 + is_colour)
        if unit.header["BITPIX"] > 0 and isinstance(blank := unit.header.get("BLANK"), int):
            # astropy's own scaling fails on signed bytes with a BLANK.
            stored = fits.HDUList.fromstring(content, do_not_scale_image_data=True)[units.index(unit)]
            counts = stored.section[first_plane]
            scale, zero = unit.header.get("BSCALE", 1), unit.header.get("BZERO", 0)
            plane = np.where(counts == blank, np.nan, counts) * scale + zero
        else:
            plane = np.asarray(unit.section[first_plane])
    samples, notes = np.moveaxis(plane, 0, -1) if is_colour else plane, []
    if str(row_order).strip().upper() != "TOP-DOWN":
        samples = samples[::-1]
        notes.append("Its first row was put at the bottom, as FITS viewers show it.")
    if len(pictures) > 1 or math.prod(shape[:-2]) > (3 if is_colour else 1):
        notes.append("The file holds several images or planes; only the first was sent.")
    if not is_colour and (pattern := str(unit.header.get("BAYERPAT", "")).strip()):
        notes.append(f"It is a colour camera's raw mosaic ({pattern[:8]}), and was sent as that, in grey.")
    return measured(samples, None, notes)


def as_fits(levels: NDArray[Any], sample_range: tuple[float, float] | None) -> bytes:
    """Levels are kept exactly, and the header says what they stand for. The first row is the bottom one."""
    try:
        from astropy.io import fits
    except ImportError:
        raise InputError(
            "writing FITS needs astropy, which is not installed: run pip install 'farlink[fits]'"
        ) from None
    planes = np.moveaxis(levels[::-1], -1, 0) if levels.ndim == 3 else levels[::-1]
    if sample_range is None:
        unit = fits.PrimaryHDU(planes)
    else:
        unit = fits.PrimaryHDU((planes ^ 0x8000).view(np.int16))
        step = sample_range[1] / 65535 - sample_range[0] / 65535
        unit.header.update(BSCALE=step or 1, BZERO=sample_range[0] + 0x8000 * (step or 1))
    unit.writeto(stream := io.BytesIO())
    return stream.getvalue()
