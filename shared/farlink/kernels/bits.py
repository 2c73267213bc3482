"""Moving between one symbol an element, machine words and vector lanes."""

import numpy as np

from farlink.kernels.arrays import Packed, Soft, Symbols, Table
from farlink.kernels.jit import inline, kernel
from farlink.kernels.simd import byte_swapped, convert, from_bits, lane, load, reinterpret, splat, store, to_bits

WORD_BITS = 32
ROOM_BYTES = 16


def signs(bits: Symbols) -> Soft:
    """+1 for 0 and -1 for 1."""
    return 1 - 2 * bits.view(np.int8)


def hard_decisions(values: Soft) -> Symbols:
    return (values < 0).view(np.uint8)


def pack(bits: Symbols, width: int) -> Table:
    """A flat run of bits as symbols of `width`, the top bit first."""
    if width in (1, 8):
        return bits.copy() if width == 1 else np.packbits(bits)
    return _gather_bits(
        np.pad(np.packbits(bits), (0, 2)), width, np.empty(len(bits) // width, np.uint8 if width < 8 else np.uint16)
    )


def unpack(symbols: Table, width: int) -> Symbols:
    if width in (1, 8):
        return symbols if width == 1 else np.unpackbits(symbols)
    return np.unpackbits(_scatter_bits(symbols, width), count=len(symbols) * width)


@kernel
def _gather_bits(packed: Packed, width: int, symbols: Table) -> Table:
    for index in range(len(symbols)):
        byte = np.uint64(index * width >> 3)
        window = packed[byte] << 16 | packed[byte + np.uint64(1)] << 8 | packed[byte + np.uint64(2)]
        symbols[index] = window >> 24 - width - (index * width & 7) & (1 << width) - 1
    return symbols


@kernel
def _scatter_bits(symbols: Table, width: int) -> Packed:
    packed = np.empty(len(symbols) * width // 8 + 3, np.uint8)
    recent = 0
    for index in range(len(symbols)):
        recent = recent << width | symbols[index]
        byte, window = index * width >> 3, recent << 24 - width - (index * width & 7)
        for part in range(3):
            packed[np.uint64(byte + part)] = window >> 16 - 8 * part
    return packed


@kernel
def sliced(bits: Symbols) -> Packed:
    """Eight rows to a row of bytes, one in each bit, so that an XOR does eight blocks' work."""
    planes = np.zeros((-(-len(bits) // 8), bits.shape[1]), np.uint8)
    for block in range(len(bits)):
        plane, row, bit = planes[block >> 3], bits[block], np.uint8(1 << (block & 7))
        for place in range(len(row)):
            plane[place] |= bit if row[place] else np.uint8(0)
    return planes


@kernel
def unsliced(planes: Packed, blocks: int) -> Symbols:
    bits = np.empty((blocks, planes.shape[1]), np.uint8)
    for block in range(blocks):
        plane, row, bit = planes[block >> 3], bits[block], np.uint8(1 << (block & 7))
        for place in range(len(row)):
            row[place] = np.uint8(plane[place] & bit) != 0
    return bits


def with_room(packed: Packed, bits: int) -> Packed:
    """The first `bits` bits, and enough zeros after them for `field` to read on."""
    padded, kept = np.empty(bits // 8 + ROOM_BYTES, np.uint8), min(len(packed), (bits + 7) // 8)
    padded[:kept], padded[kept:] = packed[:kept], 0
    padded[bits // 8] &= 0xFF00 >> bits % 8 & 0xFF
    return padded


@inline
def field(packed: Packed, start: int) -> np.uint64:
    """At least 57 bits from bit `start` on, the first on top."""
    word = lane(reinterpret(load(packed, start >> 3, 8), np.uint64), 0)
    return np.uint64(byte_swapped(word) << np.uint64(start & 7))


@inline
def append(packed: Packed, start: int, width: int, recent: np.uint64) -> None:
    """Write the lowest `width` bits from bit `start` on. Above them, `recent` holds those that came before."""
    word = byte_swapped(recent << np.uint64(64 - width - (start & 7)))
    store(packed, start >> 3, reinterpret(splat(word, np.uint64, 1), np.uint8))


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
