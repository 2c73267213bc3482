"""Maximum-likelihood decoding of a code with few checks, on the trellis of its syndromes."""

import numpy as np

from farlink.kernels.arrays import Soft, Symbols, Table
from farlink.kernels.jit import kernel


@kernel
def likeliest(values: Soft, columns: Table, errors: Table, k: int) -> Symbols:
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
