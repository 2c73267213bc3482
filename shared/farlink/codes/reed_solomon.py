"""Reed-Solomon codes over any field of 3 to 12 bits, and the two of CCSDS 131.0-B."""

import math
from functools import cached_property, partial

import numpy as np

from farlink.codes.algebraic import AlgebraicCode, field_for, polynomial_option
from farlink.codes.base import Code
from farlink.codes.cautions import with_cautions
from farlink.decoders import errata
from farlink.errors import SpecError
from farlink.kernels.arrays import Table
from farlink.kernels.fields import BinaryField
from farlink.specs import Default, Family, Option

_MOST_BITS = 12
_CCSDS_POLYNOMIAL, _CCSDS_STEP = "0x187", 11


class ReedSolomon(AlgebraicCode):
    """The generator's roots are β^first_root and those after it. It corrects (n - k) / 2 symbols, or n - k erased ones.

    Like every code here it takes one bit an element, most significant first.

    >>> import farlink, numpy
    >>> code = farlink.code("rs-255-223")
    >>> word = code.encode(numpy.unpackbits(numpy.arange(223, dtype="uint8")))
    >>> word[: 16 * 8] ^= 1
    >>> result = code.decode(word)
    >>> bool(result.failed), int(result.corrected)
    (False, 128)
    """

    def __init__(self, field: BinaryField, n: int, k: int, first_root: int, depth: int = 1) -> None:
        super().__init__(field, n, k, field.bits, range(first_root, first_root + n - k), depth)

    @cached_property
    def _generator(self) -> Table:
        return self.field.with_roots(np.array(self._roots))

    @cached_property
    def _from_wire(self) -> Table:
        return np.argsort(self._to_wire).astype(self._to_wire.dtype)

    @cached_property
    def _multiples(self) -> Table:
        # A change of basis is linear, so the division can stay in the wire's basis throughout.
        return errata.padded(self._to_wire[self.field.times(self._from_wire[:, None], self._generator[1:])])

    def _check_symbols(self, words: Table) -> Table:
        return errata.divide(words, self._message, self._multiples)[:, : len(self._roots)]

    def _as_elements(self, symbols: Table) -> Table:
        return np.asarray(self._from_wire[symbols])


class CcsdsReedSolomon(ReedSolomon):
    """Words of 255 - `fill` bytes, each correcting `e` of them."""

    def __init__(
        self,
        e: int,
        depth: int,
        fill: int,
        basis: str,
        polynomial: str | None = None,
        first_root: int | None = None,
        root_step: int | None = None,
    ) -> None:
        if fill > 254 - 2 * e:
            raise SpecError(f"fill must leave a message byte, so it is at most {254 - 2 * e}, got {fill}", "code")
        if polynomial and basis == "dual" and not isinstance(basis, Default):
            raise SpecError("polynomial implies the conventional basis, so leave out one of it and basis=dual", "code")
        self.e, self.basis, self.word_bytes = e, "conventional" if polynomial else basis, 255 - fill
        usual_root, usual_step = (128 - e, _CCSDS_STEP) if polynomial in (None, _CCSDS_POLYNOMIAL) else (1, 1)
        field = _field(255, polynomial or _CCSDS_POLYNOMIAL, root_step or usual_step)
        first_root = usual_root if first_root is None else first_root
        super().__init__(field, self.word_bytes, self.word_bytes - 2 * e, first_root, depth)
        self.spec = f"rs-255-{255 - 2 * e}:depth={depth},fill={fill},basis={basis}"
        if self.basis == "dual":
            self._to_wire = _dual_basis(field)


def _ccsds(
    e: int, depth: int, fill: int, basis: str, polynomial: str | None, first_root: int | None, root_step: int | None
) -> Code:
    """Other roots suggest that the code of some other standard was meant, whose defaults would not be CCSDS's."""
    code = CcsdsReedSolomon(e, depth, fill, basis, polynomial, first_root, root_step)
    name = f"rs-255-{255 - 2 * e}"
    cautions = []
    if polynomial is None and (first_root, root_step) != (None, None):
        kept = f"field ({_CCSDS_POLYNOMIAL})"
        kept += f", first root ({128 - e})" * (first_root is None) + f", root step ({_CCSDS_STEP})" * (
            root_step is None
        )
        kept += ", dual basis" * isinstance(basis, Default)
        cautions.append(f"{name} keeps CCSDS's {kept}; for the field and rules of other sizes, add polynomial=0x11d")
    elif polynomial == _CCSDS_POLYNOMIAL and root_step is None and first_root not in (None, 128 - e):
        cautions.append(f"{name} keeps CCSDS's root step ({_CCSDS_STEP}) in this field; other sizes have root_step=1")
    return with_cautions(code, cautions)


def _dual_basis(field: BinaryField) -> Table:
    """Berlekamp's: bit i of a byte, from the top, is the trace of the element times x^(117 i)."""
    conjugate = field.times(np.arange(256)[:, None], field.powers_of_x[117 * np.arange(8) % field.order])
    trace = np.zeros_like(conjugate)
    for _ in range(8):
        trace ^= conjugate
        conjugate = field.times(conjugate, conjugate)
    return np.packbits(trace)


def _field(n: int, polynomial: str | None, step: int) -> BinaryField:
    bits = int(polynomial, 16).bit_length() - 1 if polynomial else max(n.bit_length(), 3)
    order = (1 << min(bits, _MOST_BITS)) - 1
    if polynomial and n == order + 1:
        raise SpecError(
            f"n = {n} in this field makes an extended code, which is not built; n is at most {order}", "code"
        )
    if n > order:
        cause = (
            f"polynomial={polynomial} makes a field of {bits} bits"
            if polynomial
            else f"codes with symbols of more than {_MOST_BITS} bits are not built"
        )
        raise SpecError(f"{cause}, so n is at most {order}, got {n}", "code")
    if math.gcd(step, order) > 1:
        raise SpecError(f"root_step must share no factor with {order}, got {step}", "code")
    return field_for(polynomial, bits, step)


def _of_size(n: int, k: int, polynomial: str | None, first_root: int, root_step: int, depth: int) -> Code:
    if k >= n:
        raise SpecError(
            f"rs-{n}-{k} does not exist, since k must be less than n; the nearest is rs-{k + 1}-{k}", "code"
        )
    return ReedSolomon(_field(n, polynomial, root_step), n, k, first_root, depth)


def block_options(depth: int) -> tuple[Option, ...]:
    return (
        Option("depth", "interleaved words a block", depth, choices=(1, 2, 3, 4, 5, 8)),
        Option("fill", "virtual fill: zero bytes a word that are not sent", 0, low=0, high=238, integer=True),
        Option("basis", "how bytes stand for field elements", Default("dual"), choices=("dual", "conventional")),
    )


def _field_options(default: int | None) -> tuple[Option, ...]:
    return (
        polynomial_option(_MOST_BITS),
        Option("first_root", "the first root is x^(step * this)", default, low=0, high=4094, integer=True),
        Option("root_step", "between the roots' exponents", default, low=1, high=4094, integer=True),
    )


REED_SOLOMON: Family[Code] = Family(
    "reed-solomon",
    "The CCSDS codes; they correct 16 or 8 bytes a word",
    {"rs-255-223": partial(_ccsds, 16), "rs-255-239": partial(_ccsds, 8)},
    (*block_options(depth=1), *_field_options(None)),
)
ANY_REED_SOLOMON: Family[Code] = Family(
    "reed-solomon, any size",
    "rs-N-K for any N up to 4095 symbols; DVB's (204,188) has first_root=0",
    {f"rs-{n}-{k}": partial(_of_size, n, k) for n, k in ((204, 188), (15, 11), (544, 514))},
    (*_field_options(1), Option("depth", "interleaved words a block", 1, low=1, high=64, integer=True)),
    any_size=("rs", _of_size),
)
