"""The convolutional code of constraint length 7 (CCSDS 131.0-B)."""

from functools import cached_property

import numpy as np

from farlink.codes.base import Code
from farlink.codes.compiled import CompiledCode
from farlink.decoders.answers import Answers
from farlink.decoders.soft_values import UNIT, integers, working_gains
from farlink.decoders.viterbi import MEMORY, branch_signs, viterbi
from farlink.kernels.arrays import Flags, Guess, Soft, Symbols, Table
from farlink.kernels.bits import any_erased, signs
from farlink.kernels.jit import kernel
from farlink.kernels.simd import interleave, load, splat, store
from farlink.specs import Family, Option, Value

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
_FAINT, _CLEAR = 0.4, 2.0  # log-likelihood ratios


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
        """The likeliest bits, given integers. Terminated rows start and end in state zero; their tail is dropped."""
        return viterbi(values, slots, steps, self._g1_place, self._signs, terminated)


class Convolutional(CompiledCode):
    """`k` bits and six tail bits, decoded by the Viterbi algorithm, which fails only if erasures leave it guessing.

    >>> import farlink, numpy
    >>> word = farlink.code("conv:k=10").encode([1] + [0] * 9)
    >>> numpy.packbits(word).tobytes().hex()
    'ba495555'
    """

    def __init__(self, k: int, rate: str, convention: str) -> None:
        self.trellis = Trellis(rate, convention)
        periods, rest = divmod(k + MEMORY, self.trellis.period_bits)
        self.n, self.k = periods * self.trellis.period_symbols + len(self.trellis.slots(rest)), k
        self.spec = f"conv:k={k},rate={rate},convention={convention}"
        self.linear = not self.trellis.inverts  # inverting shifts the code off the zero word
        # The free distance, provided that the block is long enough to hold such a path.
        self.distance = _FREE_DISTANCE[rate] if rate == "1/2" or k >= 32 else None

    @cached_property
    def _slots(self) -> Table:
        return self.trellis.slots(self.k + MEMORY)

    def encode_blocks(self, messages: Symbols) -> Symbols:
        symbols = self.trellis.encode(messages, MEMORY)
        return symbols if symbols.shape[1] == self.n else symbols.take(self._slots, axis=1)

    def decode_scaled_blocks(self, values: Soft, scale: float) -> Guess:
        messages = self.trellis.decode(values, self._slots, self.k + MEMORY, terminated=True)
        return messages, self._ambiguous(values)

    def _ambiguous(self, values: Soft) -> Flags:
        """Which blocks have erasures that hide the difference between two messages.

        That does not depend on the message. Ties go to 0, so a message of all ones shows any that there is.
        """
        ambiguous = np.zeros(len(values), np.bool_)
        if any_erased(values.reshape(-1)):
            blocks = np.flatnonzero(np.count_nonzero(values, axis=1) <= self.n - (self.distance or 1))
            probes = signs(self.encode_blocks(np.ones((1, self.k), np.uint8))) * (values[blocks] != 0)
            ambiguous[blocks] = ~self.trellis.decode(probes, self._slots, self.k + MEMORY, terminated=True).all(axis=1)
        return ambiguous

    def _answers_to(self, llrs: Soft) -> Answers:
        """Scale is nothing to Viterbi but resolution: where all that it overruled was faint, listen closer."""

        def answers(values: Soft, gains: Table) -> Answers:
            return self._compared(self.decode_scaled_blocks(integers(values, gains), 1 / UNIT), values)

        gains = working_gains(llrs, self.rate, sample=64)
        found = answers(llrs, gains)
        while (faint := np.flatnonzero(found.overruled * (found.strongest_overruled * gains < _FAINT))).size:
            gains[faint] = _CLEAR / found.strongest_overruled[faint].astype(np.float64)
            found.adopt(faint, answers(llrs[faint], gains[faint]))
        return found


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


_LIKE_CONSTRAINT_LENGTHS: dict[Value, str] = dict.fromkeys(
    (3, 5, 7, 9, 15), "k is the message bits a block, and not the constraint length, which is 7; leave k out for 1024"
)
TRELLIS_OPTIONS = (
    Option("rate", "of the convolutional code, before its tail", "1/2", choices=tuple(_PUNCTURING)),
    Option("convention", "symbol order and inversion", "ccsds", choices=CONVENTIONS),
)
CONVOLUTIONAL: Family[Code] = Family(
    "convolutional",
    "Constraint length 7, soft Viterbi; flew on Voyager",
    {"conv": Convolutional},
    (
        Option("k", "message bits a block", 1024, low=1, high=1 << 21, integer=True, slips=_LIKE_CONSTRAINT_LENGTHS),
        *TRELLIS_OPTIONS,
    ),
)
