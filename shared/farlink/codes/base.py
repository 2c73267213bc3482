"""The contract that every code keeps."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from farlink.codes import user_methods
from farlink.codes.inputs import checked_llrs, checked_symbols
from farlink.decoders.reencoding import Reencoded, count_changed
from farlink.decoders.soft_values import working_confidence
from farlink.errors import InputError, quoted
from farlink.kernels.arrays import Decisions, Flags, Packed, Soft, Symbols
from farlink.kernels.bits import signs
from farlink.specs import Specified

_LINEARITY_TRIALS = 64


@dataclass(frozen=True)
class Decoded:
    """What a decoder made of some blocks."""

    messages: Symbols
    """(..., k). The best guess, also where `failed`."""
    failed: Flags
    """(...). The decoder knows that it could not decode the block."""
    corrected: NDArray[np.int32]
    """(...). Symbols that arrived wrong or erased and were put right; 0 where `failed`."""


class Code(Specified):
    """A block code from `k` symbols to `n`. `encode`, `decode` and `decode_soft` work on an array's last axis.

    >>> import farlink
    >>> code = farlink.code("hamming-7-4")
    >>> word = code.encode([1, 0, 1, 1])
    >>> word[2] ^= 1
    >>> result = code.decode(word)
    >>> result.messages.tolist(), int(result.corrected)
    ([1, 0, 1, 1], 1)

    For a code of your own, set `n` and `k`, and write `encode_blocks` and `decode_blocks`. They get valid
    arrays of one block a row, and may return any integer or boolean type.
    """

    n: int
    k: int
    alphabet: int = 2
    distance: int | None = None
    """The minimum distance in symbols, where it is known."""
    bounded_distance: bool = False
    """Whether hard decoding succeeds exactly when it meets at most (distance - 1) / 2 errors. It gives a formula."""
    maximum_likelihood: bool = False
    """Whether soft decoding finds the likeliest codeword. It gives a union bound."""
    thread_safe: bool = False
    """Whether several threads may be in the code's methods at once."""
    batch_symbols: int = 1 << 16
    soft_batch_symbols: int = 1 << 16
    """How many symbols make a good piece of work, with hard symbols and with soft values: enough to dwarf a trip
    through Redis, and over in a fraction of a second on the worst channel. Sweeps stop only between batches."""
    _decoder_bytes: int = 0
    """The decoder's working memory, where that is not a few bytes for each symbol of a batch."""
    _decoder_passes: int = 1
    """How often the decoder may start a block again, where its iterations do not limit that."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        decoders = "decode_blocks", "decode_hard_blocks", "decode_scaled_blocks"
        user_methods.guard(cls, {"encode_blocks": _checked_words} | dict.fromkeys(decoders, _checked_guess))
        user_methods.guard(cls, {"encode_packed": _checked_stream, "decode_packed": _checked_packed_guess})

    # What a code supplies

    def encode_blocks(self, messages: Symbols) -> Symbols:
        """Codewords (blocks, n) for uint8 messages (blocks, k)."""
        raise InputError(f"{type(self).__name__} must define encode_blocks(self, messages)")

    def decode_blocks(self, llrs: Soft) -> Decisions:
        """Messages (blocks, k) and which blocks failed (blocks,), for finite float32 ratios (blocks, n)."""
        needed = "decode_blocks(self, llrs)" if self.alphabet == 2 else "decode_hard_blocks(self, words, confidence)"
        raise InputError(f"{type(self).__name__} must define {needed}")

    def decode_hard_blocks(self, words: Symbols, confidence: float | None) -> Decisions:
        """Optional: the same for uint8 symbols, whose ratios have the size `confidence` if that is known."""
        return self.decode_scaled_blocks(signs(words), confidence or working_confidence(self.rate))

    def decode_scaled_blocks(self, values: Soft, scale: float) -> Decisions:
        """Optional: the same for a channel's int8 values; `values * scale` are the true ratios."""
        return self.decode_blocks(values * np.float32(scale))

    def encode_packed(self, messages: Packed, blocks: int) -> Packed:
        """Optional: `encode_blocks` on a stream of bits, eight a byte from the top. Missing message bits are zero."""
        return np.packbits(self.encode_blocks(np.unpackbits(messages, count=blocks * self.k).reshape(blocks, -1)))

    def decode_packed(self, words: Packed, blocks: int, confidence: float | None) -> tuple[Packed, Flags]:
        """Optional: `decode_hard_blocks` on such a stream."""
        messages, failed = self.decode_hard_blocks(
            np.unpackbits(words, count=blocks * self.n).reshape(blocks, -1), confidence
        )
        return np.packbits(messages), failed

    # What follows from that

    @cached_property
    def rate(self) -> float:
        """k / n, with tails and termination counted as sent."""
        return self.k / self.n

    @cached_property
    def linear(self) -> bool:
        """Unless a code says, this is tried on random messages."""
        a, b = np.random.default_rng(0).integers(0, self.alphabet, (2, _LINEARITY_TRIALS, self.k))
        sums = (self.encode(a).astype(int) + self.encode(b)) % self.alphabet
        return np.array_equal(sums, self.encode((a + b) % self.alphabet))

    def __repr__(self) -> str:
        return f"farlink.code({self.spec!r})" if self.identity else f"<{self.spec}>"

    def encode(self, messages: ArrayLike) -> Symbols:
        """Codewords (..., n) for messages (..., k), one symbol an element."""
        blocks, shape = checked_symbols(messages, "messages", self.spec, self.k, self.alphabet)
        return (
            self.encode_blocks(blocks).reshape(*shape, self.n) if len(blocks) else np.empty((*shape, self.n), np.uint8)
        )

    def decode(self, words: ArrayLike) -> Decoded:
        """Decode hard symbols (..., n)."""
        blocks, shape = checked_symbols(words, "words", self.spec, self.n, self.alphabet)
        if not len(blocks):
            return self._nothing(shape)
        return self._result(*self._decode_hard_and_count(blocks), shape)

    def decode_soft(self, llrs: ArrayLike) -> Decoded:
        """Decode log-likelihood ratios (..., n): positive means 0, zero is an erasure, inf is certainty."""
        if self.alphabet != 2:
            raise InputError(f"{self.spec} {not_binary(self)} and soft values describe bits: use decode()")
        blocks, shape = checked_llrs(llrs, self.spec, self.n)
        if not len(blocks):
            return self._nothing(shape)
        found = self._decode_llrs_and_compare(blocks)
        failed = found.failed | has_too_many_erasures(self, found.erased)
        return self._result(found.messages, failed, found.overruled + found.erased, shape)

    def _decode_hard_and_count(self, words: Symbols) -> tuple[Symbols, Flags, NDArray[np.int32]]:
        messages, failed = self.decode_hard_blocks(words, None)
        return messages, failed, count_changed(self.encode_blocks(messages), words)

    def _decode_llrs_and_compare(self, llrs: Soft) -> Reencoded:
        return self._reencode_and_compare(self.decode_blocks(llrs), llrs)

    def _reencode_and_compare(self, guess: Decisions, llrs: Soft) -> Reencoded:
        return Reencoded.of(guess, self.encode_blocks(guess[0]), llrs)

    def _nothing(self, shape: tuple[int, ...]) -> Decoded:
        return self._result(np.empty(0, np.uint8), np.empty(0, np.bool_), np.empty(0, np.int32), shape)

    def _result(
        self, messages: Symbols, failed: Flags, corrected: NDArray[np.int32], shape: tuple[int, ...]
    ) -> Decoded:
        corrected *= ~failed
        return Decoded(messages.reshape(*shape, self.k), failed.reshape(shape), corrected.reshape(shape))


def has_too_many_erasures(code: Code, erasures: NDArray[np.integer]) -> Flags:
    """Which blocks, given the count of erasures in each, have fewer than k symbols left. No decoder recovers those."""
    return erasures > code.n - code.k


def not_binary(code: Code) -> str:
    return "is ternary" if code.alphabet == 3 else f"has {code.alphabet} symbols"


def is_like_hamming(code: Code) -> bool:
    """Whether it is a perfect binary code that corrects one error."""
    return code.alphabet == 2 and code.distance == 3 and code.n + 1 == 1 << code.n - code.k


def with_checked_sizes(code: Code) -> Code:
    """A user's code, once its sizes are seen to be Python's own whole numbers and in order."""
    for name, low, high in (("alphabet", 2, 256), ("n", 1, 1 << 26), ("k", 1, getattr(code, "n", 1))):
        size = getattr(code, name, None)
        if not isinstance(size, int | np.integer) or not low <= size <= high:
            rule = f"a whole number from {low} to {'n' if name == 'k' else high}"
            raise InputError(f"{type(code).__name__} must set {name} to {rule}, got {quoted(size)}", "code")
        if not isinstance(size, int):
            vars(code)[name] = int(size)
    return code


def _checked_words(code: Code, words: Any, messages: Symbols) -> Symbols:
    return user_methods.symbols(words, "words", (len(messages), code.n), code.alphabet)


def _checked_guess(code: Code, guess: Any, blocks: Soft, *_: object) -> Decisions:
    return _checked_pair(guess, "messages", (len(blocks), code.k), code.alphabet, len(blocks))


def _checked_stream(code: Code, words: Any, _: Packed, blocks: int) -> Packed:
    return user_methods.symbols(words, "bytes", ((blocks * code.n + 7) // 8,), 256)


def _checked_packed_guess(code: Code, guess: Any, _: Packed, blocks: int, *__: object) -> tuple[Packed, Flags]:
    return _checked_pair(guess, "bytes", ((blocks * code.k + 7) // 8,), 256, blocks)


def _checked_pair(guess: Any, noun: str, shape: tuple[int, ...], alphabet: int, blocks: int) -> Decisions:
    if not isinstance(guess, tuple | list) or len(guess) != 2:
        raise user_methods.Broken(f"a pair, ({noun}, failed), got {type(guess).__name__}")
    messages = user_methods.symbols(guess[0], noun, shape, alphabet)
    return messages, user_methods.symbols(guess[1], "failed", (blocks,), 2).view(np.bool_)
