"""Random streams that can be entered at any position.

A stream is cut into chunks. Each chunk has sixteen xoshiro128++ generators (Blackman and Vigna, 2019)
side by side, seeded by SplitMix64 from the stream's key and the chunk's number. So what a position
holds does not depend on how the work was divided.
"""

import hashlib
import math
from typing import TypeAlias

import numpy as np

from farlink.kernels.arrays import Packed, Symbols, Table
from farlink.kernels.jit import inline, kernel
from farlink.kernels.simd import Vector, convert, lane_numbers, load, reinterpret, splat, square_root, store, to_bits

CHUNK = 4096  # values
LANES = 16
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)

State: TypeAlias = tuple[Vector, Vector, Vector, Vector]


def stream_key(*parts: object) -> int:
    """A 63-bit key that depends on every part."""
    digest = hashlib.blake2b("|".join(map(str, parts)).encode(), digest_size=8).digest()
    return int.from_bytes(digest) >> 1


@inline
def mix(value: Vector) -> Vector:
    """SplitMix64's output function, for a uint64 or a vector of them."""
    value = (value ^ (value >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    value = (value ^ (value >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return value ^ (value >> np.uint64(31))


@inline
def hashed(key: int, counter: int) -> Vector:
    """Output number `counter` of the SplitMix64 stream seeded by `key`."""
    return mix(np.uint64(key) + np.uint64(counter + 1) * _GOLDEN)


@inline
def uniform(key: int, counter: int) -> float:
    """The same, as a number between 0 and 1."""
    return float(((hashed(key, counter) >> np.uint64(11)) + 0.5) * 2.0**-53)


@inline
def _seeded(key: int, chunk: int) -> State:
    counters = (lane_numbers(np.uint64, 8) + 1) * _GOLDEN + hashed(key, chunk)
    stride = np.uint64(8) * _GOLDEN
    return (
        reinterpret(mix(counters), np.uint32),
        reinterpret(mix(counters + stride), np.uint32),
        reinterpret(mix(counters + stride + stride), np.uint32),
        reinterpret(mix(counters + stride + stride + stride), np.uint32),
    )


@inline
def _draw(state: State) -> tuple[Vector, State]:
    a, b, c, d = state
    total = a + d
    output = ((total << 7) | (total >> 25)) + a
    c ^= a
    d ^= b
    return output, (a ^ d, b ^ c, c ^ (b << 9), (d << 11) | (d >> 21))


def _chunks(position: int, count: int) -> tuple[int, int, slice]:
    """The first chunk of a stretch, its number of chunks, and its place within them."""
    first, offset = divmod(position, CHUNK)
    return first, -(-(offset + count) // CHUNK), slice(offset, offset + count)


def random_bytes(key: int, position: int, count: int) -> Packed:
    """Uniform bytes."""
    first, chunks, stretch = _chunks(position, count)
    return _uniform_words(key, first, chunks).view(np.uint8)[stretch]


@kernel
def _uniform_words(key: int, first: int, chunks: int) -> Table:
    words = np.empty(chunks * CHUNK // 4, np.uint32)
    for chunk in range(chunks):
        state = _seeded(key, first + chunk)
        for index in range(chunk * CHUNK // 4, (chunk + 1) * CHUNK // 4, LANES):
            output, state = _draw(state)
            store(words, index, output)
    return words


def bernoulli(key: int, p: float, position: int, count: int) -> Symbols:
    """Independent bits, each 1 with exactly the probability `p`."""
    first, chunks, stretch = _chunks(position, count)
    return np.unpackbits(_bernoulli_words(key, float(p), first, chunks).view(np.uint8))[stretch]


def packed_bernoulli(key: int, p: float, position: int, count: int) -> Packed:
    """The same, eight a byte, from a position on a whole byte. The last byte runs on past `count`."""
    first, chunks, stretch = _chunks(position, count)
    return _bernoulli_words(key, float(p), first, chunks).view(np.uint8)[stretch.start // 8 : (stretch.stop + 7) // 8]


@kernel
def _bernoulli_words(key: int, p: float, first: int, chunks: int) -> Table:
    """Compare 512 uniform numbers with p at once, one binary digit at a time, until all differ from it."""
    words = np.empty(chunks * CHUNK // 32, np.uint32)
    for chunk in range(chunks):
        state = _seeded(key, first + chunk)
        for index in range(chunk * CHUNK // 32, (chunk + 1) * CHUNK // 32, LANES):
            below = splat(0, np.uint32, LANES)
            undecided = splat(0xFFFFFFFF, np.uint32, LANES)
            rest = p
            while to_bits(undecided != 0):
                differs, state = _draw(state)
                differs &= undecided
                undecided ^= differs
                rest *= 2
                if rest >= 1:  # p has a 1 here, so a number that differs has a 0 and is smaller
                    rest -= 1
                    below |= differs
            store(words, index, below)
    return words


@inline
def logarithm(value: Vector) -> Vector:
    """ln(2^e m) = e ln 2 + 2 artanh((m - 1) / (m + 1)), with m within a factor √2 of 1."""
    bits = reinterpret(value, np.int32)
    exponent = (bits - 0x3F3504F3) >> 23  # the bits of 1/√2
    mantissa = reinterpret(bits - (exponent << 23), np.float32)
    ratio = (mantissa - 1) / (mantissa + 1)
    square = ratio * ratio
    series = ratio * (2 + square * (2 / 3 + square * (2 / 5 + square * (2 / 7))))
    return convert(exponent, np.float32) * math.log(2) + series


@inline
def exponential(value: Vector) -> Vector:
    """e^x = 2^n e^r for x from -87 to 0, with r within ln 2 / 2 of zero; good to 3e-6."""
    whole = convert(value * (1 / math.log(2)) - 0.5, np.int32)
    r = value - convert(whole, np.float32) * math.log(2)
    series = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * (1 / 720))))))
    return reinterpret(reinterpret(series, np.int32) + (whole << 23), np.float32)


@inline
def _sine_and_cosine(angle: Vector) -> tuple[Vector, Vector]:
    """Taylor series, good to 4e-6 within a right angle of zero."""
    x = angle * angle
    sine = angle * (1 + x * (-1 / 6 + x * (1 / 120 + x * (-1 / 5040 + x * (1 / 362880)))))
    return sine, 1 + x * (-1 / 2 + x * (1 / 24 + x * (-1 / 720 + x * (1 / 40320 + x * (-1 / 3628800)))))


@inline
def fill_normal(key: int, chunk: int, noise: Table) -> None:
    """One chunk of standard normal float32 values, by Box and Muller. The tail ends at 6.66 sigma."""
    state = _seeded(key, chunk)
    # Two loops, because each is then short enough for the processor to overlap its rounds.
    for index in range(0, CHUNK, 2 * LANES):
        bits, state = _draw(state)
        share = (convert(reinterpret(bits >> 1, np.int32), np.float32) + 0.5) * 2.0**-31
        radius = square_root(logarithm(share) * -2)
        # The angle covers half the circle; the spare bit, as the radius's sign, covers the rest.
        store(noise, index, reinterpret(reinterpret(radius, np.uint32) ^ (bits << 31), np.float32))
    for index in range(0, CHUNK, 2 * LANES):
        bits, state = _draw(state)
        sine, cosine = _sine_and_cosine(convert(reinterpret(bits, np.int32), np.float32) * (math.pi / 2**32))
        radius = load(noise, index, LANES)
        store(noise, index, radius * sine)
        store(noise, index + LANES, radius * cosine)


def normals(key: int, position: int, count: int) -> Table:
    """Standard normal float32 values."""
    first, chunks, stretch = _chunks(position, count)
    return _normal_chunks(key, first, chunks).reshape(-1)[stretch]


@kernel
def _normal_chunks(key: int, first: int, chunks: int) -> Table:
    noise = np.empty((chunks, CHUNK), np.float32)
    for chunk in range(chunks):
        fill_normal(key, first + chunk, noise[chunk])
    return noise
