"""The Viterbi algorithm for any feed-forward code of rate 1/r, on 32 butterflies of one block at a time.

A state is the last input bits, the newest lowest. States j and j + states / 2 both lead to 2j and 2j + 1.
A code of fewer than 64 states is taken for one of 64 that taps its oldest bits nowhere.
Many blocks of a small code go to `viterbi_lanes`, which is quicker.
"""

from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np

from farlink.decoders import viterbi_lanes
from farlink.decoders.soft_values import Quantizer
from farlink.kernels.arrays import Soft, Symbols, Table
from farlink.kernels.jit import inline, kernel
from farlink.kernels.simd import add_saturating, interleave, load, maximum, on_stack, splat, store, to_bits

STEPS = Quantizer(unit=32, limit=511)
_LANES = 32
_LEAST_MEMORY = 6
_LEVELLING_STEPS = 8
_UNREACHABLE = -32768
_FEWEST_SIDE_BY_SIDE = 8  # blocks
_MOST_METRICS, _MOST_BRANCHES = 2 << 14, _LANES << 8  # for two steps of constraint length 15, and for eight outputs


@dataclass(frozen=True)
class Branches:
    """What a trellis sends. Codes are linear, so its vectors of branches show only a few patterns of signs."""

    taps: Table
    """Each output's generator, with the newest bit lowest."""
    inverted: Symbols
    memory: int
    signs: Table
    """(pattern, output, lane): +1 or -1 as that branch sends 0 or 1."""
    patterns: Table
    """(vector, 4): the pattern from the low and the high state to the even one, and then to the odd one."""
    limit: int
    """The largest value for which no metric can overflow."""

    @classmethod
    def of(cls, taps: Table, inverted: Symbols, memory: int) -> Self:
        padded = max(memory, _LEAST_MEMORY)
        registers = 2 * np.arange(1 << padded - 1).reshape(-1, 1, _LANES) + np.array(
            [[0], [1 << padded], [1], [1 + (1 << padded)]]
        )
        bits = np.bitwise_count(registers[:, :, None] & taps[:, None]) + inverted[:, None] & 1
        distinct, patterns = np.unique(bits.reshape(-1, len(taps), _LANES), axis=0, return_inverse=True)
        # Metrics differ by at most twice the memory's worth of symbols, and drift only until they are next levelled.
        limit = min(32767 // (len(taps) * (2 * padded + _LEVELLING_STEPS + 2)), STEPS.limit)
        signs = np.where(distinct, -1, 1).astype(np.int16)
        return cls(taps, inverted, memory, signs, patterns.reshape(-1, 4).astype(np.uint32), limit)

    def decode(self, values: Soft, slots: Table, steps: int, starts_at_zero: bool, tail: int) -> Symbols:
        """The likeliest bits for each row of integers, which ends in `tail` zeros that are dropped.

        `slots` places the values among the steps' symbols; the rest were punctured. Of two paths that tie,
        the one whose last differing bit is 0 wins.
        """
        if len(values) >= _FEWEST_SIDE_BY_SIDE and viterbi_lanes.suits(self.taps, self.memory, len(slots), steps):
            trellis = self.taps, self.inverted, self.memory, self.limit, starts_at_zero, _ends(self.memory, tail)
            return viterbi_lanes.decode(np.ascontiguousarray(values), slots, steps, *trellis, steps - tail)
        ends = _ends(max(self.memory, _LEAST_MEMORY), tail)
        messages = np.empty((len(values), steps - tail), np.uint8)
        symbols, decisions = np.zeros(steps * len(self.taps), np.int16), np.empty((steps, len(self.patterns)), np.int64)
        tables = self.signs, self.patterns, self.limit, starts_at_zero, ends
        _viterbi(values.astype(np.int16, copy=False), slots, *tables, symbols, decisions, messages)
        return messages


@cache
def _ends(memory: int, tail: int) -> Table:
    """The states that a path may end in, in the order that settles a tie."""
    return np.array(sorted(range(0, 1 << memory, 1 << tail), key=lambda state: f"{state:0{memory}b}"[::-1]))


@inline
def _search(symbols: Table, signs: Table, patterns: Table, metrics: Table, decisions: Table) -> int:
    """Run along the trellis, and return where the last metrics start. A decision is 1 where the high state wins."""
    outputs, half, branches = signs.shape[1], len(patterns) * _LANES, on_stack(np.int16, _MOST_BRANCHES)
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
            even_low = add_saturating(low, load(branches, patterns[vector, 0] * _LANES, _LANES))
            even_high = add_saturating(high, load(branches, patterns[vector, 1] * _LANES, _LANES))
            odd_low = add_saturating(low, load(branches, patterns[vector, 2] * _LANES, _LANES))
            odd_high = add_saturating(high, load(branches, patterns[vector, 3] * _LANES, _LANES))
            first, second = interleave(maximum(even_low, even_high), maximum(odd_low, odd_high))
            store(metrics, then + 2 * vector * _LANES, first)
            store(metrics, then + (2 * vector + 1) * _LANES, second)
            decisions[step, vector] = to_bits(even_high > even_low) | to_bits(odd_high > odd_low) << 32
        now, then = then, now
    return now


@inline
def _trace_back(decisions: Table, metrics: Table, ends: Table, message: Symbols) -> None:
    (steps, vectors), state = decisions.shape, 0
    for end in ends:
        state = end if metrics[end] > metrics[state] else state
    for step in range(steps - 1, -1, -1):
        if step < len(message):
            message[np.uint64(step)] = state & 1
        word = decisions[np.uint64(step), np.uint64(state >> 6)]
        state = state >> 1 | (word >> ((state & 1) << 5 | state >> 1 & 31) & 1) * (vectors * _LANES)


@kernel
def _viterbi(
    values: Soft,
    slots: Table,
    signs: Table,
    patterns: Table,
    limit: int,
    starts_at_zero: bool,
    ends: Table,
    symbols: Table,
    decisions: Table,
    messages: Symbols,
) -> None:
    metrics = on_stack(np.int16, _MOST_METRICS)
    for block in range(len(values)):
        for index in range(len(slots)):
            symbols[np.uint64(slots[index])] = min(max(values[block, index], -limit), limit)
        for state in range(2 * _LANES * len(patterns)):
            metrics[state] = _UNREACHABLE if starts_at_zero and state else 0
        last = _search(symbols, signs, patterns, metrics, decisions)
        _trace_back(decisions, metrics[last:], ends, messages[block])
