"""Systematic binary codes with few enough parity bits to decode by a table of syndromes."""

from itertools import combinations

import numpy as np

from farlink.codes.base import Code
from farlink.kernels.arrays import Flags, Guess, Soft, Symbols, Table
from farlink.kernels.bits import WORD_BITS, read_word, write_word
from farlink.kernels.jit import inline, kernel

_UNCORRECTABLE = -2  # in a table of error positions, where -1 is "no further error"


class SyndromeCode(Code):
    """The code with generator [I | parity]. Its hard decoder corrects up to t errors and fails on the rest."""

    _bounded_distance = True
    _maximum_likelihood = True

    def __init__(self, parity: Symbols, distance: int) -> None:
        self.k, checks = parity.shape
        self.n = self.k + checks
        self.distance = distance
        places = 1 << np.arange(checks)
        # The syndrome of an error at each position: the columns of H.
        self._columns = np.concatenate([parity @ places, places]).astype(np.int16)
        self._errors = _error_positions(self._columns, checks, (distance - 1) // 2)
        # A block that fits a machine word is coded by lookup alone.
        self._short = self.k <= 12 and self.n <= WORD_BITS
        if self._short:
            self._codewords = span((1 << np.arange(self.k)) | (parity @ places) << self.k)
            patterns = np.where(self._errors >= 0, 1 << np.maximum(self._errors, 0), 0).sum(axis=1)
            self._patterns = np.where(self._errors[:, 0] == _UNCORRECTABLE, 1 << self.n, patterns)

    def _encode(self, messages: Symbols) -> Symbols:
        if self._short:
            return encode_by_lookup(messages, self._codewords, self.n)
        return _encode_long(messages, self._columns)

    def _decode_hard(self, words: Symbols, confidence: float | None) -> Guess:
        if self._short:
            return _decode_short(words, self._codewords, self._patterns, self.k)
        return _decode_long(words, self._columns, self._errors, self.k)

    def _ambiguous(self, values: Soft) -> Flags:
        """Which blocks have erasures that cover a codeword, so that two messages fit equally well."""
        return _erasures_dependent(values, self._columns)


def extended(parity: Symbols) -> Symbols:
    """The parity matrix with one more column, which makes every codeword's weight even."""
    return np.column_stack([parity, (parity.sum(axis=1) + 1) % 2]).astype(np.uint8)


def span(rows: Table) -> Table:
    """Every XOR of the given words; bit i of the index says whether word i is in it."""
    words = np.zeros(1, np.int64)
    for row in rows:
        words = np.concatenate([words, words ^ row])
    return words


def _error_positions(columns: Table, checks: int, t: int) -> Table:
    table = np.full((1 << checks, t), -1, np.int64)
    table[1:, 0] = _UNCORRECTABLE
    for weight in range(1, t + 1):
        positions = np.array(list(combinations(range(len(columns)), weight)))
        table[np.bitwise_xor.reduce(columns[positions], axis=1), :weight] = positions
    return table


@kernel
def encode_by_lookup(messages: Symbols, codewords: Table, n: int) -> Symbols:
    """Encode with a table of all codewords, each at most 32 bits."""
    blocks, k = messages.shape
    source, words = messages.reshape(-1), np.empty(blocks * n, np.uint8)
    for block in range(blocks):
        write_word(words, block * n, n, codewords[np.uint64(read_word(source, block * k, k))])
    return words.reshape(blocks, n)


@kernel
def _decode_short(words: Symbols, codewords: Table, patterns: Table, k: int) -> Guess:
    blocks, n = words.shape
    source, messages = words.reshape(-1), np.empty(blocks * k, np.uint8)
    failed = np.empty(blocks, np.bool_)
    for block in range(blocks):
        word = read_word(source, block * n, n)
        syndrome = (word ^ codewords[np.uint64(word & ((1 << k) - 1))]) >> k
        pattern = patterns[np.uint64(syndrome)]
        write_word(messages, block * k, k, word ^ pattern)
        failed[block] = pattern >> n
    return messages.reshape(blocks, k), failed


@inline
def _syndrome(bits: Symbols, columns: Table) -> int:
    syndrome = np.int16(0)
    for position in range(len(bits)):
        syndrome = np.int16(syndrome ^ (columns[position] * bits[position]))
    return int(syndrome)


@kernel
def _encode_long(messages: Symbols, columns: Table) -> Symbols:
    blocks, k = messages.shape
    words = np.empty((blocks, len(columns)), np.uint8)
    for block in range(blocks):
        for position in range(k):
            words[block, position] = messages[block, position]
        parity = _syndrome(messages[block], columns)
        for check in range(len(columns) - k):
            words[block, k + check] = (parity >> check) & 1
    return words


@kernel
def _decode_long(words: Symbols, columns: Table, errors: Table, k: int) -> Guess:
    messages = np.empty((len(words), k), np.uint8)
    failed = np.empty(len(words), np.bool_)
    for block in range(len(words)):
        for position in range(k):
            messages[block, position] = words[block, position]
        syndrome = _syndrome(words[block], columns)
        failed[block] = errors[syndrome, 0] == _UNCORRECTABLE
        for position in errors[syndrome]:
            if 0 <= position < k:
                messages[block, position] ^= 1
    return messages, failed


@kernel
def _erasures_dependent(values: Soft, columns: Table) -> Flags:
    dependent = np.zeros(len(values), np.bool_)
    basis = np.empty(16, np.int16)
    for block in range(len(values)):
        rank = 0
        for position in range(len(columns)):
            if values[block, position] == 0:
                column = columns[position]
                for index in range(rank):
                    column = min(column, column ^ basis[index])
                if column == 0:
                    dependent[block] = True
                    break
                basis[rank] = column
                rank += 1
    return dependent
