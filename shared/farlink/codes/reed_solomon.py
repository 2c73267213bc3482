"""The Reed-Solomon codes of CCSDS 131.0-B."""

from functools import partial

import numpy as np

from farlink.codes.base import Code
from farlink.codes.compiled import CompiledCode
from farlink.decoders.errata import correct
from farlink.errors import SpecError
from farlink.kernels import gf256
from farlink.kernels.arrays import Flags, Guess, Packed, Soft, Symbols, Table
from farlink.kernels.jit import kernel
from farlink.kernels.simd import lane, load, shift_lanes, splat, store
from farlink.specs import Family, Option

_REGISTER = 32  # bytes; the (255,239) code uses the first half


class ReedSolomon(CompiledCode):
    """`depth` interleaved words of 255 - `fill` bytes, each correcting `e` bytes, or 2e erased ones.

    Like every code here it takes one bit an element, most significant first. Of soft values it uses
    the signs, and a zero erases its byte. A word counts as decoded only once it is a codeword.

    >>> import farlink, numpy
    >>> code = farlink.code("rs-255-223")
    >>> word = code.encode(numpy.unpackbits(numpy.arange(223, dtype="uint8")))
    >>> word[: 16 * 8] ^= 1
    >>> result = code.decode(word)
    >>> bool(result.failed), int(result.corrected)
    (False, 128)
    """

    def __init__(self, e: int, depth: int, fill: int, basis: str) -> None:
        self.e, self.depth, self.basis, self.word_bytes = e, depth, basis, gf256.ORDER - fill
        self._message_bytes = self.word_bytes - 2 * e
        if self._message_bytes < 1:
            raise SpecError(f"fill must leave a message byte, so it is at most {254 - 2 * e}, got {fill}", "code")
        self.n, self.k = 8 * depth * self.word_bytes, 8 * depth * self._message_bytes
        self.spec = f"rs-255-{255 - 2 * e}:depth={depth},fill={fill},basis={basis}"
        self.distance = 2 * e + 1  # in bytes, and so at least that in bits
        self._first_root = 128 - e
        self._to_wire = gf256.TO_DUAL if basis == "dual" else np.arange(256, dtype=np.uint8)
        self._from_wire = np.argsort(self._to_wire).astype(np.uint8)

        generator = np.ones(1, np.uint8)
        for root in gf256.EXP[self._first_root : self._first_root + 2 * e]:
            generator = np.append(generator, np.uint8(0)) ^ np.insert(gf256.multiply_all(generator, root), 0, 0)
        # The change of basis is linear, so the division can stay in the wire's basis throughout.
        self._multiples = np.zeros((256, _REGISTER), np.uint8)
        self._multiples[:, : 2 * e] = self._to_wire[gf256.multiply_all(self._from_wire[:, None], generator[1:])]

    def encode_blocks(self, messages: Symbols) -> Symbols:
        words = self._words(np.packbits(messages, axis=1))
        return np.unpackbits(self._blocks(np.hstack([words, self._check_bytes(words)])), axis=1)

    def decode_hard_blocks(self, words: Symbols, confidence: float | None) -> Guess:
        return self._decode_bytes(np.packbits(words, axis=1), np.zeros((len(words), self.n // 8), np.uint8))

    def decode_scaled_blocks(self, values: Soft, scale: float) -> Guess:
        return self._decode_bytes(np.packbits(values < 0, axis=1), np.packbits(values == 0, axis=1))

    def _decode_bytes(self, received: Packed, erased: Packed) -> Guess:
        words, erased = self._words(received), self._words(erased)
        remainders = self._remainders(words)
        suspect = np.flatnonzero(remainders.any(axis=1) | erased.any(axis=1))
        mended = words[suspect]
        found = correct(mended, self._from_wire[remainders[suspect]], erased[suspect], self._first_root, self._to_wire)
        found &= ~self._remainders(mended).any(axis=1)
        words[suspect[found]] = mended[found]
        failed: Flags = np.zeros(len(received), np.bool_)
        failed[suspect[~found] // self.depth] = True
        return np.unpackbits(self._blocks(words[:, : self._message_bytes]), axis=1), failed

    def _check_bytes(self, words: Packed) -> Packed:
        return _divide(words, self._message_bytes, self._multiples)[:, : 2 * self.e]

    def _remainders(self, words: Packed) -> Packed:
        """Zero for a codeword."""
        return self._check_bytes(words) ^ words[:, self._message_bytes :]

    def _words(self, blocks: Packed) -> Packed:
        """Byte i of a block belongs to its word i mod depth."""
        length = blocks.shape[1] // self.depth
        return np.ascontiguousarray(blocks.reshape(-1, length, self.depth).swapaxes(1, 2)).reshape(-1, length)

    def _blocks(self, words: Packed) -> Packed:
        length = words.shape[1]
        return np.ascontiguousarray(words.reshape(-1, self.depth, length).swapaxes(1, 2)).reshape(
            -1, length * self.depth
        )


@kernel
def _divide(words: Packed, length: int, multiples: Table) -> Packed:
    """The remainder of each word's first `length` bytes, times x^2e, by the generator: a shift register."""
    remainders = np.empty((len(words), _REGISTER), np.uint8)
    for word in range(len(words)):
        register = splat(0, np.uint8, _REGISTER)
        for index in range(length):
            feedback = np.int64(words[word, index] ^ lane(register, 0))
            register = shift_lanes(register) ^ load(multiples, feedback * _REGISTER, _REGISTER)
        store(remainders, word * _REGISTER, register)
    return remainders


def block_options(depth: int) -> tuple[Option, ...]:
    return (
        Option("depth", "interleaved words a block", depth, choices=(1, 2, 3, 4, 5, 8)),
        Option("fill", "virtual fill: zero bytes a word that are not sent", 0, low=0, high=238, integer=True),
        Option("basis", "how bytes stand for field elements", "dual", choices=("dual", "conventional")),
    )


REED_SOLOMON: Family[Code] = Family(
    "reed-solomon",
    "Corrects 16 or 8 bytes a word",
    {"rs-255-223": partial(ReedSolomon, 16), "rs-255-239": partial(ReedSolomon, 8)},
    block_options(depth=1),
)
