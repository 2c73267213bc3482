"""`/v1/lessons`: the mathematics behind the page's Learn tab."""

from typing import Annotated, Literal

from farlink.schemas.theory import ChessboardRound, Correction, PerfectParameters, StrategyKind
from farlink.theory import lessons
from farlink.theory.perfect import perfect_codes
from fastapi import APIRouter, Query

from .run_service import ERROR_RESPONSES, Service

router = APIRouter(prefix="/v1/lessons", tags=["lessons"], responses=ERROR_RESPONSES)

SmallCode = Literal["hamming-7-4", "hamming-8-4", "hamming-15-11", "hamming-16-11", "golay-23-12", "golay-24-12"]
Ones = Annotated[
    list[int],
    Query(max_length=24, default_factory=list, description="The positions of the message's 1 bits, counted from 0."),
]
Flips = Annotated[
    list[int],
    Query(max_length=24, default_factory=list, description="The codeword's positions to flip, counted from 0."),
]


@router.get("/syndrome")
async def correct_a_word(
    service: Service,
    ones: Ones,
    flips: Flips,
    code: Annotated[SmallCode, Query(description="The code to encode and decode with.")] = "hamming-7-4",
) -> Correction:
    """Encode a message, flip some bits of its codeword, and show the syndrome and how the word is decoded."""
    return await service.lesson_work.run(lessons.correction, code, ones, flips)


@router.get("/chessboard")
async def play_a_round(
    service: Service,
    strategy: Annotated[StrategyKind, Query(description="The rule by which a board names a square.")] = "standard",
    board: Annotated[
        str | None,
        Query(max_length=256, description="The coins as 0s and 1s, with square 0 last. The default is random."),
    ] = None,
    square: Annotated[int | None, Query(description="The square to name, from 0. The default is random.")] = None,
    squares: Annotated[
        int | None,
        Query(ge=1, le=256, description="The number of squares. The default is the size of `board`, or else 64."),
    ] = None,
    seed: Annotated[int | None, Query(description="The seed for whatever is chosen at random.")] = None,
) -> ChessboardRound:
    """Play a round of the Devil's chessboard: find the one coin to flip so that the board names a square."""
    return await service.lesson_work.run(lessons.chessboard_round, strategy, board, square, squares, seed)


@router.get("/perfect")
async def search_for_perfect_codes(
    service: Service,
    alphabet: Annotated[int, Query(description="The number of symbols in the alphabet, q.")] = 2,
    max_length: Annotated[int, Query(ge=1, le=500, description="The longest block length to try.")] = 100,
) -> list[PerfectParameters]:
    """List each length and radius that meets the Hamming bound exactly, and whether a perfect code exists there."""
    return await service.lesson_work.run_cached((alphabet, max_length), perfect_codes, alphabet, max_length)
