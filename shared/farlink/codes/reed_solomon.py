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

_MAX_FIELD_BITS = 12
_CCSDS_POLYNOMIAL = "0x187"
_CCSDS_STEP = 11


class ReedSolomon(AlgebraicCode):
    """The Reed-Solomon code whose generator has the n - k consecutive roots from β^first_root.

    It corrects (n - k) // 2 wrong symbols or n - k erased ones, by Berlekamp-Massey, Chien search and Forney's
    formula. The constructor's `n` and `k` count symbols, but the attributes count bits: arrays hold one bit an
    element, with each symbol's most significant bit first.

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
        return self.field.polynomial_with_roots(np.array(self._roots))

    @cached_property
    def _from_wire(self) -> Table:
        return np.argsort(self._to_wire).astype(self._to_wire.dtype)

    @cached_property
    def _multiples(self) -> Table:
        """The generator, less its leading term, times each wire symbol: the table for polynomial division."""
        # A change of basis is linear, so the division can stay in the wire's basis throughout.
        return errata.pad_to_vectors(self._to_wire[self.field.times(self._from_wire[:, None], self._generator[1:])])

    def _check_symbols(self, words: Table) -> Table:
        return errata.divide(words, self._message, self._multiples)[:, : len(self._roots)]

    def _as_elements(self, symbols: Table) -> Table:
        return np.asarray(self._from_wire[symbols])


class CcsdsReedSolomon(ReedSolomon):
    """The (255, 255 - 2e) Reed-Solomon code of CCSDS 131.0-B, which corrects `e` bytes a word.

    Each of a block's `depth` words is shortened by `fill` bytes of virtual fill. The last three arguments replace
    the standard's field and roots.
    """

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
        self.e = e
        self.basis = "conventional" if polynomial else basis
        self.word_bytes = 255 - fill
        usual_root, usual_step = (128 - e, _CCSDS_STEP) if polynomial in (None, _CCSDS_POLYNOMIAL) else (1, 1)
        field = _checked_field(255, polynomial or _CCSDS_POLYNOMIAL, root_step or usual_step)
        first_root = usual_root if first_root is None else first_root
        super().__init__(field, self.word_bytes, self.word_bytes - 2 * e, first_root, depth)
        self.spec = f"rs-255-{255 - 2 * e}:depth={depth},fill={fill},basis={basis}"
        if self.basis == "dual":
            self._to_wire = _dual_basis(field)


def _build_ccsds(
    e: int, depth: int, fill: int, basis: str, polynomial: str | None, first_root: int | None, root_step: int | None
) -> Code:
    """Build a CCSDS code, with a caution if the spec changes its roots but keeps other CCSDS defaults.

    Such a spec probably means the code of another standard.
    """
    code = CcsdsReedSolomon(e, depth, fill, basis, polynomial, first_root, root_step)
    name = f"rs-255-{255 - 2 * e}"
    cautions = []
    if polynomial is None and (first_root, root_step) != (None, None):
        kept = f"field ({_CCSDS_POLYNOMIAL})"
        if first_root is None:
            kept += f", first root ({128 - e})"
        if root_step is None:
            kept += f", root step ({_CCSDS_STEP})"
        if isinstance(basis, Default):
            kept += ", dual basis"
        cautions.append(f"{name} keeps CCSDS's {kept}; for the field and rules of other sizes, add polynomial=0x11d")
    elif polynomial == _CCSDS_POLYNOMIAL and root_step is None and first_root not in (None, 128 - e):
        cautions.append(f"{name} keeps CCSDS's root step ({_CCSDS_STEP}) in this field; other sizes have root_step=1")
    return with_cautions(code, cautions)


def _dual_basis(field: BinaryField) -> Table:
    """Each element in Berlekamp's dual basis: bit i, from the top, is the trace of the element times x^(117 i)."""
    conjugate = field.times(np.arange(256)[:, None], field.powers_of_x[117 * np.arange(8) % field.order])
    trace = np.zeros_like(conjugate)
    for _ in range(8):
        trace ^= conjugate
        conjugate = field.times(conjugate, conjugate)
    return np.packbits(trace)


def _checked_field(n: int, polynomial: str | None, step: int) -> BinaryField:
    """The field for words of `n` symbols. Raises `SpecError` if `n` or the root step does not suit it."""
    bits = int(polynomial, 16).bit_length() - 1 if polynomial else max(n.bit_length(), 3)
    order = (1 << min(bits, _MAX_FIELD_BITS)) - 1
    if polynomial and n == order + 1:
        raise SpecError(
            f"n = {n} in this field makes an extended code, which is not built; n is at most {order}", "code"
        )
    if n > order:
        cause = (
            f"polynomial={polynomial} makes a field of {bits} bits"
            if polynomial
            else f"codes with symbols of more than {_MAX_FIELD_BITS} bits are not built"
        )
        raise SpecError(f"{cause}, so n is at most {order}, got {n}", "code")
    if math.gcd(step, order) > 1:
        raise SpecError(f"root_step must share no factor with {order}, got {step}", "code")
    return field_for(polynomial, bits, step)


def _build(n: int, k: int, polynomial: str | None, first_root: int, root_step: int, depth: int) -> Code:
    if k >= n:
        raise SpecError(
            f"rs-{n}-{k} does not exist, since k must be less than n; the nearest is rs-{k + 1}-{k}", "code"
        )
    return ReedSolomon(_checked_field(n, polynomial, root_step), n, k, first_root, depth)


def block_options(depth: int) -> tuple[Option, ...]:
    """The options that shape a CCSDS Reed-Solomon codeblock, given the default interleaving depth."""
    return (
        Option("depth", "interleaving depth, in Reed-Solomon words", depth, choices=(1, 2, 3, 4, 5, 8)),
        Option("fill", "virtual fill: unsent zero bytes in each Reed-Solomon word", 0, low=0, high=238, integer=True),
        Option(
            "basis", "basis in which bytes represent field elements", Default("dual"), choices=("dual", "conventional")
        ),
    )


def _field_options(default: int | None) -> tuple[Option, ...]:
    return (
        polynomial_option(_MAX_FIELD_BITS),
        Option(
            "first_root",
            "first root of the generator, as a power of x^root_step",
            default,
            low=0,
            high=4094,
            integer=True,
        ),
        Option(
            "root_step", "step between the exponents of the generator's roots", default, low=1, high=4094, integer=True
        ),
    )


REED_SOLOMON: Family[Code] = Family(
    "reed-solomon",
    "The CCSDS codes; they correct 16 or 8 bytes a word",
    {"rs-255-223": partial(_build_ccsds, 16), "rs-255-239": partial(_build_ccsds, 8)},
    (*block_options(depth=1), *_field_options(None)),
)
ANY_REED_SOLOMON: Family[Code] = Family(
    "reed-solomon, any size",
    "rs-N-K for any N up to 4095 symbols; DVB's (204,188) has first_root=0",
    {f"rs-{n}-{k}": partial(_build, n, k) for n, k in ((204, 188), (15, 11), (544, 514))},
    (*_field_options(1), Option("depth", "interleaving depth, in Reed-Solomon words", 1, low=1, high=64, integer=True)),
    any_size=("rs", _build),
)
