"""An outer code around an inner one, and the pair that CCSDS standardises."""

import math

from farlink.codes.base import Code, as_code
from farlink.codes.convolutional import TRELLIS_OPTIONS, Convolutional
from farlink.codes.reed_solomon import ReedSolomon, block_options
from farlink.decoders.answers import Answers
from farlink.errors import InputError, quoted
from farlink.kernels.arrays import Guess, Soft, Symbols
from farlink.specs import Family, Option


class Concatenated(Code):
    """The outer code's words become the inner code's messages.

    A block is as few outer words as fill whole inner messages. The inner decoder gets the channel's
    values and passes on its best guess, so the outer decoder alone declares failure.

    >>> import farlink
    >>> code = farlink.Concatenated("golay-24-12", "hamming-7-4")
    >>> word = code.encode([1] * 12)
    >>> word[:3] ^= 1
    >>> code.n, code.k, code.decode(word).messages.tolist() == [1] * 12
    (42, 12, True)
    """

    def __init__(self, outer: str | Code, inner: str | Code) -> None:
        outer, inner = as_code(outer), as_code(inner)
        if outer.alphabet != inner.alphabet:
            raise InputError(
                f"outer and inner must be codes over one alphabet, got {quoted(outer)} and {quoted(inner)}"
            )
        self.outer, self.inner = outer, inner
        self._between = math.lcm(outer.n, inner.k)
        self.n, self.k = self._between // inner.k * inner.n, self._between // outer.n * outer.k
        self.alphabet = outer.alphabet
        self.linear = outer.linear and inner.linear
        self.spec = f"{outer.spec} + {inner.spec}"
        self._batch_symbols = min(outer._batch_symbols, inner._batch_symbols)
        self._soft_batch_symbols = min(outer._batch_symbols, inner._soft_batch_symbols)

    def _encode(self, messages: Symbols) -> Symbols:
        between = self.outer._encode(messages.reshape(-1, self.outer.k))
        return self.inner._encode(between.reshape(-1, self.inner.k)).reshape(-1, self.n)

    def _decode_hard(self, words: Symbols, confidence: float | None) -> Guess:
        return self._decode_outer(self.inner._decode_hard(words.reshape(-1, self.inner.n), confidence)[0])

    def _decode_soft(self, values: Soft, scale: float) -> Guess:
        return self._decode_outer(self.inner._decode_soft(values.reshape(-1, self.inner.n), scale)[0])

    def _decode_ratios(self, llrs: Soft) -> Answers:
        inner = self.inner._decode_ratios(llrs.reshape(-1, self.inner.n))
        return self._answers(self._decode_outer(inner.messages), llrs)

    def _decode_outer(self, between: Symbols) -> Guess:
        messages, failed = self.outer._decode_hard(between.reshape(-1, self.outer.n), None)
        return messages.reshape(-1, self.k), failed.reshape(-1, self._between // self.outer.n).any(axis=1)  # type: ignore[return-value]


def _rs_conv(e: int, depth: int, fill: int, basis: str, rate: str, convention: str) -> Code:
    outer = ReedSolomon(e, depth, fill, basis)
    return Concatenated(outer, Convolutional(outer.n, rate, convention))


RS_CONV: Family[Code] = Family(
    "concatenated",
    "Reed-Solomon outside, convolutional inside",
    {"rs-conv": _rs_conv},
    (Option("e", "bytes corrected a word", 16, choices=(16, 8)), *block_options(depth=5), *TRELLIS_OPTIONS),
)
