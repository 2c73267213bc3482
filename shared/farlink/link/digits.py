"""Radix conversion between message bits and the symbols (digits) of a non-binary code.

A block's digits are split into groups, and each group is one integer, most significant digit first. No group spans two
blocks, so a block's errors stay inside it.
"""

from functools import cache

import numpy as np

from farlink.kernels.arrays import Flags, Symbols
from farlink.kernels.jit import kernel

_MAX_GROUP_BITS = 55  # so that a group's value, times any alphabet size, still fits an int64


@cache
def _group_sizes(digits: int, alphabet: int) -> list[tuple[int, int]]:
    """The (digits, bits) of each group in a block. Six ternary digits make one group of nine bits."""
    max_digits = max(count for count in range(1, _MAX_GROUP_BITS) if alphabet**count <= (1 << _MAX_GROUP_BITS))
    full_groups, remainder = divmod(digits, max_digits)
    counts = [max_digits] * full_groups
    if remainder:
        counts.append(remainder)
    return [(count, int(alphabet**count).bit_length() - 1) for count in counts]


def bits_per_block(digits: int, alphabet: int) -> int:
    """How many message bits a block of `digits` symbols carries."""
    return sum(bits for _, bits in _group_sizes(digits, alphabet))


def from_bits(bits: Symbols, digits: int, alphabet: int) -> Symbols:
    """Convert bits, shape (blocks, bits per block), to symbols, shape (blocks, digits)."""
    bits_then_digits = np.array(_group_sizes(digits, alphabet))[:, ::-1].copy()
    return _rebase(bits, 2, alphabet, bits_then_digits)[0]


def to_bits(digits: Symbols, alphabet: int) -> tuple[Symbols, Flags]:
    """Convert symbols, shape (blocks, digits), to bits. Also flags each block with a group too large for its bits."""
    return _rebase(digits, alphabet, 2, np.array(_group_sizes(digits.shape[1], alphabet)))


@kernel
def _rebase(digits: Symbols, base: int, new_base: int, lengths: Symbols) -> tuple[Symbols, Flags]:
    """Convert each row of `digits` to `new_base`, group by group, and flag the rows in which a group overflows.

    `lengths` has shape (groups, 2): each group's number of digits in the old base and in the new.
    """
    rebased = np.empty((len(digits), lengths[:, 1].sum()), np.uint8)
    overflow = np.zeros(len(digits), np.bool_)
    for block in range(len(digits)):
        read = written = 0
        for row in range(len(lengths)):
            number = 0
            for place in range(read, read + lengths[row, 0]):
                number = number * base + digits[block, place]
            read += lengths[row, 0]
            written += lengths[row, 1]
            for place in range(written - 1, written - 1 - lengths[row, 1], -1):  # a constant divisor is much quicker
                number, rebased[block, place] = (
                    divmod(number, 2)
                    if new_base == 2
                    else divmod(number, 3)
                    if new_base == 3
                    else divmod(number, new_base)
                )
            overflow[block] |= number != 0
    return rebased, overflow
