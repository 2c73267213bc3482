"""LDPC decoding by layered belief propagation, on 32 parity checks at a time.

Beliefs (posterior LLRs) start as the channel LLRs, or zero for punctured bits. An iteration updates every check in
order by a rule from `check_rules`, and each update changes the beliefs at once. A block is done when its hard
decisions satisfy every check and no message bit's belief is zero; it fails if the iterations run out first.

There are two ways to fill the SIMD lanes:

`decode_circulants` is for the quasi-cyclic AR4JA codes, and takes one block at a time. A layer is one row of
circulants. Its checks share no bit, so 32 neighbours make a vector. Beliefs are (block columns, size + 32): each
column is followed by a copy of its first 32 beliefs, so that a shifted vector can run past the end.

`decode_any` is for any matrix. A vector is one check of 32 blocks, and beliefs are (n, 32). Each lane takes a new
block when its own is done.
"""

from collections.abc import Callable, Sized
from typing import TypeAlias

import numpy as np

from farlink.decoders.check_rules import (
    COARSE_MIN_SUM,
    COARSE_SCALE,
    FINE_SCALE,
    LANES,
    MIN_SUM,
    SUM_PRODUCT,
    Graph,
    belief_type,
    min_sum,
    sum_product,
    unsatisfied_lanes,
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

_MAX_COARSE_ITERATIONS = 50  # in int8, before a block is decoded again in int16
_MAX_CHECK_DEGREE = 18  # that of AR4JA at rate 4/5
_SCRATCH_SIZE = 3 * _MAX_CHECK_DEGREE * LANES  # elements on the stack, as `sum_product` needs for that degree

Layers: TypeAlias = tuple[int, Table, Table, Table]
"""A quasi-cyclic matrix: the circulant size; each edge's offset in the beliefs; the first edge of each vector of
checks; and for each circulant, the offset of its column and how many lanes run past that column's end."""
Rule: TypeAlias = Callable[[int, int, int, Graph], None]
"""Updates a layer, given its first edge, its check degree and its number of vectors of checks."""


def layers_of(edges: Table, size: int) -> Layers:
    """Build the tables of `decode_circulants` from each circulant's (layer, block column, shift), sorted by layer.

    Raises ValueError unless `size` is a power of two of at least 32 and every layer has 1 to 18 circulants. It is
    assumed that a layer has at most one circulant in each column, and that H ends in one parity column for each layer.
    """
    if size < LANES or size & (size - 1):
        raise ValueError(f"the circulant size must be a power of two of at least {LANES}, got {size}")
    for layer, degree in enumerate(np.bincount(edges[:, 0])):
        if not 1 <= degree <= _MAX_CHECK_DEGREE:
            raise ValueError(f"the check degree must be from 1 to {_MAX_CHECK_DEGREE}, got {degree} in layer {layer}")
    stride = size + LANES
    first_checks = np.arange(0, size, LANES)[:, None]
    layers = [edges[edges[:, 0] == layer] for layer in range(edges[-1, 0] + 1)]
    offsets = [circulants[:, 1] * stride + (circulants[:, 2] + first_checks) % size for circulants in layers]
    starts = np.cumsum([0, *(len(circulants) for circulants in layers for _ in first_checks)])
    wraps = np.column_stack([edges[:, 1] * stride, edges[:, 2] % LANES])
    return size, np.concatenate(offsets, axis=None).astype(np.uint32), starts, wraps


@inline
def _merge_wraparound(wraps: Table, size: int, beliefs: Table) -> None:
    """After a layer's update, make each column's first 32 beliefs equal to their copy at its end again.

    One vector of each circulant ran past the end, so the copy is newer in that many lanes, and the start in the rest.
    """
    for edge in range(len(wraps)):
        start = wraps[edge, 0]
        overrun = lane_numbers(beliefs.dtype, LANES) < wraps[edge, 1]
        newest = select(overrun, load(beliefs, start + size, LANES), load(beliefs, start, LANES))
        store(beliefs, start, newest)
        store(beliefs, start + size, newest)


@inline
def _any_undecided(beliefs: Table, count: int) -> bool:
    """Whether any of the first `count` beliefs is exactly zero."""
    undecided = 0
    for offset in range(0, count, LANES):
        undecided |= to_bits(load(beliefs, offset, LANES) == 0)
    return undecided != 0


@inline
def _sum_product_layer(first: int, degree: int, vectors: int, graph: Graph) -> None:
    keep_mask = splat(-1, np.int16, LANES)
    scratch = on_stack(np.int16, _SCRATCH_SIZE)
    for vector in range(vectors):
        sum_product(first + vector * degree, degree, keep_mask, graph, scratch)


@inline
def _min_sum_checks(first: int, edges: Sized, vectors: int, graph: Graph, scale: tuple[int, int]) -> None:
    keep_mask = splat(-1, graph[1].dtype, LANES)
    scratch = on_stack(graph[1].dtype, _SCRATCH_SIZE)
    for vector in range(vectors):
        min_sum(first + vector * len(edges), edges, keep_mask, graph, scratch, scale)


@inline
def _min_sum_layer(first: int, degree: int, vectors: int, graph: Graph) -> None:
    _min_sum_checks(first, range(degree), vectors, graph, FINE_SCALE)


@inline
def _coarse_layer(first: int, degree: int, vectors: int, graph: Graph) -> None:
    """Update a layer by min-sum in int8.

    A tuple's length is part of its type, so the commonest degrees get unrolled code of their own.
    """
    if degree == 3:
        _min_sum_checks(first, (0, 1, 2), vectors, graph, COARSE_SCALE)
    elif degree == 6:
        _min_sum_checks(first, (0, 1, 2, 3, 4, 5), vectors, graph, COARSE_SCALE)
    else:
        _min_sum_checks(first, range(degree), vectors, graph, COARSE_SCALE)


@inline
def _initialise(llrs: Soft, size: int, beliefs: Table, messages: Table) -> None:
    """Begin a block: clear the check-to-variable messages, and set the beliefs to the block's channel LLRs."""
    zeros = splat(0, llrs.dtype, LANES)
    for offset in range(0, len(messages), LANES):
        store(messages, offset, zeros)
    for column in range(len(beliefs)):
        for index in range(0, size + LANES, LANES):
            position = column * size + (index & (size - 1))
            is_sent = position < len(llrs)  # the last columns are punctured
            store(beliefs[column], index, load(llrs, position, LANES) if is_sent else zeros)


@inline
def _decode_circulants(
    rule: Rule, llrs: Soft, layers: Layers, iterations: int, graph: Graph, decisions: Decisions
) -> None:
    """Decode each block in turn by `rule`, and fill in `decisions`, whose failure flags must start as True."""
    size, offsets, starts, wraps = layers
    _, beliefs, messages = graph
    decoded, failed = decisions
    vectors = size // LANES
    parity_columns = (len(starts) - 1) // vectors  # one for each layer
    message_beliefs = (len(beliefs) - parity_columns) * (size + LANES)
    for block in range(len(llrs)):
        _initialise(llrs[block], size, beliefs, messages)
        for _ in range(iterations):
            for check in range(0, len(starts) - 1, vectors):
                first = starts[check]
                degree = starts[check + 1] - starts[check]
                rule(first, degree, vectors, graph)
                _merge_wraparound(wraps[first // vectors :][:degree], size, beliefs)
            if not unsatisfied_lanes(starts, offsets, beliefs, 0) and not _any_undecided(beliefs, message_beliefs):
                failed[block] = False
                break
        for column in range(llrs.shape[1] // size):
            for index in range(0, size, LANES):
                is_one = load(beliefs[column], index, LANES) < 0
                store(decoded[block], column * size + index, convert(is_one, np.uint8))


@kernel
def _decode_sum_product(llrs: Soft, layers: Layers, iterations: int, graph: Graph, decisions: Decisions) -> None:
    _decode_circulants(_sum_product_layer, llrs, layers, iterations, graph, decisions)


@kernel
def _decode_min_sum(llrs: Soft, layers: Layers, iterations: int, graph: Graph, decisions: Decisions) -> None:
    _decode_circulants(_min_sum_layer, llrs, layers, iterations, graph, decisions)


@kernel
def _decode_coarse_min_sum(llrs: Soft, layers: Layers, iterations: int, graph: Graph, decisions: Decisions) -> None:
    _decode_circulants(_coarse_layer, llrs, layers, iterations, graph, decisions)


def decode_circulants(values: Soft, gains: Table, layers: Layers, iterations: int, accurate: bool) -> Decisions:
    """Decode a quasi-cyclic code, and return the decoded words (blocks, n) and which blocks failed.

    `values` (blocks, n) times `gains` (blocks,) are the LLRs of the first block columns; the rest are punctured.
    `layers` is from `layers_of`. Beliefs are at most int16, which holds the messages of up to six checks on a bit.

    `accurate` chooses sum-product over min-sum. Min-sum is twice as quick in int8, but beliefs then cannot grow enough
    to escape every trapping set: at rate 4/5 one block in 10^4 stays stuck. So a block that fails in int8 is decoded
    again in int16.
    """
    size, offsets, _, wraps = layers

    def run(decoder: Callable[..., None], llrs: Soft, iterations: int) -> Decisions:
        columns = wraps[:, 0].max() // (size + LANES) + 1
        beliefs = aligned_zeros((columns, size + LANES), llrs.dtype)
        messages = aligned_zeros((len(offsets) * LANES,), llrs.dtype)
        decisions = np.empty(llrs.shape, np.uint8), np.ones(len(llrs), np.bool_)
        decoder(llrs, layers, iterations, (offsets, beliefs, messages), decisions)
        return decisions

    if accurate:
        return run(_decode_sum_product, SUM_PRODUCT.of(values, gains), iterations)
    words, failed = run(
        _decode_coarse_min_sum, COARSE_MIN_SUM.of(values, gains), min(iterations, _MAX_COARSE_ITERATIONS)
    )
    stuck = np.flatnonzero(failed)
    if len(stuck):
        words[stuck], failed[stuck] = run(_decode_min_sum, MIN_SUM.of(values[stuck], gains[stuck]), iterations)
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
    """Decode with any parity-check matrix, and return the messages (blocks, k) and which blocks failed.

    `values` (blocks, len(sent)) times `gains` (blocks,) are the LLRs. H has `n` columns, and its check i is on
    `columns[starts[i] : starts[i + 1]]`. `column_weight` is its largest column weight. `message` and `sent` list the
    columns that hold the message and that are transmitted. `accurate` chooses sum-product over min-sum. `iterations`
    is the maximum, and must be at least 1.
    """
    llrs = (SUM_PRODUCT if accurate else MIN_SUM).of(values, gains)
    beliefs = aligned_zeros((n, LANES), belief_type(column_weight))
    graph = columns * np.uint32(LANES), beliefs, aligned_zeros((len(columns) * LANES,))
    decisions = np.empty((len(llrs), len(message)), np.uint8), np.empty(len(llrs), np.bool_)
    scratch = aligned_zeros((3 * np.diff(starts).max() * LANES,))
    _decode_in_lanes(llrs, starts, message, sent, iterations, accurate, graph, scratch, *decisions)
    return decisions


@kernel
def _decode_in_lanes(
    llrs: Soft,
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
    """Iterate until every block is done, giving each idle lane the next block, and fill in `decoded` and `failed`."""
    blocks = len(llrs)
    offsets, beliefs, _ = graph
    block_in_lane = np.zeros(LANES, np.int64)
    iterations_done = np.zeros(LANES, np.int64)
    n = len(beliefs)
    started = 0  # blocks given to a lane so far
    busy = 0  # a bit for each lane that holds an unfinished block
    while busy or started < blocks:
        keep_mask = select(from_bits(busy, LANES), splat(-1, np.int16, LANES), 0)
        belief_mask = convert(keep_mask, beliefs.dtype)  # the punctured bits of a new block start at zero
        must_clear = len(sent_columns) < n and started < blocks and busy + 1 != (1 << LANES)
        for column in range(n if must_clear else 0):
            store(beliefs, column * LANES, load(beliefs, column * LANES, LANES) & belief_mask)
        for slot in range(LANES):
            if not ((busy >> slot) & 1) and started < blocks:
                for index in range(len(sent_columns)):
                    beliefs[sent_columns[index], slot] = llrs[started, index]
                block_in_lane[slot] = started
                iterations_done[slot] = 0
                started += 1
                busy |= 1 << slot
        for check in range(len(starts) - 1):
            first = starts[check]
            degree = starts[np.uint64(check + 1)] - starts[check]
            if accurate:
                sum_product(first, degree, keep_mask, graph, scratch)
            else:
                min_sum(first, range(degree), keep_mask, graph, scratch, FINE_SCALE)
        unsolved = unsatisfied_lanes(starts, offsets, beliefs, busy)
        # A message bit whose belief is zero is undecided. That is worth a search only if some block might be done.
        columns_to_search = len(message_columns) if (unsolved & busy) != busy else 0
        for column in message_columns[:columns_to_search]:
            unsolved |= to_bits(load(beliefs, column * LANES, LANES) == 0)
        for slot in range(LANES):
            iterations_done[slot] += 1
            if (busy >> slot) & 1 and (not ((unsolved >> slot) & 1) or iterations_done[slot] == iterations):
                for index, column in enumerate(message_columns):
                    decoded[block_in_lane[slot], index] = beliefs[column, slot] < 0
                failed[block_in_lane[slot]] = (unsolved >> slot) & 1
                busy ^= 1 << slot
