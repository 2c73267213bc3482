"""Hamming codes (Hamming, 1950) and their extensions."""

from functools import partial

import numpy as np

from farlink.codes.base import Code
from farlink.codes.syndrome import SyndromeCode, extended
from farlink.kernels.arrays import Guess, Soft, Symbols, Table
from farlink.kernels.jit import kernel
from farlink.specs import Family


class Hamming(SyndromeCode):
    """The perfect code with `r` parity bits that corrects one error; extended, it also detects two.

    Message bit j feeds the parity bits named by the j-th r-bit pattern of weight 2 or more.

    >>> import farlink
    >>> farlink.code("hamming-7-4").encode([1, 0, 0, 0]).tolist()
    [1, 0, 0, 0, 0, 1, 1]
    """

    def __init__(self, r: int, extend: bool = False) -> None:
        patterns = np.array([pattern for pattern in range(1 << r) if pattern.bit_count() >= 2])
        parity = (patterns[:, None] >> np.arange(r)[::-1] & 1).astype(np.uint8)
        super().__init__(extended(parity) if extend else parity, distance=3 + extend)
        self._soft_batch_symbols = min(1 << 26 - r, self._soft_batch_symbols)  # the trellis has 2^r states
        self.spec = f"hamming-{self.n}-{self.k}"

    def _decode_soft(self, values: Soft, scale: float) -> Guess:
        return _likeliest(values, self._columns, self._errors, self.k), self._ambiguous(values)


@kernel
def _likeliest(values: Soft, columns: Table, errors: Table, k: int) -> Symbols:
    """Find the cheapest flips that cancel the syndrome, on Wolf's trellis (1978).

    A flip costs its symbol's reliability. A symbol dearer than a known solution is in no better one,
    so only the few cheaper symbols get a trellis section.
    """
    blocks, n = values.shape
    states = len(errors)
    messages = np.empty((blocks, k), np.uint8)
    cost, next_cost = np.empty(states, np.float32), np.empty(states, np.float32)
    flipped = np.empty((n, states), np.bool_)
    section_position = np.empty(n, np.int64)
    for block in range(blocks):
        syndrome = 0
        for position in range(n):
            syndrome ^= columns[position] * (values[block, position] < 0)
        for position in range(k):
            messages[block, position] = values[block, position] < 0
        if syndrome == 0:
            continue

        single = errors[syndrome, 0]
        bound = abs(np.float32(values[block, single])) if single >= 0 else np.float32(np.inf)
        for state in range(states):
            cost[state] = np.inf
        cost[0] = 0
        sections = 0
        for position in range(n):
            price = abs(np.float32(values[block, position]))
            if price > bound:
                continue
            column = np.uint64(columns[position])
            for state in range(states):
                with_flip = cost[np.uint64(state) ^ column] + price
                flipped[sections, state] = with_flip < cost[state]
                next_cost[state] = min(with_flip, cost[state])
            cost, next_cost = next_cost, cost
            bound = min(bound, cost[syndrome])
            section_position[sections] = position
            sections += 1

        for section in range(sections - 1, -1, -1):
            if flipped[section, syndrome]:
                position = section_position[section]
                syndrome ^= columns[position]
                if position < k:
                    messages[block, position] ^= 1
    return messages


def _family(name: str, summary: str, extend: bool) -> Family[Code]:
    orders = (3, 2, *range(4, 11))
    members = {f"hamming-{2**r - 1 + extend}-{2**r - 1 - r}": partial(Hamming, r, extend) for r in orders}
    return Family(name, summary, members)


HAMMING = _family("hamming", "Perfect; corrects one error", extend=False)
EXTENDED_HAMMING = _family("extended hamming", "Corrects one error and detects two", extend=True)
