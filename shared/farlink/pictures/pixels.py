"""Pixels as a stream of bits: row by row, most significant first, with no padding between rows.

The pixels of most pictures are levels, which can be shown as they are. Those of a picture whose view has a
`sample_type` are the original's own samples, such as floats, which `displayed` turns into levels.
"""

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
from farlink.pictures.exact_files import as_fits, as_tiff
from farlink.pictures.measurements import Measured, to_levels
from farlink.schemas.records import Picture
from farlink.schemas.results import View

_PIXEL_BITS = {"1": 1, "L": 8, "LA": 16, "RGB": 24, "RGBA": 32, "I;16": 16, "RGB;16": 48}
# Each format that can be written, and the modes whose every pixel it keeps.
_EXACT_MODES = {
    "PNG": set(_PIXEL_BITS),
    "TIFF": set(_PIXEL_BITS),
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
    if picture.view and picture.view.sample_type:
        pixel_bits = 8 * np.dtype(picture.view.sample_type).itemsize * (3 if picture.mode.startswith("RGB") else 1)
        return picture.width * picture.height * pixel_bits
    return picture.width * picture.height * _PIXEL_BITS[picture.mode]


def has_own_samples(picture: Picture) -> bool:
    """Whether its pixels are the original's samples, which need scaling to be shown."""
    return bool(picture.view and picture.view.sample_type)


def packed(samples: NDArray[Any]) -> Packed:
    """Levels or samples as a stream of bits."""
    if samples.dtype == np.bool_:
        return np.packbits(samples)
    return np.require(samples, samples.dtype.newbyteorder(">"), ["C", "W", "E"]).reshape(-1).view(np.uint8)


def measured(data: Packed, picture: Picture) -> Measured:
    """The samples that the pixels stand for, without any alpha."""
    view = picture.view or View(black=0, white=1, needs_stretch=False)
    scaling = view.sample_scaling
    if view.sample_type:
        samples = _samples(data, picture).view(np.dtype(view.sample_type).newbyteorder(">"))
    else:
        samples = levels_of(data, picture)
        if view.sample_range:  # rounded to 16 bits, which FITS holds only as signed integers
            step = view.sample_range[1] / 65535 - view.sample_range[0] / 65535 or 1
            samples = (samples ^ np.uint16(0x8000)).view(np.int16)
            scaling = step, view.sample_range[0] + 0x8000 * step
    return Measured(
        samples if samples.shape[2] > 1 else samples[..., 0],
        missing_values=view.missing_values,
        scaling=scaling,
        is_top_down=view.is_top_down,
        icc_profile=picture.icc_profile,
    )


def displayed(data: Packed, picture: Picture) -> tuple[Packed, Picture]:
    """The picture in levels. Samples are scaled by the original's range, so a wrong one spoils only its own pixel."""
    if picture.view is None or picture.view.sample_type is None:
        return data, picture
    source = measured(data, picture)
    values = source.values()
    gaps = source.gaps() | ~np.isfinite(values)
    levels = to_levels(values, gaps, picture.view.display_range, 65535 if ";16" in picture.mode else 255)
    view = picture.view.model_copy(update={"sample_type": None, "sample_scaling": None, "missing_values": ()})
    return packed(levels), picture.model_copy(update={"view": view})


def levels_of(data: Packed, picture: Picture) -> NDArray[Any]:
    """Rows by columns by bands, without any alpha."""
    samples = _samples(data, picture)
    levels = (
        samples.view(">u2") if ";16" in picture.mode else samples * np.uint8(255) if picture.mode == "1" else samples
    )
    return levels[..., : 3 if picture.mode.startswith("RGB") else 1]


def stretched(data: Packed, picture: Picture) -> tuple[Packed, Picture]:
    """In 8 bits, through the stretch that was taken from the original. Runs that are older than views have none."""
    data, picture = displayed(data, picture)
    if picture.view is None:
        return data, picture
    shown = stretching.stretched(levels_of(data, picture), picture.view.black, picture.view.white)
    if picture.mode.endswith("A"):
        shown = np.dstack([shown, _samples(data, picture)[..., -1]])
    mode = {"1": "L", "I;16": "L", "RGB;16": "RGB"}.get(picture.mode, picture.mode)
    return shown.reshape(-1), Picture.model_validate({"mode": mode, "width": picture.width, "height": picture.height})


def to_image(data: Packed, picture: Picture) -> Image.Image:
    data, picture = displayed(data, picture)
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
    data, picture = displayed(data, picture)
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


def keeps_every_pixel(form: str, picture: Picture) -> bool:
    """Whether a format holds the picture's levels without loss."""
    return picture.mode in _EXACT_MODES[form]


def to_file(data: Packed, picture: Picture, form: str) -> bytes:
    """The content of a file in one of the formats that `output_format` names."""
    if form == "PNG":
        return to_png(data, picture)
    if form == "FITS":
        return as_fits(measured(data, picture))
    if form == "TIFF" and (has_own_samples(picture) or picture.mode == "RGB;16"):
        return as_tiff(measured(data, picture), has_own_samples(picture))
    image = to_image(data, picture)
    image.info.pop("transparency", None)
    if not keeps_every_pixel(form, picture) and image.mode == "I;16":
        image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
    elif not keeps_every_pixel(form, picture):
        image = image.convert("L" if image.mode in ("1", "L", "LA") else "RGB")
    options = {"lossless": True, "exact": True} if form == "WEBP" else {"quality": 95} if form == "JPEG" else {}
    return _encoded(image, form, icc_profile=picture.icc_profile, **options)


def save(data: Packed, picture: Picture, path: PathLike | IO[bytes]) -> str | None:
    """Write a picture in the format that its name says. Returns a warning if that loses anything."""
    form = output_format(path)
    write_file(path, to_file(data, picture, form))
    if not keeps_every_pixel(form, picture):
        return f"{form} is lossy for this picture: it hides errors and adds its own. Use .png to see them exactly"
    loses_profile = picture.icc_profile and form not in ("PNG", "TIFF", "WEBP")
    if loses_profile or (form != "PNG" and (picture.colour_chunks or picture.transparent_value is not None)):
        best = ".tiff" if has_own_samples(picture) else ".png"
        return f"{form} keeps the pixels but not the colour or transparency information. Use {best} to keep all"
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
