"""`farlink chessboard`: play and draw a round of the Devil's chessboard puzzle."""

from typing import Annotated, Literal

import typer

from farlink.cli.options import Json


def chessboard(
    board: Annotated[
        str | None,
        typer.Option(
            help="The coins, as 0s and 1s (heads) or as 0x and hex digits, with square 0 last.  [default: random]"
        ),
    ] = None,
    square: Annotated[
        int | None, typer.Option(help="The square that the devil points at, counted from 0.  [default: random]")
    ] = None,
    strategy: Annotated[
        Literal["standard", "coset", "vasilev"], typer.Option(help="The strategy that the two players agreed on.")
    ] = "standard",
    squares: Annotated[
        int | None,
        typer.Option(help="The number of squares, a power of two up to 1024.  [default: those of --board, or 64]"),
    ] = None,
    seed: Annotated[
        int | None, typer.Option(help="The seed of the random board and square. The same seed repeats them.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Play a round of the Devil's chessboard."""
    from farlink.theory.lessons import chessboard_round

    result = chessboard_round(strategy, board, square, squares, seed)
    if as_json:
        print(result.model_dump_json())
        return
    size = len(result.board)
    print(f"The devil lays out the coins (H is heads) and points at square [{result.square}].\n")
    print(_draw_board(int(result.board, 2), size, result.square, "[]"))
    print(f"\nThe board names square {result.named_before}, so the first player flips coin ({result.flip}).\n")
    print(_draw_board(int(result.after, 2), size, result.flip, "()"))
    print(f"\nThe second player sees only this board, and names square {result.named}.")


def _draw_board(coins: int, squares: int, marked: int, brackets: str) -> str:
    """The board as text, with `brackets` around the `marked` square. Bit i of `coins` is square i."""
    width = 1 << (squares.bit_length() // 2)

    def cell(square: int) -> str:
        face = "H" if (coins >> square) & 1 else "."
        left, right = (brackets[0], brackets[1]) if square == marked else (" ", " ")
        return left + face + right

    heading = " " * 6 + "".join(f"{f'+{column}':<3}" for column in range(width))
    rows = (f"{start:>4}  " + "".join(map(cell, range(start, start + width))) for start in range(0, squares, width))
    return "\n".join([heading, *rows])
