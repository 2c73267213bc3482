"""Conversions that bring a picture to what a viewer shows: EXIF orientation, colour mode and size.

Only grey and RGB are sent, with or without alpha, so that a wrong bit spoils only its own pixel.
"""

import io
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import ExifTags, Image, ImageCms

from farlink.pictures.limits import MAX_PROFILE_BYTES
from farlink.pictures.measurements import Raster

# What makes a picture upright, by its EXIF orientation. 1 is upright already.
_TRANSPOSITIONS = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}
_MIRRORED_AXES = {2: (1,), 3: (0, 1), 4: (0,), 5: (), 6: (0,), 7: (0, 1), 8: (1,)}  # before 5 to 8 are transposed
_ORIENTATION_NOTE = "It was turned upright, as its EXIF orientation ({:d}) asks."


def exif_orientation(image: Image.Image) -> object:
    """The orientation in an image's EXIF or XMP metadata: 1 to 8 in a sound file, or None if there is none."""
    try:
        return image.getexif().get(ExifTags.Base.Orientation)
    except Exception:  # viewers ignore damaged metadata too
        return None


def orient_image(image: Image.Image, orientation: object) -> tuple[Image.Image, list[str]]:
    """Turn an image upright as an EXIF orientation asks, with a note if that changes it."""
    if not isinstance(orientation, int) or orientation not in _TRANSPOSITIONS:
        return image, []
    return image.transpose(_TRANSPOSITIONS[orientation]), [_ORIENTATION_NOTE.format(orientation)]


def orient_raster(raster: Raster, orientation: object, xmp: object) -> tuple[Raster, list[str]]:
    """Turn a raster upright as an EXIF orientation asks or, if that is None, as the XMP metadata does."""
    if orientation is None and isinstance(xmp, bytes):
        placeholder = Image.new("1", (1, 1))  # so that Pillow parses the XMP
        placeholder.info["xmp"] = xmp
        orientation = exif_orientation(placeholder)
    if not isinstance(orientation, int) or orientation not in _TRANSPOSITIONS:
        return raster, []
    mirrored = np.flip(raster.samples, _MIRRORED_AXES[orientation])
    samples = mirrored.swapaxes(0, 1) if orientation >= 5 else mirrored
    return replace(raster, samples=samples), [_ORIENTATION_NOTE.format(orientation)]


def to_grey_or_rgb(image: Image.Image) -> Image.Image:
    """Convert an 8-bit or palette image to L or RGB, or to LA or RGBA if it has any transparency."""
    mode = "L" if image.mode in ("L", "LA", "La") else "RGB"
    if image.has_transparency_data:
        mode += "A"
    return image if image.mode == mode else image.convert(mode)


def to_rgb(image: Image.Image, profile: bytes | None) -> tuple[Image.Image, list[str]]:
    """Convert another colour space to RGB, through its ICC profile if that is usable, with a note."""
    try:
        source = ImageCms.ImageCmsProfile(io.BytesIO(profile)) if profile else None
        srgb = source and ImageCms.profileToProfile(image, source, ImageCms.createProfile("sRGB"), outputMode="RGB")
    except (OSError, ImageCms.PyCMSError):
        srgb = None
    note = f"Its {image.mode} colours were converted to {'sRGB' if srgb else 'RGB'}."
    return srgb or image.convert("RGB"), [note]


def profile_to_send(profile: bytes | None) -> tuple[bytes | None, list[str]]:
    """An ICC profile as it is, or None and a note if it is too large."""
    if profile and len(profile) > MAX_PROFILE_BYTES:
        return None, [f"Its ICC profile, of more than {MAX_PROFILE_BYTES >> 20} MiB, was left out."]
    return profile, []


def scale_down(levels: NDArray[Any], longer_side: int) -> NDArray[Any]:
    """Shrink levels of (rows, columns[, bands]) with a box filter, which keeps measurements within their range."""
    if levels.dtype == np.bool_:
        return np.asarray(scale_down(levels * np.uint8(255), longer_side) > 127)
    if levels.itemsize == 2 and levels.ndim == 3:  # Pillow has no 16-bit colour
        return np.dstack([scale_down(band, longer_side) for band in np.moveaxis(levels, -1, 0)])
    scale = longer_side / max(levels.shape[:2])
    height = max(round(levels.shape[0] * scale), 1)
    width = max(round(levels.shape[1] * scale), 1)
    return np.asarray(Image.fromarray(levels).resize((width, height), Image.Resampling.BOX))
