"""The ternary Golay codes (Golay, 1949)."""

from functools import partial
from itertools import combinations, product

import numpy as np

from farlink.codes.base import Code
from farlink.codes.compiled import CompiledCode
from farlink.codes.cyclic import parity_matrix
from farlink.kernels.arrays import Decisions, Flags, Symbols, Table
from farlink.kernels.jit import inline, kernel
from farlink.specs import Family

_GENERATOR = (1, 1, 2, 1, 0, 2)  # x^5 + x^4 + 2x^3 + x^2 + 2
_K = 6


class TernaryGolay(CompiledCode):
    """The perfect cyclic (11,6) code over GF(3) that corrects two errors; extended to (12,6), it also detects three.

    Decoding is by a table of syndromes.

    >>> import farlink
    >>> code = farlink.code("golay-11-6")
    >>> word = code.encode([2, 0, 1, 1, 0, 2])
    >>> word[[0, 7]] = (word[[0, 7]] + 1) % 3
    >>> code.decode(word).messages.tolist()
    [2, 0, 1, 1, 0, 2]
    """

    k = _K
    alphabet = 3
    bounded_distance = True

    def __init__(self, extend: bool = False) -> None:
        generator = np.hstack([np.eye(_K, dtype=int), parity_matrix(_GENERATOR, _K, 3)])
        if extend:
            generator = np.column_stack([generator, -generator.sum(axis=1) % 3])
        self.n = 12 if extend else 11
        self.distance = 6 if extend else 5
        self._codewords = (np.array(list(product(range(3), repeat=_K))) @ generator % 3).astype(np.uint8)

        patterns = np.zeros((3 ** (self.n - _K), self.n), np.uint8)
        self._uncorrectable = np.ones(len(patterns), np.bool_)
        for positions, values in product(combinations(range(self.n), 2), product(range(3), repeat=2)):
            error = np.zeros(self.n, int)
            error[list(positions)] = values
            syndrome = np.polyval((error - error[:_K] @ generator)[_K:] % 3, 3)
            patterns[syndrome] = error
            self._uncorrectable[syndrome] = False
        self._patterns = patterns

    def encode_blocks(self, messages: Symbols) -> Symbols:
        return _encode(messages, self._codewords)

    def decode_hard_blocks(self, words: Symbols, confidence: float | None) -> Decisions:
        return _decode(words, self._codewords, self._patterns, self._uncorrectable)


@inline
def _message_number(trits: Symbols) -> int:
    """The first six trits as a number in base 3, which indexes the table of codewords."""
    number = 0
    for position in range(_K):
        number = 3 * number + trits[position]
    return number


@inline
def _minus(left: int, right: int) -> int:
    """Subtraction in GF(3)."""
    return np.int64(left) - np.int64(right) + 3 * (left < right)  # type: ignore[return-value]


@kernel
def _encode(messages: Symbols, codewords: Symbols) -> Symbols:
    words = np.empty((len(messages), codewords.shape[1]), np.uint8)
    for block in range(len(messages)):
        number = _message_number(messages[block])
        for position in range(words.shape[1]):
            words[block, position] = codewords[number, position]
    return words


@kernel
def _decode(words: Symbols, codewords: Symbols, patterns: Table, uncorrectable: Flags) -> Decisions:
    messages = np.empty((len(words), _K), np.uint8)
    failed = np.empty(len(words), np.bool_)
    for block in range(len(words)):
        number = _message_number(words[block])
        syndrome = 0
        for position in range(_K, words.shape[1]):
            syndrome = 3 * syndrome + _minus(words[block, position], codewords[number, position])
        for position in range(_K):
            messages[block, position] = _minus(words[block, position], patterns[syndrome, position])
        failed[block] = uncorrectable[syndrome]
    return messages, failed


TERNARY_GOLAY: Family[Code] = Family(
    "ternary golay",
    "Over three symbols, for the qsc channel; corrects two errors; (11,6) is perfect",
    {"golay-11-6": TernaryGolay, "golay-12-6": partial(TernaryGolay, extend=True)},
)
