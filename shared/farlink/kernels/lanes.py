"""Inter-frame SIMD: laying a batch out so that each lane of a vector works on a different block.

A batch arrives as (blocks, n). `fill_lanes` transposes some of its blocks to (n, lanes), where one vector load reads
the same position of all of them.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import DTypeLike

from farlink.kernels.arrays import Soft, Table
from farlink.kernels.jit import inline
from farlink.kernels.simd import Vector, convert, interleave, load, store

TILE = 8
"""The side of the square tiles that `fill_lanes` works in. Every processor can transpose one in its registers."""
_CACHE_LINE_BYTES = 64


def rows_of(lanes: int) -> tuple[Callable[[Table, int], Vector], Callable[[Table, int, Vector], None]]:
    """Make the kernel helpers `get(table, row)` and `put(table, row, vector)` for rows of `lanes` elements."""

    def get(table: Table, row: int) -> Vector:
        return load(table, np.int64(row) * lanes, lanes)

    def put(table: Table, row: int, vector: Vector) -> None:
        store(table, np.int64(row) * lanes, vector)

    return inline(get), inline(put)


@inline
def _perfect_shuffle(rows: tuple[Vector, ...]) -> tuple[Vector, ...]:
    """One perfect shuffle of eight vectors. Three in a row transpose an 8 x 8 tile."""
    a, b, c, d, e, f, g, h = rows
    return interleave(a, e) + interleave(b, f) + interleave(c, g) + interleave(d, h)  # type: ignore[no-any-return]


@inline
def _four_rows(values: Soft, starts: tuple[int, ...], offset: int, like: Table) -> tuple[Vector, ...]:
    """Load `TILE` values from `offset` on in each of four blocks, converted to the dtype of `like`."""
    return (
        convert(load(values, starts[0] + offset, TILE), like.dtype),
        convert(load(values, starts[1] + offset, TILE), like.dtype),
        convert(load(values, starts[2] + offset, TILE), like.dtype),
        convert(load(values, starts[3] + offset, TILE), like.dtype),
    )


@inline
def choose_blocks(first: int, end: int, blocks: Table) -> int:
    """Set `blocks[lane]` to consecutive block numbers from `first`, and return how many of them are below `end`.

    Spare lanes repeat the last block, so that they read valid memory.
    """
    for lane in range(len(blocks)):
        blocks[lane] = min(first + lane, end - 1)
    return min(len(blocks), end - first)


@inline
def fill_lanes(values: Soft, blocks: Table, positions: Table, lanes: Table) -> None:
    """Transpose blocks into lanes: `lanes[positions[i], lane] = values[blocks[lane], i]`.

    A block must have at least `TILE` values, and the number of lanes must be a multiple of `TILE`.
    """
    n = values.shape[1]
    width = len(blocks)
    for first in range(0, width, TILE):
        first_four = n * blocks[first], n * blocks[first + 1], n * blocks[first + 2], n * blocks[first + 3]
        last_four = n * blocks[first + 4], n * blocks[first + 5], n * blocks[first + 6], n * blocks[first + 7]
        for start in range(0, n, TILE):
            offset = min(start, n - TILE)  # the last tile may overlap the one before
            rows = _four_rows(values, first_four, offset, lanes) + _four_rows(values, last_four, offset, lanes)
            columns = _perfect_shuffle(_perfect_shuffle(_perfect_shuffle(rows)))
            for index in range(TILE):
                store(lanes, positions[np.uint64(offset + index)] * width + first, columns[index])


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike = np.int16) -> Table:
    """An array of zeros that starts on a cache line, since a vector that straddles two lines is slow."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    buffer = np.zeros(size + _CACHE_LINE_BYTES, np.uint8)
    start = -buffer.ctypes.data % _CACHE_LINE_BYTES
    return buffer[start : start + size].view(dtype).reshape(shape)
