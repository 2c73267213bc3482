"""What a vector of parity checks tells its bits, by the sum-product rule or by min-sum."""

from collections.abc import Callable, Sized
from typing import Any, TypeAlias

import numpy as np
from numba import types
from numba.extending import overload

from farlink.decoders.soft_values import Quantizer
from farlink.kernels.arrays import Table
from farlink.kernels.jit import inline
from farlink.kernels.lanes import rows_of
from farlink.kernels.simd import (
    Vector,
    absolute,
    add_saturating,
    convert,
    excess,
    load,
    lower,
    maximum,
    minimum,
    multiply_high,
    narrow_saturating,
    prefetch,
    select,
    splat,
    store,
    subtract_saturating,
    to_bits,
    upper,
)

LANES = 32
SUM_PRODUCT = Quantizer(unit=140, limit=14 * 140)  # this unit makes `_softening` need no further factor
MIN_SUM = Quantizer(unit=64, limit=14 * 64)
COARSE_MIN_SUM = Quantizer(unit=6, limit=28, dtype=np.int8)
# A message must be able to overrule the channel, and to grow out of a trap: a limit of 24 units gives AR4JA at
# rate 4/5 a floor of 1e-5. Six messages and the channel's value fit an int16.
_LIMIT = 33 * SUM_PRODUCT.unit
FINE, COARSE = (MIN_SUM.unit, _LIMIT), (COARSE_MIN_SUM.unit, 35)
"""The unit and limit of min-sum's messages."""
_WIDTH = np.uint64(LANES)
_EDGES_AHEAD = np.uint64(24)  # a long code's int32 beliefs outgrow the L2 cache, so they are prefetched
_get, _put = rows_of(LANES)

Graph: TypeAlias = tuple[Table, Table, Table]
"""Each edge's place among the beliefs; the beliefs; and each edge's last message."""


def belief_type(column_weight: int) -> type[np.signedinteger]:
    """The narrowest type that holds a bit's channel LLR plus a message from each of its checks.

    A belief must not saturate: a check subtracts its last message from it, so whatever was clipped is lost for
    good, and the belief can change sign. An int32 holds 460,000 messages, and a matrix has at most 131,072 rows.
    """
    return np.int16 if SUM_PRODUCT.limit + column_weight * _LIMIT <= np.iinfo(np.int16).max else np.int32


@inline
def _softening(x: Vector) -> Vector:
    """ln(1 + e^-x), as ln 2 (1 - x / 5.74)^4, which is within 0.012 of it."""
    root = excess(803, x) << 4
    square = lower(multiply_high(root, root), 2517)  # no result changes, but LLVM no longer widens the next product
    return multiply_high(square, square)


@inline
def _sureness(belief: Vector) -> Vector:
    return lower(absolute(belief), _LIMIT)


@inline
def _both(a: Vector, b: Vector) -> Vector:
    """How sure the XOR of two bits is, given how sure each is."""
    least = minimum(a, b)
    return excess(least + _softening(a + b), _softening(maximum(a, b) - least))


def _by_belief_type(narrow: Callable[..., Any], wide: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel helper that compiles to `wide` if its last argument is a graph of int32 beliefs, else to `narrow`."""

    def helper(*arguments: Any) -> Any:
        raise TypeError("this function runs inside kernels only")

    @overload(helper, strict=False, jit_options={"forceinline": True, "_nrt": False})  # type: ignore[untyped-decorator]
    def choose(*arguments: Any) -> Callable[..., Any]:
        return wide if arguments[-1][1].dtype == types.int32 else narrow

    return helper


def _hear_narrow(edge: np.uint64, kept: Vector, graph: Graph) -> Vector:
    """A bit's belief without this check's last word, which counts only in the lanes where `kept` is all ones."""
    places, beliefs, messages = graph
    return subtract_saturating(load(beliefs, places[edge], LANES), load(messages, edge * _WIDTH, LANES) & kept)


def _tell_narrow(edge: np.uint64, heard: Vector, message: Vector, graph: Graph) -> None:
    places, beliefs, messages = graph
    store(messages, edge * _WIDTH, message)
    store(beliefs, places[edge], add_saturating(heard, message))


def _hear_wide(edge: np.uint64, kept: Vector, graph: Graph) -> Vector:
    """The exact difference stays among the beliefs, for `_tell_wide`. Only the check's copy of it is clipped."""
    places, beliefs, messages = graph
    ahead = places[min(edge + _EDGES_AHEAD, np.uint64(len(places) - 1))]
    prefetch(beliefs, ahead)
    prefetch(beliefs, ahead + LANES // 2)
    heard = load(beliefs, places[edge], LANES) - convert(load(messages, edge * _WIDTH, LANES) & kept, np.int32)
    store(beliefs, places[edge], heard)
    return narrow_saturating(heard, np.int16)


def _tell_wide(edge: np.uint64, heard: Vector, message: Vector, graph: Graph) -> None:
    places, beliefs, messages = graph
    store(messages, edge * _WIDTH, message)
    store(beliefs, places[edge], load(beliefs, places[edge], LANES) + convert(message, np.int32))


# A check rule calls each of these exactly once for an edge.
_hear = _by_belief_type(_hear_narrow, _hear_wide)
_tell = _by_belief_type(_tell_narrow, _tell_wide)


@inline
def _signed(sign: Vector, size: Vector) -> Vector:
    return select(sign < 0, 0 - size, size)


@inline
def sum_product(first: int, degree: int, kept: Vector, graph: Graph, scratch: Table) -> None:
    """Each bit is told what those before it and those after it say together. Neither run waits for the other."""
    last, parity = degree - 1, splat(0, np.int16, LANES)
    heard, before, after = scratch, scratch[degree * LANES :], scratch[2 * degree * LANES :]
    for index in range(degree):
        _put(heard, index, _hear(np.uint64(first + index), kept, graph))
        parity ^= _get(heard, index)
    forward, backward = _sureness(_get(heard, 0)), _sureness(_get(heard, last))
    for index in range(1, last):
        _put(before, index, forward)
        _put(after, last - index, backward)
        forward = _both(forward, _sureness(_get(heard, index)))
        backward = _both(backward, _sureness(_get(heard, last - index)))
    for index in range(1, last):
        sureness, own = _both(_get(before, index), _get(after, index)), _get(heard, index)
        _tell(np.uint64(first + index), own, _signed(parity ^ own, sureness), graph)
    if last:
        _tell(np.uint64(first), _get(heard, 0), _signed(parity ^ _get(heard, 0), backward), graph)
    else:  # a check on one bit says that the bit is 0
        forward = splat(_LIMIT, np.int16, LANES)
    _tell(np.uint64(first + last), _get(heard, last), _signed(parity ^ _get(heard, last), forward), graph)


@inline
def min_sum(first: int, edges: Sized, kept: Vector, graph: Graph, scratch: Table, scale: tuple[int, int]) -> None:
    """Each bit is told the least sureness among the others, less what that overstates: more, the closer the second."""
    (unit, limit), parity = scale, splat(0, scratch.dtype, LANES)
    least = second = splat(limit, scratch.dtype, LANES)
    for index in range(len(edges)):
        heard = _hear(np.uint64(first + index), kept, graph)
        _put(scratch, index, heard)
        size = absolute(heard)
        parity, least, second = parity ^ heard, lower(least, size), lower(second, upper(least, size))
    usual = _signed(parity, least - minimum(least >> 1, excess(9 * unit // 2, second - least) >> 2))
    for_the_least = _signed(parity, second - minimum(second + 2 >> 2, unit // 2))
    for index in range(len(edges)):
        heard = _get(scratch, index)
        message = _signed(heard, select(absolute(heard) == least, for_the_least, usual))
        _tell(np.uint64(first + index), heard, message, graph)


@inline
def unmet_lanes(starts: Table, places: Table, beliefs: Table, lanes: int) -> int:
    """A bit for each lane in which the signs fail a check. It stops once all of `lanes`, or any if that is 0, have."""
    unmet = 0
    for check in range(len(starts) - 1):
        parity = splat(0, beliefs.dtype, LANES)
        for edge in range(starts[check], starts[np.uint64(check + 1)]):
            parity ^= load(beliefs, places[np.uint64(edge)], LANES)
        unmet |= to_bits(parity < 0)
        if unmet and unmet & lanes == lanes:
            break
    return unmet
