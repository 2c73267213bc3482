"""Binary BCH codes (Hocquenghem, 1959; Bose and Ray-Chaudhuri, 1960), narrow-sense and perhaps shortened."""

from functools import cache, cached_property, partial

import numpy as np

from farlink.codes.algebraic import AlgebraicCode, field_for, polynomial_option
from farlink.codes.base import Code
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
    def _multiples(self) -> Table:
        """As a CRC's table, so that the division takes eight bits a step."""
        roots = set().union(*(_conjugates(root, self.field.order) for root in self._roots))
        lower_terms = self.field.with_roots(np.array(list(roots)))[1:].astype(np.uint8)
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


def _of_size(n: int, k: int, polynomial: str | None) -> Code:
    least_bits = int(polynomial, 16).bit_length() - 1 if polynomial else max(n.bit_length(), 3)
    if n >> min(least_bits, _MOST_BITS):
        longest = (1 << min(least_bits, _MOST_BITS)) - 1
        raise SpecError(
            f"a BCH code{' over this field' * bool(polynomial)} has n of at most {longest}, got {n}", "code"
        )
    is_shortened = n + 1 != 1 << least_bits and not polynomial  # and then perhaps from a larger field, as DVB-S2's are
    for bits in range(least_bits, (min(least_bits + 2, _MOST_BITS) if is_shortened else least_bits) + 1):
        if t := _strengths(bits).get(n - k):
            return Bch(field_for(polynomial, bits), n, k, t)
    sizes = sorted((n - checks for checks in _strengths(least_bits) if checks < n), key=lambda size: abs(size - k))
    nearest = " and ".join(f"bch-{n}-{size}" for size in sizes[:2]) or "bch-7-4"
    limit = f", or has over {_MOST_CHECKS} check bits" * (n - k > _MOST_CHECKS)
    raise SpecError(f"bch-{n}-{k} does not exist{limit}; the nearest that do: {nearest}", "code")


BCH: Family[Code] = Family(
    "bch",
    "bch-N-K for any that exists up to N = 65535, shortened ones too",
    {f"bch-{n}-{k}": partial(_of_size, n, k) for n, k in ((63, 45), (127, 64), (255, 239))},
    (polynomial_option(_MOST_BITS),),
    any_size=("bch", _of_size),
)
