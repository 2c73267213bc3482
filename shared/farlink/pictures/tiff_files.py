"""TIFF: from a page's samples to the picture that they stand for (TIFF 6.0, sections 3 to 6, 16, 18, 21 and 23).

`tiff_samples` decodes the samples. Measurements in plain grey or RGB are kept as they are, in a `Raster`.
Everything else is reduced to levels, freed of premultiplied alpha, converted to grey or RGB, and made a Pillow image.
"""

import io
import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray
from PIL import Image
from tifffile import EXTRASAMPLE, FILETYPE, PHOTOMETRIC, TiffFile

from farlink.pictures.camera_files import LIBRAW_HINT, develop_raw
from farlink.pictures.exact_files import EXACT_DESCRIPTION
from farlink.pictures.measurements import (
    DecodedPicture,
    Raster,
    missing_notes,
    quantize,
    reduction_note,
    usable_no_data_values,
)
from farlink.pictures.modes import orient_image, orient_raster, to_rgb
from farlink.pictures.tiff_samples import decode_samples, no_data_values, unsupported

# Pillow's mode for each photometric interpretation that has several colour bands.
_MODES = {
    PHOTOMETRIC.RGB: "RGB",
    PHOTOMETRIC.LINEAR_RAW: "RGB",
    PHOTOMETRIC.SEPARATED: "CMYK",
    PHOTOMETRIC.YCBCR: "YCbCr",
    PHOTOMETRIC.CIELAB: "LAB",
    PHOTOMETRIC.ICCLAB: "LAB",
}
_NOT_BRIGHTNESS = PHOTOMETRIC.PALETTE, PHOTOMETRIC.MINISWHITE  # their samples are indices, or darkness
_MAX_PAGES_INSPECTED = 100  # more than any pyramid of overviews has


@dataclass
class _TiffBands:
    """A page's bands, which each step of the conversion updates in place. Arrays are (rows, columns, bands)."""

    colour: NDArray[Any]
    """The stored samples at first, and then levels."""
    alpha: NDArray[Any] | None
    missing: NDArray[Any]
    """True where there is no data, for each sample or, with one band, for each pixel."""
    mode: str
    """Pillow's name for the colour space of `colour`."""
    photometric: int
    bits: int
    """Of each stored sample."""
    is_measurement: bool
    """Whether the stored samples are signed, floating-point or wider than 16 bits."""
    is_premultiplied: bool
    icc_profile: bytes | None
    notes: list[str] = field(default_factory=list)


def read_tiff(stream: BinaryIO, max_pixels: int) -> DecodedPicture:
    """Decode a TIFF's first page, or develop it if it is camera raw that LibRaw reads."""
    content = stream.read()
    with _silenced_tifffile_log(), TiffFile(io.BytesIO(content)) as tiff:
        if not tiff.pages:
            raise ValueError("unreadable header")
        page = tiff.pages.first
        is_canon_raw = content[8:10] == b"CR"
        is_raw = is_canon_raw or "DNGVersion" in page.tags or ("Make" in page.tags and "SubIFDs" in page.tags)
        if is_raw and (developed := develop_raw(content, max_pixels)):
            return developed
        picture, notes = _interpret(page, *decode_samples(page, content, max_pixels))
        later_types = _later_page_types(tiff)
        notes = _first_page_notes(page, later_types, is_raw, is_canon_raw) + notes
        if any(page_type & FILETYPE.MASK for page_type in later_types):
            notes.append("Its mask was left out, so any pixels that the mask hides were sent like the rest.")
        orientation = page.tags.valueof("Orientation")
        xmp = page.tags.valueof("XMP")
    if isinstance(picture, Raster):
        raster, orientation_notes = orient_raster(picture, orientation, xmp)
        return raster, notes + orientation_notes
    if orientation is None and isinstance(xmp, bytes):
        picture.info["xmp"] = xmp  # which may hold the orientation
    image, orientation_notes = orient_image(picture, orientation)
    return image, notes + orientation_notes


def _first_page_notes(page: Any, later_types: list[int], is_raw: bool, is_canon_raw: bool) -> list[str]:
    """A note if the first page is not the file's whole picture."""
    if page.photometric == PHOTOMETRIC.CFA:
        return [f"It is a camera's raw mosaic, and was sent as that, in grey; {LIBRAW_HINT}."]
    if page.is_reduced or is_canon_raw:
        advice = f"; {LIBRAW_HINT}" if is_raw else ""
        return [f"The file's first picture, which was sent, is only a preview{advice}."]
    has_later_frames = any(not page_type & (FILETYPE.REDUCEDIMAGE | FILETYPE.MASK) for page_type in later_types)
    if page.imagedepth > 1 or has_later_frames:
        return ["The file holds several frames; only the first was sent."]
    return []


def _later_page_types(tiff: TiffFile) -> list[int]:
    """The NewSubfileType of each page after the first, which tells a frame from an overview or a mask."""
    types = []
    with suppress(Exception):  # damage to a later page does not spoil the first
        for page in islice(tiff.pages, 1, _MAX_PAGES_INSPECTED):
            types.append(int(page.keyframe.subfiletype))
    return types


@contextmanager
def _silenced_tifffile_log() -> Iterator[None]:
    """Drop this thread's log records from tifffile, which would print every oddity of metadata to the terminal."""
    logger = logging.getLogger("tifffile")
    this_thread = threading.get_ident()

    def is_from_another_thread(record: logging.LogRecord) -> bool:
        return record.thread != this_thread

    logger.addFilter(is_from_another_thread)
    try:
        yield
    finally:
        logger.removeFilter(is_from_another_thread)


def _interpret(page: Any, samples: NDArray[Any], bits: int, photometric: int) -> DecodedPicture:
    """The picture that a page's samples, of (rows, columns, bands), stand for."""
    if samples.dtype.kind == "c":
        picture, notes = _interpret(page, np.abs(samples), bits, photometric)
        return picture, ["Of its complex samples, the magnitudes were sent.", *notes]
    bands = _split_bands(page, samples, bits, photometric)
    if _is_raster(page, bands):
        colour = bands.colour[..., 0] if bands.mode == "L" else bands.colour
        missing_values = usable_no_data_values(no_data_values(page), colour.dtype)
        return Raster(colour, missing_values, icc_profile=bands.icc_profile), bands.notes

    if not bands.is_measurement:  # one saturated band is still a colour, so all must be no-data
        bands.missing = np.asarray(bands.missing.all(axis=2, keepdims=True))
    opacity = _opacity(bands)
    if photometric == PHOTOMETRIC.PALETTE and page.colormap is not None:
        _look_up_palette(bands, page.colormap)
    elif bands.is_measurement and bands.mode in ("L", "RGB"):
        _scale_measurements(bands)
    else:
        _reduce_depth(bands)
    if bands.is_premultiplied and opacity is not None:
        straight = bands.colour * np.uint16(255) // np.maximum(opacity, 1)
        bands.colour = np.where(opacity > 0, straight.clip(max=255), 0).astype(np.uint8)
    _convert_to_grey_or_rgb(bands)
    return _to_image(bands, opacity), bands.notes


def _split_bands(page: Any, samples: NDArray[Any], bits: int, photometric: int) -> _TiffBands:
    """Sort a page's bands into colour and alpha, with a note if any are left over."""
    band_count = samples.shape[2]
    mode = _MODES.get(photometric, "L")
    if band_count < Image.getmodebands(mode):
        if band_count - len(page.extrasamples) > 1:
            raise unsupported(f"{band_count} bands of {mode}")
        mode = "L"
    colour_count = Image.getmodebands(mode)
    colour = samples[..., :colour_count]
    alpha_index, is_premultiplied = _find_alpha(page.extrasamples, colour_count, band_count)
    bands = _TiffBands(
        colour=colour,
        alpha=None if alpha_index is None else samples[..., alpha_index, None],
        missing=np.isin(colour, no_data_values(page)),
        mode=mode,
        photometric=photometric,
        bits=bits,
        is_measurement=samples.dtype.kind != "u" or bits > 16,
        is_premultiplied=is_premultiplied,
        icc_profile=page.iccprofile if isinstance(page.iccprofile, bytes) else None,
    )
    used_count = colour_count if alpha_index is None else colour_count + 1
    if band_count > used_count:
        used = "first" if colour_count == 1 else f"first {colour_count}"
        bands.notes.append(f"The file holds {band_count} bands; only the {used} made the picture.")
    return bands


def _find_alpha(extra_samples: tuple[int, ...], colour_count: int, band_count: int) -> tuple[int | None, bool]:
    """The index of the alpha band, or None; and whether the colour is premultiplied by it."""
    if not extra_samples and (colour_count, band_count) == (3, 4):
        return 3, False
    for index, meaning in enumerate(extra_samples, band_count - len(extra_samples)):
        if index >= colour_count and meaning != EXTRASAMPLE.UNSPECIFIED:
            return index, meaning == EXTRASAMPLE.ASSOCALPHA
    return None, False


def _is_raster(page: Any, bands: _TiffBands) -> bool:
    """Whether the page is plain grey or RGB whose samples must be kept as they are."""
    if bands.mode not in ("L", "RGB") or bands.alpha is not None or bands.photometric in _NOT_BRIGHTNESS:
        return False
    if bands.is_measurement or page.description == EXACT_DESCRIPTION:
        return True
    return bands.mode == "L" and bands.bits >= 8 and bool(bands.missing.any())


def _opacity(bands: _TiffBands) -> NDArray[np.uint8] | None:
    """The alpha band in 8 bits, if there is one. Adds a note if it had to be clipped."""
    if bands.alpha is None:
        return None
    if not bands.is_measurement:
        return _to_8_bits(bands.alpha, bands.bits)
    bands.notes.append("Its alpha was clipped at 0 and reduced to 8 bits, which rounds it by at most 1/510 of opaque.")
    return _fractions_to_8_bits(bands.alpha)


def _look_up_palette(bands: _TiffBands, colormap: NDArray[Any]) -> None:
    """Replace palette indices by 8-bit RGB levels."""
    palette = colormap.T >> 8 if colormap.max() > 255 else colormap.T  # old writers use 8 bits
    bands.colour = palette.astype(np.uint8)[bands.colour[..., 0]]
    bands.mode = "RGB"
    bands.notes += missing_notes(bands.missing)


def _scale_measurements(bands: _TiffBands) -> None:
    """Scale grey or RGB measurements linearly to levels: 16 bits for grey without alpha, and otherwise 8."""
    values = bands.colour
    if bands.is_premultiplied and bands.alpha is not None:
        values = np.divide(values, bands.alpha, out=np.zeros(values.shape), where=bands.alpha > 0)
        bands.is_premultiplied = False
    is_8_bit = values.itemsize == 1 and values.min() >= 0
    needs_16_bits = bands.mode == "L" and bands.alpha is None and not is_8_bit
    bands.colour, rounding_notes = quantize(values, bands.missing, 65535 if needs_16_bits else 255)
    bands.missing |= ~np.isfinite(values)
    bands.notes += rounding_notes


def _reduce_depth(bands: _TiffBands) -> None:
    """Bring samples to 8-bit levels without scaling to their range. Deeper grey without alpha stays as it is."""
    samples = bands.colour
    is_deep_grey = bands.bits > 8 and bands.mode == "L" and bands.alpha is None
    if not is_deep_grey:
        if bands.is_measurement:
            bands.colour = _clip_to_8_bits(samples, bands.mode, bands.missing)
        else:
            bands.colour = _to_8_bits(samples, bands.bits)
        if bands.bits > 8:
            bands.notes.append(reduction_note(bands.bits))
        if samples.dtype.kind != "u":
            bands.notes.append(f"Any samples outside the range of {bands.mode} were clipped.")
    bands.missing = np.asarray(bands.missing.any(axis=2, keepdims=True))
    bands.notes += missing_notes(bands.missing)


def _convert_to_grey_or_rgb(bands: _TiffBands) -> None:
    """Invert levels in which white is zero, and convert CMYK, Lab and YCbCr levels to RGB."""
    if bands.photometric == PHOTOMETRIC.MINISWHITE:
        fills_its_type = bands.is_measurement or bands.colour.itemsize == 1
        bands.colour = ~bands.colour if fills_its_type else 2**bands.bits - 1 - bands.colour
    elif bands.photometric == PHOTOMETRIC.CIELAB and bands.mode == "LAB":
        bands.colour = bands.colour ^ np.array([0, 128, 128], np.uint8)  # a* and b* are stored signed
    if bands.mode in ("L", "RGB"):
        return
    image = Image.merge(bands.mode, [Image.fromarray(band) for band in np.moveaxis(bands.colour, -1, 0)])
    if bands.mode == "YCbCr":  # only an encoding of RGB, so the profile still applies
        image, _ = to_rgb(image, None)
    else:
        image, conversion_notes = to_rgb(image, bands.icc_profile)
        bands.notes += conversion_notes
        bands.icc_profile = None
    bands.colour = np.asarray(image)
    bands.mode = "RGB"


def _to_image(bands: _TiffBands, opacity: NDArray[np.uint8] | None) -> Image.Image:
    """Join grey or RGB levels and any opacity into an image, in which missing data is black."""
    levels = bands.colour
    if bands.missing.any():
        levels = np.where(bands.missing, 0, levels)
    if opacity is not None:
        levels = np.dstack([levels, opacity])
    elif levels.shape[2] == 1:
        levels = levels[..., 0] > 0 if bands.bits == 1 else levels[..., 0]
    image = Image.fromarray(levels)
    if bands.icc_profile:
        image.info["icc_profile"] = bands.icc_profile
    return image


def _to_8_bits(samples: NDArray[Any], bits: int) -> NDArray[np.uint8]:
    """Integer samples of `bits` bits as 8-bit levels: fewer bits are spread over 0 to 255, and more are truncated."""
    if bits < 8:
        return np.asarray(np.rint(np.linspace(0, 255, 2**bits)).astype(np.uint8)[samples])
    return np.asarray(samples >> (bits - 8), np.uint8)


def _fractions_to_8_bits(samples: NDArray[Any]) -> NDArray[np.uint8]:
    """Ink or opacity as 8-bit levels. Zero stays zero, and 255 stands for 1, or for the largest sample if more."""
    amounts = np.nan_to_num(samples.astype(np.float64), posinf=1).clip(min=0)
    return np.asarray(np.rint(amounts / amounts.max(initial=1) * 255), np.uint8)


def _clip_to_8_bits(colour: NDArray[Any], mode: str, missing: NDArray[np.bool_]) -> NDArray[np.uint8]:
    """8-bit levels for signed, wide or floating-point CMYK, Lab or YCbCr, where scaling would change the hue."""
    if colour.dtype.kind == "i" and mode == "CMYK":
        return _to_8_bits(colour.clip(min=0), 8 * colour.itemsize - 1)
    if colour.dtype.kind != "f":
        return _to_8_bits(colour, 8 * colour.itemsize)
    if mode != "LAB":
        return _fractions_to_8_bits(np.where(missing, 0, colour))
    lab = np.nan_to_num(colour).clip((0, -128, -128), (100, 127, 127)) * (2.55, 1, 1)
    return np.asarray(np.rint(lab).astype(np.int16), np.uint8)
