"""Hamming codes over GF(q), which complete the perfect codes."""

import math
from functools import partial

import numpy as np

from farlink.codes.base import Code
from farlink.codes.compiled import CompiledCode
from farlink.codes.hamming import Hamming
from farlink.decoders.syndrome import field_syndromes
from farlink.errors import SpecError
from farlink.kernels.arrays import Decisions, Symbols
from farlink.kernels.fields import small_field
from farlink.specs import Family, Option

_MAX_ALPHABET = 64
_MAX_LENGTH = 5000


def _is_prime_power(number: int) -> bool:
    prime = next((factor for factor in range(2, math.isqrt(number) + 1) if number % factor == 0), number)
    return number > 1 and pow(prime, number.bit_length(), number) == 0


def _length(q: int, r: int) -> int:
    return int(q**r - 1) // (q - 1)


_ALPHABETS = tuple(filter(_is_prime_power, range(2, _MAX_ALPHABET + 1)))
_ALPHABET_BY_SIZE = {(n, n - r): q for q in _ALPHABETS for r in range(2, 13) if (n := _length(q, r)) <= _MAX_LENGTH}
_ALPHABET_BY_SIZE |= {(n + 1, k): 2 for (n, k), q in _ALPHABET_BY_SIZE.items() if q == 2}  # extended


class QaryHamming(CompiledCode):
    """The perfect Hamming code over GF(q) with `r` check symbols, which corrects one error by syndrome decoding.

    The columns of H are all the r-tuples whose first nonzero entry is 1: in counting order, and then the identity.

    >>> import farlink
    >>> code = farlink.code("hamming-4-2:q=3")
    >>> code.encode([1, 0]).tolist(), code.decode([1, 2, 2, 2]).messages.tolist()
    ([1, 0, 2, 2], [1, 0])
    """

    distance = 3
    bounded_distance = True

    def __init__(self, q: int, r: int) -> None:
        field = small_field(q)
        assert field is not None
        tuples = np.indices((q,) * r).reshape(r, -1).T
        leading = tuples[np.arange(len(tuples)), (tuples != 0).argmax(axis=1)]
        tuples = tuples[(leading == 1) & (np.count_nonzero(tuples, axis=1) > 1)]
        columns = np.vstack([tuples, np.eye(r)]).astype(np.uint8)
        self.alphabet = q
        self.n = len(columns)
        self.k = len(tuples)
        self._field = field
        # What each symbol adds to the syndrome, indexed by (position, symbol, check).
        self._terms = np.ascontiguousarray(field.times[np.arange(q)[:, None], columns[:, None]])
        self._places = q ** np.arange(r)  # reads a syndrome as a number in base q
        # For each such number, the position and value of the error.
        self._position, self._error = np.zeros((2, q**r), int)
        self._position[self._terms @ self._places], self._error[self._terms @ self._places] = np.indices((self.n, q))

    def encode_blocks(self, messages: Symbols) -> Symbols:
        return np.hstack([messages, self._field.minus[field_syndromes(messages, self._terms, self._field.add)]])

    def decode_hard_blocks(self, words: Symbols, confidence: float | None) -> Decisions:
        syndromes = field_syndromes(words, self._terms, self._field.add) @ self._places
        corrected = words.copy()
        wrong = (np.arange(len(words)), self._position[syndromes])
        corrected[wrong] = self._field.add[words[wrong], self._field.minus[self._error[syndromes]]]
        return np.ascontiguousarray(corrected[:, : self.k]), np.zeros(len(words), np.bool_)


def _build(n: int, k: int, q: int | None) -> Code:
    """Build the Hamming code of this size over any field, or raise a `SpecError` that names the nearest two."""
    alphabet = _ALPHABET_BY_SIZE.get((n, k))
    if alphabet and q in (None, alphabet):
        if alphabet > 2:
            return QaryHamming(alphabet, n - k)
        is_extended = n % 2 == 0
        return Hamming(n - k - 1 if is_extended else n - k, is_extended)
    likely_q = q or (2 if n - k > n.bit_length() else None)  # only a binary code needs so many checks
    candidates = [
        (2 * abs(other_n - n) + abs(other_k - k), other_q, other_n, other_k)
        for (other_n, other_k), other_q in _ALPHABET_BY_SIZE.items()
        if likely_q in (None, other_q) or (other_n, other_k) == (n, k)
    ]
    candidates.sort(key=lambda candidate: candidate[:2])
    nearest = " or ".join(
        _spec(other_n, other_k, other_q if other_q > 2 else None) for _, other_q, other_n, other_k in candidates[:2]
    )
    raise SpecError(f"{_spec(n, k, q)} {_why_not_built(n, k, q)}: did you mean {nearest}?", "code")


def _spec(n: int, k: int, q: int | None) -> str:
    return f"hamming-{n}-{k}:q={q}" if q else f"hamming-{n}-{k}"


def _why_not_built(n: int, k: int, q: int | None) -> str:
    if k >= n:
        return "does not exist, since k must be less than n"
    if n > _MAX_LENGTH or (q is None and n - k == 2 and n > _MAX_ALPHABET + 1):
        return f"is not built, since the limits are n = {_MAX_LENGTH} and q = {_MAX_ALPHABET}"
    if q in (None, 2) and n - k == n.bit_length() > 2:
        return f"is not built under this name, but bch-{n}-{k} is a shortened Hamming code of that size"
    return "is not the size of a full-length Hamming code, and shortened ones are not built"


QARY_HAMMING: Family[Code] = Family(
    "hamming over GF(q)",
    f"Perfect, for the qsc channel; any with q up to {_MAX_ALPHABET} and length up to {_MAX_LENGTH}",
    {f"hamming-{n}-{k}": partial(_build, n, k) for n, k in ((13, 10), (4, 2), (21, 18), (10, 8))},
    (Option("q", "alphabet size, which n and k imply", choices=_ALPHABETS),),
    any_size=("hamming", _build),
)
