"""Bringing any image to what a viewer shows, in a mode where a wrong bit spoils only its own pixel."""

import io
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import ExifTags, Image, ImageCms

from farlink.errors import PayloadError
from farlink.pictures.limits import MAX_PROFILE_BYTES
from farlink.pictures.measurements import Measured, fits_levels
from farlink.schemas.records import Picture

_TURNS = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}
_MIRRORED_AXES = {2: (1,), 3: (0, 1), 4: (0,), 5: (), 6: (0,), 7: (0, 1), 8: (1,)}  # before 5 to 8 are transposed
_TURNED = "It was turned upright, as its EXIF orientation ({:d}) asks."


def as_displayed(image: Image.Image) -> Measured | tuple[Image.Image, Picture, list[str]]:
    """The image to send, its description, and notes on what changed; or its samples, if no such mode holds them.

    The given image is left alone.
    """
    if 0 in image.size:
        raise PayloadError("the picture has no pixels")
    try:
        image.load()
    except (OSError, ValueError) as error:
        raise PayloadError(f"the picture is truncated, damaged or closed ({error})") from None
    info = image.info
    profile = info.get("icc_profile") or None
    transparent = info.get("transparency")

    image, notes = upright(image, _orientation(image))
    if image.mode in ("CMYK", "LAB"):
        image, conversion = to_rgb(image, profile)
        notes, profile = notes + conversion, None
    elif image.mode in ("I", "F") or image.mode.startswith("I;16"):
        samples = np.asarray(image)
        if not fits_levels(samples, 65535):
            return Measured(samples, notes, icc_profile=profile)
        image = Image.fromarray(samples.astype(np.uint16))
    elif image.mode != "1":
        colour = "L" if image.mode in ("L", "LA", "La") else "RGB"
        mode = colour + "A" * image.has_transparency_data
        image = image if image.mode == mode else image.convert(mode)
    profile, left_out = profile_to_send(profile)

    picture = Picture(
        mode=image.mode,
        width=image.width,
        height=image.height,
        icc_profile=profile,
        transparent_value=transparent if image.mode in ("1", "I;16") else None,
        colour_chunks=info.get("colour_chunks", {}),
    )
    return image, picture, notes + left_out


def profile_to_send(profile: bytes | None) -> tuple[bytes | None, list[str]]:
    """An ICC profile as it is, or None and a note if it is too large."""
    if profile and len(profile) > MAX_PROFILE_BYTES:
        return None, [f"Its ICC profile, of more than {MAX_PROFILE_BYTES >> 20} MiB, was left out."]
    return profile, []


def upright(image: Image.Image, turn: object) -> tuple[Image.Image, list[str]]:
    if not isinstance(turn, int) or turn not in _TURNS:
        return image, []
    return image.transpose(_TURNS[turn]), [_TURNED.format(turn)]


def upright_samples(measured: Measured, turn: object, xmp: object) -> Measured:
    """Samples turned as the EXIF orientation `turn` asks or, if that is None, as the XMP metadata does."""
    if turn is None and isinstance(xmp, bytes):
        holder = Image.new("1", (1, 1))
        holder.info["xmp"] = xmp
        turn = _orientation(holder)
    if not isinstance(turn, int) or turn not in _TURNS:
        return measured
    mirrored = np.flip(measured.samples, _MIRRORED_AXES[turn])
    samples = mirrored.swapaxes(0, 1) if turn >= 5 else mirrored
    return replace(measured, samples=samples, notes=[*measured.notes, _TURNED.format(turn)])


def to_rgb(image: Image.Image, profile: bytes | None) -> tuple[Image.Image, list[str]]:
    try:
        source = ImageCms.ImageCmsProfile(io.BytesIO(profile)) if profile else None
        managed = source and ImageCms.profileToProfile(image, source, ImageCms.createProfile("sRGB"), outputMode="RGB")
    except (OSError, ImageCms.PyCMSError):
        managed = None
    note = f"Its {image.mode} colours were converted to {'sRGB' if managed else 'RGB'}."
    return managed or image.convert("RGB"), [note]


def _orientation(image: Image.Image) -> object:
    try:
        return image.getexif().get(ExifTags.Base.Orientation)
    except Exception:  # viewers ignore damaged metadata too
        return None


def scaled_down(levels: NDArray[Any], longest: int) -> NDArray[Any]:
    """By the mean of each new pixel's area, which keeps measurements within their range."""
    scale = longest / max(levels.shape[:2])
    size = max(round(levels.shape[1] * scale), 1), max(round(levels.shape[0] * scale), 1)
    if levels.dtype == np.bool_:
        return np.asarray(scaled_down(levels * np.uint8(255), longest) > 127)
    if levels.itemsize == 2 and levels.ndim == 3:
        return np.dstack([scaled_down(band, longest) for band in np.moveaxis(levels, -1, 0)])
    return np.asarray(Image.fromarray(levels).resize(size, Image.Resampling.BOX))
