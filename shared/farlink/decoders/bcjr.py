"""The turbo decoder: two BCJR decoders that exchange extrinsic values, on sixteen blocks side by side.

Each lane holds its own block and takes a new one when that is done, so no block waits for another or
is affected by it. A state is the register w1..w4, the newest bit lowest. States j and j + 8 both lead
to 2j and 2j + 1, and every generator taps both ends, so one metric serves each such butterfly.

Log-likelihood ratios are int16, in sixteenths. Branch metrics add or subtract whole ratios where the
textbook has halves, so path metrics are in thirty-seconds.
"""

import numpy as np

from farlink.decoders.soft_values import fixed_points
from farlink.kernels.arrays import Guess, Soft, Table
from farlink.kernels.jit import inline, kernel
from farlink.kernels.simd import (
    Vector,
    absolute,
    convert,
    excess,
    from_bits,
    lane,
    load,
    load_some,
    maximum,
    minimum,
    select,
    splat,
    store,
    subtract_saturating,
    to_bits,
)

TAIL = 4
STREAMS = 4  # an encoder's input and its three parities
_STATES = 16
_LANES = 16
_UNIT = 16
# With these limits a branch is at most 1216. Metrics spread at most 8 branches and drift at most 3 more before
# they are levelled, so sums fit an int16.
_LEVELLING_STEPS = 4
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
def _level(metrics: Table, row: int) -> None:
    level = _get(metrics, row)
    for state in range(_STATES):
        _put(metrics, row + state, _get(metrics, row + state) - level)


@inline
def _forward(priors: Table, parities: Table, all_parities: bool, accurate: bool, alpha: Table) -> None:
    _start_in_state_zero(alpha, 0)
    for step in range(len(priors) - TAIL):
        branches = _branches(_get(priors, step), parities, step, all_parities)
        now, then = step * _STATES, (step + 1) * _STATES
        for j in range(_STATES // 2):
            low, high = _get(alpha, now + j), _get(alpha, now + j + 8)
            _put(alpha, then + 2 * j, _either(low + branches[j], high - branches[j], accurate))
            _put(alpha, then + 2 * j + 1, _either(low - branches[j], high + branches[j], accurate))
        if step % _LEVELLING_STEPS == 0:
            _level(alpha, then)


@inline
def _backward(
    priors: Table, parities: Table, all_parities: bool, accurate: bool, alpha: Table, beta: Table, posteriors: Table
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
        if step % _LEVELLING_STEPS == 0:
            _level(beta, now)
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
def _load_blocks(values: Soft, gain: np.float32, sources: Table, slots: Table, channel: Table) -> None:
    """A stretch of every block at a time, so that each row of `channel` is fetched once."""
    for start in range(0, len(sources), _LANES):
        count = min(len(sources) - start, _LANES)
        for block, slot in enumerate(slots):
            heard = load_some(values[block], start, count, _LANES)
            store(channel[-1], 0, fixed_points(convert(heard, np.float32), gain, _CHANNEL_LIMIT))
            for index in range(count):
                channel[np.uint64(sources[np.uint64(start + index)]), np.uint64(slot)] = channel[-1, index]


@kernel
def decode(
    values: Soft, scale: float, sources: Table, orders: Table, all_parities: bool, iterations: int, accurate: bool
) -> Guess:
    blocks, k = len(values), orders.shape[1]
    steps = k + TAIL
    messages, failed = np.empty((blocks, k), np.uint8), np.empty(blocks, np.bool_)
    rows = np.zeros((2 * STREAMS * steps + 1, _LANES), np.int16)  # the last is room to work in
    channel, bits = rows[:-1].reshape(2, STREAMS, steps, _LANES), np.zeros((2, k, _LANES), np.int16)
    scratch = (
        np.zeros((steps, _LANES), np.int16),
        np.zeros((steps, _LANES), np.int16),
        np.zeros((steps * _STATES, _LANES), np.int16),
        np.zeros((2 * _STATES, _LANES), np.int16),
    )
    block_in, rounds, signs = np.empty(_LANES, np.int64), np.zeros(_LANES, np.int64), np.empty(k, np.uint16)
    free, started, busy = np.empty(_LANES, np.int64), 0, 0
    while busy or started < blocks:
        for bit in range(k):
            _put(bits[0], bit, select(from_bits(busy, _LANES), _get(bits[0], bit), 0))
        count = 0
        for slot in range(_LANES):
            if not busy >> slot & 1 and started + count < blocks:
                free[count], block_in[slot], rounds[slot] = slot, started + count, 0
                count, busy = count + 1, busy | 1 << slot
        _load_blocks(values[started:], np.float32(scale * _UNIT), sources, free[:count], rows)
        started += count
        if accurate:  # a constant in each call, so that each gets code of its own
            firmness = _iteration(channel, orders, all_parities, True, bits, scratch)
        else:
            firmness = _iteration(channel, orders, all_parities, False, bits, scratch)
        for bit in range(k):
            signs[bit] = to_bits(_get(bits[1], bit) < 0)
        for slot in range(_LANES):
            rounds[slot] += 1
            if busy >> slot & 1 and (lane(firmness, slot) >= _SURE or rounds[slot] == iterations):
                message, own = messages[block_in[slot]], np.uint16(1 << slot)
                for bit in range(k):
                    message[bit] = signs[bit] & own != 0
                failed[block_in[slot]] = lane(firmness, slot) < _CONVERGED
                busy ^= 1 << slot
    return messages, failed
