"""The error events of a convolutional code: paths that leave the all-zero path of the trellis and first rejoin it.

Backward recursions over one block count them by Hamming weight (`spectrum`), or sum z^weight over them (`events`),
which evaluates the code's transfer function at the Bhattacharyya parameter z.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from farlink.codes.convolutional import Convolutional
from farlink.kernels.arrays import Table

_EXACT_WEIGHTS = 40  # weights counted past the free distance; the rest are summed as z^weight
_MAX_ENTRIES = 1 << 23  # states times steps
_MAX_STEPS = 1 << 13  # however few the states
_TOLERANCE = 1e-10  # the relative change at which the recursion has converged
_MAX_USEFUL_SUM = 1e3  # a sum this large bounds nothing


@dataclass(frozen=True)
class ErrorEventSums:
    """Sums of z^weight over a block's error events, from which importance sampling can draw one."""

    onward: Table
    """(row, state): the sum over the paths from that state to its first return to zero."""
    rows: Table
    """The row of `onward` for each step, and for the end. Far from the end the sums repeat with the puncturing."""
    starts: Table
    """The sum over the events that begin at each step."""


def events(code: Convolutional, z: float) -> ErrorEventSums | None:
    """Sum z^weight over a block's error events. None if the sum is too large to bound anything, or converges slowly."""
    factors = z**code.trellis.weights
    onward = [_final_sums(code)]

    def step_back(phase: int, after: Table) -> Table:
        return np.asarray(factors[phase] * np.tile(after, 2))

    if (starts := _backward(code, onward[0], step_back, _MAX_USEFUL_SUM, onward.append)) is None:
        return None
    rows = _rows(code, len(starts))
    return ErrorEventSums(np.array(onward), rows, starts[rows[:-1] - 1])


@lru_cache(maxsize=32)
def spectrum(code: Convolutional) -> dict[int, float] | None:
    """A block's distance spectrum: the number of error events at each of the lowest weights; None if too costly.

    >>> import farlink
    >>> [round(spectrum(farlink.code("conv"))[weight]) for weight in (10, 12)]
    [11220, 38597]
    """
    trellis = code.trellis
    size = trellis.free_distance + _EXACT_WEIGHTS + 1
    groups = [
        [(weight, np.flatnonzero(weights == weight)) for weight in np.unique(weights)] for weights in trellis.weights
    ]

    def step_back(phase: int, after: Table) -> Table:
        branches = np.zeros((2 * len(after), size))
        for weight, registers in groups[phase]:
            branches[registers, weight:] = after[registers % len(after), : size - weight]
        return branches

    if (starts := _backward(code, _final_sums(code)[:, None] * np.eye(1, size), step_back, math.inf)) is None:
        return None
    counts = np.bincount(_rows(code, len(starts))[:-1] - 1) @ starts
    return {weight: count for weight, count in enumerate(counts.tolist()) if count}


def _final_sums(code: Convolutional) -> Table:
    """The recursion's initial sums, by state: an event ends in state zero or, with no tail, with the block."""
    return np.where(np.arange(1 << code.trellis.memory), float(not code.tail), 1.0)


def _rows(code: Convolutional, known: int) -> Table:
    """For each step, the row to use when only `known` steps were computed: earlier steps repeat the last period."""
    steps_left = np.arange(code.k + code.tail, -1, -1)
    period = code.trellis.period_bits
    return np.where(steps_left <= known, steps_left, known - (known - steps_left) % period)


def _backward(
    code: Convolutional,
    onward: Table,
    step_back: Callable[[int, Table], Table],
    max_total: float,
    keep: Callable[[Table], None] = lambda _: None,
) -> Table | None:
    """The sums over the events that start at each step, from the last step backward until they converge.

    `step_back(phase, sums)` turns sums by state into sums by branch, and `keep` is given each step's sums by state.
    Returns None if the total passes `max_total`, or the recursion takes too long.
    """
    steps = code.k + code.tail
    period = code.trellis.period_bits
    starts = []
    zero_state = onward[0]
    earlier = onward
    total = 0.0
    for steps_left in range(1, steps + 1):
        branches = step_back((steps - steps_left) % period, onward)
        starts.append(branches[1].copy())
        onward = branches[::2] + branches[1::2]
        onward[0] = zero_state
        keep(onward)
        total += np.sum(branches[1])
        if total > max_total or steps_left > _MAX_STEPS or steps_left << code.trellis.memory > _MAX_ENTRIES:
            return None
        if steps_left % (8 * period) == 0:
            if (np.abs(onward - earlier) <= _TOLERANCE * onward).all():
                break
            earlier = onward
    return np.array(starts)
