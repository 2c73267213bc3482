"""A decoder's answers set beside the soft values that it was given."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np
from numpy.typing import NDArray

from farlink.kernels.arrays import Flags, Guess, Soft, Symbols, Table
from farlink.kernels.jit import kernel
from farlink.kernels.simd import count_ones, largest, load_some, maximum, select, splat, to_bits

_LANES = 16


@dataclass
class Answers:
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
    def of(cls, guess: Guess, codewords: Symbols, values: Soft) -> Self:
        counts, sizes = _compare(codewords, values.view(np.int32))
        return cls(*guess, *counts, *sizes.view(np.float32))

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


@kernel
def _compare(codewords: Symbols, float_bits: Table) -> tuple[Table, Table]:
    """The sizes of floats order as their bits do."""
    (blocks, n), sent = codewords.shape, codewords.reshape(-1)
    counts, sizes = np.empty((2, blocks), np.int32), np.empty((2, blocks), np.int32)
    for block in range(blocks):
        overruled = heard = 0
        strongest_overruled = strongest = splat(0, np.int32, _LANES)
        for start in range(block * n, (block + 1) * n, _LANES):
            count = min((block + 1) * n - start, _LANES)
            bits = load_some(float_bits, start, count, _LANES)
            size = bits & 0x7FFFFFFF
            against = select((bits < 0) ^ (load_some(sent, start, count, _LANES) != 0), size, 0)
            overruled, heard = overruled + count_ones(to_bits(against != 0)), heard + count_ones(to_bits(size != 0))
            strongest_overruled, strongest = maximum(strongest_overruled, against), maximum(strongest, size)
        counts[0, block], counts[1, block] = overruled, n - heard
        sizes[0, block], sizes[1, block] = largest(strongest_overruled), largest(strongest)
    return counts, sizes
