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

_MAX_FIELD_BITS = 16
_MAX_CHECK_BITS = 1024


class Bch(AlgebraicCode):
    """The binary BCH code whose generator is the least-degree binary polynomial with the roots x^1 to x^2t.

    It corrects `t` errors, by Berlekamp-Massey and Chien search. `distance` is the designed distance, 2t + 1.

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
        # An error value other than 1 becomes 2, which leaves a word that is not binary, and so fails.
        self._to_wire = np.minimum(self._to_wire, 2).astype(np.uint8)

    @cached_property
    def _generator(self) -> Table:
        roots = set().union(*(_conjugates(root, self.field.order) for root in self._roots))
        return self.field.polynomial_with_roots(np.array(list(roots)))

    @cached_property
    def _multiples(self) -> Table:
        """The remainder for each value of a byte, as in a table-driven CRC, so division takes eight bits a step."""
        lower_terms = self._generator[1:].astype(np.uint8)
        rows = [lower_terms]
        for _ in range(7):
            rows.append(np.append(rows[-1][1:], np.uint8(0)) ^ (rows[-1][0] * lower_terms))
        bits_of_bytes = (np.arange(256)[:, None] >> np.arange(8)) & 1
        return errata.pad_to_vectors(np.packbits((bits_of_bytes @ np.array(rows)) & 1, axis=1))

    def _check_symbols(self, words: Table) -> Table:
        packed = np.packbits(np.pad(words[:, : self.k], ((0, 0), (-self.k % 8, 0))), axis=1)
        return np.unpackbits(errata.divide(packed, packed.shape[1], self._multiples), axis=1, count=self.n - self.k)


def _conjugates(root: int, order: int) -> set[int]:
    """The cyclotomic coset of the exponent `root`, modulo the field's multiplicative `order`."""
    return {(root << doublings) % order for doublings in range(order.bit_length())}


@cache
def _t_by_check_bits(bits: int) -> dict[int, int]:
    """For each number of check bits that a BCH code over GF(2^bits) can have, the errors that it corrects."""
    order = (1 << bits) - 1
    roots = set[int]()
    t_by_checks = {}
    for t in range(1, order // 2 + 1):
        roots |= _conjugates(2 * t - 1, order)
        if len(roots) > _MAX_CHECK_BITS:
            break
        t_by_checks[len(roots)] = t
    return t_by_checks


def _extended_code_t(n: int, k: int) -> int | None:
    """The errors that the extended BCH code of this size corrects, if there is one."""
    bits = n.bit_length() - 1
    return _t_by_check_bits(bits).get(n - 1 - k) if n == (1 << bits) and 3 <= bits <= _MAX_FIELD_BITS else None


def _build(n: int, k: int, polynomial: str | None) -> Code:
    """Build bch-n-k over the field of `polynomial`, or else the smallest field that has such a code."""
    min_bits = int(polynomial, 16).bit_length() - 1 if polynomial else max(n.bit_length(), 3)
    is_shortened = n + 1 != (1 << min_bits) and not polynomial
    max_bits = min_bits + 2 if is_shortened else min_bits  # a shortened code may use a larger field, as DVB-S2's do
    for bits in range(min_bits, min(max_bits, _MAX_FIELD_BITS) + 1):
        if n < (1 << bits) and (t := _t_by_check_bits(bits).get(n - k)):
            cautions = []
            if not polynomial and (extended := _extended_code_t(n, k)):
                cautions.append(
                    f"bch-{n}-{k} is shortened from length {(1 << bits) - 1}, with designed distance {2 * t + 1}; "
                    f"the extended BCH code of this size, with {2 * extended + 2}, is not built"
                )
            return with_cautions(Bch(field_for(polynomial, bits), n, k, t), cautions)
    raise SpecError(f"bch-{n}-{k} {_why_not_built(n, k, min_bits)}", "code")


def _why_not_built(n: int, k: int, bits: int) -> str:
    """The rest of the error message for a size that is refused.

    It seldom says "does not exist": there are also extended, expurgated and non-primitive BCH codes.
    """
    if _extended_code_t(n, k):
        return f"is an extended BCH code, and those are not built; without its overall parity bit it is bch-{n - 1}-{k}"
    if bits > _MAX_FIELD_BITS:
        return f"is not built: the limit is n = {(1 << _MAX_FIELD_BITS) - 1}"
    if n >> bits:
        return f"is not built: in the field of this polynomial, n is at most {(1 << bits) - 1}"
    sizes = sorted((n - checks for checks in _t_by_check_bits(bits) if checks < n), key=lambda size: abs(size - k))
    nearest = " and ".join(f"bch-{n}-{size}" for size in sizes[:2]) or "bch-7-4"
    if k >= n:
        return f"does not exist, since k must be less than n; try {nearest}"
    if n - k > _MAX_CHECK_BITS:
        return f"is not built: the limit is {_MAX_CHECK_BITS} check bits; the nearest that are: {nearest}"
    return (
        f"is not built: only primitive narrow-sense BCH codes are, and none over GF(2^{bits}) has {n - k} check bits; "
        f"the nearest that are: {nearest}"
    )


BCH: Family[Code] = Family(
    "bch",
    "bch-N-K for any primitive narrow-sense code up to N = 65535, shortened ones too",
    {f"bch-{n}-{k}": partial(_build, n, k) for n, k in ((63, 45), (127, 64), (255, 239))},
    (polynomial_option(_MAX_FIELD_BITS),),
    any_size=("bch", _build),
)
