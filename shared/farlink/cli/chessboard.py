"""`farlink chessboard`."""

import json
import random
import re
from typing import TYPE_CHECKING, Annotated, Literal

import typer

import farlink
from farlink.cli.options import Json
from farlink.errors import InputError, quoted

if TYPE_CHECKING:
    from farlink.theory.chessboard import Strategy

Kind = Literal["standard", "coset", "vasilev"]
_DEFAULT_SQUARES = 64


def chessboard(
    board: Annotated[
        str | None, typer.Option(help="0s and 1s (heads), or 0x and hex, square 0 last.  [default: random]")
    ] = None,
    square: Annotated[int | None, typer.Option(help="The square the devil points at.  [default: random]")] = None,
    strategy: Annotated[Kind, typer.Option(help="What the players agreed on.")] = "standard",
    squares: Annotated[int | None, typer.Option(help="A power of two up to 1024.  [default: 64]")] = None,
    seed: Annotated[int | None, typer.Option(help="Repeat a random round.")] = None,
    as_json: Json = False,
) -> None:
    """Play a round of the Devil's chessboard."""
    coins, written_size = _parse(board) if board is not None else (None, None)
    size = squares if squares is not None else written_size or _DEFAULT_SQUARES
    agreed = _strategy(strategy, size)
    dice = random.Random(seed)
    coins = dice.getrandbits(size) if coins is None else coins
    square = dice.randrange(size) if square is None else square

    flip = agreed.flip(coins, square)
    after = coins ^ 1 << flip
    if as_json:
        boards = {"board": f"{coins:0{size}b}", "after": f"{after:0{size}b}"}
        print(json.dumps({"strategy": strategy, **boards, "square": square, "flip": flip, "named": agreed.name(after)}))
        return
    print(f"The devil lays out the coins (H is heads) and points at square [{square}].\n")
    print(_drawn(coins, size, square, "[]"))
    print(f"\nThe board names square {agreed.name(coins)}, so the first player flips coin ({flip}).\n")
    print(_drawn(after, size, flip, "()"))
    print(f"\nThe second player sees only this board, and names square {agreed.name(after)}.")


def _parse(text: str) -> tuple[int, int]:
    digits = re.sub(r"[\s_/]", "", text.lower()).replace("h", "1").replace("t", "0")
    if re.fullmatch("0x[0-9a-f]+", digits):
        return int(digits, 16), 4 * (len(digits) - 2)
    if re.fullmatch("[01]+", digits):
        return int(digits, 2), len(digits)
    raise InputError(f"--board must be 0s and 1s (or T and H), or 0x and hex digits, got {quoted(text)}")


def _strategy(kind: Kind, squares: int) -> "Strategy":
    game = farlink.chessboard
    plain = game.standard(squares)
    if kind == "standard" or squares < 8:  # on smaller boards the three kinds are one
        return plain
    if kind == "coset":
        return game.coset(farlink.code(f"vasilev-{squares - 1}-{squares - squares.bit_length()}"))
    return game.vasilev(game.standard(squares // 2), lambda half: half.bit_count() >= 3)


def _drawn(coins: int, squares: int, marked: int, brackets: str) -> str:
    width = 1 << squares.bit_length() // 2

    def cell(square: int) -> str:
        return ("H" if coins >> square & 1 else ".").join(brackets if square == marked else "  ")

    heading = " " * 6 + "".join(f"{f'+{column}':<3}" for column in range(width))
    rows = (f"{start:>4}  " + "".join(map(cell, range(start, start + width))) for start in range(0, squares, width))
    return "\n".join([heading, *rows])
