"""Comparing what was decoded with what was sent."""

import numpy as np

from farlink.kernels.arrays import Flags, Packed, Table
from farlink.kernels.jit import inline, kernel
from farlink.kernels.simd import count_ones, leading_zeros
from farlink.schemas.messages import Tally


def score(
    sent: Packed, decoded: Packed, failed: Flags, bits: int, block_bits: int, group_blocks: int, channel_errors: int
) -> Tally:
    """Count errors in the first `bits` bits. Groups are `group_blocks` blocks long, a power of two."""
    wrong = np.zeros(len(sent) // 8 * 8 + 8, np.uint8)
    np.bitwise_xor(sent, decoded, out=wrong[: len(sent)])
    wrong[bits // 8] &= 0xFF00 >> bits % 8 & 0xFF  # padding
    words = wrong.view(">u8").astype(np.uint64)
    totals = _count(words, np.append(np.flatnonzero(failed), len(failed)), block_bits, group_blocks.bit_length() - 1)
    names = (
        "bit_errors",
        "block_errors",
        "undetected_errors",
        "bit_error_squares",
        "block_error_squares",
    )
    return Tally(blocks=len(failed), bits=bits, channel_errors=channel_errors, **dict(zip(names, totals, strict=True)))


@inline
def _from(words: Table, bit: int) -> Table:
    """The rest of the word that holds `bit`, moved to the top."""
    return words[bit >> 6] << np.uint64(bit & 63)  # type: ignore[no-any-return]


@inline
def _next_one(words: Table, bit: int) -> int:
    """The place of the first 1 from `bit` on, or -1."""
    while bit < 64 * len(words):
        if _from(words, bit):
            return bit + leading_zeros(_from(words, bit))  # type: ignore[no-any-return]
        bit = (bit | 63) + 1
    return -1


@inline
def _ones(words: Table, start: int, end: int) -> int:
    ones = 0
    while start < min(end, 64 * len(words)):
        taken = min(64 - (start & 63), end - start)
        ones += count_ones(_from(words, start) >> np.uint64(64 - taken))
        start += taken
    return ones


@kernel
def _count(wrong: Table, failures: Table, block_bits: int, group_shift: int) -> tuple[int, int, int, int, int]:
    """Step from one bad block to the next. `failures` lists the failed blocks, then the number of blocks."""
    blocks = failures[-1]
    bit_errors = block_errors = undetected = bit_squares = block_squares = 0
    group, group_bits, group_blocks = -1, 0, 0
    failure = 0
    bit = _next_one(wrong, 0)
    while True:
        next_wrong = blocks if bit < 0 else np.int64(np.uint32(bit) // np.uint32(block_bits))
        block = min(next_wrong, failures[failure])
        if block == blocks:
            return bit_errors, block_errors, undetected, bit_squares, block_squares
        errors = 0
        if block == next_wrong:
            errors = _ones(wrong, bit, (block + 1) * block_bits)
            bit = _next_one(wrong, (block + 1) * block_bits)
        if block == failures[failure]:
            failure += 1
        else:
            undetected += 1
        if block >> group_shift != group:
            group, group_bits, group_blocks = block >> group_shift, 0, 0
        bit_errors += errors
        block_errors += 1
        bit_squares += errors * (2 * group_bits + errors)  # (a + b)² - a²
        block_squares += 2 * group_blocks + 1
        group_bits += errors
        group_blocks += 1
