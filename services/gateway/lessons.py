"""`/v1/lessons`: the mathematics behind the page's Learn tab."""

from typing import Annotated, Literal

from farlink.schemas.theory import ChessboardRound, Correction, PerfectParameters, StrategyKind
from farlink.theory import lessons
from farlink.theory.perfect import perfect_codes
from fastapi import APIRouter, Query

from .run_service import PROBLEMS, Service

router = APIRouter(prefix="/v1/lessons", tags=["lessons"], responses=PROBLEMS)

SmallCode = Literal["hamming-7-4", "hamming-8-4", "hamming-15-11", "hamming-16-11", "golay-23-12", "golay-24-12"]
Places = Annotated[list[int], Query(max_length=24, default_factory=list)]


@router.get("/syndrome")
async def correct_a_word(service: Service, ones: Places, flips: Places, code: SmallCode = "hamming-7-4") -> Correction:
    """Encode the message that has `ones` at these places, flip the word at `flips`, and decode it."""
    return await service.lesson_work.run(lessons.correction, code, ones, flips)


@router.get("/chessboard")
async def play_a_round(
    service: Service,
    strategy: StrategyKind = "standard",
    board: Annotated[str | None, Query(max_length=256, description="0s and 1s, with square 0 last.")] = None,
    square: int | None = None,
    squares: Annotated[int | None, Query(ge=1, le=256)] = None,
    seed: int | None = None,
) -> ChessboardRound:
    """The Devil's chessboard: which coin to flip, so that the board names a square. What is left out is random."""
    return await service.lesson_work.run(lessons.chessboard_round, strategy, board, square, squares, seed)


@router.get("/perfect")
async def search_for_perfect_codes(
    service: Service, alphabet: int = 2, max_length: Annotated[int, Query(ge=1, le=500)] = 100
) -> list[PerfectParameters]:
    """Every length and radius at which spheres could fill the space exactly, and what is found there."""
    return await service.lesson_work.once((alphabet, max_length), perfect_codes, alphabet, max_length)
