"""Writing measurements as FITS or TIFF, the two formats that hold any sample and can mark one as missing."""

import io
from typing import Any

import numpy as np
from numpy.typing import NDArray

from farlink.errors import InputError
from farlink.pictures.measurements import Measured

_GDAL_NODATA = 42113
EXACT_DESCRIPTION = "farlink: exact samples"
"""The ImageDescription of a TIFF whose samples are measurements, even if they look like 16-bit colour."""


def as_fits(measured: Measured) -> bytes:
    """A FITS file of the same samples. Missing floats become NaN, and missing integers become BLANK."""
    try:
        from astropy.io import fits
    except ImportError:
        raise InputError(
            "writing FITS needs astropy, which is not installed: run pip install 'farlink[fits]'"
        ) from None
    samples = measured.samples
    is_float = samples.dtype.kind == "f"
    if is_float:
        samples = samples.astype(np.promote_types(samples.dtype, np.float32))  # FITS has no 16-bit floats
    if measured.missing_values:
        samples = _with_missing_as(np.nan if is_float else measured.missing_values[0], samples, measured)
    rows = samples if measured.is_top_down else samples[::-1]
    planes = np.moveaxis(rows, -1, 0) if rows.ndim == 3 else rows
    unit = fits.PrimaryHDU(planes.astype(planes.dtype.newbyteorder("="), order="C"))
    if measured.missing_values and not is_float:
        unit.header["BLANK"] = measured.missing_values[0] - int(unit.header.get("BZERO", 0))
    for name, number, default in zip(("BSCALE", "BZERO"), measured.scaling or (1, 0), (1, 0), strict=True):
        if number != default:  # in FITS's free format, since astropy's own cuts a double's last digits
            unit.header.append(fits.Card.fromstring(f"{name:8}= {number!r:>20}".upper()))
    if measured.is_top_down:
        unit.header["ROWORDER"] = "TOP-DOWN"
    stream = io.BytesIO()
    unit.writeto(stream)
    return stream.getvalue()


def as_tiff(measured: Measured, is_exact: bool) -> bytes:
    """A TIFF file of the same values. Its GDAL_NODATA tag names the value that missing samples have.

    With `is_exact`, the file is marked so that farlink sends its samples again as they are.
    """
    import tifffile  # slow to import

    values = measured.values()
    tags = []
    if measured.missing_values and measured.scaling is None:
        values = _with_missing_as(measured.missing_values[0], values, measured)
        tags.append((_GDAL_NODATA, "s", 0, repr(measured.missing_values[0]), True))
    stream = io.BytesIO()
    tifffile.imwrite(
        stream,
        values.astype(values.dtype.newbyteorder("=")),
        photometric="rgb" if values.ndim == 3 else "minisblack",
        iccprofile=measured.icc_profile,
        description=EXACT_DESCRIPTION if is_exact else None,
        extratags=tags,
        metadata=None,
    )
    return stream.getvalue()


def _with_missing_as(marker: float, samples: NDArray[Any], measured: Measured) -> NDArray[Any]:
    return np.where(measured.marked_missing(), samples.dtype.type(marker), samples)
