"""The turbo decoder: two BCJR decoders that exchange extrinsic values, on sixteen blocks side by side.

Each lane holds its own block and takes a new one when that is done, so no block waits for another or
is affected by it. A state is the register w1..w4, the newest bit lowest. States j and j + 8 both lead
to 2j and 2j + 1, and every generator taps both ends, so one metric serves each such butterfly.

Log-likelihood ratios are int16, in sixteenths. Branch metrics add or subtract whole ratios where the
textbook has halves, so path metrics are in thirty-seconds.
"""

import numpy as np

from farlink.decoders.soft_values import fixed_point
from farlink.kernels.arrays import Guess, Soft, Table
from farlink.kernels.jit import inline, kernel
from farlink.kernels.simd import (
    Vector,
    absolute,
    excess,
    lane,
    load,
    maximum,
    minimum,
    select,
    splat,
    store,
    subtract_saturating,
)

TAIL = 4
STREAMS = 4  # an encoder's input and its three parities
_STATES = 16
_LANES = 16
_UNIT = 16
# With these limits a branch is at most 1216 and metrics spread at most 8 branches, so sums fit an int16.
_CHANNEL_LIMIT = 12 * _UNIT
_EXTRINSIC_LIMIT = 28 * _UNIT
_UNREACHABLE = -8000
_SURE = 5 * _UNIT  # stop early once the decoders agree on every bit at least this firmly
_CONVERGED = _UNIT // 2  # and after the last iteration, fail unless they agree this firmly


@inline
def _get(table: Table, row: int) -> Vector:
    return load(table, np.int64(row) * _LANES, _LANES)


@inline
def _put(table: Table, row: int, vector: Vector) -> None:
    store(table, np.int64(row) * _LANES, vector)


@inline
def _either(a: Vector, b: Vector, accurate: bool) -> Vector:
    """ln(e^a + e^b). The term ln(1 + e^-d) is close to (2.5 - d) / 4 (Valenti and Sun, 2001)."""
    larger = maximum(a, b)
    return larger + (excess(82, larger - minimum(a, b)) >> 2) if accurate else larger


@inline
def _branches(prior: Vector, parities: Table, step: int, all_parities: bool) -> tuple[Vector, ...]:
    """The metric of the branch from state j to 2j, which sends w3, w1 + w3, w2 and w1 + w2 + w3."""
    steps = parities.shape[1]
    p1 = _get(parities, steps + step)
    p2 = _get(parities, 2 * steps + step) if all_parities else splat(0, np.int16, _LANES)
    p3 = _get(parities, 3 * steps + step) if all_parities else splat(0, np.int16, _LANES)
    a, b, c, d = prior + (p1 + p3), prior - (p1 + p3), prior + (p1 - p3), prior - (p1 - p3)
    return a + p2, b + p2, c - p2, d - p2, p2 - a, p2 - b, 0 - c - p2, 0 - d - p2


@inline
def _start_in_state_zero(metrics: Table, row: int) -> None:
    for state in range(_STATES):
        _put(metrics, row + state, splat(_UNREACHABLE if state else 0, np.int16, _LANES))


@inline
def _forward(priors: Table, parities: Table, all_parities: bool, accurate: bool, alpha: Table) -> None:
    _start_in_state_zero(alpha, 0)
    for step in range(len(priors) - TAIL):
        branches = _branches(_get(priors, step), parities, step, all_parities)
        now, then = step * _STATES, (step + 1) * _STATES
        level = _get(alpha, now)
        for j in range(_STATES // 2):
            low, high = _get(alpha, now + j) - level, _get(alpha, now + j + 8) - level
            _put(alpha, then + 2 * j, _either(low + branches[j], high - branches[j], accurate))
            _put(alpha, then + 2 * j + 1, _either(low - branches[j], high + branches[j], accurate))


@inline
def _backward(
    priors: Table, parities: Table, all_parities: bool, accurate: bool, alpha: Table, beta: Table, posteriors: Table
) -> None:
    then, now = 0, _STATES  # two sets of metrics, used in turn
    _start_in_state_zero(beta, then)
    for step in range(len(priors) - 1, -1, -1):
        branches = _branches(_get(priors, step), parities, step, all_parities)
        level = _get(beta, then)
        if_zero = if_one = level
        for j in range(_STATES // 2):
            even, odd = _get(beta, then + 2 * j) - level, _get(beta, then + 2 * j + 1) - level
            _put(beta, now + j, _either(even + branches[j], odd - branches[j], accurate))
            _put(beta, now + j + 8, _either(even - branches[j], odd + branches[j], accurate))
            low, high = _get(alpha, step * _STATES + j), _get(alpha, step * _STATES + j + 8)
            straight = _either(low + even, high + odd, accurate) + branches[j]  # the input is w3
            crossed = _either(low + odd, high + even, accurate) - branches[j]
            zero, one = (straight, crossed) if j < 4 else (crossed, straight)
            if_zero = _either(if_zero, zero, accurate) if j else zero
            if_one = _either(if_one, one, accurate) if j else one
        _put(posteriors, step, subtract_saturating(if_zero, if_one) >> 1)
        then, now = now, then


@inline
def _iteration(
    channel: Table, orders: Table, all_parities: bool, accurate: bool, bits: Table, scratch: tuple[Table, ...]
) -> Vector:
    """Run both decoders once. Returns how firmly they agree on their least sure bit; zero if they differ."""
    extrinsics, beliefs = bits[0], bits[1]
    priors, posteriors, alpha, beta = scratch
    k = orders.shape[1]
    firmness = splat(_SURE, np.int16, _LANES)
    for decoder in range(2):
        for step in range(k):
            _put(priors, step, _get(channel, orders[decoder, step]) + _get(extrinsics, orders[decoder, step]))
        for step in range(k, k + TAIL):
            _put(priors, step, _get(channel[decoder], step))
        _forward(priors, channel[decoder], all_parities, accurate, alpha)
        _backward(priors, channel[decoder], all_parities, accurate, alpha, beta, posteriors)
        for step in range(k):
            bit, posterior = orders[decoder, step], _get(posteriors, step)
            learnt = posterior - _get(priors, step)
            if not accurate:
                learnt -= (learnt + 2) >> 2  # max-log overstates it
            _put(extrinsics, bit, minimum(maximum(learnt, -_EXTRINSIC_LIMIT), _EXTRINSIC_LIMIT))
            if decoder == 1:
                firmness = minimum(firmness, select((posterior ^ _get(beliefs, bit)) < 0, 0, absolute(posterior)))
            _put(beliefs, bit, posterior)
    return firmness


@inline
def _load_block(values: Soft, gain: np.float32, sources: Table, slot: int, channel: Table, extrinsics: Table) -> None:
    for position in range(len(values)):
        channel[sources[position], slot] = fixed_point(values[position], gain, _CHANNEL_LIMIT)
    for bit in range(len(extrinsics)):
        extrinsics[bit, slot] = 0


@kernel
def decode(
    values: Soft, scale: float, sources: Table, orders: Table, all_parities: bool, iterations: int, accurate: bool
) -> Guess:
    blocks, k = len(values), orders.shape[1]
    steps = k + TAIL
    messages, failed = np.empty((blocks, k), np.uint8), np.empty(blocks, np.bool_)
    channel = np.zeros((2, STREAMS, steps, _LANES), np.int16)
    bits = np.zeros((2, k, _LANES), np.int16)
    scratch = (
        np.zeros((steps, _LANES), np.int16),
        np.zeros((steps, _LANES), np.int16),
        np.zeros((steps * _STATES, _LANES), np.int16),
        np.zeros((2 * _STATES, _LANES), np.int16),
    )
    block_in, rounds = np.full(_LANES, -1), np.zeros(_LANES, np.int64)
    started = finished = 0
    while finished < blocks:
        for slot in range(_LANES):
            if block_in[slot] < 0 and started < blocks:
                _load_block(
                    values[started], np.float32(scale * _UNIT), sources, slot, channel.reshape(-1, _LANES), bits[0]
                )
                block_in[slot], rounds[slot] = started, 0
                started += 1
        if accurate:  # a constant in each call, so that each gets code of its own
            firmness = _iteration(channel, orders, all_parities, True, bits, scratch)
        else:
            firmness = _iteration(channel, orders, all_parities, False, bits, scratch)
        for slot in range(_LANES):
            block = block_in[slot]
            rounds[slot] += 1
            if block >= 0 and (lane(firmness, slot) >= _SURE or rounds[slot] == iterations):
                for bit in range(k):
                    messages[block, bit] = bits[1, bit, slot] < 0
                failed[block] = lane(firmness, slot) < _CONVERGED
                block_in[slot] = -1
                finished += 1
    return messages, failed
