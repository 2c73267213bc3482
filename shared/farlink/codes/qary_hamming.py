"""Hamming codes over GF(q), which complete the perfect codes."""

from functools import partial
from itertools import product

import numpy as np

from farlink.codes.base import Code
from farlink.codes.compiled import CompiledCode
from farlink.decoders.syndrome import field_syndromes
from farlink.errors import SpecError
from farlink.kernels.arrays import Guess, Symbols
from farlink.kernels.fields import small_field
from farlink.specs import Family, Option

_ALPHABETS = (3, 4, 5, 7, 8, 9)
_LONGEST = 5000
_SIZES = {(n, n - r): q for q in _ALPHABETS for r in range(2, 9) if (n := (q**r - 1) // (q - 1)) <= _LONGEST}


class QaryHamming(CompiledCode):
    """The columns of H are all the r-tuples whose first nonzero entry is 1: in counting order, and then the identity.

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
        tuples = [
            each for each in product(range(q), repeat=r) if np.count_nonzero(each) > 1 and next(filter(None, each)) == 1
        ]
        columns = np.vstack([np.array(tuples), np.eye(r)]).astype(np.uint8)
        self.alphabet, self.n, self.k, self._field = q, len(columns), len(tuples), field
        self._terms = np.ascontiguousarray(
            field.times[np.arange(q)[:, None], columns[:, None]]
        )  # position, symbol, check
        self._places = q ** np.arange(r)
        self._position, self._error = np.zeros((2, q**r), int)
        self._position[self._terms @ self._places], self._error[self._terms @ self._places] = np.indices((self.n, q))

    def encode_blocks(self, messages: Symbols) -> Symbols:
        return np.hstack([messages, self._field.minus[field_syndromes(messages, self._terms, self._field.add)]])

    def decode_hard_blocks(self, words: Symbols, confidence: float | None) -> Guess:
        syndromes = field_syndromes(words, self._terms, self._field.add) @ self._places
        mended, wrong = words.copy(), (np.arange(len(words)), self._position[syndromes])
        mended[wrong] = self._field.add[words[wrong], self._field.minus[self._error[syndromes]]]
        return np.ascontiguousarray(mended[:, : self.k]), np.zeros(len(words), np.bool_)


def _of_size(n: int, k: int, q: int | None) -> Code:
    if (alphabet := _SIZES.get((n, k))) and q in (None, alphabet):
        return QaryHamming(alphabet, n - k)
    binary = {(2**r - 1 + extra, 2**r - 1 - r): 2 for r in range(2, 11) for extra in (0, 1)}
    sizes = [(size, each) for size, each in (binary | _SIZES).items() if q in (None, each) or size == (n, k)]
    sizes.sort(key=lambda entry: (2 * abs(entry[0][0] - n) + abs(entry[0][1] - k), entry[1]))
    near = (f"hamming-{size[0]}-{size[1]}" + f":q={each}" * (each > 2) for size, each in sizes[:2])
    raise SpecError(
        f"hamming-{n}-{k}{f':q={q}' if q else ''} does not exist: did you mean {' or '.join(near)}?", "code"
    )


QARY_HAMMING: Family[Code] = Family(
    "hamming over GF(q)",
    f"Perfect, for the qsc channel; any that exists up to length {_LONGEST}",
    {f"hamming-{n}-{k}": partial(_of_size, n, k) for n, k in ((13, 10), (4, 2), (21, 18), (10, 8))},
    (Option("q", "symbols in the alphabet; n and k imply it", choices=(2, *_ALPHABETS)),),
    any_size=("hamming", _of_size),
)
