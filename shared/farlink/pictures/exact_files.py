"""Writing measurements as FITS or TIFF, the two formats that hold any sample and can mark one as missing."""

import io
from typing import Any

import numpy as np
from numpy.typing import NDArray

from farlink.errors import InputError
from farlink.pictures.measurements import Raster

_GDAL_NODATA = 42113  # the TIFF tag
EXACT_DESCRIPTION = "farlink: exact samples"
"""The ImageDescription of a TIFF whose samples are measurements, even if they look like 16-bit colour."""


def to_fits(raster: Raster) -> bytes:
    """A FITS file of the same samples. Missing floats become NaN, and missing integers become BLANK."""
    try:
        from astropy.io import fits
    except ImportError:
        raise InputError(
            "writing FITS needs astropy, which is not installed: run pip install 'farlink[fits]'"
        ) from None
    samples = raster.samples
    is_float = samples.dtype.kind == "f"
    if is_float:
        samples = samples.astype(np.promote_types(samples.dtype, np.float32))  # FITS has no 16-bit floats
    if raster.missing_values:
        samples = _fill_no_data(np.nan if is_float else raster.missing_values[0], samples, raster)
    rows = samples if raster.is_top_down else samples[::-1]
    planes = np.moveaxis(rows, -1, 0) if rows.ndim == 3 else rows
    hdu = fits.PrimaryHDU(planes.astype(planes.dtype.newbyteorder("="), order="C"))
    if raster.missing_values and not is_float:
        hdu.header["BLANK"] = raster.missing_values[0] - int(hdu.header.get("BZERO", 0))
    for name, number, default in zip(("BSCALE", "BZERO"), raster.scaling or (1, 0), (1, 0), strict=True):
        if number != default:  # in FITS's free format, since astropy's own cuts a double's last digits
            hdu.header.append(fits.Card.fromstring(f"{name:8}= {number!r:>20}".upper()))
    if raster.is_top_down:
        hdu.header["ROWORDER"] = "TOP-DOWN"
    stream = io.BytesIO()
    hdu.writeto(stream)
    return stream.getvalue()


def to_tiff(raster: Raster, is_exact: bool) -> bytes:
    """A TIFF file of the same values. Its GDAL_NODATA tag names the value that missing samples have.

    With `is_exact`, the file is marked so that farlink sends its samples again as they are.
    """
    import tifffile  # slow to import

    values = raster.values()
    tags = []
    if raster.missing_values and raster.scaling is None:
        values = _fill_no_data(raster.missing_values[0], values, raster)
        tags.append((_GDAL_NODATA, "s", 0, repr(raster.missing_values[0]), True))
    stream = io.BytesIO()
    tifffile.imwrite(
        stream,
        values.astype(values.dtype.newbyteorder("=")),
        photometric="rgb" if values.ndim == 3 else "minisblack",
        iccprofile=raster.icc_profile,
        description=EXACT_DESCRIPTION if is_exact else None,
        extratags=tags,
        metadata=None,
    )
    return stream.getvalue()


def _fill_no_data(marker: float, samples: NDArray[Any], raster: Raster) -> NDArray[Any]:
    """A copy of `samples` that has `marker` wherever the raster has any of its no-data values."""
    return np.where(raster.no_data_mask(), samples.dtype.type(marker), samples)
