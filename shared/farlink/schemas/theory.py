"""The results of the theory functions: a code's structure, perfect codes, and the worked lessons."""

from typing import Literal

from pydantic import Field

from farlink.schemas.base import ResultModel

PerfectKind = Literal["repetition", "Hamming", "Golay", "impossible"]


class AlgebraicDefinition(ResultModel):
    """The parameters that define a Reed-Solomon or BCH code. Its field element alpha is x."""

    family: str = Field(description="Reed-Solomon or BCH.")
    n: int = Field(description="The length of one codeword, in symbols.")
    k: int = Field(description="The message length of one codeword, in symbols.")
    t: int = Field(description="The number of symbol errors that the decoder corrects in a codeword.")
    symbol_bits: int = Field(description="The bits in a symbol; 1 for BCH.")
    field_bits: int = Field(description="The m of the field GF(2^m).")
    field_polynomial: str = Field(
        description="The field's polynomial in hexadecimal, as a spec's `polynomial` takes it."
    )
    first_root: int = Field(description="The first i among the generator polynomial's roots, alpha^(root_step * i).")
    root_step: int = Field(description="The step between the exponents of consecutive roots.")
    root_count: int = Field(description="The number of consecutive roots. A BCH code also has their conjugates.")
    generator_polynomial: list[int] = Field(
        description="The generator polynomial's coefficients, highest power first, in the conventional basis."
    )
    basis: str = Field(description="The basis of the symbols that are sent: conventional or dual.")
    depth: int = Field(description="The interleaving depth: the number of codewords in a block.")


class ConvolutionalDefinition(ResultModel):
    """The parameters of a convolutional encoder. Each list has an entry for each output, in the order sent."""

    constraint_length: int = Field(description="The constraint length, in input bits.")
    generators: list[str] = Field(description="The generator polynomials, in right-justified octal.")
    taps: list[str] = Field(description="The generator polynomials in binary, from the newest input to the oldest.")
    inverted: list[bool] = Field(description="Whether each output is inverted.")
    puncturing: list[str] | None = Field(
        description="Each output's puncturing pattern, with a 1 where it is sent; null if the code is not punctured."
    )
    termination: str = Field(description="How a block ends: zero-tail, tail-biting or truncated.")
    catastrophic: bool = Field(
        description="Whether finitely many channel errors can cause unboundedly many bit errors."
    )


class CodeReport(ResultModel):
    """A code's structure. A field is None if it does not apply, or cannot be computed quickly."""

    code: str = Field(description="The spec of the code.")
    n: int = Field(description="The block length, in code symbols.")
    k: int = Field(description="The message length, in code symbols.")
    rate: float = Field(description="The code rate, k/n.")
    alphabet: int = Field(description="The number of different symbols, q; 2 for a binary code.")
    distance: int | None = Field(description="The minimum Hamming distance, in symbols.")
    corrects: int | None = Field(
        description="The number of symbol errors that the distance guarantees to correct: (distance - 1) // 2."
    )
    linear: bool = Field(description="Whether the code is linear.")
    perfect: bool = Field(description="Whether the code meets the sphere-packing (Hamming) bound with equality.")
    generator: list[list[int]] | None = Field(description="The generator matrix: k rows of n symbols.")
    parity_check: list[list[int]] | None = Field(description="The parity-check matrix: n - k rows of n symbols.")
    weights: dict[int, int] | None = Field(
        description="The weight distribution: the number of codewords of each Hamming weight."
    )
    algebraic: list[AlgebraicDefinition] = Field(
        [], description="The definition of each Reed-Solomon or BCH code that it is or contains, the outer one first."
    )
    convolutional: list[ConvolutionalDefinition] = Field(
        [], description="The definition of each convolutional code that it is or contains, the outer one first."
    )


class PerfectParameters(ResultModel):
    """A solution of the sphere-packing equality: length n, dimension k, e errors corrected."""

    alphabet: int = Field(description="The number of different symbols, q; 2 for a binary code.")
    n: int = Field(description="The block length, in code symbols.")
    k: int = Field(description="The message length, in code symbols.")
    e: int = Field(description="The number of symbol errors corrected.")
    kind: PerfectKind = Field(description="The family of perfect codes with these parameters, or `impossible`.")
    reason: str = Field(description="Why such a code exists, or cannot.")


StrategyKind = Literal["standard", "coset", "vasilev"]


class ChessboardRound(ResultModel):
    """One round of the Devil's chessboard puzzle. Boards are 0s and 1s (heads), with square 0 last."""

    strategy: StrategyKind = Field(description="The strategy that the players agreed on.")
    board: str = Field(description="The coins as the devil laid them out.")
    after: str = Field(description="The coins after the first player's flip.")
    square: int = Field(description="The square that the devil points at.")
    flip: int = Field(description="The square whose coin the first player flips.")
    named: int = Field(description="The square that the second player names, from `after`.")
    named_before: int = Field(description="The square that `board` stood for before the flip.")


class Correction(ResultModel):
    """The steps by which a hard-decision decoder handles one received word."""

    code: str = Field(description="The spec of the code.")
    k: int = Field(description="The message length, in bits.")
    corrects: int = Field(description="The number of bit errors that the code always corrects.")
    parity_check: list[list[int]] = Field(description="The parity-check matrix: n - k rows of n bits.")
    sent: list[int] = Field(description="The n bits of the codeword.")
    received: list[int] = Field(description="The n bits received.")
    syndrome: list[int] = Field(description="The parity-check matrix times the received word, modulo 2.")
    blamed: list[int] = Field(description="The positions, from 0, of the bits that the decoder flipped.")
    outcome: Literal["clean", "corrected", "detected", "wrong"] = Field(
        description="Whether there were no errors, or they were corrected, detected, or decoded to a wrong message."
    )
