"""The Devil's chessboard, and its tie to perfect codes. Public as `farlink.chessboard`.

A coin lies on each of n squares, and the devil points at one. The first player must flip exactly one
coin; the second, seeing only the board, names the square. A board is an integer: bit i is 1 where
square i shows heads.

>>> strategy = standard(64)
>>> board = 0x0123456789ABCDEF
>>> coin = strategy.flip(board, 42)
>>> strategy.name(board ^ (1 << coin))
42
"""

import random
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from farlink.codes import registry
from farlink.codes.base import Code, is_perfect_single_error_code
from farlink.errors import InputError, quoted

__all__ = ["PerfectCode", "Strategy", "coset", "is_coset_strategy", "standard", "to_code", "vasilev", "verify"]

MAX_SQUARES = 1024
_MAX_EXHAUSTIVE_SQUARES = 16


class Strategy:
    """What the players agree on: a colouring of the boards, in which a board's colour is the square that it names.

    Parameters
    ----------
    squares : int
        The number of squares: a power of two, up to 1024.
    colour : callable
        Takes a board, and returns the square that it names.

    Raises
    ------
    InputError
        If `squares` is not a power of two from 1 to 1024.

    Examples
    --------
    >>> Strategy(2, lambda board: board >> 1).flip(0b00, 1)
    1
    """

    def __init__(self, squares: int, colour: Callable[[int], int]) -> None:
        self.squares = _checked_size(squares)
        self._colour = colour

    def name(self, board: int) -> int:
        """The second player's move: read a square from the board.

        Parameters
        ----------
        board : int
            The coins: bit i is 1 where square i shows heads.

        Returns
        -------
        int
            The square that the board names.

        Raises
        ------
        InputError
            If the board is out of range.
        """
        return self._colours([_in_range("board", board, 1 << self.squares)])[0]

    def flip(self, board: int, square: int) -> int:
        """The first player's move: choose the coin to flip so that the board names `square`.

        Parameters
        ----------
        board : int
            The coins: bit i is 1 where square i shows heads.
        square : int
            The square that the devil points at, counted from 0.

        Returns
        -------
        int
            The square whose coin to flip.

        Raises
        ------
        InputError
            If an argument is out of range, or no flip names the square.
        """
        named = self._neighbour_colours(_in_range("board", board, 1 << self.squares))
        if _in_range("square", square, self.squares) not in named:
            raise InputError(f"this is no winning strategy: no flip on board {board:#x} names square {square}")
        return named.index(square)

    def _neighbour_colours(self, board: int) -> list[int]:
        return self._colours([board ^ (1 << coin) for coin in range(self.squares)])

    def _colours(self, boards: Sequence[int]) -> list[int]:
        return [int(self._colour(board)) for board in boards]


@dataclass(frozen=True)
class PerfectCode:
    """A perfect single-error-correcting code, as a set of integers: a word is a board without square 0.

    Attributes
    ----------
    length : int
        The number of bits in a word.
    wrong_square : callable
        Takes a word, and returns the square (bit + 1) whose flip makes it a codeword, or 0 for a codeword.
    """

    length: int
    wrong_square: Callable[[int], int]

    def __contains__(self, word: int) -> bool:
        return self.correct(word) == word

    def correct(self, word: int) -> int:
        """Decode a word to the nearest codeword.

        Parameters
        ----------
        word : int
            A word of `length` bits.

        Returns
        -------
        int
            The codeword within one bit of `word`.

        Raises
        ------
        InputError
            If the word is out of range.
        """
        word = _in_range("word", word, 1 << self.length)
        return word ^ ((1 << self.wrong_square(word)) >> 1)

    def words(self) -> list[int]:
        """List the code.

        Returns
        -------
        list of int
            All codewords, in ascending order.

        Raises
        ------
        InputError
            If the length is above 15.
        """
        _check_small(self.length + 1, "listing a code")
        return [word for word in range(1 << self.length) if word in self]


def standard(squares: int) -> Strategy:
    """The usual strategy: a board names the XOR of the squares that show heads, which is a Hamming syndrome.

    Parameters
    ----------
    squares : int
        The number of squares: a power of two, up to 1024.

    Returns
    -------
    Strategy
        A winning strategy.

    Raises
    ------
    InputError
        If `squares` is not a power of two from 1 to 1024.

    Examples
    --------
    >>> standard(8).name(0b10000110)
    4
    """
    squares = _checked_size(squares)
    bits = range((squares - 1).bit_length())
    masks = [sum(1 << square for square in range(squares) if square >> bit & 1) for bit in bits]
    return Strategy(squares, lambda board: sum(_parity(board & masks[bit]) << bit for bit in bits))


def vasilev(smaller: Strategy, f: Callable[[int], int]) -> Strategy:
    """Double a strategy's board by Vasil'ev's construction.

    Parameters
    ----------
    smaller : Strategy
        A winning strategy for half the board.
    f : callable
        Any function from half-boards to 0 or 1.

    Returns
    -------
    Strategy
        A strategy for twice as many squares.

    Raises
    ------
    InputError
        If that is more than 1024 squares.

    Examples
    --------
    >>> strategy = vasilev(standard(4), lambda half: half.bit_count() >= 3)
    >>> verify(strategy), is_coset_strategy(strategy)
    (True, False)
    """
    half = smaller.squares

    def colour(board: int) -> int:
        high, low = divmod(board, 1 << half)
        return smaller._colours([high ^ low])[0] + half * (_parity(high) ^ bool(f(high ^ low)))

    return Strategy(2 * half, colour)


def coset(code: str | Code | PerfectCode) -> Strategy:
    """The strategy of a perfect code: a board names the square whose flip would make a codeword.

    Parameters
    ----------
    code : str, Code or PerfectCode
        A perfect binary code that corrects one error. Position j of a `Code` is square j + 1.

    Returns
    -------
    Strategy
        A strategy for one more square than the code's length.

    Raises
    ------
    InputError
        If the code is of another kind, or longer than 1023.

    Examples
    --------
    >>> import farlink
    >>> verify(coset(farlink.code("vasilev-15-11")))
    True
    """
    if isinstance(code, PerfectCode):
        return Strategy(code.length + 1, lambda board: code.wrong_square(board >> 1))
    if not is_perfect_single_error_code(built := registry.code(code)):
        raise InputError(f"a strategy needs a perfect binary code that corrects one error, got {quoted(code)}")
    return _DecodingStrategy(built)


class _DecodingStrategy(Strategy):
    """A coset strategy that finds the square to name by running a `Code`'s decoder."""

    def __init__(self, code: Code) -> None:
        super().__init__(code.n + 1, self.name)
        self._code = code

    def _colours(self, boards: Sequence[int]) -> list[int]:
        size = (self.squares + 7) // 8
        packed = np.frombuffer(b"".join(board.to_bytes(size, "little") for board in boards), np.uint8)
        words = np.unpackbits(packed.reshape(-1, size), axis=1, bitorder="little")[:, 1 : self.squares]
        wrong = self._code.encode(self._code.decode(words).messages) ^ words
        return list(map(int, wrong @ np.arange(1, self.squares)))


def to_code(strategy: Strategy, colour: int = 0) -> PerfectCode:
    """The perfect code within a strategy: the boards of one colour with an even number of heads, less square 0.

    Parameters
    ----------
    strategy : Strategy
        A winning strategy.
    colour : int, default 0
        The square that the code's boards name.

    Returns
    -------
    PerfectCode
        A code of length `strategy.squares - 1`.

    Raises
    ------
    InputError
        If `colour` is not a square of the board.

    Examples
    --------
    >>> f"{to_code(standard(8)).correct(0b0100111):07b}"  # squares 1, 2, 3 and 6
    '0000111'
    """
    colour = _in_range("colour", colour, strategy.squares)
    # Square 0 is set to make the board odd, so that any one flip makes it even.
    return PerfectCode(strategy.squares - 1, lambda word: strategy.flip((word << 1) | (1 - _parity(word)), colour))


def verify(strategy: Strategy, samples: int = 100, seed: int = 0) -> bool:
    """Check that a strategy wins: every board must have a neighbour of each colour.

    Parameters
    ----------
    strategy : Strategy
        The strategy to check. Up to 16 squares, every board is tried.
    samples : int, default 100
        How many random boards to try above 16 squares.
    seed : int, default 0
        Selects those boards.

    Returns
    -------
    bool
        Whether the strategy wins on every board tried.

    Raises
    ------
    InputError
        If boards are sampled and `samples` is below 1.

    Examples
    --------
    >>> verify(standard(256)), verify(Strategy(4, lambda board: board % 4))
    (True, False)
    """
    n = strategy.squares
    if n <= _MAX_EXHAUSTIVE_SQUARES:
        neighbours = _colour_table(strategy)[np.arange(1 << n)[:, None] ^ (1 << np.arange(n))]
        return bool((np.sort(neighbours, axis=1) == np.arange(n)).all())
    if samples < 1:
        raise InputError(f"samples must be at least 1, got {samples}")
    boards = random.Random(seed)
    return all(sorted(strategy._neighbour_colours(boards.getrandbits(n))) == list(range(n)) for _ in range(samples))


def is_coset_strategy(strategy: Strategy, even_boards_only: bool = False) -> bool:
    """Test whether `coset` gives this strategy from some perfect code, under any renaming of colours.

    Parameters
    ----------
    strategy : Strategy
        The strategy to test.
    even_boards_only : bool, default False
        Compare only boards with an even number of heads. Even and odd boards are coloured independently.

    Returns
    -------
    bool
        Whether the strategy wins and is a coset strategy.

    Raises
    ------
    InputError
        If the board has more than 16 squares.

    Examples
    --------
    >>> is_coset_strategy(Strategy(8, lambda board: 7 - standard(8).name(board)))
    True
    """
    n = strategy.squares
    _check_small(n, "this test")
    if not verify(strategy):
        return False
    colours = _colour_table(strategy)
    boards = np.arange(1 << n)
    even = np.bitwise_count(boards) % 2 == 0
    compared = even if even_boards_only else slice(None)
    for colour in range(n):  # whichever of them was renamed from 0 holds the code
        codewords = boards[even & (colours == colour)]
        by_code = np.empty_like(colours)
        for square in range(n):
            by_code[codewords ^ (1 << square)] = by_code[codewords ^ (1 << square) ^ 1] = square
        if len(np.unique((n * colours + by_code)[compared])) == n:
            return True
    return False


def _colour_table(strategy: Strategy) -> NDArray[np.int64]:
    return np.array(strategy._colours(range(1 << strategy.squares)))


def _parity(bits: int) -> int:
    return bits.bit_count() & 1


def _checked_size(squares: int) -> int:
    if not isinstance(squares, int | np.integer) or not 1 <= squares <= MAX_SQUARES:
        raise InputError(f"a board has from 1 to {MAX_SQUARES} squares, got {quoted(squares)}")
    if squares & (squares - 1):
        raise InputError(
            f"no strategy exists for {squares} squares: each square must be named by equally many of the "
            f"2^{squares} boards, so the number of squares must be a power of two"
        )
    return int(squares)


def _check_small(squares: int, task: str) -> None:
    if squares > _MAX_EXHAUSTIVE_SQUARES:
        raise InputError(
            f"{task} visits every board, so it takes at most {_MAX_EXHAUSTIVE_SQUARES} squares, got {squares}"
        )


def _in_range(noun: str, value: int, end: int) -> int:
    if not isinstance(value, int | np.integer) or not 0 <= int(value) < end:
        top = end - 1 if end <= MAX_SQUARES else f"2^{end.bit_length() - 1} - 1"
        raise InputError(f"{noun} must be a whole number from 0 to {top}, got {quoted(value)}")
    return int(value)
