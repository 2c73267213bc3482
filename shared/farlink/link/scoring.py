"""Counting bit and block errors, by comparing the decoded messages with those sent.

A block is in error if it has a wrong bit or the decoder declared it failed. Errors are also summed over groups of
neighbouring blocks, and the squares of those sums give the variance that confidence intervals need. A block error
is undetected if the decoder did not declare a failure.
"""

import numpy as np

from farlink.kernels.arrays import Flags, Packed, Table
from farlink.kernels.jit import inline, kernel
from farlink.kernels.simd import count_ones, leading_zeros
from farlink.schemas.messages import Tally


def score(
    sent: Packed, decoded: Packed, failed: Flags, bits: int, block_bits: int, group_blocks: int, channel_errors: int
) -> Tally:
    """Count the errors in the first `bits` bits of the packed messages `decoded`, against `sent`.

    `failed` has a flag for each block of `block_bits` message bits. A group is `group_blocks` blocks, a power of two.
    `channel_errors` is only copied into the tally.
    """
    wrong = np.zeros(len(sent) // 8 * 8 + 8, np.uint8)
    np.bitwise_xor(sent, decoded, out=wrong[: len(sent)])
    wrong[bits // 8] &= (0xFF00 >> (bits % 8)) & 0xFF  # ignore the padding in the last byte
    words = wrong.view(">u8").astype(np.uint64)
    failures = np.append(np.flatnonzero(failed), len(failed))  # the block count is a sentinel
    group_shift = group_blocks.bit_length() - 1
    totals = _count_errors(words, failures, block_bits, group_shift)
    names = (
        "bit_errors",
        "block_errors",
        "undetected_errors",
        "bit_error_squares",
        "block_error_squares",
    )
    return Tally(blocks=len(failed), bits=bits, channel_errors=channel_errors, **dict(zip(names, totals, strict=True)))


@inline
def _bits_from(words: Table, bit: int) -> Table:
    """The bits from index `bit` to the end of its 64-bit word, shifted to the most significant end."""
    return words[bit >> 6] << np.uint64(bit & 63)  # type: ignore[no-any-return]


@inline
def _next_one(words: Table, bit: int) -> int:
    """The index of the first 1 at or after `bit`, or -1."""
    while bit < 64 * len(words):
        if _bits_from(words, bit):
            return bit + leading_zeros(_bits_from(words, bit))  # type: ignore[no-any-return]
        bit = (bit | 63) + 1
    return -1


@inline
def _ones_between(words: Table, start: int, end: int) -> int:
    """The number of ones from bit `start` up to, but not including, bit `end`."""
    ones = 0
    while start < min(end, 64 * len(words)):
        taken = min(64 - (start & 63), end - start)
        ones += count_ones(_bits_from(words, start) >> np.uint64(64 - taken))
        start += taken
    return ones


@kernel
def _count_errors(wrong: Table, failures: Table, block_bits: int, group_shift: int) -> tuple[int, int, int, int, int]:
    """Total the errors, skipping from one bad block to the next.

    `wrong` has a 1 for each wrong bit, in 64-bit words, most significant bit first. `failures` lists the failed blocks,
    then the number of blocks. Returns bit errors, block errors, undetected block errors, and the sums over groups of
    the squared bit errors and squared block errors.
    """
    blocks = failures[-1]
    bit_errors = block_errors = undetected = bit_squares = block_squares = 0
    group = -1
    group_bit_errors = group_block_errors = 0
    failure = 0
    bit = _next_one(wrong, 0)
    while True:
        next_wrong = blocks if bit < 0 else np.int64(np.uint32(bit) // np.uint32(block_bits))
        block = min(next_wrong, failures[failure])
        if block == blocks:
            return bit_errors, block_errors, undetected, bit_squares, block_squares
        errors = 0
        if block == next_wrong:
            errors = _ones_between(wrong, bit, (block + 1) * block_bits)
            bit = _next_one(wrong, (block + 1) * block_bits)
        if block == failures[failure]:
            failure += 1
        else:
            undetected += 1
        if (block >> group_shift) != group:
            group = block >> group_shift
            group_bit_errors = group_block_errors = 0
        bit_errors += errors
        block_errors += 1
        bit_squares += errors * (2 * group_bit_errors + errors)  # (a + b)² - a²
        block_squares += 2 * group_block_errors + 1
        group_bit_errors += errors
        group_block_errors += 1
