"""The turbo decoder: two BCJR decoders that exchange extrinsic values, on sixteen blocks side by side.

Each lane holds its own block and takes a new one when that is done, so no block waits for another or
is affected by it. A state is the register w1..w4, the newest bit lowest. States j and j + 8 both lead
to 2j and 2j + 1, and every generator taps both ends, so one metric serves each such butterfly.

Log-likelihood ratios are int16, in sixteenths. Branch metrics add or subtract whole ratios where the
textbook has halves, so path metrics are in thirty-seconds.
"""

from typing import TypeAlias

import numpy as np

from farlink.decoders.soft_values import Quantizer
from farlink.kernels.arrays import Decisions, Soft, Table
from farlink.kernels.jit import inline, kernel
from farlink.kernels.lanes import aligned_zeros, fill_lanes, rows_of
from farlink.kernels.simd import (
    Vector,
    absolute,
    excess,
    from_bits,
    lane,
    maximum,
    minimum,
    on_stack,
    select,
    splat,
    subtract_saturating,
    to_bits,
)

TAIL = 4
STREAMS = 4  # an encoder's input and its three parities
_STATES = 16
_LANES = 16
_UNIT = 16
_STEPS = Quantizer(_UNIT, limit=12 * _UNIT)
_EXTRINSIC_LIMIT = 28 * _UNIT
_UNREACHABLE = -8000
_SURE = 5 * _UNIT  # stop early once the decoders agree on every bit at least this firmly
_CONVERGED = _UNIT // 2  # and after the last iteration, fail unless they agree this firmly
_LONGEST = 8920

Flag: TypeAlias = bool | None
"""True or None. These differ in type, so each gets code of its own."""
Layout: TypeAlias = tuple[Table, Table, Flag]
"""Each symbol's place among the streams, each encoder's order of bits, and whether all three parities are used."""
Room: TypeAlias = tuple[Table, ...]
"""The channel's values, extrinsic values, beliefs, priors, posteriors, and the forward and backward metrics."""


_get, _put = rows_of(_LANES)


@inline
def _either(a: Vector, b: Vector, accurate: Flag) -> Vector:
    """ln(e^a + e^b). The term ln(1 + e^-d) is close to (2.5 - d) / 4 (Valenti and Sun, 2001)."""
    larger = maximum(a, b)
    return larger + (excess(82, larger - minimum(a, b)) >> 2) if accurate is not None else larger


@inline
def _branches(prior: Vector, parities: Table, step: int, all_parities: Flag) -> tuple[Vector, ...]:
    """The metric of the branch from state j to 2j, which sends w3, w1 + w3, w2 and w1 + w2 + w3."""
    steps = parities.shape[1]
    p1 = _get(parities, steps + step)
    p2 = _get(parities, 2 * steps + step) if all_parities is not None else splat(0, np.int16, _LANES)
    p3 = _get(parities, 3 * steps + step) if all_parities is not None else splat(0, np.int16, _LANES)
    a, b, c, d = prior + (p1 + p3), prior - (p1 + p3), prior + (p1 - p3), prior - (p1 - p3)
    return a + p2, b + p2, c - p2, d - p2, p2 - a, p2 - b, 0 - c - p2, 0 - d - p2


@inline
def _start_in_state_zero(metrics: Table, row: int) -> None:
    for state in range(_STATES):
        _put(metrics, row + state, splat(_UNREACHABLE if state else 0, np.int16, _LANES))


@inline
def _is_levelled(step: int, all_parities: Flag) -> bool:
    """A branch is at most 1216, or 832 with one parity. Metrics spread at most 8 of them, so sums fit an int16."""
    return step % (4 if all_parities is not None else 8) == 0


@inline
def _level(metrics: Table, row: int) -> None:
    level = _get(metrics, row)
    for state in range(_STATES):
        _put(metrics, row + state, _get(metrics, row + state) - level)


@inline
def _forward(priors: Table, parities: Table, all_parities: Flag, accurate: Flag, alpha: Table) -> None:
    _start_in_state_zero(alpha, 0)
    for step in range(len(priors) - TAIL):
        branches = _branches(_get(priors, step), parities, step, all_parities)
        now, then = step * _STATES, (step + 1) * _STATES
        for j in range(_STATES // 2):
            low, high = _get(alpha, now + j), _get(alpha, now + j + 8)
            _put(alpha, then + 2 * j, _either(low + branches[j], high - branches[j], accurate))
            _put(alpha, then + 2 * j + 1, _either(low - branches[j], high + branches[j], accurate))
        if _is_levelled(step, all_parities):
            _level(alpha, then)


@inline
def _backward(
    priors: Table, parities: Table, all_parities: Flag, accurate: Flag, alpha: Table, beta: Table, posteriors: Table
) -> None:
    then, now = 0, _STATES  # two sets of metrics, used in turn
    _start_in_state_zero(beta, then)
    for step in range(len(priors) - 1, -1, -1):
        branches = _branches(_get(priors, step), parities, step, all_parities)
        if_zero = if_one = branches[0]
        for j in range(_STATES // 2):
            even, odd = _get(beta, then + 2 * j), _get(beta, then + 2 * j + 1)
            low_to_even, low_to_odd = even + branches[j], odd - branches[j]
            high_to_even, high_to_odd = even - branches[j], odd + branches[j]
            _put(beta, now + j, _either(low_to_even, low_to_odd, accurate))
            _put(beta, now + j + 8, _either(high_to_even, high_to_odd, accurate))
            low, high = _get(alpha, step * _STATES + j), _get(alpha, step * _STATES + j + 8)
            straight = _either(low + low_to_even, high + high_to_odd, accurate)  # the input is w3
            crossed = _either(low + low_to_odd, high + high_to_even, accurate)
            zero, one = (straight, crossed) if j < 4 else (crossed, straight)
            if_zero = _either(if_zero, zero, accurate) if j else zero
            if_one = _either(if_one, one, accurate) if j else one
        _put(posteriors, step, subtract_saturating(if_zero, if_one) >> 1)
        if _is_levelled(step, all_parities):
            _level(beta, now)
        then, now = now, then


@inline
def _iteration(orders: Table, all_parities: Flag, accurate: Flag, room: Room) -> Vector:
    """Run both decoders once. Returns how firmly they agree on their least sure bit; zero if they differ."""
    channel, extrinsics, beliefs, priors, posteriors, alpha, beta = room
    k = orders.shape[1]
    for decoder in range(2):
        firmness = splat(_SURE, np.int16, _LANES)
        for step in range(k):
            _put(priors, step, _get(channel, orders[decoder, step]) + _get(extrinsics, orders[decoder, step]))
        for step in range(k, k + TAIL):
            _put(priors, step, _get(channel[decoder], step))
        _forward(priors, channel[decoder], all_parities, accurate, alpha)
        _backward(priors, channel[decoder], all_parities, accurate, alpha, beta, posteriors)
        for step in range(k):
            bit, posterior = orders[decoder, step], _get(posteriors, step)
            learnt = posterior - _get(priors, step)
            if accurate is None:
                learnt -= (learnt + 2) >> 2  # max-log overstates it
            _put(extrinsics, bit, minimum(maximum(learnt, -_EXTRINSIC_LIMIT), _EXTRINSIC_LIMIT))
            firmness = minimum(firmness, select((posterior ^ _get(beliefs, bit)) < 0, 0, absolute(posterior)))
            _put(beliefs, bit, posterior)
    return firmness


@kernel
def _decode(steps: Soft, layout: Layout, iterations: int, accurate: Flag, room: Room, guess: Decisions) -> None:
    (sources, orders, all_parities), (channel, extrinsics, beliefs), (messages, failed) = layout, room[:3], guess
    block_in, rounds, signs = on_stack(np.int64, _LANES), on_stack(np.int64, _LANES), on_stack(np.uint16, _LONGEST)
    block_in[:] = started = busy = 0
    while busy or started < len(steps):
        kept = busy
        for slot in range(_LANES):
            if not busy >> slot & 1 and started < len(steps):
                block_in[slot], rounds[slot] = started, 0
                started, busy = started + 1, busy | 1 << slot
        if busy != kept:
            fill_lanes(steps, block_in, sources, channel)
            for bit in range(len(extrinsics)):
                _put(extrinsics, bit, select(from_bits(kept, _LANES), _get(extrinsics, bit), 0))
        firmness = _iteration(orders, all_parities, accurate, room)
        for bit in range(len(beliefs)):
            signs[bit] = to_bits(_get(beliefs, bit) < 0)
        for slot in range(_LANES):
            rounds[slot] += 1
            if busy >> slot & 1 and (lane(firmness, slot) >= _SURE or rounds[slot] == iterations):
                message, own = messages[block_in[slot]], np.uint16(1 << slot)
                for bit in range(len(message)):
                    message[bit] = np.uint16(signs[bit] & own) == own
                failed[block_in[slot]] = lane(firmness, slot) < _CONVERGED
                busy ^= 1 << slot


def decode(
    values: Soft, gains: Table, sources: Table, orders: Table, all_parities: bool, iterations: int, accurate: bool
) -> Decisions:
    steps, k = _STEPS.of(values, gains), orders.shape[1]
    shapes = (2, STREAMS, k + TAIL), (k,), (k,), (k + TAIL,), (k + TAIL,), ((k + TAIL) * _STATES,), (2 * _STATES,)
    room = tuple(aligned_zeros((*shape, _LANES)) for shape in shapes)
    guess = np.empty((len(steps), k), np.uint8), np.empty(len(steps), np.bool_)
    _decode(steps, (sources, orders, all_parities or None), iterations, accurate or None, room, guess)
    return guess
