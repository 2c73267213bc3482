"""Vasil'ev's codes (1962): perfect, and not linear."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from farlink.codes import registry
from farlink.codes.base import Code, is_perfect_single_error_code
from farlink.codes.compiled import CompiledCode
from farlink.codes.hamming import Hamming
from farlink.decoders.chase import chase
from farlink.errors import InputError, quoted
from farlink.kernels.arrays import Decisions, Soft, Symbols
from farlink.specs import Family
from farlink.specs.options import refuse_other_sizes


class Vasilev(CompiledCode):
    """Vasil'ev's perfect code: the words (u, u ^ v, parity(u) ^ f(v)), for every m-bit u and every v in `base`.

    It has length 2m + 1 and corrects one error. It is nonlinear if `f` is, and systematic if `base` is. Hard
    decoding uses the base's decoder; soft decoding is Chase's algorithm 2, which is not maximum likelihood.

    Parameters
    ----------
    base : str or Code
        A perfect binary code of length m that corrects one error, such as "hamming-7-4".
    f : callable
        Maps each codeword of `base`, a uint8 array of m bits, to 0 or 1. It must map the all-zero word to 0.
    vectorized : bool, default False
        Whether `f` takes an array (blocks, m) of codewords, and returns one value for each.

    Raises
    ------
    InputError
        If `base` is not such a code, or `f` does not give 0 on the all-zero word.

    Examples
    --------
    >>> import farlink
    >>> code = farlink.Vasilev(farlink.code("hamming-7-4"), lambda v: v.sum() == 3)
    >>> word = code.encode([1] * 11)
    >>> word[4] ^= 1
    >>> code.n, code.decode(word).messages.tolist() == [1] * 11
    (15, True)
    """

    distance = 3
    bounded_distance = True
    batch_symbols = 1 << 21
    soft_batch_symbols = 1 << 18

    def __init__(self, base: str | Code, f: Callable[[Symbols], ArrayLike], *, vectorized: bool = False) -> None:
        base = registry.code(base)
        if not is_perfect_single_error_code(base):
            raise InputError(
                f"base must be a perfect binary code that corrects one error, such as "
                f"farlink.code('hamming-7-4'), got {quoted(base)}"
            )
        self._base = base
        self._given_f = f
        self._vectorized = vectorized
        self.n, self.k = 2 * base.n + 1, base.n + base.k
        self.spec = f"vasilev-{self.n}-{self.k}"
        if self._f(np.zeros((1, base.n), np.uint8))[0]:
            raise InputError("f must be 0 on the all-zero word")

    @property
    def linear(self) -> bool:  # type: ignore[override]
        """Whether the base and f both are. Tested on every codeword of a base up to length 15, then on a sample."""
        k = self._base.k
        if k <= 11:
            messages = ((np.arange(1 << k)[:, None] >> np.arange(k)) & 1).astype(np.uint8)
        else:
            messages = np.random.default_rng(0).integers(0, 2, (1024, k), dtype=np.uint8)
        f_of_generator_rows = self._f(self._base.encode_blocks(np.eye(k, dtype=np.uint8)))
        return self._base.linear and np.array_equal(
            self._f(self._base.encode_blocks(messages)), _parity(messages & f_of_generator_rows)
        )

    def _f(self, codewords: Symbols) -> Symbols:
        """The user's `f` on each row of `codewords`, checked to be 0 or 1."""
        if self._vectorized:
            values = np.asarray(self._given_f(codewords))
        else:
            values = np.array([self._given_f(word) for word in codewords.copy()])
        if values.shape != (len(codewords),) or not ((values == 0) | (values == 1)).all():
            raise InputError(f"f must give 0 or 1 for each codeword, got {quoted(values.tolist())}")
        return values.astype(np.uint8)

    def encode_blocks(self, messages: Symbols) -> Symbols:
        u = messages[:, : self._base.n]
        rest = messages[:, self._base.n :]
        v = self._base.encode_blocks(rest ^ u[:, : self._base.k])  # so that u ^ v begins with the rest of the message
        return np.column_stack([u, u ^ v, _parity(u) ^ self._f(v)])

    def decode_hard_blocks(self, words: Symbols, confidence: float | None) -> Decisions:
        m = self._base.n
        # The halves' XOR is within one bit of v, which gives the error's position within a half.
        nearly_v = words[:, :m] ^ words[:, m : 2 * m]
        base_messages, failed = self._base.decode_hard_blocks(nearly_v, confidence)
        v = self._base.encode_blocks(base_messages)
        # The last bit then tells whether the error is in the first half.
        in_first_half = _parity(words[:, :m]) ^ self._f(v) ^ words[:, -1]
        u = words[:, :m] ^ ((nearly_v ^ v) & in_first_half[:, None])
        return np.column_stack([u, base_messages ^ u[:, : self._base.k]]), failed

    def decode_scaled_blocks(self, values: Soft, scale: float) -> Decisions:
        return chase(values, self.k, lambda words: self.decode_hard_blocks(words, None)[0], self.encode_blocks)


def _parity(rows: Symbols) -> Symbols:
    return np.asarray(np.bitwise_xor.reduce(rows, axis=1))


def _first_two_bits_multiplied(codewords: Symbols) -> Symbols:
    return np.asarray(codewords[:, 0] & codewords[:, 1])


def _registered(r: int) -> Code:
    return Vasilev(Hamming(r - 1), _first_two_bits_multiplied, vectorized=True)


VASILEV: Family[Code] = Family(
    "vasilev",
    "Perfect; corrects one error; nonlinear from length 15",
    {f"vasilev-{2**r - 1}-{2**r - 1 - r}": partial(_registered, r) for r in (4, 3, *range(5, 11))},
    any_size=refuse_other_sizes(
        "vasilev", "only those of Hamming codes' sizes are, from vasilev-7-4 to vasilev-1023-1013"
    ),
)
