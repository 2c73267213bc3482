"""The convolutional code of constraint length 7 (CCSDS 131.0-B)."""

import numpy as np

from farlink.codes.base import Code, Guess
from farlink.codes.viterbi import MEMORY, branch_signs, viterbi
from farlink.kernels.arrays import Soft, Symbols, Table
from farlink.kernels.jit import kernel
from farlink.kernels.simd import interleave, load, splat, store
from farlink.specs import Family, Option

_G1, _G2 = 0b1001111, 0b1101101  # 171 and 133 octal, with the newest bit lowest
# For each step of a period: whether G1's symbol is sent, and whether G2's is.
_PUNCTURING = {
    "1/2": ("1", "1"),
    "2/3": ("10", "11"),
    "3/4": ("101", "110"),
    "5/6": ("10101", "11010"),
    "7/8": ("1000101", "1111010"),
}
_FREE_DISTANCE = {"1/2": 10, "2/3": 6, "3/4": 5, "5/6": 4, "7/8": 3}
CONVENTIONS = ("ccsds", "nasa-dsn", "ccsds-uninverted", "nasa-dsn-uninverted")
_LANES = 32


class Trellis:
    """One rate and convention: how input bits, as a block or a stream, become symbols.

    The `nasa-dsn` conventions send G2 first. Punctured rates never invert G2.
    """

    def __init__(self, rate: str, convention: str) -> None:
        self.rate, self.convention = rate, convention
        self.inverts = rate == "1/2" and not convention.endswith("uninverted")
        self._g1_place = int(convention.startswith("nasa-dsn"))
        order = slice(None, None, -1 if self._g1_place else 1)
        taps, inverted = np.array([_G1, _G2]), np.array([0, self.inverts], np.uint8)
        self._signs = branch_signs(taps, inverted)
        self._taps, self._inverted = taps[order].copy(), inverted[order].copy()
        self._sent = np.array([list(map(int, digits)) for digits in _PUNCTURING[rate][order]], np.bool_).T
        self.period_bits, self.period_symbols = len(self._sent), int(self._sent.sum())

    def slots(self, steps: int, first: int = 0) -> Table:
        """Where the symbols that are sent stand among the two of every step, from step `first` of a stream."""
        pattern = np.roll(self._sent, -first, axis=0)
        return np.flatnonzero(np.tile(pattern, (steps // self.period_bits + 1, 1))[:steps])

    def encode(self, bits: Symbols, tail: int) -> Symbols:
        """Both symbols of every step, for rows of bits that start in state zero and end in `tail` zeros."""
        return _encode(bits, tail, self._taps, self._inverted)

    def decode(self, values: Soft, slots: Table, steps: int, terminated: bool) -> Symbols:
        """The likeliest bits. Terminated rows start and end in state zero, and their tail is dropped."""
        float_bits = np.empty((0, 0), np.int32) if values.dtype == np.int8 else values.view(np.int32)
        return viterbi(values, float_bits, slots, steps, self._g1_place, self._signs, terminated)


class Convolutional(Code):
    """`k` bits and six tail bits, decoded by the Viterbi algorithm, which never declares a failure.

    >>> import farlink, numpy
    >>> word = farlink.code("conv:k=10").encode([1] + [0] * 9)
    >>> numpy.packbits(word).tobytes().hex()
    'ba495555'
    """

    def __init__(self, k: int, rate: str, convention: str) -> None:
        self.trellis = Trellis(rate, convention)
        self._slots = self.trellis.slots(k + MEMORY)
        self.n, self.k = len(self._slots), k
        self.spec = f"conv:k={k},rate={rate},convention={convention}"
        self.linear = not self.trellis.inverts  # inverting shifts the code off the zero word
        # The free distance, provided that the block is long enough to hold such a path.
        self.distance = _FREE_DISTANCE[rate] if rate == "1/2" or k >= 32 else None

    def _encode(self, messages: Symbols) -> Symbols:
        symbols = self.trellis.encode(messages, MEMORY)
        return symbols if symbols.shape[1] == self.n else symbols.take(self._slots, axis=1)

    def _decode_soft(self, values: Soft, scale: float) -> Guess:
        messages = self.trellis.decode(values, self._slots, self.k + MEMORY, terminated=True)
        return messages, np.zeros(len(values), np.bool_)


@kernel
def _encode(messages: Symbols, tail: int, taps: Table, inverted: Symbols) -> Symbols:
    blocks, k = messages.shape
    steps = k + tail
    symbols = np.empty(2 * (blocks * steps + _LANES), np.uint8)  # the last vector may run over
    padded = np.zeros(MEMORY + steps + _LANES, np.uint8)
    first_taps, second_taps = taps
    for block in range(blocks):
        for step in range(k):
            padded[MEMORY + step] = messages[block, step]
        for step in range(0, steps, _LANES):
            first, second = splat(inverted[0], np.uint8, _LANES), splat(inverted[1], np.uint8, _LANES)
            for age in range(MEMORY + 1):
                bits = load(padded, MEMORY + step - age, _LANES)
                first ^= bits & (first_taps >> age & 1)
                second ^= bits & (second_taps >> age & 1)
            early, late = interleave(first, second)
            store(symbols, 2 * (block * steps + step), early)
            store(symbols, 2 * (block * steps + step) + _LANES, late)
    return symbols[: 2 * blocks * steps].reshape(blocks, 2 * steps)


TRELLIS_OPTIONS = (
    Option("rate", "of the convolutional code, before its tail", "1/2", choices=tuple(_PUNCTURING)),
    Option("convention", "symbol order and inversion", "ccsds", choices=CONVENTIONS),
)
CONVOLUTIONAL: Family[Code] = Family(
    "convolutional",
    "Constraint length 7, soft Viterbi; flew on Voyager",
    {"conv": Convolutional},
    (Option("k", "message bits a block", 1024, low=1, high=1 << 21, integer=True), *TRELLIS_OPTIONS),
)
