"""Gaussian elimination over GF(2), and encoding by what it leaves."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from farlink.kernels.arrays import Symbols, Table
from farlink.kernels.jit import inline, kernel
from farlink.kernels.simd import count_ones, leading_zeros, load, splat, store

MOST_WORK = 20_000_000_000  # words added; about 20 s
_PLANE_WORDS = 4  # each bit of a plane is its own block, so 256 are encoded at once


class TooDense(Exception):
    """Elimination fills the matrix in, and would take more than `MOST_WORK`."""


@dataclass(frozen=True)
class Equations:
    """Each sets one column to the sum of earlier ones. Rows are kept as their nonzero 64-bit words."""

    targets: Table
    starts: Table
    places: Table
    words: Table

    @classmethod
    def solving(cls, row_starts: Table, columns: Table, n: int) -> Self:
        """From a sparse H. Going from the last column to the first, each one that is independent becomes parity."""
        matrix = np.zeros((len(row_starts) - 1, -(-n // 64)), np.uint64)
        if len(pivots := _eliminate(matrix, row_starts, columns, n)) == 0:
            raise TooDense
        targets = np.flatnonzero(pivots >= 0)
        return cls(targets, *_nonzero_words(matrix, pivots[targets]))

    @classmethod
    def of_dense(cls, targets: Table, rows: Symbols) -> Self:
        packed = np.packbits(np.pad(rows, ((0, 0), (0, -rows.shape[1] % 64))), axis=1, bitorder="little")
        return cls(targets, *_nonzero_words(np.ascontiguousarray(packed).view("<u8"), np.arange(len(rows))))

    def encode(self, messages: Symbols, message_columns: Table, sent_columns: Table, n: int) -> Symbols:
        return _encode(messages, message_columns, sent_columns, n, self.targets, self.starts, self.places, self.words)


@inline
def _last_one(row: Table, from_word: int) -> int:
    for word in range(from_word, -1, -1):
        if row[word]:
            return 64 * word + 63 - leading_zeros(row[word])  # type: ignore[no-any-return]
    return -1


@kernel
def _eliminate(matrix: Table, row_starts: Table, columns: Table, n: int) -> Table:
    """The pivot row of each column, or -1; nothing if it is too much work.

    Rows wait in lists by their last 1. The lightest becomes the pivot and only the others change, so a staircase
    costs nothing and a sparse matrix stays sparse for as long as it can.
    """
    pivots, first_waiting, next_waiting = np.full(n, -1), np.full(n + 1, -1), np.empty(len(matrix), np.int64)
    weights = row_starts[1:] - row_starts[:-1]
    for row in range(len(matrix)):
        last = -1
        for column in columns[row_starts[row] : row_starts[row + 1]]:
            matrix[row, column >> 6] |= np.uint64(1) << np.uint64(column & 63)
            last = max(last, column)
        next_waiting[row], first_waiting[last] = first_waiting[last], row  # empty rows gather at the spare end
    work, rows_left = 0, len(matrix)
    for column in range(n - 1, -1, -1):
        pivot = row = first_waiting[column]
        waiting, words = 0, (column >> 6) + 1
        while row >= 0:
            pivot, row, waiting = row if weights[row] < weights[pivot] else pivot, next_waiting[row], waiting + 1
        work += waiting * words
        if work + waiting * words * (rows_left // 4) > MOST_WORK:  # it only gets denser from here
            return pivots[:0]
        pivots[column], row, rows_left = pivot, first_waiting[column], rows_left - (pivot >= 0)
        while row >= 0:
            following = next_waiting[row]
            if row != pivot:
                target, source, weight = matrix[row], matrix[pivot], 0
                for word in range(words):
                    target[word] ^= source[word]
                for word in range(0, words, 8):  # a sample is enough to choose a light pivot by
                    weight += 8 * count_ones(target[word])
                last, weights[row] = _last_one(target, words - 1), max(weight, min(weights[row] + weights[pivot], 512))
                next_waiting[row], first_waiting[last] = first_waiting[last], row
            row = following
    return pivots


def _nonzero_words(matrix: Table, rows: Table) -> tuple[Table, Table, Table]:
    places = [np.flatnonzero(matrix[row]).astype(np.uint16) for row in rows]
    words = [matrix[row, some] for row, some in zip(rows, places, strict=True)]
    return np.cumsum([0, *map(len, places)]), np.concatenate(places), np.concatenate(words)


@kernel
def _encode(
    messages: Symbols,
    message_columns: Table,
    sent_columns: Table,
    n: int,
    targets: Table,
    starts: Table,
    places: Table,
    words: Table,
) -> Symbols:
    encoded = np.empty((len(messages), len(sent_columns)), np.uint8)
    planes = np.empty((n, _PLANE_WORDS), np.uint64)
    for first in range(0, len(messages), 64 * _PLANE_WORDS):
        count = min(len(messages) - first, 64 * _PLANE_WORDS)
        planes[:] = 0  # so that an equation's own column adds nothing
        for block in range(count):
            for index, column in enumerate(message_columns):
                planes[column, block >> 6] |= np.uint64(messages[first + block, index]) << np.uint64(block & 63)
        for equation, target in enumerate(targets):
            total = splat(0, np.uint64, _PLANE_WORDS)
            for entry in range(starts[equation], starts[equation + 1]):
                word, base = words[entry], 64 * np.int64(places[entry])
                while word:
                    total ^= load(planes, (base + count_ones(~word & word - np.uint64(1))) * _PLANE_WORDS, _PLANE_WORDS)
                    word &= word - np.uint64(1)
            store(planes, target * _PLANE_WORDS, total)
        for block in range(count):
            for index, column in enumerate(sent_columns):
                encoded[first + block, index] = planes[column, block >> 6] >> np.uint64(block & 63) & np.uint64(1)
    return encoded
