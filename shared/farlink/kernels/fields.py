"""Finite fields, as tables. An element is an integer whose digit i is the coefficient of x^i."""

from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import product

import numpy as np

from farlink.kernels.arrays import Table

# The textbook choice of primitive polynomial for each degree, as in Lin and Costello's table.
USUAL_POLYNOMIALS = dict(
    enumerate((0xB, 0x13, 0x25, 0x43, 0x89, 0x11D, 0x211, 0x409, 0x805, 0x1053, 0x201B, 0x4443, 0x8003, 0x1100B), 3)
)


class NotPrimitive(ValueError):
    pass


class BinaryField:
    """GF(2^m), with logarithms to the base β = x^step.

    Zero has a logarithm too, so large that any sum with it looks up a zero: products need no test.
    """

    def __init__(self, polynomial: int, step: int) -> None:
        self.bits = polynomial.bit_length() - 1
        self.order = order = (1 << self.bits) - 1
        powers = [1]
        for _ in range(order):
            powers.append(powers[-1] << 1 ^ polynomial * (powers[-1] >> self.bits - 1))
        if len(set(powers)) != order or powers[-1] != 1:
            raise NotPrimitive
        self.powers_of_x = np.array(powers[:-1], np.uint8 if self.bits <= 8 else np.uint16)
        self.exp = np.pad(self.powers_of_x[step * np.arange(2 * order) % order], (0, 2 * order + 1))
        self.log = np.full(order + 1, 2 * order, np.uint32)
        self.log[self.exp[:order]] = np.arange(order)

    def times(self, left: Table, right: Table) -> Table:
        return self.exp[self.log[left] + self.log[right]]  # type: ignore[no-any-return]

    def with_roots(self, logarithms: Table) -> Table:
        """The monic polynomial with the roots β^each, highest power first."""
        polynomial = np.ones(1, self.exp.dtype)
        for root in self.exp[logarithms % self.order]:
            polynomial = np.pad(polynomial, (0, 1)) ^ np.pad(self.times(polynomial, root), (1, 0))
        return polynomial


binary_field = lru_cache(maxsize=32)(BinaryField)


@dataclass(frozen=True)
class SmallField:
    add: Table
    times: Table
    minus: Table
    inverse: Table
    """Zero for zero."""


@cache
def small_field(size: int) -> SmallField | None:
    """The field of up to 256 elements, or None if there is none of that size."""
    prime = next(factor for factor in range(2, size + 1) if size % factor == 0)
    degree = round(np.log(size) / np.log(prime))
    if prime**degree != size:
        return None
    places = prime ** np.arange(degree)
    digits = np.arange(size)[:, None] // places % prime
    add = (digits[:, None] + digits) % prime @ places
    for reduction in product(range(prime), repeat=degree):  # x^degree, until a choice leaves no divisors of zero
        times_x = np.vstack([np.eye(degree, dtype=int)[1:], reduction])
        multiples = [digits @ np.linalg.matrix_power(times_x, power) % prime for power in range(degree)]
        times = np.einsum("ap,pbd->abd", digits, multiples) % prime @ places
        if times[1:, 1:].all():
            break
    tables = add, times, (add == 0).argmax(axis=1), (times == 1).argmax(axis=1)
    return SmallField(*(table.astype(np.uint8) for table in tables))
