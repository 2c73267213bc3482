"""An error floor that no decoder of a turbo code can beat, from the light codewords that a search finds.

An encoder adds weight only while its register is not empty, so the search looks for messages of up to four ones
that soon empty both. It is not exhaustive, which can only leave the floor too low.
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
from farlink.files import whole_file
from farlink.kernels.arrays import Table
from farlink.kernels.jit import CACHE_FOLDER

_PERIOD = 15  # two ones this far apart empty the register
_MOST_BUSY = 125  # steps in which a register is not empty, both encoders together
_MOST_PERIODS = 6
_ENCODED_AT_ONCE = 512
_REGISTERS = np.array([1, 2, 4, 8, 9, 11, 15, 7, 14, 5, 10, 13, 3, 6, 12])  # the powers of D modulo 1 + D³ + D⁴


def floor(code: Turbo, sigma: float) -> float:
    """The least chance that one of these words is likelier than the one sent, by Chung and Erdős's inequality."""
    weights, overlaps = light_words(code.k, code.nominal_rate)
    single = weights[1] @ scipy.special.ndtr(-np.sqrt(weights[0]) / sigma)
    # If two words that overlap are both likelier, the sum of their evidence is negative too.
    both, shared, count = overlaps
    double = single**2 + count @ scipy.special.ndtr(-both / np.sqrt(both + 2 * shared) / sigma)
    lightest = scipy.special.ndtr(-math.sqrt(weights[0, 0]) / sigma)
    return float(max(single / (1 + double / single), lightest)) if single else 0.0


@cache
def light_words(k: int, rate: str) -> tuple[Table, Table]:
    """Rows of weights and their counts; and, for pairs that overlap, of joint weights, shared places and counts.

    >>> light_words(1784, "1/2")[0][:, :3].tolist()
    [[17, 18, 19], [2, 2, 7]]
    """
    path = CACHE_FOLDER / f"turbo-{k}-{rate[-1]}-{zlib.crc32(Path(__file__).read_bytes()):x}.npz"
    with contextlib.suppress(Exception), path.open("rb") as stream, np.load(stream) as kept:  # damaged is as missing
        return kept["weights"], kept["overlaps"]
    weights, overlaps = search(k, rate)
    with contextlib.suppress(FarlinkError), whole_file(path) as file:
        np.savez(file, weights=weights, overlaps=overlaps)
    return weights, overlaps


def search(k: int, rate: str) -> tuple[Table, Table]:
    """It takes a second or two. The real encoder makes every word."""
    code, ones, parts = code_named(f"turbo:k={k},rate={rate}"), _light_messages(k), []
    for some in np.split(ones, range(_ENCODED_AT_ONCE, len(ones), _ENCODED_AT_ONCE)):
        messages = np.zeros((len(some), k + 1), np.uint8)
        np.put_along_axis(messages, some, 1, axis=1)
        places = np.flatnonzero(code.encode_blocks(np.ascontiguousarray(messages[:, :k])).view(np.bool_))
        parts.append(
            scipy.sparse.csr_array((np.ones(len(places), int), np.divmod(places, code.n)), (len(some), code.n))
        )
    words = scipy.sparse.vstack(parts)
    weights, pairs = words.sum(axis=1), scipy.sparse.triu(words @ words.T, 1)
    kinds, counts = np.unique((weights[pairs.row] + weights[pairs.col]) * code.n + pairs.data, return_counts=True)
    return np.array(np.unique(weights, return_counts=True)), np.array([*np.divmod(kinds, code.n), 2 * counts])


@cache
def _light_messages(k: int) -> Table:
    """The places of their ones, filled up to four with k."""
    orders = np.array([np.arange(k), permutation(k)])
    steps, found = np.argsort(orders, axis=1), []
    for ones in _candidates(orders, steps):
        for encoder in steps:  # one at a time, since most fail at the first
            ones = ones[:, _busy(encoder[ones], k) <= _MOST_BUSY]
        ones = np.sort(ones[:, sum(_busy(encoder[ones], k) for encoder in steps) <= _MOST_BUSY], axis=0)
        found.append(
            np.pad(ones[:, np.diff(ones, axis=0).all(axis=0)], ((0, 4 - len(ones)), (0, 0)), constant_values=k)
        )
    return np.unique(np.hstack(found).T, axis=0)


def _candidates(orders: Table, steps: Table) -> Iterator[Table]:
    """(one, message): threes that empty one register, and chains whose links empty the two in turn."""
    k = orders.shape[1]

    def chains(ones: Table, encoder: int, periods: int) -> Iterator[Table]:
        yield ones
        for count, sign in product(range(1, periods + 1) if len(ones) < 4 else (), (-1, 1)):
            partner = steps[encoder, ones[-1]] + sign * count * _PERIOD
            longer = np.vstack([ones, orders[encoder, partner % k]])[:, (partner >= 0) & (partner < k)]
            yield from chains(longer, 1 - encoder, periods - count)

    for encoder in (0, 1):
        yield from chains(np.arange(k)[None], encoder, _MOST_PERIODS)
        for second, third in combinations(range(1, _MOST_BUSY // 2), 2):
            if _REGISTERS[second % _PERIOD] ^ _REGISTERS[third % _PERIOD] == 1:
                yield orders[encoder, np.arange(k - third) + np.array([[0], [second], [third]])]


def _busy(steps: Table, k: int) -> Table:
    """For how many steps ones at these steps keep a register from being empty."""
    rows = list(steps)
    for low, high in combinations(range(len(rows)), 2):
        rows[low], rows[high] = np.minimum(rows[low], rows[high]), np.maximum(rows[low], rows[high])
    registers, busy, left = _REGISTERS[np.arange(k) % _PERIOD], np.zeros_like(rows[0]), 0
    for step, until in zip(rows, [*rows[1:], k], strict=True):
        left ^= registers[step]
        busy += (until - step) * (left != 0)
    return np.asarray(busy)
