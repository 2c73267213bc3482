"""TIFF: from a page's samples to the picture that they stand for (TIFF 6.0, sections 3 to 6, 16, 18, 21 and 23)."""

import io
import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image
from tifffile import EXTRASAMPLE, FILETYPE, PHOTOMETRIC, TiffFile

from farlink.pictures.camera_files import NEEDS_LIBRAW, read_raw
from farlink.pictures.exact_files import EXACT_DESCRIPTION
from farlink.pictures.measurements import Measured, gap_notes, missing_values_among, reduction_note, rounded_to_levels
from farlink.pictures.modes import to_rgb, upright, upright_samples
from farlink.pictures.tiff_samples import no_data_values, unpack, unsupported

_MODES = {
    PHOTOMETRIC.RGB: "RGB",
    PHOTOMETRIC.LINEAR_RAW: "RGB",
    PHOTOMETRIC.SEPARATED: "CMYK",
    PHOTOMETRIC.YCBCR: "YCbCr",
    PHOTOMETRIC.CIELAB: "LAB",
    PHOTOMETRIC.ICCLAB: "LAB",
}
_NOT_PLAIN = PHOTOMETRIC.PALETTE, PHOTOMETRIC.MINISWHITE  # their samples are not brightnesses
_MOST_PAGES_INSPECTED = 100  # more than any pyramid of overviews has


def read_tiff(content: bytes, max_pixels: int) -> Measured | tuple[Image.Image, list[str]]:
    with _quietly(), TiffFile(io.BytesIO(content)) as tiff:
        if not tiff.pages:
            raise ValueError("unreadable header")
        page = tiff.pages.first
        is_raw = "DNGVersion" in page.tags or content[8:10] == b"CR" or ("Make" in page.tags and "SubIFDs" in page.tags)
        if is_raw and (developed := read_raw(content, max_pixels)):
            return developed
        picture, notes = _picture(page, *unpack(page, content, max_pixels))
        later_pages = _later_page_types(tiff)
        if page.photometric == PHOTOMETRIC.CFA:
            notes.insert(0, f"It is a camera's raw mosaic, and was sent as that, in grey; {NEEDS_LIBRAW}.")
        elif page.is_reduced or content[8:10] == b"CR":
            advice = f"; {NEEDS_LIBRAW}" * is_raw
            notes.insert(0, f"The file's first picture, which was sent, is only a preview{advice}.")
        elif page.imagedepth > 1 or any(not kind & (FILETYPE.REDUCEDIMAGE | FILETYPE.MASK) for kind in later_pages):
            notes.insert(0, "The file holds several frames; only the first was sent.")
        if any(kind & FILETYPE.MASK for kind in later_pages):
            notes.append("Its mask was left out, so any pixels that the mask hides were sent like the rest.")
        turn, xmp = page.tags.valueof("Orientation"), page.tags.valueof("XMP")
    if isinstance(picture, Measured):
        return upright_samples(replace(picture, notes=notes), turn, xmp)
    if turn is None and isinstance(xmp, bytes):
        picture.info["xmp"] = xmp  # which may hold the orientation
    image, turning = upright(picture, turn)
    return image, notes + turning


def _later_page_types(tiff: TiffFile) -> list[int]:
    """The NewSubfileType of each page after the first, which tells a frame from an overview or a mask."""
    types = []
    with suppress(Exception):  # damage to a later page does not spoil the first
        for page in islice(tiff.pages, 1, _MOST_PAGES_INSPECTED):
            types.append(int(page.keyframe.subfiletype))
    return types


@contextmanager
def _quietly() -> Iterator[None]:
    """tifffile logs every oddity of metadata, which would reach the terminal."""
    logger, reader = logging.getLogger("tifffile"), threading.get_ident()

    def from_elsewhere(record: logging.LogRecord) -> bool:
        return record.thread != reader

    logger.addFilter(from_elsewhere)
    try:
        yield
    finally:
        logger.removeFilter(from_elsewhere)


def _picture(page: Any, samples: NDArray[Any], bits: int, photometric: int) -> tuple[Measured | Image.Image, list[str]]:
    if samples.dtype.kind == "c":
        image, notes = _picture(page, np.abs(samples), bits, photometric)
        return image, ["Of its complex samples, the magnitudes were sent.", *notes]
    mode = _MODES.get(photometric, "L")
    if samples.shape[2] < Image.getmodebands(mode):
        if samples.shape[2] - len(page.extrasamples) > 1:
            raise unsupported(f"{samples.shape[2]} bands of {mode}")
        mode = "L"
    colour, alpha, premultiplied, notes = _split(samples, Image.getmodebands(mode), page.extrasamples)
    gaps: Any = np.isin(colour, no_data_values(page))
    measured = samples.dtype.kind != "u" or bits > 16
    profile = page.iccprofile if isinstance(page.iccprofile, bytes) else None
    is_plain = mode in ("L", "RGB") and alpha is None and photometric not in _NOT_PLAIN
    if is_plain and (measured or page.description == EXACT_DESCRIPTION or (mode == "L" and bits >= 8 and gaps.any())):
        missing = missing_values_among(no_data_values(page), colour.dtype)
        return Measured(colour[..., 0] if mode == "L" else colour, [], missing, icc_profile=profile), notes
    if not measured:
        gaps = gaps.all(axis=2, keepdims=True)  # one saturated band is still a colour
    opacity = None if alpha is None else _fractions(alpha) if measured else _eight_bits(alpha, bits)
    if measured and alpha is not None:
        notes.append("Its alpha was clipped at 0 and reduced to 8 bits, which rounds it by at most 1/510 of opaque.")

    if photometric == PHOTOMETRIC.PALETTE and page.colormap is not None:
        palette = page.colormap.T >> 8 if page.colormap.max() > 255 else page.colormap.T  # old writers use 8 bits
        mode, levels = "RGB", palette.astype(np.uint8)[colour[..., 0]]
        notes += gap_notes(gaps)
    elif measured and mode in ("L", "RGB"):
        if premultiplied and alpha is not None:
            colour, premultiplied = np.divide(colour, alpha, out=np.zeros(colour.shape), where=alpha > 0), False
        is_deep = mode == "L" and alpha is None and not (colour.itemsize == 1 and colour.min() >= 0)
        levels, scaling = rounded_to_levels(colour, gaps, 65535 if is_deep else 255)
        gaps |= ~np.isfinite(colour)
        notes += scaling
    else:
        if bits > 8 and mode == "L" and alpha is None:
            levels = colour
        else:
            levels = _device_levels(colour, mode, gaps) if measured else _eight_bits(colour, bits)
            notes += [reduction_note(bits)] * (bits > 8)
            notes += [f"Any samples outside the range of {mode} were clipped."] * (samples.dtype.kind != "u")
        gaps = gaps.any(axis=2, keepdims=True)
        notes += gap_notes(gaps)

    if premultiplied and opacity is not None:
        straight = levels * np.uint16(255) // np.maximum(opacity, 1)
        levels = np.where(opacity > 0, straight.clip(max=255), 0).astype(np.uint8)
    if photometric == PHOTOMETRIC.MINISWHITE:
        levels = ~levels if measured or levels.itemsize == 1 else 2**bits - 1 - levels
    elif photometric == PHOTOMETRIC.CIELAB and mode == "LAB":
        levels = levels ^ np.array([0, 128, 128], np.uint8)  # a* and b* are stored signed

    if mode not in ("L", "RGB"):
        bands = [Image.fromarray(band) for band in np.moveaxis(levels, -1, 0)]
        converted, conversion = to_rgb(Image.merge(mode, bands), None if mode == "YCbCr" else profile)
        levels = np.asarray(converted)
        if mode != "YCbCr":
            notes, profile = notes + conversion, None
    if gaps.any():
        levels = np.where(gaps, 0, levels)
    if opacity is not None:
        levels = np.dstack([levels, opacity])
    elif levels.shape[2] == 1:
        levels = levels[..., 0] > 0 if bits == 1 else levels[..., 0]
    image = Image.fromarray(levels)
    if profile:
        image.info["icc_profile"] = profile
    return image, notes


def _split(
    samples: NDArray[Any], colours: int, extras: tuple[int, ...]
) -> tuple[NDArray[Any], NDArray[Any] | None, bool, list[str]]:
    """The colour bands, the alpha band, whether colour is multiplied by it, and a note on the bands left over."""
    bands = samples.shape[2]
    if not extras and (colours, bands) == (3, 4):
        extras = (EXTRASAMPLE.UNASSALPHA,)
    kinds = dict(enumerate(extras, bands - len(extras)))
    alpha = next((band for band, kind in kinds.items() if band >= colours and kind != EXTRASAMPLE.UNSPECIFIED), None)
    sent = "first" if colours == 1 else f"first {colours}"
    notes = [f"The file holds {bands} bands; only the {sent} made the picture."] * (bands > colours + bool(alpha))
    if alpha is None:
        return samples[..., :colours], None, False, notes
    return samples[..., :colours], samples[..., alpha, None], kinds[alpha] == EXTRASAMPLE.ASSOCALPHA, notes


def _eight_bits(samples: NDArray[Any], bits: int) -> NDArray[np.uint8]:
    if bits < 8:
        return np.asarray(np.rint(np.linspace(0, 255, 2**bits)).astype(np.uint8)[samples])
    return np.asarray(samples >> (bits - 8), np.uint8)


def _fractions(samples: NDArray[Any]) -> NDArray[np.uint8]:
    """Ink or opacity, whose zero means none: from 0 to 1, or to the largest sample if that is more."""
    amounts = np.nan_to_num(samples.astype(np.float64), posinf=1).clip(min=0)
    return np.asarray(np.rint(amounts / amounts.max(initial=1) * 255), np.uint8)


def _device_levels(colour: NDArray[Any], mode: str, gaps: NDArray[np.bool_]) -> NDArray[np.uint8]:
    """Signed, very deep or floating-point samples of a colour space in which stretching would change the hue."""
    if colour.dtype.kind != "f":
        signed_ink = colour.dtype.kind == "i" and mode == "CMYK"
        return _eight_bits(colour.clip(min=0) if signed_ink else colour, 8 * colour.itemsize - signed_ink)
    if mode != "LAB":
        return _fractions(np.where(gaps, 0, colour))
    lab = np.nan_to_num(colour).clip((0, -128, -128), (100, 127, 127)) * (2.55, 1, 1)
    return np.asarray(np.rint(lab).astype(np.int16), np.uint8)
