"""The Viterbi algorithm for any feed-forward code of rate 1/r, on 32 butterflies at a time.

A state is the last input bits, the newest lowest. States j and j + states / 2 both lead to 2j and 2j + 1.
A code of fewer than 64 states is taken for one of 64 that taps its oldest bits nowhere.
Each step waits on the one before, so two blocks are decoded in turns to keep the processor busy.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from farlink.decoders.soft_values import LIMIT
from farlink.kernels.arrays import Soft, Symbols, Table
from farlink.kernels.bits import aligned_zeros
from farlink.kernels.jit import inline, kernel
from farlink.kernels.simd import (
    Vector,
    add_saturating,
    interleave,
    lane,
    load,
    maximum,
    splat,
    store,
    subtract_saturating,
    to_bits,
)

_LANES = 32
_LEAST_MEMORY = 6
_LEVELLING_STEPS = 8
_UNREACHABLE = -32768


@dataclass(frozen=True)
class Branches:
    """What a trellis sends. Codes are linear, so its vectors of branches show only a few patterns of signs."""

    signs: Table
    """(pattern, output, lane): +1 or -1 as that branch sends 0 or 1."""
    patterns: Table
    """(vector, 4): the pattern from the low and the high state to the even one, and then to the odd one."""
    limit: int
    """The largest value for which no metric can overflow."""
    turn: int
    """Where one metric serves a whole butterfly of a small rate 1/2 code: its sign from the high state. Otherwise 0."""

    @classmethod
    def of(cls, taps: Table, inverted: Symbols) -> Self:
        """`taps` has each output's generator, with the newest bit lowest."""
        memory = max(int(taps.max()).bit_length() - 1, _LEAST_MEMORY)
        registers = 2 * np.arange(1 << memory - 1).reshape(-1, 1, _LANES) + np.array(
            [[0], [1 << memory], [1], [1 + (1 << memory)]]
        )
        bits = np.bitwise_count(registers[:, :, None] & taps[:, None]) + inverted[:, None] & 1
        distinct, patterns = np.unique(bits.reshape(-1, len(taps), _LANES), axis=0, return_inverse=True)
        # Metrics differ by at most twice the memory's worth of symbols, and drift only until they are next levelled.
        limit = min(32767 // (len(taps) * (2 * memory + _LEVELLING_STEPS + 2)), LIMIT)
        signs, patterns = np.where(distinct, -1, 1).astype(np.int16), patterns.reshape(-1, 4).astype(np.uint32)
        is_simple = (len(signs), len(taps), len(patterns)) == (2, 2, 1) and (taps & 1).all()
        return cls(signs, patterns, limit, 0 if not is_simple else 1 if patterns[0, 0] == patterns[0, 1] else -1)

    def decode(self, values: Soft, slots: Table, steps: int, starts_at_zero: bool, tail: int) -> Symbols:
        """The likeliest bits for each row of integers, which ends in `tail` zeros that are dropped.

        `slots` places the values among the steps' symbols; the rest were punctured. Of two paths that tie,
        the one whose last differing bit is 0 wins.
        """
        return _viterbi(values, slots, steps, self.signs, self.patterns, self.limit, self.turn, starts_at_zero, tail)


@inline
def _butterflies(low: Vector, high: Vector, branches: tuple[Vector, ...]) -> tuple[Vector, Vector, int]:
    """Add, compare and select for 64 new states. A decision is 1 where the high state wins."""
    even_low, even_high = add_saturating(low, branches[0]), add_saturating(high, branches[1])
    odd_low, odd_high = add_saturating(low, branches[2]), add_saturating(high, branches[3])
    first, second = interleave(maximum(even_low, even_high), maximum(odd_low, odd_high))
    return first, second, to_bits(even_high > even_low) | to_bits(odd_high > odd_low) << 32


@inline
def _search(symbols: Table, signs: Table, patterns: Table, metrics: Table, branches: Table, decisions: Table) -> None:
    """Run along the trellis. `metrics` has room for two steps', and starts and ends with the first half current."""
    outputs, half = signs.shape[1], len(patterns) * _LANES
    now, then = 0, 2 * half
    for step in range(len(decisions)):
        level = metrics[np.uint64(now)] if step % _LEVELLING_STEPS == _LEVELLING_STEPS - 1 else np.int16(0)
        heard = symbols[step * outputs :]
        for pattern in range(len(signs)):
            total = splat(-level, np.int16, _LANES)
            for output in range(outputs):
                total += load(signs, (pattern * outputs + output) * _LANES, _LANES) * heard[output]
            store(branches, pattern * _LANES, total)
        for vector in range(len(patterns)):
            low = load(metrics, now + vector * _LANES, _LANES)
            high = load(metrics, now + half + vector * _LANES, _LANES)
            to_even = (
                load(branches, patterns[vector, 0] * _LANES, _LANES),
                load(branches, patterns[vector, 1] * _LANES, _LANES),
            )
            to_odd = (
                load(branches, patterns[vector, 2] * _LANES, _LANES),
                load(branches, patterns[vector, 3] * _LANES, _LANES),
            )
            first, second, decisions[step, vector] = _butterflies(low, high, to_even + to_odd)
            store(metrics, then + 2 * vector * _LANES, first)
            store(metrics, then + (2 * vector + 1) * _LANES, second)
        now, then = then, now
    for state in range(0, now, _LANES):
        store(metrics, state, load(metrics, now + state, _LANES))


@inline
def _advance(low: Vector, high: Vector, branch: Vector, turn: int) -> tuple[Vector, Vector, int]:
    return _butterflies(low, high, (branch, branch * turn, branch * -1, branch * -turn))


@inline
def _search_in_registers(symbols: Table, signs: Table, turn: int, metrics: Table, decisions: Table) -> None:
    """The same for two blocks of a code with a `turn`."""
    one, other, steps = load(signs, 0, _LANES), load(signs, _LANES, _LANES), decisions.shape[1]
    a, b = load(metrics[0], 0, _LANES), load(metrics[0], _LANES, _LANES)
    c, d, pairs = a, b, symbols.reshape(2, steps, 2)
    for start in range(0, steps, _LEVELLING_STEPS):
        for step in range(np.uint64(start), np.uint64(min(start + _LEVELLING_STEPS, steps))):
            a, b, decisions[0, step, 0] = _advance(a, b, one * pairs[0, step, 0] + other * pairs[0, step, 1], turn)
            c, d, decisions[1, step, 0] = _advance(c, d, one * pairs[1, step, 0] + other * pairs[1, step, 1], turn)
        a, b = subtract_saturating(a, lane(a, 0)), subtract_saturating(b, lane(a, 0))
        c, d = subtract_saturating(c, lane(c, 0)), subtract_saturating(d, lane(c, 0))
    for block, low, high in ((0, a, b), (1, c, d)):
        store(metrics[block], 0, low)
        store(metrics[block], _LANES, high)


@inline
def _best_end(metrics: Table, states: int, tail: int) -> int:
    best = 0
    for state in range(0, states, 1 << tail):
        best = state if metrics[state] > metrics[best] else best
    return best


@inline
def _before(state: int, decisions: Table, step: np.uint64, vectors: int) -> int:
    word = decisions[step, np.uint64(state >> 6 & vectors - 1)]
    return state >> 1 | (word >> ((state & 1) << 5 | state >> 1 & 31) & 1) * (vectors * _LANES)  # type: ignore[no-any-return]


@inline
def _trace_back(decisions: Table, vectors: int, first: int, second: int, bits: Table) -> None:
    one, other, steps = decisions[0], decisions[-1], bits.shape[1]
    for back in range(steps):
        step = np.uint64(steps - 1 - back)
        bits[0, step], bits[1, step] = first & 1, second & 1
        first, second = _before(first, one, step, vectors), _before(second, other, step, vectors)


@inline
def _lay_out(values: Soft, slots: Table, limit: np.int16, symbols: Table) -> None:
    if len(slots) == len(symbols):
        for index in range(len(slots)):
            symbols[index] = min(max(np.int16(values[index]), np.int16(-limit)), limit)
    else:
        for index in range(len(slots)):
            symbols[np.uint64(slots[index])] = min(max(np.int16(values[index]), np.int16(-limit)), limit)


@kernel
def _viterbi(
    values: Soft,
    slots: Table,
    steps: int,
    signs: Table,
    patterns: Table,
    limit: int,
    turn: int,
    starts_at_zero: bool,
    tail: int,
) -> Symbols:
    states, at_once = 2 * _LANES * len(patterns), 2 if turn or len(values) > 1 else 1
    messages, bits = np.empty((len(values), steps - tail), np.uint8), np.empty((2, steps), np.uint8)
    symbols = np.zeros((2, steps * signs.shape[1]), np.int16)
    decisions = np.empty((at_once, steps, len(patterns)), np.int64)
    metrics, branches = aligned_zeros(4 * states).reshape(2, 2 * states), aligned_zeros(len(signs) * _LANES)
    for first in range(0, len(values), 2):
        for block in range(at_once):
            _lay_out(values[min(first + block, len(values) - 1)], slots, np.int16(limit), symbols[block])
            metrics[block, :states] = _UNREACHABLE * starts_at_zero
            metrics[block, 0] = 0
            if not turn:
                _search(symbols[block], signs, patterns, metrics[block], branches, decisions[block])
        if turn < 0:  # a constant in each call, so that each gets code of its own
            _search_in_registers(symbols, signs[patterns[0, 0]], -1, metrics, decisions)
        elif turn:
            _search_in_registers(symbols, signs[patterns[0, 0]], 1, metrics, decisions)
        one, other = _best_end(metrics[0], states, tail), _best_end(metrics[1], states, tail)
        if turn:
            _trace_back(decisions, 1, one, other, bits)
        else:
            _trace_back(decisions, len(patterns), one, other, bits)
        for block in range(min(2, len(values) - first)):
            message, found = messages[first + block], bits[block]
            for step in range(len(message)):
                message[step] = found[step]
    return messages
