"""The Viterbi algorithm on 32 blocks side by side. It finds the same paths as `viterbi`, which chooses between them.

A vector is one state of every block, so nothing moves between lanes. Every generator must tap both ends of
the register, as those of good codes do: then one branch metric serves a whole butterfly.
"""

import numpy as np

from farlink.kernels.arrays import Soft, Symbols, Table
from farlink.kernels.jit import inline, kernel
from farlink.kernels.lanes import TILE, aligned_zeros, choose_blocks, fill_lanes, rows_of
from farlink.kernels.simd import (
    Vector,
    average,
    convert,
    from_bits,
    load,
    maximum,
    minimum,
    on_stack,
    select,
    splat,
    store,
)

LANES = 32
_WORD = 16  # decisions, or message bits, that a lane holds
_MOST_MEMORY = 8
_MOST_BYTES = 32 << 20
_get, _put = rows_of(LANES)


def suits(taps: Table, memory: int, n: int, steps: int) -> bool:
    is_small = memory <= _MOST_MEMORY and steps * (len(taps) + _words(memory)) * 2 * LANES <= _MOST_BYTES
    return is_small and n >= TILE and bool((taps & taps >> memory & 1).all())


def decode(
    values: Soft,
    slots: Table,
    steps: int,
    taps: Table,
    inverted: Symbols,
    memory: int,
    limit: int,
    from_zero: bool,
    ends: Table,
    k: int,
) -> Symbols:
    """The first `k` bits of each row's likeliest path to one of `ends`."""
    outputs, evens = len(taps), 2 * np.arange(_words(memory) * _WORD // 2)
    labels = (np.bitwise_count(evens[:, None] & taps) + inverted & 1) @ (LANES << np.arange(outputs))
    # Metrics differ by at most twice the memory's worth of symbols, and may drift through the rest of their range.
    spread, drift = 2 * memory * outputs * limit, outputs * limit
    trellis = labels.astype(np.uint32), memory, limit, (32767 - spread) // drift - 1, -(spread + 1) * from_zero, ends
    shapes = (steps, outputs), (1 << outputs,), (2, 2 * len(evens)), (steps, _words(memory))
    scratch = tuple(aligned_zeros((*shape, LANES)) for shape in shapes)
    messages = np.empty(len(values) * k + _MOST_MEMORY + _WORD, np.uint8)  # the last word may run over
    _decode(values, slots, trellis, scratch, k, messages)
    return messages[: len(values) * k].reshape(-1, k)


def _words(memory: int) -> int:
    """With fewer than sixteen states, the rest of the word is worked out too, and never read."""
    return max((1 << memory) // _WORD, 1)


@inline
def _weigh_labels(heard: Table, limit: int, branches: Table) -> None:
    """The metric of all that a step can send, numbered with its first output lowest."""
    one, other = minimum(maximum(_get(heard, 0), -limit), limit), minimum(maximum(_get(heard, 1), -limit), limit)
    for label, metric in enumerate((one + other, other - one, one - other, 0 - one - other)):
        _put(branches, label, metric)
    for output in range(2, len(heard)):
        symbol = minimum(maximum(_get(heard, output), -limit), limit)
        for label in range(1 << output):
            _put(branches, label + (1 << output), _get(branches, label) - symbol)
            _put(branches, label, _get(branches, label) + symbol)


@inline
def _shifted_in(word: Vector, decision: Vector) -> Vector:
    """Halve the word and put the decision on top, in one instruction."""
    return average(word, select(decision, splat(-1, np.int16, LANES), 0))


@inline
def _step(labels: Table, branches: Table, lows: Table, highs: Table, metrics: Table, decisions: Table) -> None:
    """Add, compare and select. A decision is 1 where the high state wins."""
    for part in range(len(decisions)):
        word = splat(0, np.int16, LANES)
        for index in range(_WORD // 2):
            j = part * (_WORD // 2) + index
            low, high, branch = _get(lows, j), _get(highs, j), load(branches, labels[np.uint64(j)], LANES)
            _put(metrics, 2 * j, maximum(low + branch, high - branch))
            _put(metrics, 2 * j + 1, maximum(low - branch, high + branch))
            word = _shifted_in(_shifted_in(word, high - branch > low + branch), high + branch > low - branch)
        _put(decisions, part, word)


@inline
def _best_end(metrics: Table, ends: Table) -> Vector:
    state, best = splat(0, np.int16, LANES), _get(metrics, 0)
    for end in ends:
        state, best = select(_get(metrics, end) > best, end, state), maximum(_get(metrics, end), best)
    return state


@inline
def _trace_back(decisions: Table, state: Vector, memory: int, blocks: int, k: int, messages: Symbols) -> None:
    bits, words = splat(0, np.int16, LANES), on_stack(np.int16, LANES)
    for step in range(len(decisions) - 1, -1, -1):
        bits, word = bits << 1 | state & 1, _get(decisions[step], 0)
        for part in range(1, decisions.shape[1]):
            word = select(state >= part * _WORD, _get(decisions[step], part), word)
        state = state >> 1 | (word >> (state & _WORD - 1) & 1) << memory - 1
        if step % _WORD == 0:  # what runs over into the next message is written again later
            _put(words, 0, bits)
            for block in range(blocks):
                store(messages, block * k + step, convert(from_bits(words[block], _WORD), np.uint8))


@kernel
def _decode(
    values: Soft,
    slots: Table,
    trellis: tuple[Table, int, int, int, int, Table],
    scratch: tuple[Table, ...],
    k: int,
    messages: Symbols,
) -> None:
    labels, memory, limit, levelling_steps, others_start, ends = trellis
    (symbols, branches, metrics, decisions), in_lane = scratch, on_stack(np.int64, LANES)
    for first in range(0, len(values), LANES):
        count = choose_blocks(first, len(values), in_lane)
        fill_lanes(values, in_lane, slots, symbols)
        for state in range(1 << memory):
            _put(metrics, state, splat(others_start if state else 0, np.int16, LANES))
        then, now = metrics[0], metrics[1]
        for step in range(len(symbols)):
            now, then = then, now
            _weigh_labels(symbols[step], limit, branches)
            _step(labels, branches, now, now[1 << memory - 1 :], then, decisions[step])
            if step % levelling_steps == levelling_steps - 1:
                level = _get(then, 0)
                for state in range(1 << memory):
                    _put(then, state, _get(then, state) - level)
        best = _best_end(then, ends)
        _trace_back(decisions, best, memory, count, k, messages[first * k :])
