"""Binary BCH codes (Hocquenghem, 1959; Bose and Ray-Chaudhuri, 1960), narrow-sense and perhaps shortened."""

from functools import cache, cached_property, partial

import numpy as np

from farlink.codes.algebraic import AlgebraicCode, field_for, polynomial_option
from farlink.codes.base import Code
from farlink.codes.cautions import with_cautions
from farlink.decoders import errata
from farlink.errors import SpecError
from farlink.kernels.arrays import Table
from farlink.kernels.fields import BinaryField
from farlink.specs import Family

_MOST_BITS = 16
_MOST_CHECKS = 1024


class Bch(AlgebraicCode):
    """Its generator is the least binary polynomial with the roots x^1 to x^2t. `distance` is the designed one, 2t + 1.

    >>> import farlink
    >>> code = farlink.code("bch-63-45")
    >>> word = code.encode([1, 0, 1] * 15)
    >>> word[[0, 30, 62]] ^= 1
    >>> int(code.decode(word).corrected)
    3
    """

    bounded_distance = True

    def __init__(self, field: BinaryField, n: int, k: int, t: int) -> None:
        super().__init__(field, n, k, 1, range(1, 2 * t + 1))
        self._to_wire = np.minimum(self._to_wire, 2).astype(
            np.uint8
        )  # any error but 1 leaves a word that is not binary

    @cached_property
    def _generator(self) -> Table:
        roots = set().union(*(_conjugates(root, self.field.order) for root in self._roots))
        return self.field.with_roots(np.array(list(roots)))

    @cached_property
    def _multiples(self) -> Table:
        """As a CRC's table, so that the division takes eight bits a step."""
        lower_terms = self._generator[1:].astype(np.uint8)
        rows = [lower_terms]
        for _ in range(7):
            rows.append(np.append(rows[-1][1:], np.uint8(0)) ^ rows[-1][0] * lower_terms)
        bits_of_bytes = np.arange(256)[:, None] >> np.arange(8) & 1
        return errata.padded(np.packbits(bits_of_bytes @ np.array(rows) & 1, axis=1))

    def _check_symbols(self, words: Table) -> Table:
        packed = np.packbits(np.pad(words[:, : self.k], ((0, 0), (-self.k % 8, 0))), axis=1)
        return np.unpackbits(errata.divide(packed, packed.shape[1], self._multiples), axis=1, count=self.n - self.k)


def _conjugates(root: int, order: int) -> set[int]:
    return {(root << doublings) % order for doublings in range(order.bit_length())}


@cache
def _strengths(bits: int) -> dict[int, int]:
    """For each number of check bits that a code over this field can have, the most errors that it corrects."""
    order, roots, found = (1 << bits) - 1, set[int](), {}
    for t in range(1, order // 2 + 1):
        roots |= _conjugates(2 * t - 1, order)
        if len(roots) > _MOST_CHECKS:
            break
        found[len(roots)] = t
    return found


def _extended_strength(n: int, k: int) -> int | None:
    """The errors that the extended BCH code of this size corrects, if there is one."""
    bits = n.bit_length() - 1
    return _strengths(bits).get(n - 1 - k) if n == 1 << bits and 3 <= bits <= _MOST_BITS else None


def _of_size(n: int, k: int, polynomial: str | None) -> Code:
    least_bits = int(polynomial, 16).bit_length() - 1 if polynomial else max(n.bit_length(), 3)
    is_shortened = n + 1 != 1 << least_bits and not polynomial  # and then perhaps from a larger field, as DVB-S2's are
    for bits in range(least_bits, min(least_bits + 2 * is_shortened, _MOST_BITS) + 1):
        if n < 1 << bits and (t := _strengths(bits).get(n - k)):
            cautions = []
            if not polynomial and (extended := _extended_strength(n, k)):
                cautions.append(
                    f"bch-{n}-{k} is shortened from length {(1 << bits) - 1}, with designed distance {2 * t + 1}; "
                    f"the extended BCH code of this size, with {2 * extended + 2}, is not built"
                )
            return with_cautions(Bch(field_for(polynomial, bits), n, k, t), cautions)
    raise SpecError(f"bch-{n}-{k} {_why_not_built(n, k, least_bits)}", "code")


def _why_not_built(n: int, k: int, bits: int) -> str:
    """BCH codes of many other sizes exist: extended, expurgated, non-primitive or over larger fields."""
    if _extended_strength(n, k):
        return f"is an extended BCH code, and those are not built; without its overall parity bit it is bch-{n - 1}-{k}"
    if bits > _MOST_BITS:
        return f"is not built: the limit is n = {(1 << _MOST_BITS) - 1}"
    if n >> bits:
        return f"is not built: in the field of this polynomial, n is at most {(1 << bits) - 1}"
    sizes = sorted((n - checks for checks in _strengths(bits) if checks < n), key=lambda size: abs(size - k))
    nearest = " and ".join(f"bch-{n}-{size}" for size in sizes[:2]) or "bch-7-4"
    if k >= n:
        return f"does not exist, since k must be less than n; try {nearest}"
    if n - k > _MOST_CHECKS:
        return f"is not built: the limit is {_MOST_CHECKS} check bits; the nearest that are: {nearest}"
    return (
        f"is not built: only primitive narrow-sense BCH codes are, and none over GF(2^{bits}) has {n - k} check bits; "
        f"the nearest that are: {nearest}"
    )


BCH: Family[Code] = Family(
    "bch",
    "bch-N-K for any primitive narrow-sense code up to N = 65535, shortened ones too",
    {f"bch-{n}-{k}": partial(_of_size, n, k) for n, k in ((63, 45), (127, 64), (255, 239))},
    (polynomial_option(_MOST_BITS),),
    any_size=("bch", _of_size),
)
