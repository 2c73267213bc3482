"""Samples that are measurements: their values, which of them are missing, and the levels that display them.

Throughout, `values` are samples in physical units, `missing` is a mask of the same shape, and `max_level` is 255
or 65535. The functions named `..._notes` tell the user what a conversion loses.
"""

import math
from dataclasses import dataclass
from decimal import ROUND_CEILING, Context
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from farlink.kernels.arrays import Flags

ValueRange: TypeAlias = tuple[int | float, int | float]
"""The values that level 0 and the highest level stand for. Integers stay integers, since a float rounds large ones."""


@dataclass(frozen=True)
class Raster:
    """A picture's samples as its file or array holds them, top row first."""

    samples: NDArray[Any]
    """Rows by columns, or rows by columns by three colours."""
    missing_values: tuple[int | float, ...] = ()
    """Samples that stand for no data, such as FITS's BLANK. NaN always does."""
    scaling: tuple[float, float] | None = None
    """FITS's BSCALE and BZERO."""
    is_science: bool = False
    """Whether it is from FITS, PDS3 or VICAR. Such a picture is shown stretched, and in 16 bits even in colour."""
    is_top_down: bool = False
    """Whether it is from a FITS file that stores the top row first."""
    icc_profile: bytes | None = None

    def missing_mask(self, values: NDArray[Any]) -> Flags:
        """True where a sample is no-data, or where its physical value, from `values()`, is NaN or infinite."""
        return np.asarray(~np.isfinite(values) | self.no_data_mask())

    def no_data_mask(self) -> Flags:
        """True where a sample is one of `missing_values`."""
        marked = np.zeros(self.samples.shape, np.bool_)
        for value in np.array(self.missing_values, self.samples.dtype):  # np.isin can fail on big-endian uint64
            marked |= self.samples == value
        return marked

    def values(self) -> NDArray[Any]:
        """The samples in physical units. Where there is a scaling, they are doubles, and missing ones are NaN."""
        if self.scaling is None:
            return self.samples
        scale, zero = self.scaling
        with np.errstate(all="ignore"):  # a wrong bit can make any float
            return np.where(self.no_data_mask(), np.nan, self.samples.astype(np.float64) * scale + zero)


DecodedPicture: TypeAlias = tuple[Image.Image | Raster, list[str]]
"""What every reader returns: the picture, and notes on what reading it changed."""


def from_masked(samples: NDArray[Any], mask: Flags) -> Raster:
    """The samples of a masked array. Masked floats become NaN, and masked integers a value that no other sample has."""
    if not mask.any():
        return Raster(samples)
    if samples.dtype.kind in "iu":
        limits = np.iinfo(samples.dtype)
        used = np.unique(samples[~mask])
        candidates = np.concatenate([samples[mask][:1], np.array([limits.min, limits.max], samples.dtype), used + 1])
        unused = candidates[~np.isin(candidates, used, kind="sort")]
        if len(unused):
            return Raster(np.where(mask, unused[0], samples), missing_values=(int(unused[0]),))
    return Raster(np.where(mask, np.nan, samples))


def usable_no_data_values(candidates: list[Any], dtype: np.dtype[Any]) -> tuple[int | float, ...]:
    """Those of a header's no-data values that a sample of this type can equal, without NaN and the infinities."""
    finite = [value for value in candidates if math.isfinite(value)]
    if dtype.kind == "f":
        return tuple(float(value) for value in finite)
    limits = np.iinfo(dtype)
    return tuple(int(value) for value in finite if value == int(value) and limits.min <= int(value) <= limits.max)


def are_levels(values: NDArray[Any], max_level: int) -> bool:
    """Whether the values are integers from 0 to `max_level`, which need no scaling."""
    return bool(values.dtype.kind in "biu" and values.min() >= 0 and values.max() <= max_level)


def range_to_scale(values: NDArray[Any], missing: Flags, max_level: int) -> ValueRange | None:
    """The minimum and maximum of the values that are not missing; None if all are, or if they are levels already."""
    if are_levels(values, max_level) or missing.all():
        return None
    known = values[~missing]
    number = float if values.dtype.kind == "f" else int
    return number(known.min()), number(known.max())


def to_levels(values: NDArray[Any], missing: Flags, value_range: ValueRange | None, max_level: int) -> NDArray[Any]:
    """Scale `value_range` linearly to 0 to `max_level`, or if it is None only clip. Missing samples become 0."""
    level_type = np.uint8 if max_level == 255 else np.uint16
    if value_range is None:
        return np.asarray(np.where(missing, 0, values).clip(np.uint16(0), np.uint16(max_level)), level_type)
    low, high = (values.dtype.type(end) for end in value_range)
    clipped = np.where(missing, low, values).clip(low, high)
    if values.dtype.kind == "f":
        divisor = 2 if math.isinf(value_range[1] - value_range[0]) else 1  # so that the range cannot overflow
        offsets = clipped.astype(np.float64) / divisor - value_range[0] / divisor
        full_scale = value_range[1] / divisor - value_range[0] / divisor
    else:
        offsets = clipped.astype(np.uint64) - low.astype(np.uint64)  # exact where floats are not
        full_scale = float(value_range[1] - value_range[0])
    return np.asarray(np.rint(offsets / (full_scale or 1) * max_level), level_type)


def quantize(values: NDArray[Any], missing: Flags | None, max_level: int) -> tuple[NDArray[Any], list[str]]:
    """Round samples that cannot be sent as they are to levels, with notes on what that loses."""
    missing = ~np.isfinite(values) | (False if missing is None else missing)
    value_range = range_to_scale(values, missing, max_level)
    return to_levels(values, missing, value_range, max_level), rounding_notes(values, missing, value_range, max_level)


def rounding_notes(values: NDArray[Any], missing: Flags, value_range: ValueRange | None, max_level: int) -> list[str]:
    """Notes on what is lost when levels are sent in place of the samples."""
    if value_range is None:
        return missing_notes(missing)
    return [
        f"{_describe_samples(values, value_range)} were {_describe_scaling(value_range, max_level)}.",
        *missing_notes(missing),
    ]


def display_notes(values: NDArray[Any], missing: Flags, value_range: ValueRange | None, max_level: int) -> list[str]:
    """Notes on what is lost in showing samples that were sent as they are."""
    notes = []
    if value_range is not None:
        notes.append(
            f"{_describe_samples(values, value_range)} were sent exactly, and FITS and TIFF output keeps them. "
            f"For display and in other formats, PNG included, they are {_describe_scaling(value_range, max_level)}."
        )
    if count := np.count_nonzero(missing):
        notes.append(f"{count} samples that are no-data, NaN or infinite stay so in FITS and TIFF; elsewhere, black.")
    return notes


def missing_notes(missing: Flags) -> list[str]:
    """A note that missing samples were made black, if there are any."""
    count = np.count_nonzero(missing)
    return [f"{count} samples that are no-data, NaN or infinite were made black."] if count else []


def reduction_note(bits: int) -> str:
    """The note for samples of `bits` bits that were reduced to 8."""
    return f"Its {bits}-bit samples were reduced to 8 bits, which changes each by at most 1/255 of full scale."


def _describe_samples(values: NDArray[Any], value_range: ValueRange) -> str:
    kind = "floating-point" if values.dtype.kind == "f" else "integer"
    return f"Its {kind} samples, from {value_range[0]:g} to {value_range[1]:g},"


def _describe_scaling(value_range: ValueRange, max_level: int) -> str:
    """A phrase that gives the scaling and its largest rounding error, which is half a level."""
    rounding_up = Context(prec=3, rounding=ROUND_CEILING)  # so that the printed figure is still a bound
    low, high = (Context(prec=40).create_decimal(end) for end in value_range)
    half_step = rounding_up.divide(rounding_up.subtract(high, low), 2 * max_level)
    return f"scaled linearly to 0 to {max_level}, which rounds each by at most {half_step:g}"
