"""`Trellis`: a convolutional encoder with its puncturing, and the properties that follow from its generators.

The block codes in `convolutional` and the streams of the transmitter and receiver share it.
"""

import heapq
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from farlink.decoders.viterbi import Branches
from farlink.kernels.arrays import Symbols, Table
from farlink.kernels.jit import kernel
from farlink.kernels.simd import interleave, load, splat, store

_LANES = 64  # steps that the encoder computes in one SIMD vector


class Trellis:
    """A feedforward convolutional encoder of one input bit a step, with one output for each generator.

    `generators` are in the order sent, each with its top bit tapping the newest input. `inverted` has a flag for
    each. `sent` is the puncturing pattern: for each generator, a string with a 1 for each step of the period in
    which its symbol is sent.

    A *register* is the latest `memory` + 1 input bits, the newest lowest, and so names a branch of the trellis.
    """

    def __init__(self, generators: Sequence[int], inverted: Sequence[int], sent: Sequence[str] = ()) -> None:
        self.outputs = len(generators)
        self.memory = max(generators).bit_length() - 1
        self.generators = tuple(generators)
        self.inverted = tuple(map(bool, inverted))
        self.puncturing = tuple(sent) if "0" in "".join(sent) else ()
        self.inverts = any(inverted)
        self._taps = np.array([int(f"{generator:0{self.memory + 1}b}"[::-1], 2) for generator in generators])
        self._inverted = np.array(inverted, np.uint8)
        self._sent = np.array([list(map(int, digits)) for digits in sent or "1" * self.outputs], np.bool_).T
        self.period_bits = len(self._sent)
        self.period_symbols = int(self._sent.sum())

    @cached_property
    def branches(self) -> Branches:
        """The Viterbi decoder's tables for this trellis."""
        return Branches.of(self._taps, self._inverted, self.memory)

    def slots(self, steps: int, first: int = 0) -> Table:
        """The indices of the sent symbols among all symbols of `steps` steps, from step `first` of a stream."""
        pattern = np.roll(self._sent, -first, axis=0)
        return np.flatnonzero(np.tile(pattern, (steps // self.period_bits + 1, 1))[:steps])

    def encode(self, bits: Symbols, tail: int) -> Symbols:
        """Encode rows of bits from state zero, and then `tail` zeros, unpunctured: (blocks, steps * outputs)."""
        untapped = (~self._taps[:, None] >> np.arange(self.memory, -1, -1)) & 1
        return _encode(bits, tail, np.argsort(untapped, axis=1), (1 - untapped).sum(axis=1), self._inverted)

    @cached_property
    def weights(self) -> Table:
        """Each branch's Hamming distance from the all-zero branch, after puncturing: (step of the period, register)."""
        ones = np.bitwise_count(np.arange(2 << self.memory) & self._taps[:, None]) & 1
        return np.asarray(self._sent.astype(np.int64) @ ones)

    @cached_property
    def parity_check(self) -> tuple[list[int], int]:
        """The shortest parity check on the sent symbols: their positions from a period's start, and their XOR.

        Gaussian elimination finds the first symbol that depends on earlier ones.
        """
        basis: list[tuple[int, int]] = []  # sums of input bits, and the symbols that make each
        slots = self.slots(self.memory * self.period_symbols + self.period_bits).tolist()
        for place, slot in enumerate(slots):
            step, output = divmod(slot, self.outputs)
            inputs = int(f"{self._taps[output]:0{self.memory + 1}b}"[::-1], 2) << step
            places = 1 << place
            for basis_inputs, basis_places in basis:
                inputs, places = min((inputs, places), (inputs ^ basis_inputs, places ^ basis_places))
            if not inputs:
                chosen = [index for index in range(place + 1) if (places >> index) & 1]
                return chosen, sum(int(self._inverted[slots[index] % self.outputs]) for index in chosen) % 2
            basis.append((inputs, places))
        raise AssertionError("a code sends more symbols than it takes bits")

    @cached_property
    def free_distance(self) -> int:
        """The free distance before puncturing: the lightest path from state zero back to it, by Dijkstra's search."""
        states = 1 << self.memory
        weights = (np.bitwise_count(np.arange(2 * states)[:, None] & self._taps) & 1).sum(axis=1).tolist()
        paths = [(weights[1], 1 % states)]
        settled = set()
        while (lightest := heapq.heappop(paths))[1]:
            weight, state = lightest
            if state not in settled:
                settled.add(state)
                for register in (2 * state, 2 * state + 1):
                    heapq.heappush(paths, (weight + weights[register], register % states))
        return int(lightest[0])

    @cached_property
    def is_catastrophic(self) -> bool:
        """Whether an input of unbounded weight can give sent symbols of bounded weight, puncturing included.

        That is so if an endless path of zero-weight branches leaves state zero. The branches that may lie on such
        a path form a subspace, so each round of pruning at least halves them.
        """
        states = 1 << self.memory
        registers = np.arange(2 * states)
        branches = self.weights == 0
        while True:
            left = branches.reshape(-1, states, 2).any(axis=2)  # a branch leaves the state register >> 1
            entered = branches.reshape(-1, 2, states).any(axis=1)  # and enters register % states
            kept = branches & np.roll(entered, 1, axis=0)[:, registers >> 1]
            kept &= np.roll(left, -1, axis=0)[:, registers % states]
            if np.array_equal(kept, branches):
                return bool(kept[:, 1:].any())
            branches = kept


@kernel
def _encode(messages: Symbols, tail: int, places: Table, counts: Table, inverted: Symbols) -> Symbols:
    """Output i is the XOR of the register's bits at `places[i, : counts[i]]`, where place 0 is the oldest."""
    (blocks, k) = messages.shape
    outputs = len(places)
    memory = places.shape[1] - 1
    steps = k + tail
    symbols = np.empty(outputs * (blocks * steps + _LANES), np.uint8)  # the last vector may run over
    padded = np.zeros(memory + steps + _LANES, np.uint8)
    inputs = padded[memory:]
    streams = np.empty((outputs, steps + _LANES), np.uint8)
    for block in range(blocks):
        message = messages[block]
        for step in range(k):
            inputs[step] = message[step]
        for output in range(outputs):
            stream = streams[output]
            tapped = places[output, : counts[output]]
            for step in range(0, steps, _LANES):
                symbol = splat(inverted[output], np.uint8, _LANES)
                for place in tapped:
                    symbol ^= load(padded, step + place, _LANES)
                store(stream, step, symbol)
        word = symbols[outputs * block * steps :]
        if outputs == 2:
            for step in range(0, steps, _LANES):
                early, late = interleave(load(streams, step, _LANES), load(streams, steps + _LANES + step, _LANES))
                store(word, 2 * step, early)
                store(word, 2 * step + _LANES, late)
        else:
            for output in range(outputs):
                for step in range(steps):
                    word[np.uint64(step * outputs + output)] = streams[output, step]
    return symbols[: outputs * blocks * steps].reshape(blocks, outputs * steps)
