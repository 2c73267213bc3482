"""The one place where a user's arrays are checked, so that kernels need not."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from farlink.errors import InputError
from farlink.kernels.arrays import Flags, Soft, Symbols
from farlink.kernels.jit import kernel

# Blocks whose largest soft value lies between these go to the decoders as they are.
_ORDINARY = np.array([1e-20, 1e4], np.float32).view(np.int32)


def checked_symbols(
    symbols: ArrayLike, noun: str, owner: str, length: int, alphabet: int
) -> tuple[Symbols, tuple[int, ...]]:
    """`symbols` as uint8 rows of `length`, and the shape in front of the last axis."""
    array = _numbers(symbols, noun, owner, length)
    quickly_valid = array.dtype.kind in "bu" and array.max(initial=0) < alphabet
    if not quickly_valid and (wrong := array[~np.isin(array, range(alphabet))]).size:
        allowed = "0 or 1" if alphabet == 2 else "0, 1 or 2"
        hint = "; soft values go to decode_soft()" if noun == "words" and array.dtype.kind == "f" else ""
        raise InputError(f"{noun} for {owner} must hold one symbol an element, {allowed}, got {wrong[0]}{hint}")
    return np.require(array.reshape(-1, length), np.uint8, ["C", "W", "E"]), array.shape[:-1]


def checked_llrs(llrs: ArrayLike, owner: str, length: int) -> tuple[Soft, tuple[int, ...]]:
    """`llrs` as finite float32 rows of `length`, and the shape in front of the last axis."""
    array = _numbers(llrs, "soft values", owner, length)
    if array.dtype.kind in "bu":
        raise InputError(
            f"soft values for {owner} must be signed (positive means 0), got {array.dtype}; bits go to decode()"
        )
    rows = array.reshape(-1, length)
    with np.errstate(over="ignore", under="ignore"):
        blocks = np.require(rows, np.float32, ["C", "W", "A", "E"])
    extreme = _find_extreme(blocks.view(np.int32), _ORDINARY[0], _ORDINARY[1])
    if extreme.any():
        blocks = blocks.copy()
        blocks[extreme] = _tamed(rows[extreme].astype(np.float64), owner)
    return blocks, array.shape[:-1]


def _numbers(values: ArrayLike, noun: str, owner: str, length: int) -> NDArray[Any]:
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"{noun} for {owner} must be rows of equal length, {length}") from None
    if array.dtype.kind not in "buif":
        raise InputError(f"{noun} for {owner} must be an array of real numbers, got {array.dtype}")
    if array.shape[-1:] != (length,):
        raise InputError(f"{noun} for {owner} must have length {length} on the last axis, got shape {array.shape}")
    return array


@kernel
def _find_extreme(bits: NDArray[np.int32], low: int, high: int) -> Flags:
    """Floats order as their bits do, with infinity and NaN on top."""
    extreme = np.empty(len(bits), np.bool_)
    for block in range(len(bits)):
        peak = np.int32(0)
        for position in range(bits.shape[1]):
            peak = max(peak, np.int32(bits[block, position] & 0x7FFFFFFF))
        extreme[block] = peak < low or peak > high
    return extreme


def _tamed(llrs: NDArray[np.float64], owner: str) -> NDArray[np.float64]:
    """Bring blocks into a range where float32 sums neither overflow nor lose the ordinary values."""
    if np.isnan(llrs).any():
        raise InputError(f"soft values for {owner} must not be NaN; use 0 for a symbol that is unknown")
    certain = np.isinf(llrs)
    sizes = np.where(certain, 0.0, np.abs(llrs))
    middle = llrs.shape[1] - 1 - np.count_nonzero(sizes, axis=1, keepdims=True) // 2
    median = np.take_along_axis(np.sort(sizes, axis=1), middle, axis=1)
    median[median == 0] = 1.0
    with np.errstate(over="ignore", under="ignore"):
        sizes = np.minimum(sizes / median, 1e5) * np.clip(median, 1e-3, 1e4)
    # Certainty need only outweigh everything else in its block.
    certainty = np.maximum(2 * sizes.sum(axis=1, keepdims=True), 100.0)
    return np.asarray(np.copysign(np.where(certain, certainty, sizes), llrs))
