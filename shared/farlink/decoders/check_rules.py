"""Check-node updates for layered belief propagation, by the sum-product rule or by corrected min-sum.

Each call updates 32 parity checks, one in each SIMD lane. For every edge of a check:

    variable-to-check message = the bit's belief - this edge's last check-to-variable message
    check-to-variable message = the rule, applied to the variable-to-check messages of the other edges
    the bit's belief          = variable-to-check message + new check-to-variable message

A belief is a bit's posterior LLR. All LLRs are fixed-point integers, in the units of the quantizers below.
`belief_propagation` lays out the graph and schedules the checks. Its kernels inline these helpers, so `kernels/jit.py`
names this file among those whose edits invalidate the cache.
"""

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
    load,
    maximum,
    maximum_unsigned,
    minimum,
    minimum_unsigned,
    multiply_high,
    narrow_saturating,
    prefetch,
    select,
    splat,
    store,
    subtract_or_zero,
    subtract_saturating,
    to_bits,
)

LANES = 32
SUM_PRODUCT = Quantizer(unit=140, limit=14 * 140)  # this unit spares `_jacobian_correction` a multiplication
MIN_SUM = Quantizer(unit=64, limit=14 * 64)
COARSE_MIN_SUM = Quantizer(unit=6, limit=28, dtype=np.int8)
# A message must be able to overrule the channel, and to grow out of a trapping set: an LLR limit of 24 gives
# AR4JA at rate 4/5 an error floor of 1e-5. Six messages and the channel LLR fit an int16.
_MESSAGE_LIMIT = 33 * SUM_PRODUCT.unit
FINE_SCALE = (MIN_SUM.unit, _MESSAGE_LIMIT)
"""The unit and limit of min-sum's int16 messages."""
COARSE_SCALE = (COARSE_MIN_SUM.unit, 35)
"""The unit and limit of min-sum's int8 messages."""
_WIDTH = np.uint64(LANES)
_PREFETCH_EDGES = np.uint64(24)  # a long code's int32 beliefs outgrow the L2 cache, so they are prefetched
_get, _put = rows_of(LANES)

Graph: TypeAlias = tuple[Table, Table, Table]
"""The Tanner graph's state: each edge's flat offset in the beliefs; the beliefs; check-to-variable messages by edge."""


def belief_type(column_weight: int) -> type[np.signedinteger]:
    """The narrowest type that holds a bit's channel LLR plus a message from each of its checks.

    A belief must not saturate: a check subtracts its last message from it, so whatever was clipped is lost for
    good, and the belief can change sign. An int32 holds 460,000 messages, and a matrix has at most 131,072 rows.
    """
    return np.int16 if SUM_PRODUCT.limit + column_weight * _MESSAGE_LIMIT <= np.iinfo(np.int16).max else np.int32


@inline
def _jacobian_correction(x: Vector) -> Vector:
    """ln(1 + e^-x) for x >= 0, approximated within 0.012 by ln 2 (1 - x / 5.74)^4. In `SUM_PRODUCT` units."""
    root = subtract_or_zero(803, x) << 4
    # The bound changes no result, but keeps LLVM from widening the next product.
    square = minimum_unsigned(multiply_high(root, root), 2517)
    return multiply_high(square, square)


@inline
def _magnitude(llr: Vector) -> Vector:
    """The magnitude of an LLR, clipped to the limit on messages."""
    return minimum_unsigned(absolute(llr), _MESSAGE_LIMIT)


@inline
def _boxplus(a: Vector, b: Vector) -> Vector:
    """The magnitude of the LLR of the XOR of two bits, from the magnitudes of their own LLRs.

    This is min(a, b) + ln(1 + e^-(a + b)) - ln(1 + e^-|a - b|), and never below zero.
    """
    smaller = minimum(a, b)
    return subtract_or_zero(smaller + _jacobian_correction(a + b), _jacobian_correction(maximum(a, b) - smaller))


def _by_belief_type(narrow: Callable[..., Any], wide: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel helper that compiles to `wide` if its last argument is a graph of int32 beliefs, else to `narrow`."""

    def helper(*arguments: Any) -> Any:
        raise TypeError("this function runs inside kernels only")

    @overload(helper, strict=False, jit_options={"forceinline": True, "_nrt": False})  # type: ignore[untyped-decorator]
    def choose(*arguments: Any) -> Callable[..., Any]:
        return wide if arguments[-1][1].dtype == types.int32 else narrow

    return helper


def _variable_to_check_narrow(edge: np.uint64, keep_mask: Vector, graph: Graph) -> Vector:
    """An edge's variable-to-check message, for int8 or int16 beliefs: the belief less the check's last message.

    `keep_mask` is all ones in lanes where that message counts, and zero in lanes that have just begun a new block.
    """
    offsets, beliefs, messages = graph
    return subtract_saturating(load(beliefs, offsets[edge], LANES), load(messages, edge * _WIDTH, LANES) & keep_mask)


def _send_to_variable_narrow(edge: np.uint64, incoming: Vector, message: Vector, graph: Graph) -> None:
    """Store an edge's new check-to-variable message, and add it to the bit's int8 or int16 belief."""
    offsets, beliefs, messages = graph
    store(messages, edge * _WIDTH, message)
    store(beliefs, offsets[edge], add_saturating(incoming, message))


def _variable_to_check_wide(edge: np.uint64, keep_mask: Vector, graph: Graph) -> Vector:
    """An edge's variable-to-check message, for int32 beliefs, clipped to int16.

    The exact difference is left in place of the belief, for `_send_to_variable_wide` to add to.
    """
    offsets, beliefs, messages = graph
    ahead = offsets[min(edge + _PREFETCH_EDGES, np.uint64(len(offsets) - 1))]
    prefetch(beliefs, ahead)
    prefetch(beliefs, ahead + LANES // 2)
    incoming = load(beliefs, offsets[edge], LANES) - convert(load(messages, edge * _WIDTH, LANES) & keep_mask, np.int32)
    store(beliefs, offsets[edge], incoming)
    return narrow_saturating(incoming, np.int16)


def _send_to_variable_wide(edge: np.uint64, incoming: Vector, message: Vector, graph: Graph) -> None:
    """Store an edge's new check-to-variable message, and add it to the bit's int32 belief."""
    offsets, beliefs, messages = graph
    store(messages, edge * _WIDTH, message)
    store(beliefs, offsets[edge], load(beliefs, offsets[edge], LANES) + convert(message, np.int32))


# A check rule calls each of these exactly once for an edge.
_variable_to_check = _by_belief_type(_variable_to_check_narrow, _variable_to_check_wide)
_send_to_variable = _by_belief_type(_send_to_variable_narrow, _send_to_variable_wide)


@inline
def _with_sign(sign: Vector, value: Vector) -> Vector:
    """`value`, negated in the lanes where `sign` is negative."""
    return select(sign < 0, 0 - value, value)


@inline
def sum_product(first: int, degree: int, keep_mask: Vector, graph: Graph, scratch: Table) -> None:
    """Update a vector of checks, whose `degree` edges start at edge `first`, by the sum-product rule.

    An edge's new magnitude is the boxplus of those before it and those after it. The forward and backward recursions
    share a loop, so that the processor can overlap them. `scratch` must hold 3 * degree int16 vectors.
    """
    last = degree - 1
    parity = splat(0, np.int16, LANES)
    incoming = scratch
    before = scratch[degree * LANES :]
    after = scratch[2 * degree * LANES :]
    for index in range(degree):
        _put(incoming, index, _variable_to_check(np.uint64(first + index), keep_mask, graph))
        parity ^= _get(incoming, index)
    forward = _magnitude(_get(incoming, 0))
    backward = _magnitude(_get(incoming, last))
    for index in range(1, last):
        _put(before, index, forward)
        _put(after, last - index, backward)
        forward = _boxplus(forward, _magnitude(_get(incoming, index)))
        backward = _boxplus(backward, _magnitude(_get(incoming, last - index)))
    for index in range(1, last):
        magnitude = _boxplus(_get(before, index), _get(after, index))
        own = _get(incoming, index)
        _send_to_variable(np.uint64(first + index), own, _with_sign(parity ^ own, magnitude), graph)
    if last:
        own = _get(incoming, 0)
        _send_to_variable(np.uint64(first), own, _with_sign(parity ^ own, backward), graph)
    else:  # a check on one bit says that the bit is 0
        forward = splat(_MESSAGE_LIMIT, np.int16, LANES)
    own = _get(incoming, last)
    _send_to_variable(np.uint64(first + last), own, _with_sign(parity ^ own, forward), graph)


@inline
def min_sum(first: int, edges: Sized, keep_mask: Vector, graph: Graph, scratch: Table, scale: tuple[int, int]) -> None:
    """Update a vector of checks, whose edges start at edge `first`, by min-sum with a correction.

    Each bit gets the smallest magnitude among the other edges, less an offset because that overstates the sum-product
    result. The offset grows as the two smallest magnitudes get closer; the weakest edge itself gets the second
    smallest, less a quarter of it or half an LLR unit, whichever is less.

    Only the length of `edges` matters: it is the degree, and `scratch` must hold that many vectors. `scale` is
    `FINE_SCALE` or `COARSE_SCALE`.
    """
    unit, limit = scale
    parity = splat(0, scratch.dtype, LANES)
    min1 = min2 = splat(limit, scratch.dtype, LANES)
    for index in range(len(edges)):
        incoming = _variable_to_check(np.uint64(first + index), keep_mask, graph)
        _put(scratch, index, incoming)
        magnitude = absolute(incoming)
        parity ^= incoming
        min2 = minimum_unsigned(min2, maximum_unsigned(min1, magnitude))
        min1 = minimum_unsigned(min1, magnitude)
    correction = minimum(min1 >> 1, subtract_or_zero(9 * unit // 2, min2 - min1) >> 2)
    to_others = _with_sign(parity, min1 - correction)
    to_weakest = _with_sign(parity, min2 - minimum((min2 + 2) >> 2, unit // 2))
    for index in range(len(edges)):
        incoming = _get(scratch, index)
        message = _with_sign(incoming, select(absolute(incoming) == min1, to_weakest, to_others))
        _send_to_variable(np.uint64(first + index), incoming, message, graph)


@inline
def unsatisfied_lanes(starts: Table, offsets: Table, beliefs: Table, lanes: int) -> int:
    """A bit mask of the lanes in which the beliefs' hard decisions fail some parity check.

    The search stops early once every lane in the mask `lanes` has failed or, if `lanes` is 0, once any has.
    """
    unsatisfied = 0
    for check in range(len(starts) - 1):
        parity = splat(0, beliefs.dtype, LANES)
        for edge in range(starts[check], starts[np.uint64(check + 1)]):
            parity ^= load(beliefs, offsets[np.uint64(edge)], LANES)
        unsatisfied |= to_bits(parity < 0)
        if unsatisfied and (unsatisfied & lanes) == lanes:
            break
    return unsatisfied
