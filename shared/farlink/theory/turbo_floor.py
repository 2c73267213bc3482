"""A lower bound on a turbo code's block error rate under any decoder, from low-weight codewords found by search.

A constituent encoder adds parity weight only while its state is nonzero, so the search looks for messages of weight
up to four that soon return both encoders to state zero. It is not exhaustive, which can only leave the bound too
low.
"""

import contextlib
import math
import zlib
from collections.abc import Iterator
from functools import cache
from itertools import combinations, product
from pathlib import Path

import numpy as np
import scipy

from farlink.codes.registry import code as code_named
from farlink.codes.turbo import Turbo, permutation
from farlink.errors import FarlinkError
from farlink.files import atomic_write
from farlink.kernels.arrays import Table
from farlink.kernels.jit import CACHE_FOLDER

_PERIOD = 15  # two ones this far apart return the encoder to state zero
_MAX_ACTIVE_STEPS = 125  # steps in which the state is nonzero, both encoders together
_MAX_PERIODS = 6  # summed over the gaps in a chain of ones
_BATCH_MESSAGES = 512
_REGISTERS = np.array([1, 2, 4, 8, 9, 11, 15, 7, 14, 5, 10, 13, 3, 6, 12])  # the powers of D modulo 1 + D³ + D⁴


def floor(code: Turbo, sigma: float) -> float:
    """The Chung-Erdős lower bound on the probability that a low-weight competing codeword beats the one sent.

    It is for BPSK in AWGN of standard deviation `sigma`.
    """
    weights, overlaps = light_words(code.k, code.nominal_rate)
    union_sum = weights[1] @ scipy.special.ndtr(-np.sqrt(weights[0]) / sigma)
    # If two overlapping codewords both beat the one sent, the sum of their metric differences is negative too.
    total_weight, shared, count = overlaps
    pair_sum = union_sum**2 + count @ scipy.special.ndtr(-total_weight / np.sqrt(total_weight + 2 * shared) / sigma)
    lightest = scipy.special.ndtr(-math.sqrt(weights[0, 0]) / sigma)
    return float(max(union_sum / (1 + pair_sum / union_sum), lightest)) if union_sum else 0.0


@cache
def light_words(k: int, rate: str) -> tuple[Table, Table]:
    """The low-weight spectrum that `search` finds, cached on disk.

    The first array's rows are weights and their multiplicities. The second is for ordered pairs of codewords that
    overlap: its rows are the sum of their weights, the size of the overlap, and the number of such pairs.

    >>> light_words(1784, "1/2")[0][:, :3].tolist()
    [[17, 18, 19], [2, 2, 7]]
    """
    path = CACHE_FOLDER / f"turbo-{k}-{rate[-1]}-{zlib.crc32(Path(__file__).read_bytes()):x}.npz"
    with contextlib.suppress(Exception), path.open("rb") as stream, np.load(stream) as cached:  # else search again
        return cached["weights"], cached["overlaps"]
    weights, overlaps = search(k, rate)
    with contextlib.suppress(FarlinkError), atomic_write(path) as file:
        np.savez(file, weights=weights, overlaps=overlaps)
    return weights, overlaps


def search(k: int, rate: str) -> tuple[Table, Table]:
    """Compute `light_words` by encoding every candidate message with the real encoder. It takes a second or two."""
    code = code_named(f"turbo:k={k},rate={rate}")
    ones = _light_messages(k)
    parts = []
    for batch in np.split(ones, range(_BATCH_MESSAGES, len(ones), _BATCH_MESSAGES)):
        messages = np.zeros((len(batch), k + 1), np.uint8)
        np.put_along_axis(messages, batch, 1, axis=1)
        places = np.flatnonzero(code.encode_blocks(np.ascontiguousarray(messages[:, :k])).view(np.bool_))
        parts.append(
            scipy.sparse.csr_array((np.ones(len(places), int), np.divmod(places, code.n)), (len(batch), code.n))
        )
    words = scipy.sparse.vstack(parts)
    weights = words.sum(axis=1)
    pairs = scipy.sparse.triu(words @ words.T, 1)
    kinds, counts = np.unique((weights[pairs.row] + weights[pairs.col]) * code.n + pairs.data, return_counts=True)
    return np.array(np.unique(weights, return_counts=True)), np.array([*np.divmod(kinds, code.n), 2 * counts])


@cache
def _light_messages(k: int) -> Table:
    """The messages that may give low-weight codewords, shape (messages, 4): positions of their ones, padded with k."""
    orders = np.array([np.arange(k), permutation(k)])
    steps = np.argsort(orders, axis=1)
    messages_found = []
    for ones in _candidates(orders, steps):
        for encoder in steps:  # one at a time, since most fail at the first
            ones = ones[:, _active_steps(encoder[ones], k) <= _MAX_ACTIVE_STEPS]
        ones = np.sort(ones[:, sum(_active_steps(encoder[ones], k) for encoder in steps) <= _MAX_ACTIVE_STEPS], axis=0)
        messages_found.append(
            np.pad(ones[:, np.diff(ones, axis=0).all(axis=0)], ((0, 4 - len(ones)), (0, 0)), constant_values=k)
        )
    return np.unique(np.hstack(messages_found).T, axis=0)


def _candidates(orders: Table, steps: Table) -> Iterator[Table]:
    """Yield positions of ones, shape (message weight, messages), that return an encoder to state zero.

    They are triples that terminate one encoder, and chains whose successive pairs terminate the two encoders in
    turn.
    """
    k = orders.shape[1]

    def chains(ones: Table, encoder: int, periods: int) -> Iterator[Table]:
        yield ones
        for count, sign in product(range(1, periods + 1) if len(ones) < 4 else (), (-1, 1)):
            partner = steps[encoder, ones[-1]] + sign * count * _PERIOD
            longer = np.vstack([ones, orders[encoder, partner % k]])[:, (partner >= 0) & (partner < k)]
            yield from chains(longer, 1 - encoder, periods - count)

    for encoder in (0, 1):
        yield from chains(np.arange(k)[None], encoder, _MAX_PERIODS)
        for second, third in combinations(range(1, _MAX_ACTIVE_STEPS // 2), 2):
            if _REGISTERS[second % _PERIOD] ^ _REGISTERS[third % _PERIOD] == 1:
                yield orders[encoder, np.arange(k - third) + np.array([[0], [second], [third]])]


def _active_steps(steps: Table, k: int) -> Table:
    """For each message, the number of steps that an encoder spends outside state zero, given ones at `steps`."""
    rows = list(steps)
    for low, high in combinations(range(len(rows)), 2):
        rows[low], rows[high] = np.minimum(rows[low], rows[high]), np.maximum(rows[low], rows[high])
    registers = _REGISTERS[np.arange(k) % _PERIOD]
    active = np.zeros_like(rows[0])
    state = 0
    for step, until in zip(rows, [*rows[1:], k], strict=True):
        state ^= registers[step]
        active += (until - step) * (state != 0)
    return np.asarray(active)
