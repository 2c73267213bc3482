"""Successive cancellation for polar codes, with a list (Tal and Vardy, 2015) and min-sum updates.

Level l of the tree has 2^l values, and stands at 2^l in a path's row. All paths work out a level at the same
time, each into its own row, so a path that splits off needs only a copy of the rows that it reads each level from.
Whole subtrees are decided at once: frozen ones, those that repeat one bit, and, with no list, free ones.
"""

import numpy as np

from farlink.kernels.arrays import Flags, Soft, Symbols, Table
from farlink.kernels.jit import inline, kernel

_FROZEN, _REPEATED, _FREE = range(3)


def subtrees(unfrozen: Flags, has_list: bool) -> Table:
    """The level and kind of each subtree that is decided at once, in order."""
    level, count = len(unfrozen).bit_length() - 1, int(unfrozen.sum())
    if count == unfrozen[-1]:
        return np.array([[level, _REPEATED if count else _FROZEN]])
    if count == len(unfrozen) and not has_list:
        return np.array([[level, _FREE]])
    return np.vstack([subtrees(half, has_list) for half in np.split(unfrozen, 2)])


def transform(bits: Symbols) -> Symbols:
    """Each row times the Kronecker power of [[1, 0], [1, 1]], which is its own inverse."""
    columns = np.array(bits.T, order="C")  # so that even the narrowest butterflies are long vectors
    for level in range(len(columns).bit_length() - 1):
        pairs = columns.reshape(len(columns) >> level + 1, 2, len(bits) << level)
        pairs[:, 0] ^= pairs[:, 1]
    return np.ascontiguousarray(columns.T)


@inline
def _descend(ratios: Table, sums: Table, reads: Table, path: int, top: int, level: int, is_right: bool) -> None:
    """From level `top` down to `level`: right if `is_right`, and then left all the way."""
    for below in range(top - 1, level - 1, -1):
        size = 1 << below
        parent, child = ratios[reads[path, 0, below + 1], 2 * size :], ratios[path, size:]
        second = parent[size:]
        if is_right and below == top - 1:
            left = sums[reads[path, 1, below], size:]
            for index in range(size):
                child[index] = second[index] + (-parent[index] if left[index] else parent[index])
        else:
            for index in range(size):
                least = min(abs(parent[index]), abs(second[index]))
                child[index] = -least if (parent[index] < 0) != (second[index] < 0) else least
        reads[path, 0, below] = path


@inline
def _ascend(sums: Table, reads: Table, path: int, level: int, top: int) -> None:
    """The subtree's bits end this path's level `top`; join them with those of the left siblings."""
    for below in range(level, top):
        size = 1 << below
        left, joined = sums[reads[path, 1, below], size:], sums[path, (2 << top) - 2 * size :]
        right = joined[size:]
        for index in range(size):
            joined[index] = left[index] ^ right[index]
    reads[path, 1, top] = path


@inline
def _split(costs: Table, paths: int, reads: Table, guessed: Flags, chosen: Symbols, scratch: Table) -> int:
    """Keep the cheapest of each path's two choices, `costs[bit, path]`, as many as fit. Returns how many."""
    most, ranks, vacant = costs.shape[1], scratch[:2], scratch[2]
    for choice in range(2 * paths):
        rank, cost = 0, costs[choice & 1, choice >> 1]
        for other in range(paths):
            rank += (costs[0, other] < cost) | ((costs[0, other] == cost) & (2 * other < choice))
            rank += (costs[1, other] < cost) | ((costs[1, other] == cost) & (2 * other + 1 < choice))
        ranks[choice & 1, choice >> 1] = rank
    vacancies = 0
    for path in range(min(2 * paths, most)):
        if path >= paths or min(ranks[0, path], ranks[1, path]) >= most:
            vacant[vacancies] = path
            vacancies += 1
    for path in range(paths):
        if min(ranks[0, path], ranks[1, path]) >= most:
            continue
        guessed[path] |= costs[0, path] == costs[1, path]
        chosen[path] = ranks[1, path] < ranks[0, path]
        if max(ranks[0, path], ranks[1, path]) < most:
            vacancies -= 1
            twin = vacant[vacancies]
            for level in range(reads.shape[2]):
                reads[twin, 0, level], reads[twin, 1, level] = reads[path, 0, level], reads[path, 1, level]
            chosen[twin], guessed[twin] = 1 - chosen[path], guessed[path]
            costs[0, twin] = costs[np.int64(chosen[twin]), path]
        costs[0, path] = costs[np.int64(chosen[path]), path]
    return min(2 * paths, most)  # type: ignore[no-any-return]


@kernel
def decode(values: Soft, plan: Table, most_paths: int) -> tuple[Symbols, Table, Flags]:
    """For each block and path: its codeword, its cost (infinite if there is no such path), and whether it met a tie."""
    blocks, n = values.shape
    levels = int(np.log2(n) + 0.5)
    words, totals = np.zeros((blocks, most_paths, n), np.uint8), np.full((blocks, most_paths), np.inf)
    guessed = np.zeros((blocks, most_paths), np.bool_)
    ratios, sums = np.empty((most_paths, 2 * n), np.float32), np.empty((most_paths, 2 * n), np.uint8)
    reads, costs = np.zeros((most_paths, 2, levels + 1), np.int64), np.empty((2, most_paths))
    chosen, scratch = np.zeros(most_paths, np.uint8), np.empty((3, most_paths), np.int64)
    for block in range(blocks):
        for index in range(n):
            ratios[0, n + index] = values[block, index]
        paths, done, top = 1, 0, levels - 1
        costs[0, 0] = 0
        for step in range(len(plan)):
            level, kind, size = plan[step, 0], plan[step, 1], 1 << plan[step, 0]
            for path in range(paths):
                _descend(ratios, sums, reads, path, top + 1, level, done > 0)
                here, against_zero, against_one = ratios[reads[path, 0, level], size:], 0.0, 0.0
                for index in range(size if kind == _REPEATED or most_paths > 1 else 0):
                    against_zero, against_one = against_zero - min(here[index], 0), against_one + max(here[index], 0)
                costs[0, path], costs[1, path] = costs[0, path] + against_zero, costs[0, path] + against_one
            if kind == _REPEATED:
                paths = _split(costs, paths, reads, guessed[block], chosen, scratch)
            done, top = done + size, level
            while not done >> top & 1:
                top += 1
            for path in range(paths):
                bits, here = sums[path, (2 << top) - size :], ratios[reads[path, 0, level], size:]
                for index in range(size):
                    bits[index] = here[index] < 0 if kind == _FREE else chosen[path] * (kind == _REPEATED)
                for index in range(size if kind == _FREE else 0):
                    guessed[block, path] |= here[index] == 0
                _ascend(sums, reads, path, level, top)
            least = costs[0, :paths].min()  # so that one huge cost cannot swamp the small ones after it
            for path in range(paths):
                costs[0, path] -= least
        for path in range(paths):
            totals[block, path] = costs[0, path]
            for index in range(n):
                words[block, path, index] = sums[path, n + index]
    return words, totals, guessed
