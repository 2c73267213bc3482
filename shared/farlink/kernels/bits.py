"""Conversions between unpacked bits, packed bytes, m-bit symbols, machine words and bit-sliced batches."""

import numpy as np

from farlink.kernels.arrays import Packed, Soft, Symbols, Table
from farlink.kernels.jit import inline, kernel
from farlink.kernels.simd import byte_swapped, convert, from_bits, lane, load, reinterpret, splat, store, to_bits

WORD_BITS = 32  # the most that `read_word` and `write_word` move at once
PADDING_BYTES = 16  # padding after a packed stream, since 64-bit reads and writes run past its end


def signs(bits: Symbols) -> Soft:
    """The BPSK mapping, as int8: +1 for bit 0 and -1 for bit 1."""
    return 1 - 2 * bits.view(np.int8)


def hard_decisions(values: Soft) -> Symbols:
    """Bit 1 for each negative soft value, and bit 0 for the rest, erasures included."""
    return (values < 0).view(np.uint8)


def pack(bits: Symbols, width: int) -> Table:
    """Group a flat array of bits into symbols of `width` bits (up to 16), most significant bit first."""
    if width in (1, 8):
        return bits.copy() if width == 1 else np.packbits(bits)
    symbols = np.empty(len(bits) // width, np.uint8 if width < 8 else np.uint16)
    return _gather_bits(np.pad(np.packbits(bits), (0, 2)), width, symbols)


def unpack(symbols: Table, width: int) -> Symbols:
    """Expand a flat array of `width`-bit symbols into bits, most significant bit first."""
    if width in (1, 8):
        return symbols if width == 1 else np.unpackbits(symbols)
    return np.unpackbits(_scatter_bits(symbols, width), count=len(symbols) * width)


@kernel
def _gather_bits(packed: Packed, width: int, symbols: Table) -> Table:
    """Fill `symbols` from packed bits, each through a 24-bit window. `packed` must end in two spare bytes."""
    for index in range(len(symbols)):
        byte = np.uint64((index * width) >> 3)
        window = (packed[byte] << 16) | (packed[byte + np.uint64(1)] << 8) | packed[byte + np.uint64(2)]
        symbols[index] = (window >> (24 - width - ((index * width) & 7))) & ((1 << width) - 1)
    return symbols


@kernel
def _scatter_bits(symbols: Table, width: int) -> Packed:
    """Write `width`-bit symbols end to end as packed bits, followed by up to three bytes of no meaning."""
    packed = np.empty(len(symbols) * width // 8 + 3, np.uint8)
    history = 0
    for index in range(len(symbols)):
        history = (history << width) | symbols[index]
        byte = (index * width) >> 3
        window = history << (24 - width - ((index * width) & 7))
        for part in range(3):
            packed[np.uint64(byte + part)] = window >> (16 - 8 * part)
    return packed


@kernel
def bit_slice(bits: Symbols) -> Packed:
    """Bit-slice a batch (blocks, n) into (ceil(blocks / 8), n) bytes, so that one XOR does eight blocks' work.

    Block b goes into bit b % 8 of row b // 8.
    """
    planes = np.zeros((-(-len(bits) // 8), bits.shape[1]), np.uint8)
    for block in range(len(bits)):
        plane = planes[block >> 3]
        row = bits[block]
        bit = np.uint8(1 << (block & 7))
        for position in range(len(row)):
            plane[position] |= bit if row[position] else np.uint8(0)
    return planes


@kernel
def bit_unslice(planes: Packed, blocks: int) -> Symbols:
    """Turn a bit-sliced batch back into (blocks, n) bits."""
    bits = np.empty((blocks, planes.shape[1]), np.uint8)
    for block in range(blocks):
        plane = planes[block >> 3]
        row = bits[block]
        bit = np.uint8(1 << (block & 7))
        for position in range(len(row)):
            row[position] = np.uint8(plane[position] & bit) != 0
    return bits


def with_padding(packed: Packed, bits: int) -> Packed:
    """Copy the first `bits` packed bits, followed by enough zeros for 64-bit reads to run past their end."""
    padded = np.empty(bits // 8 + PADDING_BYTES, np.uint8)
    kept = min(len(packed), (bits + 7) // 8)
    padded[:kept] = packed[:kept]
    padded[kept:] = 0
    padded[bits // 8] &= (0xFF00 >> (bits % 8)) & 0xFF
    return padded


@inline
def read_packed(packed: Packed, start: int) -> np.uint64:
    """Read packed bits from bit `start` on into a 64-bit word, the first bit highest. At least 57 are valid."""
    word = lane(reinterpret(load(packed, start >> 3, 8), np.uint64), 0)
    return np.uint64(byte_swapped(word) << np.uint64(start & 7))


@inline
def write_packed(packed: Packed, start: int, width: int, history: np.uint64) -> None:
    """Write the lowest `width` bits of `history` into a packed stream at bit `start`.

    Eight whole bytes are stored. So the higher bits of `history` must hold the bits just before `start`, and what
    follows is overwritten.
    """
    word = byte_swapped(history << np.uint64(64 - width - (start & 7)))
    store(packed, start >> 3, reinterpret(splat(word, np.uint64, 1), np.uint8))


@kernel
def any_erased(values: Soft) -> bool:
    """Whether a flat array of soft values holds an erasure, which is a zero."""
    erased = False
    for index in range(len(values)):
        erased |= values[index] == 0
    return erased


@inline
def read_word(symbols: Symbols, start: int, count: int) -> int:
    """Read `count` bits (up to 32) of a flat unpacked array as an integer, the first bit lowest."""
    if start + WORD_BITS <= symbols.size:
        return to_bits(load(symbols, start, WORD_BITS) != 0) & ((1 << count) - 1)  # type: ignore[no-any-return]
    word = 0
    for position in range(count):
        word |= symbols[start + position] << position
    return word


@inline
def write_word(symbols: Symbols, start: int, count: int, word: int) -> None:
    """Write the lowest `count` bits (up to 32) of `word` into a flat unpacked array, the lowest bit first.

    It may overwrite the elements that follow, so fill an array from its start.
    """
    if start + WORD_BITS <= symbols.size:
        store(symbols, start, convert(from_bits(word, WORD_BITS), np.uint8))
    else:
        for position in range(count):
            symbols[start + position] = (word >> position) & 1
