"""What the theory functions report."""

from typing import Literal

from pydantic import BaseModel

PerfectKind = Literal["repetition", "Hamming", "Golay", "impossible"]


class AlgebraicDefinition(BaseModel):
    """What fixes a Reed-Solomon or BCH code. Sizes count the symbols of one word; alpha is the field's element x."""

    family: str
    n: int
    k: int
    t: int
    """The wrong symbols that a word's decoder corrects."""
    symbol_bits: int
    field_bits: int
    """The m of GF(2^m)."""
    field_polynomial: str
    """In hexadecimal, as a spec's `polynomial` takes it."""
    first_root: int
    root_step: int
    root_count: int
    """The roots are alpha^(root_step * i) for this many i from `first_root` on, and for BCH their conjugates."""
    generator_polynomial: list[int]
    """Its coefficients, highest power first, in the conventional basis."""
    basis: str
    """That of the symbols which are sent: conventional or dual."""
    depth: int
    """Interleaved words a block."""


class ConvolutionalDefinition(BaseModel):
    """What fixes a convolutional encoder. Each list has an entry for each output, in the order sent."""

    constraint_length: int
    generators: list[str]
    """In right-justified octal."""
    taps: list[str]
    """In binary, from the newest input to the oldest."""
    inverted: list[bool]
    puncturing: list[str] | None
    """A 1 for each step of a period in which the output is sent."""
    termination: str
    catastrophic: bool


class CodeReport(BaseModel):
    """A code's structure. None means that it does not apply, or cannot be computed quickly."""

    code: str
    n: int
    k: int
    rate: float
    alphabet: int
    distance: int | None
    corrects: int | None
    linear: bool
    perfect: bool
    generator: list[list[int]] | None
    parity_check: list[list[int]] | None
    weights: dict[int, int] | None
    """Weight -> number of codewords."""
    algebraic: list[AlgebraicDefinition] = []
    """Of a Reed-Solomon or BCH code, or of each such part of a concatenated code, the outer one first."""
    convolutional: list[ConvolutionalDefinition] = []
    """Likewise of convolutional codes."""


class PerfectParameters(BaseModel):
    """A solution of the sphere-packing equality: length n, dimension k, e errors corrected."""

    alphabet: int
    n: int
    k: int
    e: int
    kind: PerfectKind
    reason: str


StrategyKind = Literal["standard", "coset", "vasilev"]


class ChessboardRound(BaseModel):
    """Boards are 0s and 1s, with square 0 last."""

    strategy: StrategyKind
    board: str
    after: str
    square: int
    flip: int
    named: int
    named_before: int


class Correction(BaseModel):
    """One word through a hard decoder."""

    code: str
    k: int
    corrects: int
    parity_check: list[list[int]]
    sent: list[int]
    received: list[int]
    syndrome: list[int]
    blamed: list[int]
    """The places that the decoder flipped back."""
    outcome: Literal["clean", "corrected", "detected", "wrong"]
