"""Quasi-cyclic matrices over GF(2): block matrices of circulants, held as polynomials modulo X^size + 1.

A polynomial is an integer whose bit s is the coefficient of X^s. The term X^s is the circulant permutation matrix
whose row i has a 1 in column (i + s) mod size.
"""

from dataclasses import dataclass
from functools import reduce
from operator import xor

import numpy as np

from farlink.kernels.arrays import Packed, Table
from farlink.kernels.jit import kernel
from farlink.kernels.simd import load, splat, store

_LANES = 32  # no circulant is smaller


@dataclass(frozen=True)
class Circulants:
    """A block matrix of `size` x `size` binary circulants. `rows[i][j]` is the polynomial of block (i, j)."""

    size: int
    """A power of two, which makes a polynomial invertible exactly when its weight is odd."""
    rows: list[list[int]]

    def __add__(self, other: "Circulants") -> "Circulants":
        return Circulants(self.size, [list(map(xor, a, b)) for a, b in zip(self.rows, other.rows, strict=True)])

    def __matmul__(self, other: "Circulants") -> "Circulants":
        columns = list(zip(*other.rows, strict=True))
        return Circulants(self.size, [[reduce(xor, map(self._times, row, c)) for c in columns] for row in self.rows])

    def part(self, rows: slice, columns: slice) -> "Circulants":
        """The submatrix of these block rows and block columns."""
        return Circulants(self.size, [row[columns] for row in self.rows[rows]])

    def inverse(self) -> "Circulants":
        """The inverse of a square, invertible matrix, by Gauss-Jordan elimination."""
        count = len(self.rows)
        rows = [row + [int(i == j) for j in range(count)] for i, row in enumerate(self.rows)]
        for column in range(count):
            pivot = next(i for i in range(column, count) if rows[i][column].bit_count() % 2)
            rows[column], rows[pivot] = rows[pivot], rows[column]
            reciprocal = self._reciprocal(rows[column][column])
            rows[column] = [self._times(reciprocal, entry) for entry in rows[column]]
            for i in set(range(count)) - {column}:
                rows[i] = [a ^ self._times(rows[i][column], b) for a, b in zip(rows[i], rows[column], strict=True)]
        return Circulants(self.size, [row[count:] for row in rows])

    def terms(self) -> Table:
        """The (block row, block column, shift) of every circulant permutation in the matrix, sorted by row."""
        terms = [
            (i, j, shift) for i, row in enumerate(self.rows) for j, entry in enumerate(row) for shift in _shifts(entry)
        ]
        return np.array(terms, np.int64)

    def _times(self, a: int, b: int) -> int:
        """The product of two polynomials modulo X^size + 1."""
        product = reduce(xor, (b << shift for shift in _shifts(a)), 0)
        return (product >> self.size) ^ (product & ((1 << self.size) - 1))

    def _reciprocal(self, a: int) -> int:
        """The inverse of a polynomial of odd weight. Since a^size = 1, it is a^(size - 1) = a · a² · a⁴ ..."""
        result = 1
        while a != 1:
            result = self._times(a, result)
            a = self._times(a, a)
        return result


def _shifts(polynomial: int) -> list[int]:
    """The exponents of a polynomial's nonzero terms."""
    return [shift for shift, digit in enumerate(reversed(f"{polynomial:b}")) if digit == "1"]


@kernel
def multiply(terms: Table, rows: int, vectors: Packed) -> Packed:
    """Multiply bit-sliced vectors (count, columns, size) by a quasi-cyclic matrix, giving (count, rows, size).

    `terms` is from `Circulants.terms`, and `rows` counts its block rows. `size` must be a multiple of 32.
    """
    count, columns, size = vectors.shape
    products = np.zeros((count, rows, size), np.uint8)
    doubled = np.empty((columns, 2, size), np.uint8)  # so that a shift never wraps
    sources = np.empty(len(terms), np.int64)
    starts = np.zeros(rows + 1, np.int64)
    for term in range(len(terms)):
        sources[term] = terms[term, 1] * 2 * size + terms[term, 2]
        starts[terms[term, 0] + 1 :] = term + 1
    for vector in range(count):
        for column in range(columns):
            for index in range(size):
                doubled[column, 0, index] = doubled[column, 1, index] = vectors[vector, column, index]
        for row in range(rows):
            row_sources = sources[starts[row] : starts[row + 1]]
            for index in range(0, size, _LANES):
                total = splat(0, np.uint8, _LANES)
                for source in row_sources:
                    total ^= load(doubled, source + index, _LANES)
                store(products, (vector * rows + row) * size + index, total)
    return products
