"""Seekable random streams of bytes, Bernoulli bits and Gaussian noise.

A stream is named by a key and cut into chunks. Each chunk has sixteen xoshiro128++ generators (Blackman and Vigna,
2019), one in each SIMD lane, seeded by SplitMix64 from the key and the chunk's number. So the value at a position does
not depend on how the work was divided. A seed must keep its noise in later releases, so the arithmetic here must not
change.
"""

import hashlib
import math
from typing import TypeAlias

import numpy as np

from farlink.kernels.arrays import Packed, Symbols, Table
from farlink.kernels.jit import inline, kernel
from farlink.kernels.simd import Vector, convert, lane_numbers, load, reinterpret, splat, square_root, store, to_bits

CHUNK = 4096  # values (bytes, bits or normals) drawn from one seeding
LANES = 16
_GOLDEN_GAMMA = np.uint64(0x9E3779B97F4A7C15)  # SplitMix64's increment: 2^64 over the golden ratio

State: TypeAlias = tuple[Vector, Vector, Vector, Vector]
"""The four 32-bit state words of xoshiro128++, for each of sixteen lanes."""


def stream_key(*parts: object) -> int:
    """The 63-bit key of a random stream: a hash of the text of all its `parts`."""
    digest = hashlib.blake2b("|".join(map(str, parts)).encode(), digest_size=8).digest()
    return int.from_bytes(digest) >> 1


@inline
def _mix(value: Vector) -> Vector:
    """SplitMix64's output function, for a uint64 or a vector of them."""
    value = (value ^ (value >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    value = (value ^ (value >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return value ^ (value >> np.uint64(31))


@inline
def splitmix64(key: int, counter: int) -> Vector:
    """Output number `counter` of the SplitMix64 stream seeded by `key`."""
    return _mix(np.uint64(key) + np.uint64(counter + 1) * _GOLDEN_GAMMA)


@inline
def uniform(key: int, counter: int) -> float:
    """Output number `counter` of the SplitMix64 stream seeded by `key`, as a uniform number between 0 and 1."""
    return float(((splitmix64(key, counter) >> np.uint64(11)) + 0.5) * 2.0**-53)


@inline
def _initial_state(key: int, chunk: int) -> State:
    """The initial state of one chunk's sixteen generators."""
    counters = (lane_numbers(np.uint64, 8) + 1) * _GOLDEN_GAMMA + splitmix64(key, chunk)
    stride = np.uint64(8) * _GOLDEN_GAMMA
    return (
        reinterpret(_mix(counters), np.uint32),
        reinterpret(_mix(counters + stride), np.uint32),
        reinterpret(_mix(counters + stride + stride), np.uint32),
        reinterpret(_mix(counters + stride + stride + stride), np.uint32),
    )


@inline
def _draw(state: State) -> tuple[Vector, State]:
    """One step of xoshiro128++: 32 random bits in each lane, and the next state."""
    a, b, c, d = state
    total = a + d
    output = ((total << 7) | (total >> 25)) + a
    c ^= a
    d ^= b
    return output, (a ^ d, b ^ c, c ^ (b << 9), (d << 11) | (d >> 21))


def _covering_chunks(position: int, count: int) -> tuple[int, int, slice]:
    """The first chunk and number of chunks that cover `count` values from `position`, and their slice of those."""
    first, offset = divmod(position, CHUNK)
    return first, -(-(offset + count) // CHUNK), slice(offset, offset + count)


def random_bytes(key: int, position: int, count: int) -> Packed:
    """`count` uniform bytes of the stream `key`, from byte `position` on."""
    first, chunks, wanted = _covering_chunks(position, count)
    return _uniform_words(key, first, chunks).view(np.uint8)[wanted]


@kernel
def _uniform_words(key: int, first: int, chunks: int) -> Table:
    """Whole chunks of uniform bytes, as uint32 words."""
    words = np.empty(chunks * CHUNK // 4, np.uint32)
    for chunk in range(chunks):
        state = _initial_state(key, first + chunk)
        for index in range(chunk * CHUNK // 4, (chunk + 1) * CHUNK // 4, LANES):
            output, state = _draw(state)
            store(words, index, output)
    return words


def bernoulli(key: int, p: float, position: int, count: int) -> Symbols:
    """`count` independent bits of the stream `key` from `position` on, each 1 with exactly the probability `p`."""
    first, chunks, wanted = _covering_chunks(position, count)
    return np.unpackbits(_bernoulli_words(key, float(p), first, chunks).view(np.uint8))[wanted]


def packed_bernoulli(key: int, p: float, position: int, count: int) -> Packed:
    """The bits of `bernoulli`, packed eight to a byte.

    `position` must be a multiple of 8. The last byte is filled with the stream's bits beyond `count`.
    """
    first, chunks, wanted = _covering_chunks(position, count)
    packed = _bernoulli_words(key, float(p), first, chunks).view(np.uint8)
    return packed[wanted.start // 8 : (wanted.stop + 7) // 8]


@kernel
def _bernoulli_words(key: int, p: float, first: int, chunks: int) -> Table:
    """Whole chunks of packed Bernoulli bits, as uint32 words.

    It compares 512 uniform numbers with p at once, one binary digit at a time, until all differ from p.
    """
    words = np.empty(chunks * CHUNK // 32, np.uint32)
    for chunk in range(chunks):
        state = _initial_state(key, first + chunk)
        for index in range(chunk * CHUNK // 32, (chunk + 1) * CHUNK // 32, LANES):
            below = splat(0, np.uint32, LANES)
            undecided = splat(0xFFFFFFFF, np.uint32, LANES)
            remaining_digits = p
            while to_bits(undecided != 0):
                differs, state = _draw(state)
                differs &= undecided
                undecided ^= differs
                remaining_digits *= 2
                if remaining_digits >= 1:  # p has a 1 here, so a number that differs has a 0 and is smaller
                    remaining_digits -= 1
                    below |= differs
            store(words, index, below)
    return words


@inline
def logarithm(value: Vector) -> Vector:
    """The natural logarithm of positive float32 lanes.

    ln(2^e m) = e ln 2 + 2 artanh((m - 1) / (m + 1)), with m within a factor √2 of 1.
    """
    bits = reinterpret(value, np.int32)
    exponent = (bits - 0x3F3504F3) >> 23  # the bits of 1/√2
    mantissa = reinterpret(bits - (exponent << 23), np.float32)
    ratio = (mantissa - 1) / (mantissa + 1)
    square = ratio * ratio
    series = ratio * (2 + square * (2 / 3 + square * (2 / 5 + square * (2 / 7))))
    return convert(exponent, np.float32) * math.log(2) + series


@inline
def exponential(value: Vector) -> Vector:
    """e^x for float32 lanes from -87 to 0, good to 3e-6.

    e^x = 2^n e^r, with r within ln 2 / 2 of zero.
    """
    whole = convert(value * (1 / math.log(2)) - 0.5, np.int32)
    r = value - convert(whole, np.float32) * math.log(2)
    series = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * (1 / 720))))))
    return reinterpret(reinterpret(series, np.int32) + (whole << 23), np.float32)


@inline
def _sine_and_cosine(angle: Vector) -> tuple[Vector, Vector]:
    """Sine and cosine by Taylor series, good to 4e-6 for angles from -π/2 to π/2."""
    x = angle * angle
    sine = angle * (1 + x * (-1 / 6 + x * (1 / 120 + x * (-1 / 5040 + x * (1 / 362880)))))
    return sine, 1 + x * (-1 / 2 + x * (1 / 24 + x * (-1 / 720 + x * (1 / 40320 + x * (-1 / 3628800)))))


@inline
def fill_normal(key: int, chunk: int, noise: Table) -> None:
    """Fill `noise` with one chunk of standard normal float32 values (Box-Muller). The tail ends at 6.66 sigma."""
    state = _initial_state(key, chunk)
    # Two loops, because each is then short enough for the processor to overlap its iterations.
    for index in range(0, CHUNK, 2 * LANES):
        bits, state = _draw(state)
        fraction = (convert(reinterpret(bits >> 1, np.int32), np.float32) + 0.5) * 2.0**-31
        radius = square_root(logarithm(fraction) * -2)
        # The angle covers half the circle; the spare bit, as the radius's sign, covers the rest.
        store(noise, index, reinterpret(reinterpret(radius, np.uint32) ^ (bits << 31), np.float32))
    for index in range(0, CHUNK, 2 * LANES):
        bits, state = _draw(state)
        sine, cosine = _sine_and_cosine(convert(reinterpret(bits, np.int32), np.float32) * (math.pi / 2**32))
        radius = load(noise, index, LANES)
        store(noise, index, radius * sine)
        store(noise, index + LANES, radius * cosine)


def normals(key: int, position: int, count: int) -> Table:
    """`count` standard normal float32 values of the stream `key`, from `position` on."""
    first, chunks, wanted = _covering_chunks(position, count)
    return _normal_chunks(key, first, chunks).reshape(-1)[wanted]


@kernel
def _normal_chunks(key: int, first: int, chunks: int) -> Table:
    noise = np.empty((chunks, CHUNK), np.float32)
    for chunk in range(chunks):
        fill_normal(key, first + chunk, noise[chunk])
    return noise
