"""The one place where a user's arrays are checked, so that kernels need not."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from farlink.errors import InputError
from farlink.kernels.arrays import Flags, Soft, Symbols
from farlink.kernels.jit import kernel

# Blocks whose largest soft value lies between these go to the decoders as they are.
_ORDINARY = np.array([1e-15, 1e30], np.float32)
_CERTAIN = 1e33  # outweighs any block of ordinary values, and a thousand of it still fit a float32
_INSPECTED = 4096  # values, for signs of a slip


def checked_symbols(
    symbols: ArrayLike, noun: str, owner: str, length: int, alphabet: int
) -> tuple[Symbols, tuple[int, ...]]:
    """`symbols` as uint8 rows of `length`, and the shape in front of the last axis."""
    array = _numbers(symbols, noun, owner, length)
    quickly_valid = array.dtype.kind in "bu" and array.max(initial=0) < alphabet
    if not quickly_valid and (wrong := array[~np.isin(array, range(alphabet))]).size:
        allowed = {2: "0 or 1", 3: "0, 1 or 2"}.get(alphabet, f"0 to {alphabet - 1}")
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
    blocks = finite_blocks(array.reshape(-1, length), owner)
    if slip := likely_slip(blocks):
        warnings.warn(f"the soft values for {owner} {slip}", stacklevel=3)
    return blocks, array.shape[:-1]


def finite_blocks(rows: NDArray[Any], owner: str) -> Soft:
    """Rows of real numbers as finite float32."""
    with np.errstate(over="ignore", under="ignore"):
        blocks = np.require(rows, np.float32, ["C", "W", "A", "E"])
    extreme = _find_extreme(blocks.view(np.int32), *_ORDINARY.view(np.int32))
    if extreme.any():
        blocks = blocks.copy()
        blocks[extreme] = _tamed(rows[extreme].astype(np.float64), owner)
    return blocks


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
    """Blocks made finite in float32. Only one that lies wholly outside the ordinary range is scaled."""
    if np.isnan(llrs).any():
        raise InputError(f"soft values for {owner} must not be NaN; use 0 for a symbol that is unknown")
    sizes = np.abs(llrs)
    finite = np.isfinite(sizes) & (sizes > 0)
    least = sizes.min(axis=1, keepdims=True, where=finite, initial=np.inf)
    most = sizes.max(axis=1, keepdims=True, where=finite, initial=0)
    low, high = _ORDINARY.astype(np.float64)
    unit = np.where(most == 0, 1, np.where(most < low, most, np.where(least > 1 / low, least, 1)))
    with np.errstate(over="ignore", under="ignore"):
        return np.asarray(np.sign(llrs) * np.where(finite, np.clip(sizes / unit, 1 / high, high), _CERTAIN))


def likely_slip(blocks: Soft) -> str | None:
    """Why these are probably not what their sender meant, though they could be ratios of the zero word."""
    llrs = blocks.reshape(-1)[:_INSPECTED]
    least, most = llrs.min(initial=0), llrs.max(initial=0)
    if least <= -most / 10:
        return None
    high, low = llrs[llrs > most / 2], llrs[llrs <= most / 2]
    if not low.size:
        return None
    if not low.any() and (high == most).all() and (most == 1 or low.size > max(0.4 * llrs.size, 30)):
        return "look like bits, and 0 means erased here: give bits to decode(), or pass 1 - 2.0 * bits"
    if 230 * low.mean(dtype=float) < high.mean(dtype=float) < 280 * low.mean(dtype=float) and high.min() > 0.9 * most:
        return "look like 1 - 2 * bits worked out in uint8, where -1 becomes 255: write 1 - 2.0 * bits"
    return None
