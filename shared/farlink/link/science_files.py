"""Astronomers' pictures, whose samples are measurements and not display values."""

import warnings
from collections.abc import Callable
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from farlink.errors import PayloadError

SizeCheck = Callable[[int, int], None]


def from_samples(samples: NDArray[Any]) -> tuple[Image.Image, list[str]]:
    """A 16-bit grey or 8-bit colour picture of any real samples, and notes on how they were scaled."""
    target = np.uint16 if samples.ndim == 2 and samples.dtype != np.uint8 else np.uint8
    top = np.iinfo(target).max
    if samples.dtype.kind in "biu" and samples.min() >= 0 and samples.max() <= top:
        return Image.fromarray(samples.astype(target)), []
    valid = np.isfinite(samples)
    low, high = (float(pick(samples[valid])) if valid.any() else 0.0 for pick in (np.min, np.max))
    halves = np.where(valid, samples, low).astype(np.float64) / 2  # so that the range cannot overflow
    scaled = np.rint((halves - low / 2) / (high / 2 - low / 2 or 1) * top).astype(target)
    kind = "floating-point" if samples.dtype.kind == "f" else "integer"
    notes = [f"Its {kind} samples, from {low:g} to {high:g}, were scaled linearly to 0 to {top}."]
    if not valid.all():
        notes.append(f"{np.count_nonzero(~valid)} samples that are NaN or infinite were made black.")
    return Image.fromarray(scaled), notes


def read_fits(stream: BinaryIO, check_size: SizeCheck) -> tuple[Image.Image, list[str]]:
    try:
        from astropy.io import fits
        from astropy.utils.exceptions import AstropyWarning
    except ImportError:
        raise PayloadError(
            "reading FITS needs astropy, which is not installed: run pip install 'farlink[fits]', "
            "or send the file as it is with --bytes (payload=bytes)"
        ) from None
    with warnings.catch_warnings(action="ignore", category=AstropyWarning):
        units = fits.HDUList.fromstring(stream.read())
        pictures = [unit for unit in units if unit.is_image and len(unit.shape) >= 2 and all(unit.shape)]
        if not pictures:
            raise PayloadError("the FITS file holds no image; to send it as it is, use --bytes (payload=bytes)")
        shape = pictures[0].shape
        check_size(shape[-1], shape[-2])
        plane = np.asarray(pictures[0].section[(0,) * (len(shape) - 2) + (slice(None),) * 2])
    image, notes = from_samples(plane[::-1])
    notes.append("Its first row was put at the bottom, as FITS viewers show it.")
    if len(pictures) > 1 or np.prod(shape[:-2]) > 1:
        notes.append("The file holds several images or planes; only the first was sent.")
    return image, notes


def read_deep_tiff(stream: BinaryIO, check_size: SizeCheck) -> tuple[Image.Image, list[str]]:
    """TIFFs that Pillow cannot read: floating-point colour, and 16-bit or 64-bit floats."""
    import tifffile

    stream.seek(0)
    with tifffile.TiffFile(stream, name="upload") as tiff:
        page = tiff.pages.first
        check_size(page.imagewidth, page.imagelength * page.imagedepth)
        if page.samplesperpixel > 4 or page.imagedepth > 1:
            raise PayloadError("the TIFF has more bands than a picture; send it with --bytes (payload=bytes)")
        samples = page.asarray()
        if page.axes.startswith("S"):
            samples = np.moveaxis(samples, 0, -1)
        extra_bands = page.samplesperpixel in (2, 4)
        if extra_bands:
            samples = samples[..., 0] if page.samplesperpixel == 2 else samples[..., :3]
        image, notes = from_samples(samples)
        if extra_bands:
            notes.append("Its last band (alpha) was left out.")
        if len(tiff.pages) > 1:
            notes.append("The file holds several frames; only the first was sent.")
        if page.iccprofile:
            image.info["icc_profile"] = page.iccprofile
    return image, notes
