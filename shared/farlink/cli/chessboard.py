"""`farlink chessboard`."""

from typing import Annotated, Literal

import typer

from farlink.cli.options import Json


def chessboard(
    board: Annotated[
        str | None, typer.Option(help="0s and 1s (heads), or 0x and hex, square 0 last.  [default: random]")
    ] = None,
    square: Annotated[int | None, typer.Option(help="The square the devil points at.  [default: random]")] = None,
    strategy: Annotated[
        Literal["standard", "coset", "vasilev"], typer.Option(help="What the players agreed on.")
    ] = "standard",
    squares: Annotated[int | None, typer.Option(help="A power of two up to 1024.  [default: 64]")] = None,
    seed: Annotated[int | None, typer.Option(help="Repeat a random round.")] = None,
    as_json: Json = False,
) -> None:
    """Play a round of the Devil's chessboard."""
    from farlink.theory.lessons import chessboard_round

    played = chessboard_round(strategy, board, square, squares, seed)
    if as_json:
        print(played.model_dump_json())
        return
    size = len(played.board)
    print(f"The devil lays out the coins (H is heads) and points at square [{played.square}].\n")
    print(_drawn(int(played.board, 2), size, played.square, "[]"))
    print(f"\nThe board names square {played.named_before}, so the first player flips coin ({played.flip}).\n")
    print(_drawn(int(played.after, 2), size, played.flip, "()"))
    print(f"\nThe second player sees only this board, and names square {played.named}.")


def _drawn(coins: int, squares: int, marked: int, brackets: str) -> str:
    width = 1 << squares.bit_length() // 2

    def cell(square: int) -> str:
        return ("H" if coins >> square & 1 else ".").join(brackets if square == marked else "  ")

    heading = " " * 6 + "".join(f"{f'+{column}':<3}" for column in range(width))
    rows = (f"{start:>4}  " + "".join(map(cell, range(start, start + width))) for start in range(0, squares, width))
    return "\n".join([heading, *rows])
