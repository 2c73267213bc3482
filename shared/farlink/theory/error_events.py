"""The ways to leave the right path through a convolutional block and come back, counted by passes over its trellis."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from farlink.codes.convolutional import Convolutional
from farlink.kernels.arrays import Table

_EXACT_WEIGHTS = 40  # past the lightest; the rest are summed as z^weight
_MOST_ENTRIES = 1 << 23  # states times steps
_MOST_STEPS = 1 << 13  # however few the states
_SETTLED = 1e-10
_HOPELESS = 1e3  # a sum this large bounds nothing


@dataclass(frozen=True)
class Events:
    """The events of a block, each weighed by z^weight."""

    onward: Table
    """(row, state): the sum over the ways from that state to its first return to zero."""
    rows: Table
    """The row for each step, and for the end. Far from the end the sums repeat with the puncturing."""
    starts: Table
    """The sum over the events that begin at each step."""


def events(code: Convolutional, z: float) -> Events | None:
    """None where the sum is large, or settles too slowly."""
    factors, onward = z**code.trellis.weights, [_ending(code)]

    def step_back(phase: int, after: Table) -> Table:
        return np.asarray(factors[phase] * np.tile(after, 2))

    if (starts := _backward(code, onward[0], step_back, _HOPELESS, onward.append)) is None:
        return None
    rows = _rows(code, len(starts))
    return Events(np.array(onward), rows, starts[rows[:-1] - 1])


@lru_cache(maxsize=32)
def spectrum(code: Convolutional) -> dict[int, float] | None:
    """How many of a block's events have each of the lightest weights.

    >>> import farlink
    >>> [round(spectrum(farlink.code("conv"))[weight]) for weight in (10, 12)]
    [11220, 38597]
    """
    trellis = code.trellis
    size = trellis.free_distance + _EXACT_WEIGHTS + 1
    groups = [[(weight, np.flatnonzero(each == weight)) for weight in np.unique(each)] for each in trellis.weights]

    def step_back(phase: int, after: Table) -> Table:
        branches = np.zeros((2 * len(after), size))
        for weight, registers in groups[phase]:
            branches[registers, weight:] = after[registers % len(after), : size - weight]
        return branches

    if (starts := _backward(code, _ending(code)[:, None] * np.eye(1, size), step_back, math.inf)) is None:
        return None
    counts = np.bincount(_rows(code, len(starts))[:-1] - 1) @ starts
    return {weight: count for weight, count in enumerate(counts.tolist()) if count}


def _ending(code: Convolutional) -> Table:
    """An event ends in state zero or, in a block with no tail, with the block."""
    return np.where(np.arange(1 << code.trellis.memory), float(not code.tail), 1.0)


def _rows(code: Convolutional, known: int) -> Table:
    left, period = np.arange(code.k + code.tail, -1, -1), code.trellis.period_bits
    return np.where(left <= known, left, known - (known - left) % period)


def _backward(
    code: Convolutional,
    onward: Table,
    step_back: Callable[[int, Table], Table],
    most: float,
    keep: Callable[[Table], None] = lambda _: None,
) -> Table | None:
    """What starts at each step, from the last backward, until a period brings no change."""
    steps, period = code.k + code.tail, code.trellis.period_bits
    starts, home, earlier, total = [], onward[0], onward, 0.0
    for left in range(1, steps + 1):
        branches = step_back((steps - left) % period, onward)
        starts.append(branches[1].copy())
        onward = branches[::2] + branches[1::2]
        onward[0] = home
        keep(onward)
        total += np.sum(branches[1])
        if total > most or left > _MOST_STEPS or left << code.trellis.memory > _MOST_ENTRIES:
            return None
        if left % (8 * period) == 0:
            if (np.abs(onward - earlier) <= _SETTLED * onward).all():
                break
            earlier = onward
    return np.array(starts)
