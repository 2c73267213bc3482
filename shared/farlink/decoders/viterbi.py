"""The Viterbi algorithm for any feed-forward convolutional code of rate 1/r, on 32 butterflies at a time.

Each trellis step computes the branch metrics, then adds, compares and selects to leave one survivor in each state, and
records one decision bit for it. Traceback starts from the best end state once the whole block is done. Path metrics
are int16 correlations, so the largest wins. Constraint length is at most 15, and r at most 8.

A state is the last input bits, the newest lowest. In butterfly j, the low state j and the high state j + states / 2
both lead to the even state 2j and the odd state 2j + 1. A code of fewer than 64 states is treated as one of 64 that
does not tap its oldest bits.

SIMD lanes here hold states of one block. Many blocks of a small code go to `viterbi_lanes`, which is quicker.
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

QUANTIZER = Quantizer(unit=32, limit=511)
"""The fixed-point format of the LLRs that `Branches.decode` takes."""
_LANES = 32
_MIN_MEMORY = 6  # 64 states, whose 32 butterflies fill a vector
_NORMALISE_EVERY = 8  # trellis steps between normalisations of the path metrics
_UNREACHABLE = -32768  # stands for a path metric of minus infinity
_MIN_BLOCKS_FOR_LANES = 8  # smaller batches would leave most lanes of `viterbi_lanes` idle
_MAX_PATH_METRICS = 2 << 14  # for two steps at constraint length 15
_MAX_BRANCH_METRICS = _LANES << 8  # for eight outputs


@dataclass(frozen=True)
class Branches:
    """The output bits on every branch of a trellis, in the form that the Viterbi decoder reads.

    The code is linear, so its vectors of 32 branches show only a few distinct patterns of signs. A step computes the
    branch metrics of each pattern once.
    """

    taps: Table
    """Each output's generator, with the newest bit lowest."""
    inverted: Symbols
    """For each output, 1 if it is sent inverted."""
    memory: int
    """The constraint length less one."""
    signs: Table
    """(pattern, output, lane): +1 or -1 as that branch sends 0 or 1."""
    patterns: Table
    """(vector, 4): the pattern from the low and the high state to the even one, and then to the odd one."""
    limit: int
    """The magnitude that LLRs are clipped to, so that no path metric can overflow."""

    @classmethod
    def of(cls, taps: Table, inverted: Symbols, memory: int) -> Self:
        """Build the tables for the generators `taps` of a code with 2^memory states."""
        padded_memory = max(memory, _MIN_MEMORY)
        even_states = 2 * np.arange(1 << (padded_memory - 1)).reshape(-1, 1, _LANES)
        oldest_bit = 1 << padded_memory
        # The encoder's register on each of a butterfly's four branches, in the order of `patterns`.
        registers = even_states + np.array([[0], [oldest_bit], [1], [1 + oldest_bit]])
        bits = (np.bitwise_count(registers[:, :, None] & taps[:, None]) + inverted[:, None]) & 1
        distinct, patterns = np.unique(bits.reshape(-1, len(taps), _LANES), axis=0, return_inverse=True)
        # Metrics differ by at most twice the memory's worth of symbols, and drift only until the next normalisation.
        limit = min(32767 // (len(taps) * (2 * padded_memory + _NORMALISE_EVERY + 2)), QUANTIZER.limit)
        signs = np.where(distinct, -1, 1).astype(np.int16)
        return cls(taps, inverted, memory, signs, patterns.reshape(-1, 4).astype(np.uint32), limit)

    def decode(self, values: Soft, slots: Table, steps: int, starts_at_zero: bool, tail: int) -> Symbols:
        """Decode quantized LLRs (blocks, n) to the likeliest messages (blocks, steps - tail).

        `slots` (n,) gives each value's index among the `steps` * r symbols of the trellis; the rest were punctured.
        Paths start in state 0 if `starts_at_zero`, and otherwise anywhere. They end with `tail` zero input bits, which
        are dropped. Of two paths that tie, the one whose last differing bit is 0 wins.
        """
        if len(values) >= _MIN_BLOCKS_FOR_LANES and viterbi_lanes.can_decode(self.taps, self.memory, len(slots), steps):
            trellis = self.taps, self.inverted, self.memory, self.limit, starts_at_zero, _end_states(self.memory, tail)
            return viterbi_lanes.decode(np.ascontiguousarray(values), slots, steps, *trellis, steps - tail)
        ends = _end_states(max(self.memory, _MIN_MEMORY), tail)
        messages = np.empty((len(values), steps - tail), np.uint8)
        symbols = np.zeros(steps * len(self.taps), np.int16)
        decisions = np.empty((steps, len(self.patterns)), np.int64)
        tables = self.signs, self.patterns, self.limit, starts_at_zero, ends
        _viterbi(values.astype(np.int16, copy=False), slots, *tables, symbols, decisions, messages)
        return messages


@cache
def _end_states(memory: int, tail: int) -> Table:
    """The states that a path may end in after `tail` zero bits, in the order that settles a tie."""
    return np.array(sorted(range(0, 1 << memory, 1 << tail), key=lambda state: f"{state:0{memory}b}"[::-1]))


@inline
def _add_compare_select(symbols: Table, signs: Table, patterns: Table, metrics: Table, decisions: Table) -> int:
    """Run add-compare-select along the trellis, and return the offset of the final path metrics in `metrics`.

    `decisions[step, vector]` gets a bit for each of 64 states, which is 1 where the survivor comes from the high
    state. The even states take its lower 32 bits, and the odd states its upper 32.
    """
    outputs = signs.shape[1]
    half = len(patterns) * _LANES
    branch_metrics = on_stack(np.int16, _MAX_BRANCH_METRICS)
    current = 0
    following = 2 * half
    for step in range(len(decisions)):
        # To normalise, take state 0's path metric off every branch metric.
        is_due = step % _NORMALISE_EVERY == _NORMALISE_EVERY - 1
        reference = metrics[np.uint64(current)] if is_due else np.int16(0)
        received = symbols[step * outputs :]
        for pattern in range(len(signs)):
            total = splat(-reference, np.int16, _LANES)
            for output in range(outputs):
                total += load(signs, (pattern * outputs + output) * _LANES, _LANES) * received[output]
            store(branch_metrics, pattern * _LANES, total)
        for vector in range(len(patterns)):
            low = load(metrics, current + vector * _LANES, _LANES)
            high = load(metrics, current + half + vector * _LANES, _LANES)
            even_low = add_saturating(low, load(branch_metrics, patterns[vector, 0] * _LANES, _LANES))
            even_high = add_saturating(high, load(branch_metrics, patterns[vector, 1] * _LANES, _LANES))
            odd_low = add_saturating(low, load(branch_metrics, patterns[vector, 2] * _LANES, _LANES))
            odd_high = add_saturating(high, load(branch_metrics, patterns[vector, 3] * _LANES, _LANES))
            first, second = interleave(maximum(even_low, even_high), maximum(odd_low, odd_high))
            store(metrics, following + 2 * vector * _LANES, first)
            store(metrics, following + (2 * vector + 1) * _LANES, second)
            decisions[step, vector] = to_bits(even_high > even_low) | (to_bits(odd_high > odd_low) << 32)
        current, following = following, current
    return current


@inline
def _trace_back(decisions: Table, metrics: Table, ends: Table, message: Symbols) -> None:
    """Follow the survivor back from the best of the states `ends`, and write its input bits to `message`."""
    steps, vectors = decisions.shape
    state = 0
    for end in ends:
        state = end if metrics[end] > metrics[state] else state
    for step in range(steps - 1, -1, -1):
        if step < len(message):
            message[np.uint64(step)] = state & 1
        word = decisions[np.uint64(step), np.uint64(state >> 6)]
        bit_index = ((state & 1) << 5) | ((state >> 1) & 31)
        from_high = (word >> bit_index) & 1
        state = (state >> 1) | (from_high * (vectors * _LANES))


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
    """Decode each block in turn into `messages`. `symbols`, which starts as zeros, and `decisions` are scratch."""
    metrics = on_stack(np.int16, _MAX_PATH_METRICS)
    for block in range(len(values)):
        for index in range(len(slots)):
            symbols[np.uint64(slots[index])] = min(max(values[block, index], -limit), limit)
        for state in range(2 * _LANES * len(patterns)):
            metrics[state] = _UNREACHABLE if starts_at_zero and state else 0
        last = _add_compare_select(symbols, signs, patterns, metrics, decisions)
        _trace_back(decisions, metrics[last:], ends, messages[block])
