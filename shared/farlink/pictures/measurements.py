"""Samples that are measurements: their values, which of them are missing, and the levels that display them."""

import math
from dataclasses import dataclass, field
from decimal import ROUND_CEILING, Context
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from farlink.kernels.arrays import Flags

Range: TypeAlias = tuple[int | float, int | float]
"""The values that level 0 and the top level stand for. Integers stay integers, since a float rounds large ones."""


@dataclass(frozen=True)
class Measured:
    """A picture's samples as its file or array holds them, top row first."""

    samples: NDArray[Any]
    """Rows by columns, or rows by columns by three colours."""
    notes: list[str] = field(default_factory=list)
    missing_values: tuple[int | float, ...] = ()
    """Samples that stand for no data, such as FITS's BLANK. NaN always does."""
    scaling: tuple[float, float] | None = None
    """FITS's BSCALE and BZERO."""
    is_science: bool = False
    """Whether it is from FITS, PDS3 or VICAR. Such a picture is shown stretched, and in 16 bits even in colour."""
    is_top_down: bool = False
    """Whether it is from a FITS file that stores the top row first."""
    icc_profile: bytes | None = None

    def gaps(self) -> Flags:
        """Where a sample is missing or infinite."""
        return np.asarray(~np.isfinite(self.samples) | self.marked_missing())

    def marked_missing(self) -> Flags:
        """Where a sample is one of `missing_values`."""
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
            return np.where(self.marked_missing(), np.nan, self.samples.astype(np.float64) * scale + zero)


def from_masked(samples: NDArray[Any], mask: Flags) -> Measured:
    """The samples of a masked array. Masked floats become NaN, and masked integers a value that no other sample has."""
    if not mask.any():
        return Measured(samples)
    if samples.dtype.kind in "iu":
        limits = np.iinfo(samples.dtype)
        used = np.unique(samples[~mask])
        candidates = np.concatenate([samples[mask][:1], np.array([limits.min, limits.max], samples.dtype), used + 1])
        if len(unused := candidates[~np.isin(candidates, used, kind="sort")]):
            return Measured(np.where(mask, unused[0], samples), missing_values=(int(unused[0]),))
    return Measured(np.where(mask, np.nan, samples))


def missing_values_among(candidates: list[Any], dtype: np.dtype[Any]) -> tuple[int | float, ...]:
    """Those of a header's no-data values that a sample of this type can equal, without NaN and the infinities."""
    finite = [value for value in candidates if math.isfinite(value)]
    if dtype.kind == "f":
        return tuple(float(value) for value in finite)
    limits = np.iinfo(dtype)
    return tuple(int(value) for value in finite if value == int(value) and limits.min <= int(value) <= limits.max)


def fits_levels(values: NDArray[Any], top: int) -> bool:
    """Whether the values are integers from 0 to `top`, which need no scaling."""
    return bool(values.dtype.kind in "biu" and values.min() >= 0 and values.max() <= top)


def range_to_scale(values: NDArray[Any], gaps: Flags, top: int) -> Range | None:
    """The least and greatest value outside the gaps; None if there is none, or if the values fit the levels."""
    if fits_levels(values, top) or gaps.all():
        return None
    known = values[~gaps]
    number = float if values.dtype.kind == "f" else int
    return number(known.min()), number(known.max())


def to_levels(values: NDArray[Any], gaps: Flags, span: Range | None, top: int) -> NDArray[Any]:
    """Values scaled linearly from `span` to 0 to `top`, which is 255 or 65535. Gaps are 0, and the rest is clipped."""
    target = np.uint8 if top == 255 else np.uint16
    if span is None:
        return np.asarray(np.where(gaps, 0, values).clip(np.uint16(0), np.uint16(top)), target)
    low, high = (values.dtype.type(end) for end in span)
    inside = np.where(gaps, low, values).clip(low, high)
    if values.dtype.kind == "f":
        divisor = 2 if math.isinf(span[1] - span[0]) else 1  # so that the range cannot overflow
        heights = inside.astype(np.float64) / divisor - span[0] / divisor
        full_height = span[1] / divisor - span[0] / divisor
    else:
        heights = inside.astype(np.uint64) - low.astype(np.uint64)  # exact where floats are not
        full_height = float(span[1] - span[0])
    return np.asarray(np.rint(heights / (full_height or 1) * top), target)


def rounded_to_levels(values: NDArray[Any], gaps: Flags | None, top: int) -> tuple[NDArray[Any], list[str]]:
    """Levels for a picture whose samples cannot be sent as they are, and notes on what that loses."""
    gaps = ~np.isfinite(values) | (False if gaps is None else gaps)
    span = range_to_scale(values, gaps, top)
    return to_levels(values, gaps, span, top), rounding_notes(values, gaps, span, top)


def rounding_notes(values: NDArray[Any], gaps: Flags, span: Range | None, top: int) -> list[str]:
    """What is lost when levels are sent in place of the samples."""
    if span is None:
        return gap_notes(gaps)
    return [f"{_samples_in(values, span)} were {_scaled(span, top)}.", *gap_notes(gaps)]


def display_notes(values: NDArray[Any], gaps: Flags, span: Range | None, top: int) -> list[str]:
    """What is lost in showing samples that were sent as they are."""
    notes = []
    if span is not None:
        notes.append(
            f"{_samples_in(values, span)} were sent exactly, and FITS and TIFF output keeps them. "
            f"For display and in other formats, PNG included, they are {_scaled(span, top)}."
        )
    if count := np.count_nonzero(gaps):
        notes.append(f"{count} samples that are no-data, NaN or infinite stay so in FITS and TIFF; elsewhere, black.")
    return notes


def gap_notes(gaps: Flags) -> list[str]:
    count = np.count_nonzero(gaps)
    return [f"{count} samples that are no-data, NaN or infinite were made black."] if count else []


def reduction_note(bits: int) -> str:
    return f"Its {bits}-bit samples were reduced to 8 bits, which changes each by at most 1/255 of full scale."


def _samples_in(values: NDArray[Any], span: Range) -> str:
    kind = "floating-point" if values.dtype.kind == "f" else "integer"
    return f"Its {kind} samples, from {span[0]:g} to {span[1]:g},"


def _scaled(span: Range, top: int) -> str:
    upward = Context(prec=3, rounding=ROUND_CEILING)  # so that the printed figure is still a bound
    low, high = (Context(prec=40).create_decimal(end) for end in span)
    half_step = upward.divide(upward.subtract(high, low), 2 * top)
    return f"scaled linearly to 0 to {top}, which rounds each by at most {half_step:g}"
