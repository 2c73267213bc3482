"""The contract that every code keeps."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from farlink.codes.inputs import checked_llrs, checked_symbols
from farlink.errors import InputError
from farlink.kernels.arrays import Flags, Soft, Symbols
from farlink.kernels.jit import kernel
from farlink.specs import Specified

Guess = tuple[Symbols, Flags]
"""What a decoder returns: messages (blocks, k), and whether it gave up on each block."""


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

    @property
    def _working_confidence(self) -> float:
        """About the size of a log-likelihood ratio on a channel that a good code of this rate can just handle."""
        return 1.0 + 3.5 * self.rate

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
        messages, failed = self._decode_soft(blocks, 1.0)
        overruled, erased = _count_overruled(self._encode(messages), blocks)
        return self._result(messages, failed | (erased > self.n - self.k), overruled, shape)

    def _result(
        self, messages: Symbols, failed: Flags, corrected: NDArray[np.int32], shape: tuple[int, ...]
    ) -> Decoded:
        corrected[failed] = 0
        return Decoded(messages.reshape(*shape, self.k), failed.reshape(shape), corrected.reshape(shape))

    def _decode_values(self, values: Soft, scale: float) -> Guess:
        """`decode_soft` for a channel's own values. No code can fix k bits from fewer than k symbols."""
        messages, failed = self._decode_soft(values, scale)
        if _any_erased(values.reshape(-1)):
            failed |= np.count_nonzero(values, axis=1) < self.k
        return messages, failed

    @abstractmethod
    def _encode(self, messages: Symbols) -> Symbols: ...

    @abstractmethod
    def _decode_soft(self, values: Soft, scale: float) -> Guess:
        """Decode soft values; `values * scale` are the log-likelihood ratios."""

    def _decode_hard(self, words: Symbols, confidence: float | None) -> Guess:
        """Decode hard symbols, each with a log-likelihood ratio of size `confidence` if that is known."""
        return self._decode_soft(signs(words), confidence or self._working_confidence)


def signs(bits: Symbols) -> Soft:
    """+1 for 0 and -1 for 1."""
    return 1 - 2 * bits.view(np.int8)


def hard_decisions(values: Soft) -> Symbols:
    return (values < 0).view(np.uint8)


@kernel
def _any_erased(values: Soft) -> bool:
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


@kernel
def _count_overruled(codewords: Symbols, values: Soft) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
    """For each block, the values that are wrong or erased, and those that are erased."""
    overruled, erased = np.empty(len(values), np.int32), np.empty(len(values), np.int32)
    for block in range(len(values)):
        against = zeros = np.int32(0)
        for position in range(values.shape[1]):
            value = values[block, position]
            against = np.int32(against + ((-value if codewords[block, position] else value) < 0))
            zeros = np.int32(zeros + (value == 0))
        overruled[block], erased[block] = against + zeros, zeros
    return overruled, erased
