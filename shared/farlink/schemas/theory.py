"""What the theory functions report."""

from typing import Literal

from pydantic import BaseModel

PerfectKind = Literal["repetition", "Hamming", "Golay", "impossible"]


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
