"""Repetition codes, and uncoded transmission as the repetition code of length 1."""

from functools import partial

import numpy as np

from farlink.codes.base import Code
from farlink.codes.compiled import CompiledCode
from farlink.kernels.arrays import Decisions, Soft, Symbols
from farlink.kernels.bits import hard_decisions, signs
from farlink.kernels.jit import kernel
from farlink.specs import Family


class Repetition(CompiledCode):
    """The (n, 1) code that sends each bit `n` times.

    Decoding is maximum likelihood: a majority vote, or the sign of the LLRs' sum. A tie is a declared failure,
    except among a channel's int8 values.
    """

    k = 1
    bounded_distance = True
    maximum_likelihood = True

    def __init__(self, n: int) -> None:
        self.n = self.distance = n

    def encode_blocks(self, messages: Symbols) -> Symbols:
        return _repeat(messages, self.n)

    def decode_hard_blocks(self, words: Symbols, confidence: float | None) -> Decisions:
        return _vote(signs(words))

    def decode_scaled_blocks(self, values: Soft, scale: float) -> Decisions:
        messages, tied = _vote(values)
        # int8 values tie only because they were rounded; failing those would overstate the error rate.
        return messages, tied & (values.dtype != np.int8)


class Uncoded(Repetition):
    """No coding: a block is one bit, decided by its sign."""

    def __init__(self) -> None:
        super().__init__(1)

    def encode_blocks(self, messages: Symbols) -> Symbols:
        return messages.copy()

    def decode_hard_blocks(self, words: Symbols, confidence: float | None) -> Decisions:
        return words.copy(), np.zeros(len(words), np.bool_)

    def decode_scaled_blocks(self, values: Soft, scale: float) -> Decisions:
        return hard_decisions(values), np.zeros(len(values), np.bool_)


@kernel
def _repeat(messages: Symbols, n: int) -> Symbols:
    words = np.empty((len(messages), n), np.uint8)
    for block in range(len(messages)):
        for position in range(n):
            words[block, position] = messages[block, 0]
    return words


@kernel
def _vote(values: Soft) -> Decisions:
    """Each row's bit by the sign of its sum, and whether the sum is zero. The first value breaks such a tie."""
    messages = np.empty((len(values), 1), np.uint8)
    tied = np.empty(len(values), np.bool_)
    for block in range(len(values)):
        total = 0.0
        for position in range(values.shape[1]):
            total += values[block, position]
        tied[block] = total == 0
        messages[block, 0] = (values[block, 0] if total == 0 else total) < 0
    return messages, tied


UNCODED: Family[Code] = Family("uncoded", "Bits as they are", {"uncoded": Uncoded})
REPETITION: Family[Code] = Family(
    "repetition",
    "Each bit sent N times, N up to 255",
    {f"repetition-{n}": partial(Repetition, n) for n in range(1, 256)},
    listed=tuple(f"repetition-{n}" for n in (3, 2, 4, 5, 7, 9, 15, 255)),
)
