"""Maximum-likelihood decoding of a code with few parity bits, on Wolf's syndrome trellis (1978).

The decoder looks for the cheapest set of flips that cancels the syndrome of the hard decisions, where a flip costs its
symbol's reliability. A state is a partial syndrome, and each position is a section with two branches: flip or not. A
symbol that costs more than a known solution is in no better one, so only the few cheaper symbols get a section.
Traceback from the block's syndrome gives the flips.
"""

import numpy as np

from farlink.kernels.arrays import Soft, Symbols, Table
from farlink.kernels.jit import kernel


@kernel
def decode_ml(values: Soft, columns: Table, errors: Table, k: int) -> Symbols:
    """Decode soft values (blocks, n) of a systematic code to messages (blocks, k).

    `columns` holds the columns of H as integers, and `errors` is the table from `syndrome.error_positions`.
    """
    blocks, n = values.shape
    states = len(errors)
    messages = np.empty((blocks, k), np.uint8)
    metrics = np.empty(states, np.float32)
    next_metrics = np.empty(states, np.float32)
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

        # If one flip explains the syndrome, that is a first solution.
        single = errors[syndrome, 0]
        is_solution = single >= 0 and columns[single] == syndrome
        bound = abs(np.float32(values[block, single])) if is_solution else np.float32(np.inf)
        for state in range(states):
            metrics[state] = np.inf
        metrics[0] = 0
        sections = 0
        for position in range(n):
            reliability = abs(np.float32(values[block, position]))
            if reliability > bound:
                continue
            column = np.uint64(columns[position])
            for state in range(states):
                with_flip = metrics[np.uint64(state) ^ column] + reliability
                flipped[sections, state] = with_flip < metrics[state]
                next_metrics[state] = min(with_flip, metrics[state])
            metrics, next_metrics = next_metrics, metrics
            bound = min(bound, metrics[syndrome])
            section_position[sections] = position
            sections += 1

        for section in range(sections - 1, -1, -1):
            if flipped[section, syndrome]:
                position = section_position[section]
                syndrome ^= columns[position]
                if position < k:
                    messages[block, position] ^= 1
    return messages
