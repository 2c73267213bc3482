"""Layered belief propagation, on a vector of checks at a time.

In a matrix of circulants, a layer is one row of them: its checks share no bit, so they fill the vectors, and
every block stops on its own. `edges` lists (layer, column, shift) for each circulant. Each column of beliefs is
followed by a copy of its start, so that a shifted vector can run over the end.

In any other matrix, a vector is one check of 32 blocks. Each lane takes a new block when its own is done.
"""

import numpy as np

from farlink.decoders.soft_values import fixed_point
from farlink.kernels.arrays import Guess, Soft, Table
from farlink.kernels.bits import aligned_zeros
from farlink.kernels.jit import inline, kernel
from farlink.kernels.simd import (
    Vector,
    absolute,
    add_saturating,
    excess,
    from_bits,
    lane_numbers,
    load,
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
def _both(a: Vector, b: Vector, accurate: bool) -> Vector:
    """How sure the XOR of two bits is, given how sure each is."""
    least = minimum(a, b)
    return excess(least + _softening(a + b), _softening(maximum(a, b) - least)) if accurate else least


@inline
def _update_check(places: Table, kept: Vector, accurate: bool, beliefs: Table, messages: Table, scratch: Table) -> None:
    """`places` are its bits' among the beliefs. Its last messages count only in the lanes where `kept` is all ones."""
    degree = len(places)
    # Each bit's belief without this check's last word, and what the bits before it say together.
    parity = splat(0, np.int16, LANES)
    before = splat(_MESSAGE_LIMIT, np.int16, LANES)
    for edge in range(degree):
        heard = subtract_saturating(load(beliefs, places[edge], LANES), load(messages, edge * LANES, LANES) & kept)
        store(scratch, 2 * edge * LANES, heard)
        store(scratch, (2 * edge + 1) * LANES, before)
        parity ^= heard
        if edge < degree - 1:
            before = _both(before, _sureness(heard), accurate) if edge else _sureness(heard)

    # Back again, joining that with what the bits after it say.
    after = before
    for edge in range(degree - 1, -1, -1):
        heard, before = load(scratch, 2 * edge * LANES, LANES), load(scratch, (2 * edge + 1) * LANES, LANES)
        if edge == degree - 1:
            others, after = before, _sureness(heard)
        elif edge:
            others, after = _both(before, after, accurate), _both(after, _sureness(heard), accurate)
        else:
            others = after
        if not accurate:
            others = excess(others, minimum(others >> 2, _MIN_SUM_OFFSET))  # min-sum overstates it
        negative = (parity ^ heard) >> 15
        message = (others ^ negative) - negative
        store(messages, edge * LANES, message)
        store(beliefs, places[edge], add_saturating(heard, message))


@inline
def _update_layer(
    edges: Table, size: int, accurate: bool, beliefs: Table, messages: Table, scratch: tuple[Table, Table]
) -> None:
    degree, stride = len(edges), size + LANES
    places = scratch[1][:degree]
    for check in range(0, size, LANES):
        for edge in range(degree):
            places[edge] = edges[edge, 1] * stride + (edges[edge, 2] + check & size - 1)
        _update_check(places, splat(-1, np.int16, LANES), accurate, beliefs, messages[check * degree :], scratch[0])

    for edge in range(degree):  # one vector ran over the end: bring the start and its copy together again
        start = edges[edge, 1] * stride
        overrun = lane_numbers(np.int16, LANES) < edges[edge, 2] % LANES
        newest = select(overrun, load(beliefs, start + size, LANES), load(beliefs, start, LANES))
        store(beliefs, start, newest)
        store(beliefs, start + size, newest)


@inline
def _solved(edges: Table, layers: Table, size: int, k: int, beliefs: Table) -> bool:
    """Whether the signs meet every check, and no message bit is still undecided."""
    stride = size + LANES
    for layer in range(len(layers) - 1):
        for check in range(0, size, LANES):
            parity = splat(0, np.int16, LANES)
            for edge in range(layers[layer], layers[layer + 1]):
                parity ^= load(beliefs, edges[edge, 1] * stride + (edges[edge, 2] + check & size - 1), LANES)
            if to_bits(parity < 0):
                return False
    undecided = 0
    for place in range(0, k // size * stride, LANES):
        undecided |= to_bits(load(beliefs, place, LANES) == 0)
    return not undecided


@inline
def _start(values: Soft, gain: np.float32, size: int, beliefs: Table) -> None:
    for column in range(len(beliefs)):
        received = values[column * size : (column + 1) * size]  # empty for the punctured columns
        for index in range(len(received)):
            beliefs[column, index] = fixed_point(received[index], gain, _CHANNEL_LIMIT)
        for index in range(size - len(received)):
            beliefs[column, index] = 0
        store(beliefs[column], size, load(beliefs[column], 0, LANES))


@kernel
def _vectors(count: int) -> Table:
    return aligned_zeros(count * LANES)


@kernel
def decode_circulants(
    values: Soft, scale: float, edges: Table, size: int, k: int, iterations: int, accurate: bool
) -> Guess:
    decoded, failed = np.empty((len(values), k // size, size), np.uint8), np.ones(len(values), np.bool_)
    layers = np.zeros(edges[-1, 0] + 2, np.int64)  # where each layer's edges begin
    columns = 0
    for edge in range(len(edges)):
        layers[edges[edge, 0] + 1] = edge + 1
        columns = max(columns, edges[edge, 1] + 1)
    beliefs = _vectors(columns * (size // LANES + 1)).reshape(columns, size + LANES)
    messages = _vectors(len(edges) * size // LANES)
    scratch = _vectors(2 * _MAX_DEGREE), np.empty(_MAX_DEGREE, np.uint32)
    for block in range(len(values)):
        _start(values[block], np.float32(scale * _UNIT), size, beliefs)
        messages.fill(0)
        for _ in range(iterations):
            for layer in range(len(layers) - 1):
                own_edges, own_messages = edges[layers[layer] : layers[layer + 1]], messages[layers[layer] * size :]
                if accurate:  # a constant in each call, so that each gets code of its own
                    _update_layer(own_edges, size, True, beliefs, own_messages, scratch)
                else:
                    _update_layer(own_edges, size, False, beliefs, own_messages, scratch)
            if _solved(edges, layers, size, k, beliefs):
                failed[block] = False
                break
        for column in range(k // size):
            for index in range(size):
                decoded[block, column, index] = beliefs[column, index] < 0
    return decoded.reshape(len(values), k), failed


@inline
def _update_every_check(
    starts: Table, places: Table, kept: Vector, accurate: bool, beliefs: Table, messages: Table, scratch: Table
) -> None:
    for check in range(len(starts) - 1):
        first, end = np.uint64(starts[check]), np.uint64(starts[check + 1])
        _update_check(places[first:end], kept, accurate, beliefs, messages[first * np.uint64(LANES) :], scratch)


@inline
def _unsolved(starts: Table, places: Table, message_columns: Table, busy: int, beliefs: Table) -> int:
    """A bit for each lane whose signs fail a check, or that has a message bit still undecided."""
    unsolved: int = ~busy
    for check in range(len(starts) - 1):
        parity = splat(0, np.int16, LANES)
        for edge in range(starts[check], starts[check + 1]):
            parity ^= load(beliefs, places[np.uint64(edge)], LANES)
        unsolved |= to_bits(parity < 0)
        if unsolved == -1:
            return unsolved
    for column in message_columns:
        unsolved |= to_bits(load(beliefs, column * LANES, LANES) == 0)
    return unsolved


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
        if accurate:  # a constant in each call, so that each gets code of its own
            _update_every_check(starts, places, kept, True, beliefs, messages, scratch)
        else:
            _update_every_check(starts, places, kept, False, beliefs, messages, scratch)
        unsolved = _unsolved(starts, places, message_columns, busy, beliefs)
        for slot in range(LANES):
            rounds[slot] += 1
            if busy >> slot & 1 and (not unsolved >> slot & 1 or rounds[slot] == iterations):
                for index, column in enumerate(message_columns):
                    decoded[block_in[slot], index] = beliefs[column, slot] < 0
                failed[block_in[slot]] = unsolved >> slot & 1
                busy ^= 1 << slot
    return decoded, failed
