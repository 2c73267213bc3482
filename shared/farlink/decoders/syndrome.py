"""Encoding and decoding by tables of syndromes. `columns` holds each position's syndrome, as an integer."""

from itertools import combinations

import numpy as np

from farlink.kernels.arrays import Decisions, Flags, Packed, Soft, Symbols, Table
from farlink.kernels.bits import append, field, read_word, write_word
from farlink.kernels.jit import inline, kernel

UNCORRECTABLE = -2  # in a table of error positions, where -1 is "no further error"


def error_positions(columns: Table, checks: int, t: int) -> Table:
    table = np.full((1 << checks, t), -1, np.int64)
    table[1:, 0] = UNCORRECTABLE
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
def decode_short(words: Symbols, codewords: Table, patterns: Table, k: int) -> Decisions:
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


@kernel
def encode_stream(messages: Packed, pairs: int, k: int, n: int, codewords: Table, words: Packed) -> None:
    """The same on bits that stay packed, two blocks at a time. Here a table's first bit is its highest."""
    recent, kept, width = np.uint64(0), np.uint64(64 - k), np.uint64(n)
    for pair in range(pairs):
        given = field(messages, 2 * k * pair)
        recent = (recent << width | codewords[given >> kept]) << width | codewords[given << np.uint64(k) >> kept]
        append(words, 2 * n * pair, 2 * n, recent)


@inline
def _corrected(word: np.uint64, checks: np.uint64, codewords: Table, errors: Table) -> np.uint64:
    message = word >> checks
    return np.uint64(message ^ errors[word ^ codewords[message]])


@kernel
def decode_stream(
    words: Packed, k: int, n: int, checks: int, codewords: Table, errors: Table, messages: Packed, failed: Flags
) -> None:
    """For each syndrome of `checks` bits, `errors` has what to add to the bits above them; and bit 16 for failure."""
    recent, kept, width = np.uint64(0), np.uint64(64 - n), np.uint64(k)
    for pair in range(len(failed) // 2):
        given = field(words, 2 * n * pair)
        first = _corrected(given >> kept, np.uint64(checks), codewords, errors)
        second = _corrected(given << np.uint64(n) >> kept, np.uint64(checks), codewords, errors)
        failed[2 * pair], failed[2 * pair + 1] = np.uint8(first >> np.uint64(16)), np.uint8(second >> np.uint64(16))
        recent = (recent << width | np.uint16(first)) << width | np.uint16(second)
        append(messages, 2 * k * pair, 2 * k, recent)


@inline
def _syndrome(bits: Symbols, columns: Table) -> int:
    syndrome = np.int16(0)
    for position in range(len(bits)):
        syndrome = np.int16(syndrome ^ (columns[position] * bits[position]))
    return int(syndrome)


@kernel
def encode_long(messages: Symbols, columns: Table) -> Symbols:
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
def decode_long(words: Symbols, columns: Table, errors: Table, k: int) -> Decisions:
    messages = np.empty((len(words), k), np.uint8)
    failed = np.empty(len(words), np.bool_)
    for block in range(len(words)):
        for position in range(k):
            messages[block, position] = words[block, position]
        syndrome = _syndrome(words[block], columns)
        failed[block] = errors[syndrome, 0] == UNCORRECTABLE
        for position in errors[syndrome]:
            if 0 <= position < k:
                messages[block, position] ^= 1
    return messages, failed


@kernel
def erasures_dependent(values: Soft, columns: Table) -> Flags:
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


@kernel
def field_syndromes(words: Symbols, terms: Table, add: Table) -> Symbols:
    """Over any small field: `terms[position, symbol]` is what that symbol adds to each check."""
    syndromes = np.zeros((len(words), terms.shape[2]), np.uint8)
    for block in range(len(words)):
        for position in range(words.shape[1]):
            for check in range(terms.shape[2]):
                syndromes[block, check] = add[syndromes[block, check], terms[position, words[block, position], check]]
    return syndromes
