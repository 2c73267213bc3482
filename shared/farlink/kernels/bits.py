"""Moving between one symbol an element, machine words and vector lanes."""

import numpy as np

from farlink.kernels.arrays import Packed, Soft, Symbols, Table
from farlink.kernels.jit import inline, kernel
from farlink.kernels.simd import convert, from_bits, load, store, to_bits

WORD_BITS = 32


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


def as_words(packed: Packed) -> Table:
    """As uint64, the first bit on top, with zeros after for `field`."""
    words = np.zeros(len(packed) // 8 + 2, np.uint64)
    words.view(np.uint8)[: len(packed)] = packed
    return words.byteswap(inplace=True)


def as_bytes(words: Table, bits: int) -> Packed:
    return words.byteswap(inplace=True).view(np.uint8)[: (bits + 7) // 8]


@inline
def field(words: Table, start: int, width: int) -> np.uint64:
    """Up to 64 bits, from bit `start` on."""
    index, shift, one = np.uint64(start >> 6), np.uint64(start & 63), np.uint64(1)
    return np.uint64(
        (words[index] << shift | words[index + one] >> one >> np.uint64(63) - shift) >> np.uint64(64 - width)
    )


@inline
def append(words: Table, start: int, width: int, value: np.uint64, begun: np.uint64) -> np.uint64:
    """Write bits from `start` on. `begun` is what that word holds so far, and the same is returned for the next."""
    top, shift = value << np.uint64(64 - width), np.uint64(start & 63)
    words[np.uint64(start >> 6)] = begun = begun | top >> shift
    return begun if (start & 63) + width < 64 else top << np.uint64(1) << np.uint64(63) - shift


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


@inline
def fill_lanes(values: Soft, first: int, lanes: Table) -> int:
    """Lay blocks side by side, `lanes[position, block]`, from block `first` on. Returns how many."""
    count: int = min(lanes.shape[1], len(values) - first)
    for block in range(count):
        for position in range(values.shape[1]):
            lanes[position, block] = values[first + block, position]
    return count


@kernel
def aligned_zeros(count: int) -> Table:
    """Of int16, starting on a cache line, since a vector that straddles two is slow."""
    room = np.zeros(count + 32, np.int16)
    first = -np.int64(room.ctypes.data) % 64 // 2
    return room[first : first + count]
