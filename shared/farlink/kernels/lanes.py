"""Laying blocks side by side, so that each lane of a vector works on a block of its own."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import DTypeLike

from farlink.kernels.arrays import Soft, Table
from farlink.kernels.jit import inline
from farlink.kernels.simd import Vector, convert, interleave, load, store

TILE = 8
"""Lanes are filled in squares of this side, which every processor can turn over in its registers."""
_LINE_BYTES = 64


def rows_of(lanes: int) -> tuple[Callable[[Table, int], Vector], Callable[[Table, int, Vector], None]]:
    """Helpers that read and write an array as numbered vectors of so many lanes."""

    def get(table: Table, row: int) -> Vector:
        return load(table, np.int64(row) * lanes, lanes)

    def put(table: Table, row: int, vector: Vector) -> None:
        store(table, np.int64(row) * lanes, vector)

    return inline(get), inline(put)


@inline
def _riffled(rows: tuple[Vector, ...]) -> tuple[Vector, ...]:
    a, b, c, d, e, f, g, h = rows
    return interleave(a, e) + interleave(b, f) + interleave(c, g) + interleave(d, h)  # type: ignore[no-any-return]


@inline
def _four_rows(values: Soft, starts: tuple[int, ...], at: int, like: Table) -> tuple[Vector, ...]:
    return (
        convert(load(values, starts[0] + at, TILE), like.dtype),
        convert(load(values, starts[1] + at, TILE), like.dtype),
        convert(load(values, starts[2] + at, TILE), like.dtype),
        convert(load(values, starts[3] + at, TILE), like.dtype),
    )


@inline
def choose_blocks(first: int, end: int, blocks: Table) -> int:
    """Give each lane the next block, or the last one again. Returns how many got their own."""
    for lane in range(len(blocks)):
        blocks[lane] = min(first + lane, end - 1)
    return min(len(blocks), end - first)


@inline
def fill_lanes(values: Soft, blocks: Table, places: Table, lanes: Table) -> None:
    """`lanes[places[i], lane] = values[blocks[lane], i]`, for rows of at least `TILE` values."""
    n, width = values.shape[1], len(blocks)
    for first in range(0, width, TILE):
        upper = n * blocks[first], n * blocks[first + 1], n * blocks[first + 2], n * blocks[first + 3]
        lower = n * blocks[first + 4], n * blocks[first + 5], n * blocks[first + 6], n * blocks[first + 7]
        for start in range(0, n, TILE):
            at = min(start, n - TILE)
            rows = _four_rows(values, upper, at, lanes) + _four_rows(values, lower, at, lanes)
            columns = _riffled(_riffled(_riffled(rows)))
            for index in range(TILE):
                store(lanes, places[np.uint64(at + index)] * width + first, columns[index])


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike = np.int16) -> Table:
    """Starting on a cache line, since a vector that straddles two is slow."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    room = np.zeros(size + _LINE_BYTES, np.uint8)
    return room[-room.ctypes.data % _LINE_BYTES :][:size].view(dtype).reshape(shape)
