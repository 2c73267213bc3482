"""A decoder's answers set beside the soft values that it was given."""

import math
from dataclasses import dataclass, fields
from typing import Self

import numpy as np
from numpy.typing import NDArray

from farlink.kernels.arrays import Decisions, Flags, Soft, Symbols, Table
from farlink.kernels.jit import inline, kernel

_LONG_ENOUGH = 256  # symbols; a shorter block can be right and yet no nearer than chance
_BIT = 256  # steps of surprise


@dataclass
class Reencoded:
    """One entry a block in each array."""

    messages: Symbols
    failed: Flags
    overruled: NDArray[np.int32]
    """How many values the codeword contradicts."""
    erased: NDArray[np.int32]
    strongest_overruled: NDArray[np.float32]
    """The size of the largest such value. Whatever a better answer contradicts is not much larger."""
    strongest: NDArray[np.float32]

    @classmethod
    def of(cls, guess: Decisions, codewords: Symbols, values: Soft) -> Self:
        counts, sizes = _compare(codewords, values, values.view(np.int32), None)
        return cls(*guess, *counts[:2], *sizes.view(np.float32))

    @classmethod
    def if_explained(cls, guess: Decisions, codewords: Symbols, values: Soft, gains: Table) -> Self:
        """The same, but a block fails unless its codeword is nearer than one of 2^k could be by chance.

        That is, unless its values times its gain hold about k bits of information on it (Shannon's threshold decoder).
        """
        (messages, failed), n = guess, values.shape[1]
        if n < _LONG_ENOUGH:
            return cls.of(guess, codewords, values)
        counts, sizes = _compare(codewords, values, values.view(np.int32), gains)
        is_far = n - counts[2] / _BIT < 0.9 * messages.shape[1]
        return cls(messages, failed | is_far, *counts[:2], *sizes.view(np.float32))

    def adopt(self, blocks: Table, second: Self, where: Flags | slice = slice(None)) -> None:
        """Take a second try's answers for some blocks."""
        for field in fields(self):
            getattr(self, field.name)[blocks[where]] = getattr(second, field.name)[where]


@kernel
def count_changed(codewords: Symbols, words: Symbols) -> NDArray[np.int32]:
    counts = np.empty(len(words), np.int32)
    for block in range(len(words)):
        count = np.int32(0)
        for position in range(words.shape[1]):
            count = np.int32(count + (codewords[block, position] != words[block, position]))
        counts[block] = count
    return counts


@inline
def _surprise(size: np.float32, is_wrong: np.bool_) -> np.int32:
    """At a ratio of this size. log2(1 + e^-x) is close to (1 - x / 5.74)^4."""
    size = size if size < np.float32(5.74) else np.float32(5.74)
    root = np.float32(_BIT**0.25) - size * np.float32(_BIT**0.25 / 5.74)
    return np.int32(
        root * root * (root * root) + (size if is_wrong else np.float32(0)) * np.float32(_BIT / math.log(2))
    )


@kernel
def _compare(codewords: Symbols, values: Soft, float_bits: Table, gains: Table | None) -> tuple[Table, Table]:
    """The sizes of floats order as their bits do."""
    counts, sizes = np.empty((3, len(codewords)), np.int32), np.empty((2, len(codewords)), np.int32)
    for block in range(len(codewords)):
        sent, heard, bits = codewords[block], values[block], float_bits[block]
        overruled = erased = surprise = strongest_overruled = strongest = np.int32(0)
        for index in range(len(sent)):
            size, is_wrong = np.int32(bits[index] & 0x7FFFFFFF), np.int32(bits[index] ^ sent[index] << 31) < 0
            against = size if is_wrong else np.int32(0)
            overruled, erased = np.int32(overruled + (against > 0)), np.int32(erased + (size == 0))
            strongest_overruled, strongest = max(strongest_overruled, against), max(strongest, size)
            if gains is not None:
                surprise = np.int32(surprise + _surprise(abs(heard[index]) * np.float32(gains[block]), is_wrong))
        counts[0, block], counts[1, block], counts[2, block] = overruled, erased, surprise
        sizes[0, block], sizes[1, block] = strongest_overruled, strongest
    return counts, sizes
