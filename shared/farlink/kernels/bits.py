"""Moving between one symbol an element, machine words and vector lanes."""

import numpy as np

from farlink.kernels.arrays import Soft, Symbols, Table
from farlink.kernels.jit import inline, kernel
from farlink.kernels.simd import convert, from_bits, load, store, to_bits

WORD_BITS = 32


def signs(bits: Symbols) -> Soft:
    """+1 for 0 and -1 for 1."""
    return 1 - 2 * bits.view(np.int8)


def hard_decisions(values: Soft) -> Symbols:
    return (values < 0).view(np.uint8)


@kernel
def any_erased(values: Soft) -> bool:
    erased = False
    for index in range(len(values)):
        erased |= values[index] == 0
    return erased


@inline
def read_word(symbols: Symbols, start: int, count: int) -> int:
    """Up to 32 bits of a flat array as an integer, the first in the lowest place."""
    if start + WORD_BITS <= symbols.size:
        return to_bits(load(symbols, start, WORD_BITS) != 0) & ((1 << count) - 1)  # type: ignore[no-any-return]
    word = 0
    for place in range(count):
        word |= symbols[start + place] << place
    return word


@inline
def write_word(symbols: Symbols, start: int, count: int, word: int) -> None:
    """Undo `read_word`. It may overwrite what follows, so fill an array from its start."""
    if start + WORD_BITS <= symbols.size:
        store(symbols, start, convert(from_bits(word, WORD_BITS), np.uint8))
    else:
        for place in range(count):
            symbols[start + place] = (word >> place) & 1


@inline
def fill_lanes(values: Soft, first: int, lanes: Table) -> int:
    """Lay blocks side by side, `lanes[position, block]`, from block `first` on. Returns how many."""
    count: int = min(lanes.shape[1], len(values) - first)
    for block in range(count):
        for position in range(values.shape[1]):
            lanes[position, block] = values[first + block, position]
    return count
