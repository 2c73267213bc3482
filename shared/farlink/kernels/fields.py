"""Finite-field arithmetic by table lookup: GF(2^m) by logarithms, and small GF(p^m) by full tables.

An element is an integer whose digit i, in base p, is the coefficient of x^i.
"""

from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import product

import numpy as np

from farlink.kernels.arrays import Table

# The textbook choice of primitive polynomial for each degree, as in Lin and Costello's table.
DEFAULT_PRIMITIVE_POLYNOMIALS = dict(
    enumerate((0xB, 0x13, 0x25, 0x43, 0x89, 0x11D, 0x211, 0x409, 0x805, 0x1053, 0x201B, 0x4443, 0x8003, 0x1100B), 3)
)


class NotPrimitive(ValueError):
    """The polynomial is not primitive: the powers of x do not give every nonzero element."""


class BinaryField:
    """GF(2^m) modulo a primitive `polynomial`, with `log` and `exp` tables to the base β = x^step.

    `bits` is m, and `order` is 2^m - 1, the order of β. Zero has a logarithm too, so large that any sum with it looks
    up a zero in `exp`: products need no test for zero.
    """

    def __init__(self, polynomial: int, step: int) -> None:
        self.bits = polynomial.bit_length() - 1
        self.order = order = (1 << self.bits) - 1
        powers = [1]
        for _ in range(order):
            carry = powers[-1] >> (self.bits - 1)
            powers.append((powers[-1] << 1) ^ (polynomial if carry else 0))
        if len(set(powers)) != order or powers[-1] != 1:
            raise NotPrimitive
        self.powers_of_x = np.array(powers[:-1], np.uint8 if self.bits <= 8 else np.uint16)
        self.exp = np.pad(self.powers_of_x[step * np.arange(2 * order) % order], (0, 2 * order + 1))
        self.log = np.full(order + 1, 2 * order, np.uint32)
        self.log[self.exp[:order]] = np.arange(order)

    def times(self, left: Table, right: Table) -> Table:
        """The elementwise product of two arrays of field elements."""
        return self.exp[self.log[left] + self.log[right]]  # type: ignore[no-any-return]

    def polynomial_with_roots(self, logarithms: Table) -> Table:
        """The monic polynomial with a root β^i for each i in `logarithms`, highest power first."""
        polynomial = np.ones(1, self.exp.dtype)
        for root in self.exp[logarithms % self.order]:
            polynomial = np.pad(polynomial, (0, 1)) ^ np.pad(self.times(polynomial, root), (1, 0))
        return polynomial


binary_field = lru_cache(maxsize=32)(BinaryField)


@dataclass(frozen=True)
class SmallField:
    """The tables of a small field: `add[a, b]`, `times[a, b]`, `minus[a]` for -a, and `inverse[a]` for 1 / a."""

    add: Table
    times: Table
    minus: Table
    inverse: Table
    """Zero has no inverse, and its entry is zero."""


@cache
def small_field(size: int) -> SmallField | None:
    """The tables of GF(size), for a size up to 256, or None if `size` is not a prime power."""
    prime = next(factor for factor in range(2, size + 1) if size % factor == 0)
    degree = round(np.log(size) / np.log(prime))
    if prime**degree != size:
        return None
    place_values = prime ** np.arange(degree)
    digits = np.arange(size)[:, None] // place_values % prime
    add = (digits[:, None] + digits) % prime @ place_values
    # Try each value for x^degree until the product has no zero divisors, which means that the modulus is irreducible.
    for reduction in product(range(prime), repeat=degree):
        times_x = np.vstack([np.eye(degree, dtype=int)[1:], reduction])
        multiples = [digits @ np.linalg.matrix_power(times_x, power) % prime for power in range(degree)]
        times = np.einsum("ap,pbd->abd", digits, multiples) % prime @ place_values
        if times[1:, 1:].all():
            break
    tables = add, times, (add == 0).argmax(axis=1), (times == 1).argmax(axis=1)
    return SmallField(*(table.astype(np.uint8) for table in tables))
