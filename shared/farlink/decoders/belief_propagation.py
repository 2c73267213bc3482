"""Layered belief propagation on a matrix of circulants.

A layer is one row of circulants. Its checks share no bit, so a vector of them is updated at once, and
every block stops on its own. `edges` lists (layer, column, shift) for each circulant. Each column of
beliefs is followed by a copy of its start, so that a shifted vector can run over the end.
"""

import numpy as np

from farlink.decoders.soft_values import fixed_point
from farlink.kernels.arrays import Guess, Soft, Table
from farlink.kernels.jit import inline, kernel
from farlink.kernels.simd import (
    Vector,
    absolute,
    excess,
    lane_numbers,
    load,
    maximum,
    minimum,
    multiply_high,
    select,
    splat,
    store,
    to_bits,
)

_LANES = 32
_UNIT = 140  # int16 steps in a log-likelihood ratio of 1; it makes `_softening` need no further factor
_CHANNEL_LIMIT = 14 * _UNIT
_MESSAGE_LIMIT = 24 * _UNIT  # enough to overrule the channel, and six of them still fit an int16
_MAX_DEGREE = 18
_MIN_SUM_OFFSET = 56


@inline
def _softening(x: Vector) -> Vector:
    """ln(1 + e^-x), as ln 2 (1 - x / 5.74)^4, which is within 0.012 of it."""
    root = excess(803, x) << 4
    square = multiply_high(root, root)
    return multiply_high(square, square)


@inline
def _both(a: Vector, b: Vector, accurate: bool) -> Vector:
    """How sure the XOR of two bits is, given how sure each is."""
    least = minimum(a, b)
    return excess(least + _softening(a + b), _softening(maximum(a, b) - least)) if accurate else least


@inline
def _update_layer(edges: Table, size: int, accurate: bool, beliefs: Table, messages: Table, scratch: Table) -> None:
    degree, stride = len(edges), size + _LANES
    for check in range(0, size, _LANES):
        # Each bit's belief without this check's last word, and what the bits before it say together.
        parity = splat(0, np.int16, _LANES)
        before = splat(_MESSAGE_LIMIT, np.int16, _LANES)
        for edge in range(degree):
            place = edges[edge, 1] * stride + (edges[edge, 2] + check & size - 1)
            heard = load(beliefs, place, _LANES) - load(messages, check * degree + edge * _LANES, _LANES)
            store(scratch, 2 * edge * _LANES, heard)
            store(scratch, (2 * edge + 1) * _LANES, before)
            parity ^= heard
            sureness = minimum(absolute(heard), _MESSAGE_LIMIT)
            if edge < degree - 1:
                before = _both(before, sureness, accurate) if edge else sureness

        # Back again, joining that with what the bits after it say.
        after = before
        for edge in range(degree - 1, -1, -1):
            heard, before = load(scratch, 2 * edge * _LANES, _LANES), load(scratch, (2 * edge + 1) * _LANES, _LANES)
            sureness = minimum(absolute(heard), _MESSAGE_LIMIT)
            if edge == degree - 1:
                others, after = before, sureness
            elif edge:
                others, after = _both(before, after, accurate), _both(after, sureness, accurate)
            else:
                others = after
            if not accurate:
                others = excess(others, minimum(others >> 2, _MIN_SUM_OFFSET))  # min-sum overstates it
            negative = (parity ^ heard) >> 15
            message = (others ^ negative) - negative
            store(messages, check * degree + edge * _LANES, message)
            store(beliefs, edges[edge, 1] * stride + (edges[edge, 2] + check & size - 1), heard + message)

    for edge in range(degree):  # one vector ran over the end: bring the start and its copy together again
        start = edges[edge, 1] * stride
        overrun = lane_numbers(np.int16, _LANES) < edges[edge, 2] % _LANES
        newest = select(overrun, load(beliefs, start + size, _LANES), load(beliefs, start, _LANES))
        store(beliefs, start, newest)
        store(beliefs, start + size, newest)


@inline
def _solved(edges: Table, layers: Table, size: int, k: int, beliefs: Table) -> bool:
    """Whether the signs meet every check, and no message bit is still undecided."""
    stride = size + _LANES
    for layer in range(len(layers) - 1):
        for check in range(0, size, _LANES):
            parity = splat(0, np.int16, _LANES)
            for edge in range(layers[layer], layers[layer + 1]):
                parity ^= load(beliefs, edges[edge, 1] * stride + (edges[edge, 2] + check & size - 1), _LANES)
            if to_bits(parity < 0):
                return False
    undecided = 0
    for place in range(0, k // size * stride, _LANES):
        undecided |= to_bits(load(beliefs, place, _LANES) == 0)
    return not undecided


@inline
def _start(values: Soft, gain: np.float32, size: int, beliefs: Table) -> None:
    for column in range(len(beliefs)):
        received = values[column * size : (column + 1) * size]  # empty for the punctured columns
        for index in range(len(received)):
            beliefs[column, index] = fixed_point(received[index], gain, _CHANNEL_LIMIT)
        for index in range(size - len(received)):
            beliefs[column, index] = 0
        store(beliefs[column], size, load(beliefs[column], 0, _LANES))


@kernel
def decode(values: Soft, scale: float, edges: Table, size: int, k: int, iterations: int, accurate: bool) -> Guess:
    decoded, failed = np.empty((len(values), k // size, size), np.uint8), np.ones(len(values), np.bool_)
    layers = np.zeros(edges[-1, 0] + 2, np.int64)  # where each layer's edges begin
    columns = 0
    for edge in range(len(edges)):
        layers[edges[edge, 0] + 1] = edge + 1
        columns = max(columns, edges[edge, 1] + 1)
    beliefs = np.empty((columns, size + _LANES), np.int16)
    messages = np.empty(len(edges) * size, np.int16)
    scratch = np.empty(2 * _MAX_DEGREE * _LANES, np.int16)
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
