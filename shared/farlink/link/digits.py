"""Carrying bits in messages over a larger alphabet. A block holds whole numbers, so its errors stay inside it."""

from functools import cache

import numpy as np

from farlink.kernels.arrays import Flags, Symbols
from farlink.kernels.jit import kernel

_NUMBER_BITS = 55  # times any alphabet, a number still fits an int64


@cache
def _numbers(digits: int, alphabet: int) -> list[tuple[int, int]]:
    """The digits and the whole bits of each number in a block: six trits are one, of nine bits."""
    most = max(count for count in range(1, _NUMBER_BITS) if alphabet**count <= 1 << _NUMBER_BITS)
    counts = [most] * (digits // most) + [digits % most] * bool(digits % most)
    return [(count, int(alphabet**count).bit_length() - 1) for count in counts]


def bits_in(digits: int, alphabet: int) -> int:
    return sum(bits for _, bits in _numbers(digits, alphabet))


def from_bits(bits: Symbols, digits: int, alphabet: int) -> Symbols:
    return _rebase(bits, 2, alphabet, np.array(_numbers(digits, alphabet))[:, ::-1].copy())[0]


def to_bits(digits: Symbols, alphabet: int) -> tuple[Symbols, Flags]:
    """The bits, and which blocks hold a number that no bits could have made."""
    return _rebase(digits, alphabet, 2, np.array(_numbers(digits.shape[1], alphabet)))


@kernel
def _rebase(digits: Symbols, base: int, new_base: int, lengths: Symbols) -> tuple[Symbols, Flags]:
    """`lengths` has a row for each number: its digits before and after."""
    rebased = np.empty((len(digits), lengths[:, 1].sum()), np.uint8)
    overflow = np.zeros(len(digits), np.bool_)
    for block in range(len(digits)):
        read = written = 0
        for row in range(len(lengths)):
            number = 0
            for place in range(read, read + lengths[row, 0]):
                number = number * base + digits[block, place]
            read, written = read + lengths[row, 0], written + lengths[row, 1]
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
