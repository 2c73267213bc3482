"""Carrying bits in ternary messages. Each block's bits are one number, so its errors stay inside it."""

import numpy as np

from farlink.kernels.arrays import Flags, Symbols
from farlink.kernels.jit import kernel


def bits_in(trits: int) -> int:
    """How many whole bits fit: nine in six trits."""
    return int(3**trits).bit_length() - 1


def from_bits(bits: Symbols, trits: int) -> Symbols:
    return _rebase(bits, 2, 3, trits)[0]


def to_bits(trits: Symbols) -> tuple[Symbols, Flags]:
    """The bits, and which blocks hold a number that no bits could have made."""
    return _rebase(trits, 3, 2, bits_in(trits.shape[1]))


@kernel
def _rebase(digits: Symbols, base: int, new_base: int, length: int) -> tuple[Symbols, Flags]:
    rebased = np.empty((len(digits), length), np.uint8)
    overflow = np.empty(len(digits), np.bool_)
    for block in range(len(digits)):
        number = 0
        for digit in digits[block]:
            number = number * base + digit
        for place in range(length - 1, -1, -1):
            number, rebased[block, place] = divmod(number, 2) if new_base == 2 else divmod(number, 3)
        overflow[block] = number != 0
    return rebased, overflow
