"""A decoder's answers set beside the soft values that it was given."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np
from numpy.typing import NDArray

from farlink.kernels.arrays import Flags, Guess, Soft, Symbols, Table
from farlink.kernels.jit import kernel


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
def _compare(codewords: Symbols, float_bits: Table) -> tuple[Table, Table]:
    """The sizes of floats order as their bits do, and only integers are compared a vector at a time."""
    counts, sizes = np.empty((2, len(codewords)), np.int32), np.empty((2, len(codewords)), np.int32)
    for block in range(len(codewords)):
        overruled = erased = strongest_overruled = strongest = np.int32(0)
        for position in range(codewords.shape[1]):
            size = np.int32(float_bits[block, position] & 0x7FFFFFFF)
            against = size if (float_bits[block, position] < 0) != (codewords[block, position] != 0) else np.int32(0)
            overruled, erased = np.int32(overruled + (against != 0)), np.int32(erased + (size == 0))
            strongest_overruled, strongest = max(strongest_overruled, against), max(strongest, size)
        counts[0, block], counts[1, block] = overruled, erased
        sizes[0, block], sizes[1, block] = strongest_overruled, strongest
    return counts, sizes
