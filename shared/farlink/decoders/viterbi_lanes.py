"""The Viterbi algorithm on 32 blocks at once, one in each SIMD lane.

It finds the same paths as `viterbi`, which describes the steps and the numbering of states, and chooses between the
two. A vector is one state of every block, so nothing moves between lanes. Every generator must tap both ends of the
register, as those of good codes do: then one branch metric, added or subtracted, serves a whole butterfly.

The working arrays are int16 with the lane as their last axis: LLRs (steps, outputs), branch metrics (2^outputs), path
metrics (2, states) and survivor decisions (steps, words), with 16 states to a word.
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
_WORD_BITS = 16  # decisions, or message bits, that a lane holds
_MAX_MEMORY = 8  # constraint length 9
_MAX_SCRATCH_BYTES = 32 << 20  # for the LLRs and decisions of 32 blocks
_get, _put = rows_of(LANES)


def can_decode(taps: Table, memory: int, n: int, steps: int) -> bool:
    """Whether this decoder can take a code with these generators, in blocks of `n` symbols and `steps` steps."""
    scratch_bytes = steps * (len(taps) + _decision_words(memory)) * 2 * LANES
    is_small = memory <= _MAX_MEMORY and scratch_bytes <= _MAX_SCRATCH_BYTES
    taps_both_ends = bool((taps & (taps >> memory) & 1).all())
    return is_small and n >= TILE and taps_both_ends


def decode(
    values: Soft,
    slots: Table,
    steps: int,
    taps: Table,
    inverted: Symbols,
    memory: int,
    limit: int,
    starts_at_zero: bool,
    ends: Table,
    k: int,
) -> Symbols:
    """Decode quantized LLRs (blocks, n) to the first `k` bits of the likeliest path to one of the states `ends`.

    `can_decode` must hold. The other arguments are as in `viterbi.Branches` and its `decode`.
    """
    outputs = len(taps)
    even_states = 2 * np.arange(_decision_words(memory) * _WORD_BITS // 2)
    # The label of each branch from state j to 2j, times LANES to make it an offset into the branch metrics.
    output_bits = (np.bitwise_count(even_states[:, None] & taps) + inverted) & 1
    labels = output_bits @ (LANES << np.arange(outputs))
    # Metrics differ by at most twice the memory's worth of symbols, and may drift through the rest of their range.
    spread = 2 * memory * outputs * limit
    drift = outputs * limit
    normalise_every = (32767 - spread) // drift - 1
    initial_metric = -(spread + 1) if starts_at_zero else 0  # the initial path metric of every state but 0
    trellis = labels.astype(np.uint32), memory, limit, normalise_every, initial_metric, ends
    shapes = (steps, outputs), (1 << outputs,), (2, 2 * len(even_states)), (steps, _decision_words(memory))
    scratch = tuple(aligned_zeros((*shape, LANES)) for shape in shapes)
    messages = np.empty(len(values) * k + _MAX_MEMORY + _WORD_BITS, np.uint8)  # the last word may run over
    _decode(values, slots, trellis, scratch, k, messages)
    return messages[: len(values) * k].reshape(-1, k)


def _decision_words(memory: int) -> int:
    """The words of decisions in a step. With fewer than 16 states, the rest of a word is computed and never read."""
    return max((1 << memory) // _WORD_BITS, 1)


@inline
def _branch_metrics(received: Table, limit: int, branches: Table) -> None:
    """Compute a step's branch metric for every label, which is a branch's output bits with the first lowest."""
    llr0 = minimum(maximum(_get(received, 0), -limit), limit)
    llr1 = minimum(maximum(_get(received, 1), -limit), limit)
    for label, metric in enumerate((llr0 + llr1, llr1 - llr0, llr0 - llr1, 0 - llr0 - llr1)):
        _put(branches, label, metric)
    for output in range(2, len(received)):
        symbol = minimum(maximum(_get(received, output), -limit), limit)
        for label in range(1 << output):
            _put(branches, label + (1 << output), _get(branches, label) - symbol)
            _put(branches, label, _get(branches, label) + symbol)


@inline
def _shift_in(word: Vector, decision: Vector) -> Vector:
    """Shift a word right by one bit and put the decision on top, in one instruction."""
    return average(word, select(decision, splat(-1, np.int16, LANES), 0))


@inline
def _add_compare_select(
    labels: Table, branches: Table, lows: Table, highs: Table, metrics: Table, decisions: Table
) -> None:
    """One trellis step, from the path metrics of the low and high states into `metrics`.

    A decision is 1 where the survivor comes from the high state.
    """
    for part in range(len(decisions)):
        word = splat(0, np.int16, LANES)
        for index in range(_WORD_BITS // 2):
            j = part * (_WORD_BITS // 2) + index
            low = _get(lows, j)
            high = _get(highs, j)
            branch = load(branches, labels[np.uint64(j)], LANES)
            _put(metrics, 2 * j, maximum(low + branch, high - branch))
            _put(metrics, 2 * j + 1, maximum(low - branch, high + branch))
            word = _shift_in(word, high - branch > low + branch)
            word = _shift_in(word, high + branch > low - branch)
        _put(decisions, part, word)


@inline
def _best_end_state(metrics: Table, ends: Table) -> Vector:
    """Each lane's state with the best path metric among `ends`. The first wins a tie."""
    state = splat(0, np.int16, LANES)
    best = _get(metrics, 0)
    for end in ends:
        state = select(_get(metrics, end) > best, end, state)
        best = maximum(_get(metrics, end), best)
    return state


@inline
def _trace_back(decisions: Table, state: Vector, memory: int, blocks: int, k: int, messages: Symbols) -> None:
    """Follow the survivors back from `state`, and write the first `blocks` lanes to the flat array `messages`."""
    bits = splat(0, np.int16, LANES)
    words = on_stack(np.int16, LANES)
    for step in range(len(decisions) - 1, -1, -1):
        bits = (bits << 1) | (state & 1)
        word = _get(decisions[step], 0)
        for part in range(1, decisions.shape[1]):
            word = select(state >= part * _WORD_BITS, _get(decisions[step], part), word)
        from_high = (word >> (state & (_WORD_BITS - 1))) & 1
        state = (state >> 1) | (from_high << (memory - 1))
        if step % _WORD_BITS == 0:  # what runs over into the next message is written again later
            _put(words, 0, bits)
            for block in range(blocks):
                store(messages, block * k + step, convert(from_bits(words[block], _WORD_BITS), np.uint8))


@kernel
def _decode(
    values: Soft,
    slots: Table,
    trellis: tuple[Table, int, int, int, int, Table],
    scratch: tuple[Table, ...],
    k: int,
    messages: Symbols,
) -> None:
    """Decode the batch 32 blocks at a time, into the flat array `messages`."""
    labels, memory, limit, normalise_every, initial_metric, ends = trellis
    symbols, branches, metrics, decisions = scratch
    block_in_lane = on_stack(np.int64, LANES)
    for first in range(0, len(values), LANES):
        count = choose_blocks(first, len(values), block_in_lane)
        fill_lanes(values, block_in_lane, slots, symbols)
        for state in range(1 << memory):
            _put(metrics, state, splat(initial_metric if state else 0, np.int16, LANES))
        following = metrics[0]
        current = metrics[1]
        for step in range(len(symbols)):
            current, following = following, current
            _branch_metrics(symbols[step], limit, branches)
            _add_compare_select(labels, branches, current, current[1 << (memory - 1) :], following, decisions[step])
            if step % normalise_every == normalise_every - 1:
                reference = _get(following, 0)
                for state in range(1 << memory):
                    _put(following, state, _get(following, state) - reference)
        best = _best_end_state(following, ends)
        _trace_back(decisions, best, memory, count, k, messages[first * k :])
