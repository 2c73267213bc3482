"""The way into this package: `load` turns a picture file, a Pillow image or an array into the bits to send."""

import io
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from farlink.errors import PayloadError
from farlink.kernels.arrays import Packed
from farlink.pictures import measurements, modes, pixels, stretching
from farlink.pictures.files import read_picture
from farlink.pictures.measurements import Raster
from farlink.schemas.records import Picture, PictureMode
from farlink.schemas.results import View


class LoadedPicture(NamedTuple):
    """A picture that is ready for the link."""

    data: Packed
    """The packed levels or, if `picture.view.sample_type` is set, the original's own samples."""
    picture: Picture
    notes: tuple[str, ...]
    """What had to change, for the user to read."""


def load(source: BinaryIO | Image.Image | NDArray[Any], max_pixels: int, resize: int | None = None) -> LoadedPicture:
    """Pack the pixels of a picture file, a Pillow image or an array, and describe them.

    A file of more than `max_pixels` is refused before it is decoded. A picture that is already in memory has no limit.
    `resize` scales the picture down to that many pixels along its longer side.
    """
    if isinstance(source, np.ndarray):
        return _from_array(source, resize)
    if isinstance(source, Image.Image):
        return _from_image(source, [], resize)
    decoded, notes = read_picture(source, max_pixels)
    if isinstance(decoded, Raster):
        return _from_raster(decoded, notes, resize)
    return _from_image(decoded, notes, resize)


def from_png(content: bytes, view: View | None, max_pixels: int) -> LoadedPicture:
    """Read back the levels that `pixels.to_png` wrote, and give them the original's `view`, if it had one."""
    if view and view.is_deep_colour:  # which `load` would reduce to 8 bits
        import imagecodecs  # slow to import

        loaded = _from_raster(Raster(imagecodecs.png_decode(content), is_science=True), [], None)
    else:
        loaded = load(io.BytesIO(content), max_pixels)
    if view:
        loaded.picture.view = view
    return loaded


def _from_array(samples: NDArray[Any], resize: int | None) -> LoadedPicture:
    """Load an array of (rows, columns) or (rows, columns, 1 to 4 bands), whose numbers are read as a TIFF's are.

    The masked samples of a masked array are missing data.
    """
    if samples.ndim == 3 and samples.shape[2] == 1:
        samples = samples[..., 0]
    if samples.dtype.kind not in "buif" or not samples.size or samples.shape[2:] not in ((), (2,), (3,), (4,)):
        raise PayloadError(
            f"a picture is real numbers, rows by columns with up to 4 bands last, got {samples.dtype} of shape "
            f"{samples.shape}; to send an array's memory, use payload='bytes'"
        )
    mask = np.ma.getmaskarray(samples)
    samples = np.asarray(samples)  # subclasses, such as astropy's Quantity, have arithmetic of their own
    if samples.dtype == np.bool_ and samples.ndim == 2 and not mask.any():
        return _from_image(Image.fromarray(samples), [], resize)
    has_alpha = samples.shape[2:] in ((2,), (4,))
    if not has_alpha:
        return _from_raster(measurements.from_masked(samples, mask), [], resize)
    levels, notes = measurements.quantize(samples, mask, 255)
    return _from_image(Image.fromarray(levels), notes, resize)


def _from_image(image: Image.Image, notes: list[str], resize: int | None) -> LoadedPicture:
    """Load a Pillow image as a viewer would show it, adding to the `notes` so far. The image is not modified."""
    if 0 in image.size:
        raise PayloadError("the picture has no pixels")
    try:
        image.load()
    except (OSError, ValueError) as error:
        raise PayloadError(f"the picture is truncated, damaged or closed ({error})") from None
    profile = image.info.get("icc_profile") or None
    transparent_value = image.info.get("transparency")
    colour_chunks = image.info.get("colour_chunks", {})

    image, orientation_notes = modes.orient_image(image, modes.exif_orientation(image))
    notes = notes + orientation_notes
    if image.mode in ("CMYK", "LAB"):
        image, conversion_notes = modes.to_rgb(image, profile)
        notes += conversion_notes
        profile = None
    elif image.mode in ("I", "F") or image.mode.startswith("I;16"):
        samples = np.asarray(image)
        if not measurements.are_levels(samples, 65535):
            return _from_raster(Raster(samples, icc_profile=profile), notes, resize)
        image = Image.fromarray(samples.astype(np.uint16))
    elif image.mode != "1":
        image = modes.to_grey_or_rgb(image)
    profile, profile_notes = modes.profile_to_send(profile)

    picture = Picture(
        mode=image.mode,
        width=image.width,
        height=image.height,
        icc_profile=profile,
        transparent_value=transparent_value if image.mode in ("1", "I;16") else None,
        colour_chunks=colour_chunks,
    )
    return _from_levels(np.asarray(image), picture, notes + profile_notes, resize)


def _from_raster(raster: Raster, notes: list[str], resize: int | None) -> LoadedPicture:
    """Load samples as levels if they are levels already or must be resized, and otherwise as their own bits."""
    values = raster.values()
    missing = raster.missing_mask(values)
    height, width = values.shape[:2]
    is_colour = values.ndim == 3
    is_8_bit = values.itemsize == 1 and measurements.are_levels(values, 255)
    needs_16_bits = not is_8_bit and (raster.is_science or not is_colour)
    max_level = 65535 if needs_16_bits else 255
    value_range = measurements.range_to_scale(values, missing, max_level)
    is_resized = bool(resize and resize < max(height, width))
    is_writable = raster.samples.itemsize <= 8  # neither FITS nor TIFF holds long doubles
    sends_samples = (value_range is not None or missing.any()) and is_writable and not is_resized

    describe_loss = measurements.display_notes if sends_samples else measurements.rounding_notes
    profile, profile_notes = modes.profile_to_send(raster.icc_profile)
    notes = [*describe_loss(values, missing, value_range, max_level), *notes, *profile_notes]
    colour_mode: PictureMode = "RGB;16" if needs_16_bits else "RGB"
    grey_mode: PictureMode = "I;16" if needs_16_bits else "L"
    mode = colour_mode if is_colour else grey_mode
    picture = Picture(mode=mode, width=width, height=height, icc_profile=profile)
    levels = measurements.to_levels(values, missing, value_range, max_level)
    loaded = _from_levels(levels, picture, notes, resize, raster.is_science)

    view = loaded.picture.view
    assert view is not None
    view.is_top_down = raster.is_top_down
    if value_range is not None and raster.is_science:
        view.sample_range = float(value_range[0]), float(value_range[1])
    if not sends_samples:
        return loaded
    view.sample_type = raster.samples.dtype.name
    view.display_range = value_range
    view.sample_scaling = raster.scaling
    view.missing_values = raster.missing_values
    return loaded._replace(data=pixels.pack(raster.samples))


def _from_levels(
    levels: NDArray[Any], picture: Picture, notes: list[str], resize: int | None, is_science: bool = False
) -> LoadedPicture:
    """Resize and pack the levels, and fill in the final size and the `view` of `picture`."""
    if resize and resize < max(picture.width, picture.height):
        levels = modes.scale_down(levels, resize)
        height, width = levels.shape[:2]
        notes = [*notes, f"It was scaled down from {picture.width} x {picture.height} to {width} x {height}."]
        picture.height, picture.width = height, width
    data = pixels.pack(levels)
    black, white, is_dark = stretching.choose_stretch(pixels.unpack_levels(data, picture))
    is_too_dark = is_dark and (is_science or picture.mode == "I;16")  # a photograph of the night is meant to be dark
    if is_too_dark:
        notes = [*notes, stretching.LOOKS_BLACK]
    picture.view = View(
        black=black, white=white, needs_stretch=is_too_dark or is_science, is_deep_colour=picture.mode == "RGB;16"
    )
    return LoadedPicture(data, picture, tuple(notes))
