"""Layered belief propagation, on a vector of checks at a time.

In a matrix of circulants, a layer is one row of them: its checks share no bit, so they fill the vectors, and
every block stops on its own. Each column of beliefs is followed by a copy of its start, so that a shifted vector
can run over the end.

In any other matrix, a vector is one check of 32 blocks. Each lane takes a new block when its own is done.
"""

from typing import TypeAlias

import numpy as np

from farlink.decoders.soft_values import fixed_point, fixed_points
from farlink.kernels.arrays import Guess, Soft, Table
from farlink.kernels.bits import aligned_zeros
from farlink.kernels.jit import inline, kernel
from farlink.kernels.simd import (
    Vector,
    absolute,
    add_saturating,
    convert,
    excess,
    from_bits,
    lane_numbers,
    load,
    load_some,
    maximum,
    minimum,
    multiply_high,
    reinterpret,
    select,
    splat,
    store,
    subtract_saturating,
    to_bits,
)

LANES = 32
_UNIT = 140  # int16 steps in a log-likelihood ratio of 1; it makes `_softening` need no further factor
_CHANNEL_LIMIT = 14 * _UNIT
_MESSAGE_LIMIT = 24 * _UNIT  # enough to overrule the channel; nine of them fit an int16, and more saturate
_MAX_DEGREE = 18
_MIN_SUM_OFFSET = 56
_WIDTH = np.uint64(LANES)

Graph: TypeAlias = tuple[Table, Table, Table]
"""Each edge's place among the beliefs; the beliefs; and each edge's last message."""
Layers: TypeAlias = tuple[int, Table, Table, Table]
"""The circulants' size, the edges' places, where each check's edges start, and each circulant's column and overrun."""


@inline
def _softening(x: Vector) -> Vector:
    """ln(1 + e^-x), as ln 2 (1 - x / 5.74)^4, which is within 0.012 of it."""
    root = excess(803, x) << 4
    square = multiply_high(root, root)
    return multiply_high(square, square)


@inline
def _sureness(belief: Vector) -> Vector:
    """Taken as unsigned, so that the most negative belief has a size too."""
    return reinterpret(minimum(reinterpret(absolute(belief), np.uint16), _MESSAGE_LIMIT), np.int16)


@inline
def _both(a: Vector, b: Vector) -> Vector:
    """How sure the XOR of two bits is, given how sure each is."""
    least = minimum(a, b)
    return excess(least + _softening(a + b), _softening(maximum(a, b) - least))


@inline
def _hear(edge: np.uint64, kept: Vector, graph: Graph) -> Vector:
    """A bit's belief without this check's last word, which counts only in the lanes where `kept` is all ones."""
    places, beliefs, messages = graph
    return subtract_saturating(load(beliefs, places[edge], LANES), load(messages, edge * _WIDTH, LANES) & kept)


@inline
def _tell(edge: np.uint64, heard: Vector, parity: Vector, sureness: Vector, graph: Graph) -> None:
    places, beliefs, messages = graph
    message = select((parity ^ heard) < 0, 0 - sureness, sureness)
    store(messages, edge * _WIDTH, message)
    store(beliefs, places[edge], add_saturating(heard, message))


@inline
def _sum_product(first: int, end: int, kept: Vector, graph: Graph, scratch: Table) -> None:
    """Forward, with what the bits before each say together; then back, joining that with those after it."""
    heard = parity = _hear(np.uint64(first), kept, graph)
    store(scratch, 0, heard)
    before = splat(_MESSAGE_LIMIT, np.int16, LANES)
    for index in range(1, end - first):
        before = _both(before, _sureness(heard)) if index > 1 else _sureness(heard)
        heard = _hear(np.uint64(first + index), kept, graph)
        parity ^= heard
        store(scratch, 2 * index * LANES, heard)
        store(scratch, (2 * index + 1) * LANES, before)
    _tell(np.uint64(end - 1), heard, parity, before, graph)
    after = _sureness(heard)
    for index in range(end - first - 2, 0, -1):
        heard, before = load(scratch, 2 * index * LANES, LANES), load(scratch, (2 * index + 1) * LANES, LANES)
        _tell(np.uint64(first + index), heard, parity, _both(before, after), graph)
        after = _both(after, _sureness(heard))
    if end - first > 1:
        _tell(np.uint64(first), load(scratch, 0, LANES), parity, after, graph)


@inline
def _min_sum(first: int, end: int, kept: Vector, graph: Graph, scratch: Table) -> None:
    """Each bit is told the least sureness among the others, less what that overstates."""
    parity = splat(0, np.int16, LANES)
    least = second = splat(_MESSAGE_LIMIT, np.uint16, LANES)
    for index in range(end - first):
        heard = _hear(np.uint64(first + index), kept, graph)
        store(scratch, index * LANES, heard)
        size = reinterpret(absolute(heard), np.uint16)
        parity, least, second = parity ^ heard, minimum(least, size), minimum(second, maximum(least, size))
    usual = reinterpret(least - minimum(least >> 2, _MIN_SUM_OFFSET), np.int16)
    for_the_least = reinterpret(second - minimum(second >> 2, _MIN_SUM_OFFSET), np.int16)
    for index in range(end - first):
        heard = load(scratch, index * LANES, LANES)
        is_least = reinterpret(absolute(heard), np.uint16) == least
        _tell(np.uint64(first + index), heard, parity, select(is_least, for_the_least, usual), graph)


@inline
def _update_checks(starts: Table, kept: Vector, accurate: bool, graph: Graph, scratch: Table) -> None:
    """Check i has the edges from `starts[i]` up to the next."""
    for check in range(len(starts) - 1):
        first, end = starts[check], starts[np.uint64(check + 1)]
        if accurate:
            _sum_product(first, end, kept, graph, scratch)
        elif end - first == 3:  # the common degrees get unrolled code of their own
            _min_sum(first, first + 3, kept, graph, scratch)
        elif end - first == 6:
            _min_sum(first, first + 6, kept, graph, scratch)
        else:
            _min_sum(first, end, kept, graph, scratch)


@inline
def _unmet(starts: Table, places: Table, beliefs: Table, lanes: int) -> int:
    """A bit for each lane in which the signs fail a check. It stops once all of `lanes`, or any if that is 0, have."""
    unmet = 0
    for check in range(len(starts) - 1):
        parity = splat(0, np.int16, LANES)
        for edge in range(starts[check], starts[np.uint64(check + 1)]):
            parity ^= load(beliefs, places[np.uint64(edge)], LANES)
        unmet |= to_bits(parity < 0)
        if unmet and unmet & lanes == lanes:
            break
    return unmet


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
        start, overrun = seams[edge, 0], lane_numbers(np.int16, LANES) < seams[edge, 1]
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
def _start(values: Soft, gain: np.float32, size: int, beliefs: Table) -> None:
    for column in range(len(beliefs)):
        received = values[column * size : (column + 1) * size]  # empty for the punctured columns
        own = beliefs[column]
        for index in range(0, size, LANES):
            value = convert(load_some(received, index, len(received) - index, LANES), np.float32)
            store(own, index, fixed_points(value, gain, _CHANNEL_LIMIT))
        store(own, size, load(own, 0, LANES))


@kernel
def _vectors(count: int) -> Table:
    return aligned_zeros(count * LANES)


@kernel
def decode_circulants(values: Soft, scale: float, layers: Layers, k: int, iterations: int, accurate: bool) -> Guess:
    size, places, starts, seams = layers
    decoded, failed = np.empty((len(values), k // size, size), np.uint8), np.ones(len(values), np.bool_)
    columns, vectors = seams[:, 0].max() // (size + LANES) + 1, size // LANES
    beliefs = _vectors(columns * (vectors + 1)).reshape(columns, size + LANES)
    graph, scratch = (places, beliefs, _vectors(len(places))), _vectors(2 * _MAX_DEGREE)
    for block in range(len(values)):
        _start(values[block], np.float32(scale * _UNIT), size, beliefs)
        for iteration in range(iterations):
            kept = splat(-1 if iteration else 0, np.int16, LANES)
            for first in range(0, len(starts) - 1, vectors):
                own = starts[first : first + vectors + 1]
                _update_checks(own, kept, accurate, graph, scratch)
                _join_seams(seams[own[0] // vectors : own[-1] // vectors], size, beliefs)
            if not _unmet(starts, places, beliefs, 0) and not _any_undecided(beliefs, k // size * (size + LANES)):
                failed[block] = False
                break
        for column in range(k // size):
            bits, found = decoded[block, column], beliefs[column]
            for index in range(size):
                bits[index] = found[index] < 0
    return decoded.reshape(len(values), k), failed


@kernel
def decode_any(
    values: Soft,
    scale: float,
    starts: Table,
    columns: Table,
    n: int,
    message_columns: Table,
    sent_columns: Table,
    iterations: int,
    accurate: bool,
) -> Guess:
    """Check i is on `columns[starts[i] : starts[i + 1]]`, of `n` in all."""
    blocks, gain = len(values), np.float32(scale * _UNIT)
    decoded, failed = np.empty((blocks, len(message_columns)), np.uint8), np.empty(blocks, np.bool_)
    beliefs, messages = _vectors(n).reshape(n, LANES), _vectors(len(columns))
    scratch, places = _vectors(2 * (starts[1:] - starts[:-1]).max()), columns * np.uint32(LANES)
    block_in, rounds, heard = (
        np.zeros(LANES, np.int64),
        np.zeros(LANES, np.int64),
        np.empty(len(sent_columns), np.int16),
    )
    started = busy = 0
    while busy or started < blocks:
        kept = select(from_bits(busy, LANES), splat(-1, np.int16, LANES), 0)
        for column in range(n if len(sent_columns) < n and started < blocks and busy + 1 != 1 << LANES else 0):
            store(beliefs, column * LANES, load(beliefs, column * LANES, LANES) & kept)  # the punctured start at zero
        for slot in range(LANES):
            if not busy >> slot & 1 and started < blocks:
                for index in range(len(heard)):
                    heard[index] = fixed_point(values[started, index], gain, _CHANNEL_LIMIT)
                for index in range(len(heard)):
                    beliefs[sent_columns[index], slot] = heard[index]
                block_in[slot], rounds[slot] = started, 0
                started, busy = started + 1, busy | 1 << slot
        _update_checks(starts, kept, accurate, (places, beliefs, messages), scratch)
        unsolved = _unmet(starts, places, beliefs, busy)
        for column in message_columns[: len(message_columns) * (unsolved & busy != busy)]:
            unsolved |= to_bits(load(beliefs, column * LANES, LANES) == 0)
        for slot in range(LANES):
            rounds[slot] += 1
            if busy >> slot & 1 and (not unsolved >> slot & 1 or rounds[slot] == iterations):
                for index, column in enumerate(message_columns):
                    decoded[block_in[slot], index] = beliefs[column, slot] < 0
                failed[block_in[slot]] = unsolved >> slot & 1
                busy ^= 1 << slot
    return decoded, failed
