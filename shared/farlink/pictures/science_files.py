"""Reading FITS, the astronomers' format."""

import math
import warnings
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np

from farlink.errors import PayloadError
from farlink.pictures.limits import check_size, check_tiles
from farlink.pictures.measurements import Measured, missing_values_among

_LARGEST_EXACT = 2**53  # doubles hold every integer up to this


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
        scaling, blanks = _scaling_and_blanks(unit.header)
        if scaling is not None:
            unit = fits.HDUList.fromstring(content, do_not_scale_image_data=True)[units.index(unit)]
        plane = np.asarray(unit.section[first_plane])
    samples, notes = np.moveaxis(plane, 0, -1) if is_colour else plane, []
    is_top_down = str(row_order).strip().upper() == "TOP-DOWN"
    if not is_top_down:
        samples = samples[::-1]
        notes.append("Its first row was put at the bottom, as FITS viewers show it.")
    if len(pictures) > 1 or math.prod(shape[:-2]) > (3 if is_colour else 1):
        notes.append("The file holds several images or planes; only the first was sent.")
    if not is_colour and (pattern := str(unit.header.get("BAYERPAT", "")).strip()):
        notes.append(f"It is a colour camera's raw mosaic ({pattern[:8]}), and was sent as that, in grey.")
    missing = missing_values_among(blanks, samples.dtype)
    measured = Measured(samples, notes, missing, scaling, is_science=True, is_top_down=is_top_down)
    return _with_wide_integers_kept(measured)


def _with_wide_integers_kept(measured: Measured) -> Measured:
    """Physical values are doubles, which round large 64-bit integers. Those that need no scaling stay integers."""
    samples = measured.samples
    if measured.scaling is None or samples.dtype.name != "int64":
        return measured
    if not (((samples > _LARGEST_EXACT) | (samples < -_LARGEST_EXACT)) & ~measured.marked_missing()).any():
        return measured
    if measured.scaling not in ((1, 0), (1, 2**63)):
        note = "Its 64-bit integers are exact only in FITS output; scaled to doubles, each keeps 53 bits."
        return replace(measured, notes=[*measured.notes, note])
    zero = int(measured.scaling[1])
    missing = tuple(value + zero for value in measured.missing_values)
    return replace(
        measured,
        samples=samples.astype(np.uint64) + np.uint64(zero) if zero else samples,
        notes=[*measured.notes, *(f"Its BLANK samples are {value}, and not NaN, in TIFF output." for value in missing)],
        missing_values=missing,
        scaling=None,
    )


def _scaling_and_blanks(header: Any) -> tuple[tuple[float, float] | None, list[int]]:
    """BSCALE and BZERO, or None if the values are plain numbers of some NumPy type; and BLANK, if there is one."""
    bits = header["BITPIX"]
    scale = header.get("BSCALE", 1)
    zero = header.get("BZERO", 0)
    blanks = [header["BLANK"]] if bits > 0 and isinstance(header.get("BLANK"), int) else []
    other_signedness = {8: -128, 16: 2**15, 32: 2**31, 64: 2**63}.get(bits, 0)
    is_plain = scale == 1 and zero in (0, other_signedness) and not blanks
    return None if is_plain else (float(scale), float(zero)), blanks
