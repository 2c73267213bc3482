"""A code's matrices, weight distribution and sphere packing."""

import math
from functools import lru_cache

import numpy as np

from farlink.codes import registry
from farlink.codes.algebraic import AlgebraicCode
from farlink.codes.base import Code
from farlink.codes.compiled import CompiledCode
from farlink.codes.concatenated import Concatenated
from farlink.codes.convolutional import Convolutional
from farlink.codes.generator import generator_matrix
from farlink.codes.telecommand import Codeblock
from farlink.errors import InputError
from farlink.kernels.arrays import Symbols
from farlink.kernels.fields import small_field
from farlink.schemas.theory import AlgebraicDefinition, CodeReport, ConvolutionalDefinition

_MAX_ENUMERATED = 1 << 12  # codewords
_MAX_DIGITS = 4300  # of a count; Python refuses to print or parse a longer number


def inspect(code: str | Code) -> CodeReport:
    """A code's sizes and distance and, where they can be had quickly, its matrices and weights.

    The report also has the field, roots and generator polynomial of a Reed-Solomon or BCH code, and the
    generators of a convolutional code as they were understood.

    Parameters
    ----------
    code
        A spec or a `Code`.

    Examples
    --------
    >>> report = inspect("hamming-7-4")
    >>> report.perfect, report.weights
    (True, {0: 1, 3: 7, 4: 7, 7: 1})
    >>> report.parity_check[0]
    [0, 1, 1, 1, 1, 0, 0]
    """
    code = registry.code(code)
    generator = generator_matrix(code)
    weights = weight_distribution(code)
    distance = min(weights.keys() - {0}) if weights else code.distance
    return CodeReport(
        code=code.spec,
        n=code.n,
        k=code.k,
        rate=code.rate,
        alphabet=code.alphabet,
        distance=distance,
        corrects=None if distance is None else (distance - 1) // 2,
        linear=code.linear,
        perfect=_fills_the_space(code, distance),
        generator=None if generator is None else generator.tolist(),
        parity_check=None if generator is None else _dual(generator, code.alphabet).tolist(),
        weights=weights,
        algebraic=algebraic_definitions(code),
        convolutional=convolutional_definitions(code),
    )


def algebraic_definitions(code: Code) -> list[AlgebraicDefinition]:
    """Those of a code's Reed-Solomon and BCH parts, the outer one first."""
    return [part.definition() for part in _parts(code) if isinstance(part, AlgebraicCode | Codeblock)]


def convolutional_definitions(code: Code) -> list[ConvolutionalDefinition]:
    """Those of a code's convolutional parts, the outer one first."""
    return [part.definition() for part in _parts(code) if isinstance(part, Convolutional)]


def _parts(code: Code) -> list[Code]:
    return [*_parts(code.outer), *_parts(code.inner)] if isinstance(code, Concatenated) else [code]


def sphere_size(n: int, radius: int, alphabet: int) -> int:
    shell = sphere = 1
    for errors in range(1, radius + 1):
        shell = shell * (int(alphabet - 1) * int(n - errors + 1)) // errors
        sphere += shell
    return sphere


def is_perfect(code: Code) -> bool:
    return _fills_the_space(code, code.distance)


def _fills_the_space(code: Code, distance: int | None) -> bool:
    if distance is None:
        return False
    return bool(sphere_size(code.n, (distance - 1) // 2, code.alphabet) == code.alphabet ** (code.n - code.k))


def weight_distribution(code: Code) -> dict[int, int] | None:
    """How many codewords have each weight, or None where that would take long."""
    return _weights_of_ours(code) if isinstance(code, CompiledCode) else _weights(code)


def _weights(code: Code) -> dict[int, int] | None:
    q = code.alphabet
    if code.k <= 12 and q**code.k <= _MAX_ENUMERATED:
        words = code.encode_blocks(all_words(code.k, q))
        return _weights_of(words != words[0])  # from the first codeword, which an inverting encoder makes nonzero
    if code.k * math.log10(q) >= _MAX_DIGITS:
        return None
    if code.distance == 3 and is_perfect(code) and not code.encode(np.zeros(code.k)).any():
        # Tiling alone fixes a perfect code's weights, so these are those of the Hamming code.
        return _macwilliams({0: 1, q ** (code.n - code.k - 1): (q - 1) * code.n}, code.n, q)
    if (
        q in (2, 3)
        and code.n - code.k <= 12
        and q ** (code.n - code.k) <= _MAX_ENUMERATED
        and (generator := generator_matrix(code)) is not None
    ):
        dual_words = all_words(code.n - code.k, q).astype(int) @ _dual(generator, q) % q
        return _macwilliams(_weights_of(dual_words), code.n, q)
    return None


_weights_of_ours = lru_cache(maxsize=64)(_weights)  # a user's code may change, or have no hash


def all_words(length: int, alphabet: int) -> Symbols:
    return (np.arange(alphabet**length)[:, None] // alphabet ** np.arange(length) % alphabet).astype(np.uint8)


def _weights_of(words: Symbols) -> dict[int, int]:
    weights, counts = np.unique(np.count_nonzero(words, axis=1), return_counts=True)
    return dict(zip(weights.tolist(), counts.tolist(), strict=True))


def _dual(generator: Symbols, q: int) -> Symbols:
    """A parity-check matrix, by row reduction. For [I | P] it is [-Pᵀ | I]."""
    rows, pivots, field = generator.copy(), [], small_field(q)
    assert field is not None
    for index in range(len(rows)):
        if not rows[index].any():
            raise InputError("two messages have the same codeword, so this is no code")
        pivots.append(pivot := int(np.flatnonzero(rows[index])[0]))
        rows[index] = field.times[field.inverse[rows[index, pivot]], rows[index]]
        others = np.setdiff1d(np.flatnonzero(rows[:, pivot]), [index])
        cancelling = field.times[field.minus][:, rows[index]][rows[others, pivot]]
        rows[others] = rows[others] ^ cancelling if q == 2 else field.add[rows[others], cancelling]
    free = np.setdiff1d(np.arange(rows.shape[1]), pivots)
    checks = np.zeros((len(free), rows.shape[1]), np.uint8)
    checks[:, pivots] = field.minus[rows[:, free].T]
    checks[np.arange(len(free)), free] = 1
    return checks


def _macwilliams(dual_weights: dict[int, int], n: int, q: int) -> dict[int, int]:
    """A code's weights from its dual's, in exact integers."""
    totals = [0] * (n + 1)
    for x, count in dual_weights.items():
        before, krawtchouk = 0, 1
        for j in range(n + 1):
            totals[j] += count * krawtchouk
            following = ((q - 1) * (n - j) + j - q * x) * krawtchouk - (q - 1) * (n - j + 1) * before
            before, krawtchouk = krawtchouk, following // (j + 1)
    return {weight: total // sum(dual_weights.values()) for weight, total in enumerate(totals) if total}
