"""The contract that every code keeps."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from farlink.codes.inputs import checked_llrs, checked_symbols
from farlink.decoders.answers import Answers
from farlink.decoders.soft_values import working_confidence
from farlink.errors import InputError
from farlink.kernels.arrays import Flags, Guess, Soft, Symbols
from farlink.kernels.jit import kernel
from farlink.specs import Specified

_FLOAT_RANGE = 1e4  # beside a value this many times larger, float32 sums keep three digits of another


@dataclass(frozen=True)
class Decoded:
    """What a decoder made of some blocks."""

    messages: Symbols
    """(..., k). The best guess, also where `failed`."""
    failed: Flags
    """(...). The decoder knows that it could not decode the block."""
    corrected: NDArray[np.int32]
    """(...). Symbols (bits or trits) that arrived wrong or erased and were put right; 0 where `failed`."""


class Code(Specified, ABC):
    """A block code from `k` symbols to `n`, working on the last axis of an array.

    >>> import farlink
    >>> code = farlink.code("hamming-7-4")
    >>> word = code.encode([1, 0, 1, 1])
    >>> word[2] ^= 1
    >>> result = code.decode(word)
    >>> result.messages.tolist(), int(result.corrected)
    ([1, 0, 1, 1], 1)

    The public methods check their input. A code supplies `_encode` and its decoders, which see only
    valid, two-dimensional, contiguous arrays.
    """

    n: int
    k: int
    alphabet: int = 2
    distance: int | None = None
    """The minimum distance in symbols, where it is known."""
    linear: bool = True

    _bounded_distance = False  # the hard decoder succeeds exactly when it meets at most t errors
    _maximum_likelihood = False  # the soft decoder finds the likeliest codeword
    # How many symbols make a good piece of work: enough to dwarf a trip through Redis, and over in a
    # fraction of a second on the worst channel. Changing these changes where sweeps stop.
    _batch_symbols = 1 << 22
    _soft_batch_symbols = 1 << 21

    @property
    def rate(self) -> float:
        """k / n, with tails and termination counted as sent."""
        return self.k / self.n

    @property
    def _is_like_hamming(self) -> bool:
        """Whether it is a perfect binary code that corrects one error."""
        return self.alphabet == 2 and self.distance == 3 and self.n + 1 == 1 << self.n - self.k

    def __repr__(self) -> str:
        return f"farlink.code({self.spec!r})" if self.identity else f"<{self.spec}>"

    def encode(self, messages: ArrayLike) -> Symbols:
        """Codewords (..., n) for messages (..., k), one symbol an element."""
        blocks, shape = checked_symbols(messages, "messages", self.spec, self.k, self.alphabet)
        return self._encode(blocks).reshape(*shape, self.n)

    def decode(self, words: ArrayLike) -> Decoded:
        """Decode hard symbols (..., n)."""
        blocks, shape = checked_symbols(words, "words", self.spec, self.n, self.alphabet)
        messages, failed = self._decode_hard(blocks, None)
        return self._result(messages, failed, _count_changed(self._encode(messages), blocks), shape)

    def decode_soft(self, llrs: ArrayLike) -> Decoded:
        """Decode log-likelihood ratios (..., n): positive means 0, zero is an erasure, inf is certainty."""
        if self.alphabet != 2:
            raise InputError(f"{self.spec} is ternary and soft values describe bits: use decode()")
        blocks, shape = checked_llrs(llrs, self.spec, self.n)
        found = self._decode_ratios(blocks)
        failed = found.failed | (found.erased > self.n - self.k)
        return self._result(found.messages, failed, found.overruled + found.erased, shape)

    def _decode_ratios(self, llrs: Soft) -> Answers:
        """Decode a user's float32 values, whose scale and range may be anything."""
        found = self._answers(self._decode_soft(llrs, 1.0), llrs)
        if not self._maximum_likelihood:
            return found
        # No likelier word contradicts more than this one does in all, so clipping there changes nothing but rounding.
        blocks, ceilings = np.arange(len(llrs)), found.strongest
        while True:
            bounds = 2 * found.overruled[blocks].astype(np.float32) * found.strongest_overruled[blocks]
            blurred = (bounds < ceilings / _FLOAT_RANGE) & ((bounds > 0) | found.failed[blocks])
            if not blurred.any():
                return found
            blocks, ceilings = blocks[blurred], bounds[blurred]
            limits = np.maximum(ceilings[:, None], np.float32(1e-30))
            found.adopt(blocks, self._answers(self._decode_soft(llrs[blocks].clip(-limits, limits), 1.0), llrs[blocks]))

    def _answers(self, guess: Guess, llrs: Soft) -> Answers:
        return Answers.of(guess, self._encode(guess[0]), llrs)

    def _result(
        self, messages: Symbols, failed: Flags, corrected: NDArray[np.int32], shape: tuple[int, ...]
    ) -> Decoded:
        corrected[failed] = 0
        return Decoded(messages.reshape(*shape, self.k), failed.reshape(shape), corrected.reshape(shape))

    def _decode_values(self, values: Soft, scale: float) -> Guess:
        """`decode_soft` for a channel's own values. No code can fix k bits from fewer than k symbols."""
        messages, failed = self._decode_soft(values, scale)
        if any_erased(values.reshape(-1)):
            failed |= np.count_nonzero(values, axis=1) < self.k
        return messages, failed

    @abstractmethod
    def _encode(self, messages: Symbols) -> Symbols: ...

    @abstractmethod
    def _decode_soft(self, values: Soft, scale: float) -> Guess:
        """Decode soft values; `values * scale` are the log-likelihood ratios."""

    def _decode_hard(self, words: Symbols, confidence: float | None) -> Guess:
        """Decode hard symbols, each with a log-likelihood ratio of size `confidence` if that is known."""
        return self._decode_soft(signs(words), confidence or working_confidence(self.rate))


def signs(bits: Symbols) -> Soft:
    """+1 for 0 and -1 for 1."""
    return 1 - 2 * bits.view(np.int8)


def hard_decisions(values: Soft) -> Symbols:
    return (values < 0).view(np.uint8)


@kernel
def any_erased(values: Soft) -> bool:
    erased = False
    for index in range(len(values)):
        erased |= values[index] == 0
    return erased


@kernel
def _count_changed(codewords: Symbols, words: Symbols) -> NDArray[np.int32]:
    counts = np.empty(len(words), np.int32)
    for block in range(len(words)):
        count = np.int32(0)
        for position in range(words.shape[1]):
            count = np.int32(count + (codewords[block, position] != words[block, position]))
        counts[block] = count
    return counts


def as_code(code: str | Code) -> Code:
    """For codes that are made of others. The registry imports them, so it can only be imported late."""
    from farlink.codes import registry

    return registry.code(code)
