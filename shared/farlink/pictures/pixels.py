"""Pixels as a stream of bits: row by row, most significant first, with no padding between rows."""

import io
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, PngImagePlugin

from farlink.errors import InputError
from farlink.files import PathLike, name_of, write_file
from farlink.kernels.arrays import Packed
from farlink.pictures import stretching
from farlink.pictures.science_files import as_fits
from farlink.schemas.records import Picture

_PIXEL_BITS = {"1": 1, "L": 8, "LA": 16, "RGB": 24, "RGBA": 32, "I;16": 16, "RGB;16": 48}
# Each format that can be written, and the modes whose every pixel it keeps.
_EXACT_MODES = {
    "PNG": set(_PIXEL_BITS),
    "TIFF": set(_PIXEL_BITS) - {"RGB;16"},
    "FITS": {"1", "L", "RGB", "I;16", "RGB;16"},
    "PPM": {"1", "L", "RGB", "I;16"},
    "BMP": {"1", "L", "RGB"},
    "WEBP": {"1", "L", "LA", "RGB", "RGBA"},
    "GIF": {"1", "L"},
    "JPEG": set(),
}
_SUFFIXES = {
    **{f".{name.lower()}": name for name in _EXACT_MODES},
    ".tif": "TIFF",
    ".fit": "FITS",
    ".fts": "FITS",
    ".jpg": "JPEG",
    ".pnm": "PPM",
    ".pgm": "PPM",
    ".pbm": "PPM",
    "": "PNG",
}


def bit_count(picture: Picture) -> int:
    return picture.width * picture.height * _PIXEL_BITS[picture.mode]


def from_levels(levels: NDArray[Any]) -> Packed:
    if levels.dtype == np.bool_:
        return np.packbits(levels)
    return np.require(levels, ">u2" if levels.itemsize == 2 else "u1", ["C", "W"]).reshape(-1).view(np.uint8)


def levels_of(data: Packed, picture: Picture) -> NDArray[Any]:
    """Rows by columns by bands, without any alpha."""
    samples = _samples(data, picture)
    levels = (
        samples.view(">u2") if ";16" in picture.mode else samples * np.uint8(255) if picture.mode == "1" else samples
    )
    return levels[..., : 3 if picture.mode.startswith("RGB") else 1]


def stretched(data: Packed, picture: Picture) -> tuple[Packed, Picture]:
    """In 8 bits, through the stretch that was taken from the original. Runs that are older than views have none."""
    if picture.view is None:
        return data, picture
    shown = stretching.stretched(levels_of(data, picture), picture.view.black, picture.view.white)
    if picture.mode.endswith("A"):
        shown = np.dstack([shown, _samples(data, picture)[..., -1]])
    mode = {"1": "L", "I;16": "L", "RGB;16": "RGB"}.get(picture.mode, picture.mode)
    return shown.reshape(-1), Picture.model_validate({"mode": mode, "width": picture.width, "height": picture.height})


def to_image(data: Packed, picture: Picture) -> Image.Image:
    size = picture.width, picture.height
    if picture.mode == "1":
        image = Image.fromarray(_samples(data, picture)[..., 0].view(np.bool_))
    elif picture.mode == "RGB;16":  # which Pillow lacks
        image = Image.frombytes("RGB", size, data.data, "raw", "RGB;16B")
    else:
        image = Image.frombytes(picture.mode, size, data.data, "raw", picture.mode.replace("I;16", "I;16B"))
    if picture.icc_profile:
        image.info["icc_profile"] = picture.icc_profile
    if picture.transparent_value is not None:
        image.info["transparency"] = picture.transparent_value
    return image


def to_png(data: Packed, picture: Picture) -> bytes:
    if picture.mode == "RGB;16":
        import imagecodecs

        return bytes(imagecodecs.png_encode(levels_of(data, picture).astype(np.uint16), level=1))
    chunks = PngImagePlugin.PngInfo()
    for name, content in picture.colour_chunks.items():
        chunks.add(name.encode(), content)
    return _encoded(to_image(data, picture), "PNG", pnginfo=chunks, compress_level=1)


def error_map(sent: Packed, received: Packed, picture: Picture) -> bytes:
    """A PNG that is white wherever a pixel arrived wrong."""
    return _encoded(Image.fromarray(np.asarray(_samples(sent ^ received, picture).any(axis=2))), "PNG")


def output_format(path: PathLike | IO[bytes]) -> str:
    try:
        return _SUFFIXES[Path(name_of(path)).suffix.lower()]
    except KeyError:
        raise InputError(
            f"cannot write a picture as {name_of(path)!r}: end the name in .png (exact), "
            ".tiff, .fits, .webp, .bmp, .pnm, .gif or .jpg"
        ) from None


def save(data: Packed, picture: Picture, path: PathLike | IO[bytes]) -> str | None:
    """Write a picture in the format that its name says. Returns a warning if that loses anything."""
    form = output_format(path)
    exact = picture.mode in _EXACT_MODES[form]
    if form == "PNG":
        content = to_png(data, picture)
    elif form == "FITS":
        levels = levels_of(data, picture)
        levels = levels.astype(levels.dtype.newbyteorder("="))
        sample_range = picture.view.sample_range if picture.view else None
        content = as_fits(levels if levels.shape[2] > 1 else levels[..., 0], sample_range)
    else:
        image = to_image(data, picture)
        image.info.pop("transparency", None)
        if not exact and image.mode == "I;16":
            image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
        elif not exact:
            image = image.convert("L" if image.mode in ("1", "L", "LA") else "RGB")
        options = {"lossless": True, "exact": True} if form == "WEBP" else {"quality": 95} if form == "JPEG" else {}
        content = _encoded(image, form, icc_profile=picture.icc_profile, **options)
    write_file(path, content)
    if not exact:
        return f"{form} is lossy for this picture: it hides errors and adds its own. Use .png to see them exactly"
    loses_profile = picture.icc_profile and form not in ("PNG", "TIFF", "WEBP")
    if loses_profile or (form != "PNG" and (picture.colour_chunks or picture.transparent_value is not None)):
        return f"{form} keeps the pixels but not the colour or transparency information. Use .png to keep all"
    return None


def _samples(data: Packed, picture: Picture) -> Packed:
    values = np.unpackbits(data, count=bit_count(picture)) if picture.mode == "1" else data
    return values.reshape(picture.height, picture.width, -1)


def _encoded(image: Image.Image, form: str, **options: Any) -> bytes:
    stream = io.BytesIO()
    try:
        image.save(stream, form, **options)
    except (OSError, ValueError, OverflowError) as error:
        raise InputError(f"{form} cannot hold this picture ({error}); use .png") from None
    return stream.getvalue()
