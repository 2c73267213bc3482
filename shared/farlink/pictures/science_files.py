"""Reading FITS, the astronomers' format, through the optional astropy.

A file is a list of header and data units (HDUs). Samples are kept as they are stored, beside the BSCALE and BZERO
that give their physical values, so that FITS output can hold the very same numbers.
"""

import math
import warnings
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np

from farlink.errors import PayloadError
from farlink.pictures.limits import check_size, check_tiles
from farlink.pictures.measurements import DecodedPicture, Raster, usable_no_data_values

_MAX_EXACT_INTEGER = 2**53  # doubles hold every integer up to this


def read_fits(stream: BinaryIO, max_pixels: int) -> DecodedPicture:
    """Read the first plane of a FITS file's first image, or its three planes as colour."""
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
        hdus = fits.HDUList.fromstring(content)
        images = [hdu for hdu in hdus if hdu.is_image and len(hdu.shape) >= 2 and all(hdu.shape)]
        if not images:
            raise PayloadError("the FITS file holds no image; to send it as it is, use --bytes (payload=bytes)")
        hdu = images[0]
        shape = hdu.shape
        check_size(shape[-1], shape[-2], max_pixels)
        if isinstance(hdu, fits.CompImageHDU):
            *depth, rows, columns = map(int, hdu.tile_shape)
            tile_count = math.ceil(shape[-2] / rows) * math.ceil(shape[-1] / columns)
            check_tiles(rows * columns, tile_count, max_pixels, math.prod(depth))
        row_order = hdu.header.get("ROWORDER", hdus[0].header.get("ROWORDER"))
        is_colour = len(shape) > 2 and shape[-3] == 3
        kept_axes = 3 if is_colour else 2
        first_plane = (0,) * (len(shape) - kept_axes) + (slice(None),) * kept_axes
        scaling, blanks = _scaling_and_blanks(hdu.header)
        if scaling is not None:
            hdu = fits.HDUList.fromstring(content, do_not_scale_image_data=True)[hdus.index(hdu)]
        plane = np.asarray(hdu.section[first_plane])
    samples = np.moveaxis(plane, 0, -1) if is_colour else plane
    notes = []
    is_top_down = str(row_order).strip().upper() == "TOP-DOWN"
    if not is_top_down:
        samples = samples[::-1]
        notes.append("Its first row was put at the bottom, as FITS viewers show it.")
    if len(images) > 1 or math.prod(shape[:-2]) > (3 if is_colour else 1):
        notes.append("The file holds several images or planes; only the first was sent.")
    pattern = "" if is_colour else str(hdu.header.get("BAYERPAT", "")).strip()
    if pattern:
        notes.append(f"It is a colour camera's raw mosaic ({pattern[:8]}), and was sent as that, in grey.")
    missing = usable_no_data_values(blanks, samples.dtype)
    raster = Raster(samples, missing, scaling, is_science=True, is_top_down=is_top_down)
    raster, precision_notes = _keep_wide_integers(raster)
    return raster, notes + precision_notes


def _keep_wide_integers(raster: Raster) -> tuple[Raster, list[str]]:
    """Keep large 64-bit integers as integers, since doubles would round them; or if they need scaling, note that."""
    samples = raster.samples
    if raster.scaling is None or samples.dtype.name != "int64":
        return raster, []
    is_too_wide = (samples > _MAX_EXACT_INTEGER) | (samples < -_MAX_EXACT_INTEGER)
    if not (is_too_wide & ~raster.no_data_mask()).any():
        return raster, []
    if raster.scaling not in ((1, 0), (1, 2**63)):  # signed, and FITS's way of storing unsigned
        return raster, ["Its 64-bit integers are exact only in FITS output; scaled to doubles, each keeps 53 bits."]
    zero = int(raster.scaling[1])
    if zero:
        samples = samples.astype(np.uint64) + np.uint64(zero)
    missing = tuple(value + zero for value in raster.missing_values)
    notes = [f"Its BLANK samples are {value}, and not NaN, in TIFF output." for value in missing]
    return replace(raster, samples=samples, missing_values=missing, scaling=None), notes


def _scaling_and_blanks(header: Any) -> tuple[tuple[float, float] | None, list[int]]:
    """BSCALE and BZERO, or None if the values are plain numbers of some NumPy type; and BLANK, if there is one."""
    bits = header["BITPIX"]
    scale = header.get("BSCALE", 1)
    zero = header.get("BZERO", 0)
    blanks = [header["BLANK"]] if bits > 0 and isinstance(header.get("BLANK"), int) else []
    sign_offset = {8: -128, 16: 2**15, 32: 2**31, 64: 2**63}.get(bits, 0)
    is_plain = scale == 1 and zero in (0, sign_offset) and not blanks
    scaling = None if is_plain else (float(scale), float(zero))
    return scaling, blanks
