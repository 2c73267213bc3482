"""The telecommand codeblock of CCSDS 231.0-B: BCH(63,56), its parity complemented, and a filler bit."""

import numpy as np

from farlink.codes.base import Code
from farlink.codes.compiled import BoundedDistanceRule, CompiledCode
from farlink.codes.cyclic import parity_matrix
from farlink.codes.syndrome import SyndromeCode
from farlink.kernels.arrays import Decisions, Soft, Symbols
from farlink.kernels.bits import hard_decisions, signs
from farlink.schemas.theory import AlgebraicDefinition
from farlink.specs import Family, Option

_GENERATOR = (1, 1, 0, 0, 0, 1, 0, 1)  # x^7 + x^6 + x^2 + 1
_COMPLEMENTED = (np.arange(63) >= 56).view(np.uint8)


class Codeblock(CompiledCode):
    """The telecommand codeblock: an expurgated Hamming (63,56) code with complemented parity, and one filler bit.

    Syndrome decoding corrects one error and detects two or, with `mode` "detect", only detects up to three.
    Of soft values it uses the signs, and a zero is an erasure.

    >>> import farlink, numpy
    >>> numpy.packbits(farlink.code("bch-tc").encode([0] * 56)).tobytes().hex()
    '00000000000000fe'
    """

    n, k = 64, 56
    linear = False

    def __init__(self, mode: str) -> None:
        self.corrects = mode == "correct"
        self.distance = 4 if self.corrects else None  # a stated distance would promise a correction
        self.bounded_distance_rule = BoundedDistanceRule(
            words=1, symbols=63, symbol_bits=1, errors=int(self.corrects), erasures=None if self.corrects else 0
        )
        self._plain = SyndromeCode(parity_matrix(_GENERATOR, self.k, 2), distance=4)

    def definition(self) -> AlgebraicDefinition:
        """The BCH code before its parity is complemented. Its generator is (x + 1)(x^6 + x + 1)."""
        return AlgebraicDefinition(
            family="BCH",
            n=63,
            k=self.k,
            t=int(self.corrects),
            symbol_bits=1,
            field_bits=6,
            field_polynomial="0x43",
            first_root=0,
            root_step=1,
            root_count=3,
            generator_polynomial=list(_GENERATOR),
            basis="conventional",
            depth=1,
        )

    def encode_blocks(self, messages: Symbols) -> Symbols:
        return np.pad(self._plain.encode_blocks(messages) ^ _COMPLEMENTED, ((0, 0), (0, 1)))

    def decode_hard_blocks(self, words: Symbols, confidence: float | None) -> Decisions:
        if self.corrects:
            return self._plain.decode_hard_blocks(words[:, :-1] ^ _COMPLEMENTED, confidence)
        messages = words[:, : self.k].copy()
        return messages, np.asarray((self.encode_blocks(messages) != words)[:, :-1].any(axis=1))

    def decode_scaled_blocks(self, values: Soft, scale: float) -> Decisions:
        messages, failed = self.decode_hard_blocks(hard_decisions(values), None)
        with_erasures = np.flatnonzero(~values[:, :-1].all(axis=1))
        if not self.corrects:
            failed[with_erasures] = True
        elif len(with_erasures):
            received_signs = np.sign(values[with_erasures, :-1]).astype(np.int8) * signs(_COMPLEMENTED)
            messages[with_erasures], failed[with_erasures] = self._plain.decode_scaled_blocks(received_signs, 1.0)
            errors = (received_signs * signs(self._plain.encode_blocks(messages[with_erasures])) < 0).sum(axis=1)
            failed[with_erasures] |= (errors > 0) & (2 * errors + (received_signs == 0).sum(axis=1) > 3)
        return messages, failed


TELECOMMAND_BCH: Family[Code] = Family(
    "telecommand bch",
    "The 64-bit codeblock that commands go up in",
    {"bch-tc": Codeblock},
    (
        Option(
            "mode", "decoding mode: correct one error, or only detect errors", "correct", choices=("correct", "detect")
        ),
    ),
)
