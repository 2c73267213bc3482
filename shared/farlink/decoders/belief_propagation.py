"""Layered belief propagation, on a vector of checks at a time.

In a matrix of circulants, a layer is one row of them: its checks share no bit, so they fill the vectors, and
every block stops on its own. Each column of beliefs is followed by a copy of its start, so that a shifted vector
can run over the end.

In any other matrix, a vector is one check of 32 blocks. Each lane takes a new block when its own is done.
"""

from collections.abc import Callable, Sized
from typing import TypeAlias

import numpy as np

from farlink.decoders.check_rules import (
    COARSE,
    COARSE_MIN_SUM,
    FINE,
    LANES,
    MIN_SUM,
    SUM_PRODUCT,
    Graph,
    belief_type,
    min_sum,
    sum_product,
    unmet_lanes,
)
from farlink.kernels.arrays import Decisions, Flags, Soft, Symbols, Table
from farlink.kernels.jit import inline, kernel
from farlink.kernels.lanes import aligned_zeros
from farlink.kernels.simd import (
    convert,
    from_bits,
    lane_numbers,
    load,
    on_stack,
    select,
    splat,
    store,
    to_bits,
)

_MOST_COARSE_ITERATIONS = 50
_SCRATCH = 3 * 18 * LANES  # for a layer of the highest degree

Layers: TypeAlias = tuple[int, Table, Table, Table]
"""The circulants' size, the edges' places, where each check's edges start, and each circulant's column and overrun."""
Rule: TypeAlias = Callable[[int, int, int, Graph], None]
"""Updates a layer, given its first edge, its degree and its number of vectors."""


def layers_of(edges: Table, size: int) -> Layers:
    """From the (layer, column, shift) of each circulant, layer by layer."""
    stride, checks = size + LANES, np.arange(0, size, LANES)[:, None]
    layers = [edges[edges[:, 0] == layer] for layer in range(edges[-1, 0] + 1)]
    places = [own[:, 1] * stride + (own[:, 2] + checks) % size for own in layers]
    starts = np.cumsum([0, *(len(own) for own in layers for _ in checks)])
    seams = np.column_stack([edges[:, 1] * stride, edges[:, 2] % LANES])
    return size, np.concatenate(places, axis=None).astype(np.uint32), starts, seams


@inline
def _join_seams(seams: Table, size: int, beliefs: Table) -> None:
    """One vector of each circulant ran over the end: bring the start and its copy together again."""
    for edge in range(len(seams)):
        start, overrun = seams[edge, 0], lane_numbers(beliefs.dtype, LANES) < seams[edge, 1]
        newest = select(overrun, load(beliefs, start + size, LANES), load(beliefs, start, LANES))
        store(beliefs, start, newest)
        store(beliefs, start + size, newest)


@inline
def _any_undecided(beliefs: Table, count: int) -> bool:
    undecided = 0
    for place in range(0, count, LANES):
        undecided |= to_bits(load(beliefs, place, LANES) == 0)
    return undecided != 0


@inline
def _sum_product_layer(first: int, degree: int, vectors: int, graph: Graph) -> None:
    kept, scratch = splat(-1, np.int16, LANES), on_stack(np.int16, _SCRATCH)
    for vector in range(vectors):
        sum_product(first + vector * degree, degree, kept, graph, scratch)


@inline
def _min_sum_checks(first: int, edges: Sized, vectors: int, graph: Graph, scale: tuple[int, int]) -> None:
    kept, scratch = splat(-1, graph[1].dtype, LANES), on_stack(graph[1].dtype, _SCRATCH)
    for vector in range(vectors):
        min_sum(first + vector * len(edges), edges, kept, graph, scratch, scale)


@inline
def _min_sum_layer(first: int, degree: int, vectors: int, graph: Graph) -> None:
    _min_sum_checks(first, range(degree), vectors, graph, FINE)


@inline
def _coarse_layer(first: int, degree: int, vectors: int, graph: Graph) -> None:
    """A tuple's length is part of its type, so the commonest degrees get unrolled code of their own."""
    if degree == 3:
        _min_sum_checks(first, (0, 1, 2), vectors, graph, COARSE)
    elif degree == 6:
        _min_sum_checks(first, (0, 1, 2, 3, 4, 5), vectors, graph, COARSE)
    else:
        _min_sum_checks(first, range(degree), vectors, graph, COARSE)


@inline
def _start(steps: Soft, size: int, beliefs: Table, messages: Table) -> None:
    nothing = splat(0, steps.dtype, LANES)
    for place in range(0, len(messages), LANES):
        store(messages, place, nothing)
    for column in range(len(beliefs)):
        for index in range(0, size + LANES, LANES):
            at = column * size + (index & size - 1)
            store(beliefs[column], index, load(steps, at, LANES) if at < len(steps) else nothing)  # else punctured


@inline
def _decode_circulants(
    rule: Rule, steps: Soft, layers: Layers, iterations: int, graph: Graph, guess: Decisions
) -> None:
    (size, places, starts, seams), (_, beliefs, messages), (decoded, failed) = layers, graph, guess
    vectors = size // LANES
    message_places = (len(beliefs) - (len(starts) - 1) // vectors) * (size + LANES)  # each layer has a parity column
    for block in range(len(steps)):
        _start(steps[block], size, beliefs, messages)
        for _ in range(iterations):
            for check in range(0, len(starts) - 1, vectors):
                first, degree = starts[check], starts[check + 1] - starts[check]
                rule(first, degree, vectors, graph)
                _join_seams(seams[first // vectors :][:degree], size, beliefs)
            if not unmet_lanes(starts, places, beliefs, 0) and not _any_undecided(beliefs, message_places):
                failed[block] = False
                break
        for column in range(steps.shape[1] // size):
            for index in range(0, size, LANES):
                store(decoded[block], column * size + index, convert(load(beliefs[column], index, LANES) < 0, np.uint8))


@kernel
def _by_sum_product(steps: Soft, layers: Layers, iterations: int, graph: Graph, guess: Decisions) -> None:
    _decode_circulants(_sum_product_layer, steps, layers, iterations, graph, guess)


@kernel
def _by_min_sum(steps: Soft, layers: Layers, iterations: int, graph: Graph, guess: Decisions) -> None:
    _decode_circulants(_min_sum_layer, steps, layers, iterations, graph, guess)


@kernel
def _by_coarse_min_sum(steps: Soft, layers: Layers, iterations: int, graph: Graph, guess: Decisions) -> None:
    _decode_circulants(_coarse_layer, steps, layers, iterations, graph, guess)


def decode_circulants(values: Soft, gains: Table, layers: Layers, iterations: int, accurate: bool) -> Decisions:
    """The words as they were sent, and which failed.

    Min-sum is twice as quick in bytes, but beliefs then cannot grow enough to get out of every trap: at rate 4/5
    one block in 10^4 stays stuck. So a block that fails in bytes is decoded again in finer steps.
    """
    size, places, _, seams = layers

    def run(decoder: Callable[..., None], steps: Soft, iterations: int) -> Decisions:
        beliefs = aligned_zeros((seams[:, 0].max() // (size + LANES) + 1, size + LANES), steps.dtype)
        guess = np.empty(steps.shape, np.uint8), np.ones(len(steps), np.bool_)
        decoder(steps, layers, iterations, (places, beliefs, aligned_zeros((len(places) * LANES,), steps.dtype)), guess)
        return guess

    if accurate:
        return run(_by_sum_product, SUM_PRODUCT.of(values, gains), iterations)
    words, failed = run(_by_coarse_min_sum, COARSE_MIN_SUM.of(values, gains), min(iterations, _MOST_COARSE_ITERATIONS))
    if len(stuck := np.flatnonzero(failed)):
        words[stuck], failed[stuck] = run(_by_min_sum, MIN_SUM.of(values[stuck], gains[stuck]), iterations)
    return words, failed


def decode_any(
    values: Soft,
    gains: Table,
    starts: Table,
    columns: Table,
    n: int,
    column_weight: int,
    message: Table,
    sent: Table,
    iterations: int,
    accurate: bool,
) -> Decisions:
    """Check i is on `columns[starts[i] : starts[i + 1]]`, of `n` in all. `message` and `sent` list columns too.

    `column_weight` is the most checks that any bit is in. A block fails unless its signs meet every check.
    """
    steps = (SUM_PRODUCT if accurate else MIN_SUM).of(values, gains)
    beliefs = aligned_zeros((n, LANES), belief_type(column_weight))
    graph = columns * np.uint32(LANES), beliefs, aligned_zeros((len(columns) * LANES,))
    guess = np.empty((len(steps), len(message)), np.uint8), np.empty(len(steps), np.bool_)
    scratch = aligned_zeros((3 * np.diff(starts).max() * LANES,))
    _side_by_side(steps, starts, message, sent, iterations, accurate, graph, scratch, *guess)
    return guess


@kernel
def _side_by_side(
    steps: Soft,
    starts: Table,
    message_columns: Table,
    sent_columns: Table,
    iterations: int,
    accurate: bool,
    graph: Graph,
    scratch: Table,
    decoded: Symbols,
    failed: Flags,
) -> None:
    blocks, (places, beliefs, _) = len(steps), graph
    block_in, rounds, n = np.zeros(LANES, np.int64), np.zeros(LANES, np.int64), len(beliefs)
    started = busy = 0
    while busy or started < blocks:
        kept = select(from_bits(busy, LANES), splat(-1, np.int16, LANES), 0)
        kept_beliefs = convert(kept, beliefs.dtype)  # the punctured bits of a new block start at zero
        for column in range(n if len(sent_columns) < n and started < blocks and busy + 1 != 1 << LANES else 0):
            store(beliefs, column * LANES, load(beliefs, column * LANES, LANES) & kept_beliefs)
        for slot in range(LANES):
            if not busy >> slot & 1 and started < blocks:
                for index in range(len(sent_columns)):
                    beliefs[sent_columns[index], slot] = steps[started, index]
                block_in[slot], rounds[slot] = started, 0
                started, busy = started + 1, busy | 1 << slot
        for check in range(len(starts) - 1):
            first, degree = starts[check], starts[np.uint64(check + 1)] - starts[check]
            if accurate:
                sum_product(first, degree, kept, graph, scratch)
            else:
                min_sum(first, range(degree), kept, graph, scratch, FINE)
        unsolved = unmet_lanes(starts, places, beliefs, busy)
        for column in message_columns[: len(message_columns) * (unsolved & busy != busy)]:
            unsolved |= to_bits(load(beliefs, column * LANES, LANES) == 0)
        for slot in range(LANES):
            rounds[slot] += 1
            if busy >> slot & 1 and (not unsolved >> slot & 1 or rounds[slot] == iterations):
                for index, column in enumerate(message_columns):
                    decoded[block_in[slot], index] = beliefs[column, slot] < 0
                failed[block_in[slot]] = unsolved >> slot & 1
                busy ^= 1 << slot
