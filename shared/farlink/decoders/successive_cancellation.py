"""Successive-cancellation list decoding of polar codes (Tal and Vardy, 2015), with min-sum updates.

The decoder walks the code's binary tree from left to right. LLRs go down it by the f and g updates, and partial sums
(re-encoded decisions) come back up. At each information bit every path splits in two, and those with the lowest path
metrics survive. Whole subtrees are decided at once: rate-0 (all frozen), repetition and, with no list, rate-1.

A node at level l has 2^l values, which start at index 2^l of a path's row of `llrs` or `partial_sums`. All paths
compute a level at the same time, each into its own row. `source_rows[path, _LLRS or _SUMS, level]` says which row a
path reads that level from, so a path that splits off copies only those row numbers.
"""

import numpy as np

from farlink.kernels.arrays import Flags, Soft, Symbols, Table
from farlink.kernels.jit import inline, kernel

_RATE_0, _REPETITION, _RATE_1 = range(3)  # kinds of subtree
_LLRS, _SUMS = range(2)  # the second axis of `source_rows`


def subtrees(unfrozen: Flags, has_list: bool) -> Table:
    """The decoding schedule: the (level, kind) of each subtree that is decided at once, from left to right."""
    level = len(unfrozen).bit_length() - 1
    count = int(unfrozen.sum())
    if count == unfrozen[-1]:  # no information bit, or only the last
        return np.array([[level, _REPETITION if count else _RATE_0]])
    if count == len(unfrozen) and not has_list:
        return np.array([[level, _RATE_1]])
    return np.vstack([subtrees(half, has_list) for half in np.split(unfrozen, 2)])


def transform(bits: Symbols) -> Symbols:
    """The polar transform: each row times the Kronecker power of [[1, 0], [1, 1]]. It is its own inverse."""
    columns = np.array(bits.T, order="C")  # so that even the narrowest butterflies are long vectors
    for level in range(len(columns).bit_length() - 1):
        pairs = columns.reshape(len(columns) >> (level + 1), 2, len(bits) << level)
        pairs[:, 0] ^= pairs[:, 1]
    return np.ascontiguousarray(columns.T)


@inline
def _descend(
    llrs: Table, partial_sums: Table, source_rows: Table, path: int, top: int, level: int, is_right: bool
) -> None:
    """Compute a path's LLRs from level `top` down to `level`.

    The first step goes to the right child (the g update) if `is_right`. All others go left (the f update).
    """
    for below in range(top - 1, level - 1, -1):
        size = 1 << below
        parent = llrs[source_rows[path, _LLRS, below + 1], 2 * size :]
        child = llrs[path, size:]
        second = parent[size:]
        if is_right and below == top - 1:
            left = partial_sums[source_rows[path, _SUMS, below], size:]
            for index in range(size):
                child[index] = second[index] + (-parent[index] if left[index] else parent[index])
        else:
            for index in range(size):
                magnitude = min(abs(parent[index]), abs(second[index]))
                child[index] = -magnitude if (parent[index] < 0) != (second[index] < 0) else magnitude
        source_rows[path, _LLRS, below] = path


@inline
def _ascend(partial_sums: Table, source_rows: Table, path: int, level: int, top: int) -> None:
    """Combine partial sums from a decided subtree at `level` up to level `top`.

    The subtree's bits must be at the end of this path's level `top`. Each step puts their XOR with the left sibling's
    bits in front of them.
    """
    for below in range(level, top):
        size = 1 << below
        left = partial_sums[source_rows[path, _SUMS, below], size:]
        joined = partial_sums[path, (2 << top) - 2 * size :]
        right = joined[size:]
        for index in range(size):
            joined[index] = left[index] ^ right[index]
    source_rows[path, _SUMS, top] = path


@inline
def _split_paths(
    metrics: Table, paths: int, source_rows: Table, has_tied: Flags, chosen: Symbols, scratch: Table
) -> int:
    """Extend each path by both values of a bit, keep the best that fit the list, and return how many there are.

    `metrics[bit, path]` are the candidates' path metrics, and the survivors' are left in `metrics[0]`. `chosen` gets
    each survivor's bit, and `has_tied` is set where both values were equally likely.
    """
    list_size = metrics.shape[1]
    ranks = scratch[:2]
    vacant = scratch[2]
    for choice in range(2 * paths):
        rank = 0
        metric = metrics[choice & 1, choice >> 1]
        for other in range(paths):
            rank += (metrics[0, other] < metric) | ((metrics[0, other] == metric) & (2 * other < choice))
            rank += (metrics[1, other] < metric) | ((metrics[1, other] == metric) & (2 * other + 1 < choice))
        ranks[choice & 1, choice >> 1] = rank
    vacancies = 0
    for path in range(min(2 * paths, list_size)):
        if path >= paths or min(ranks[0, path], ranks[1, path]) >= list_size:
            vacant[vacancies] = path
            vacancies += 1
    for path in range(paths):
        if min(ranks[0, path], ranks[1, path]) >= list_size:
            continue
        has_tied[path] |= metrics[0, path] == metrics[1, path]
        chosen[path] = ranks[1, path] < ranks[0, path]
        if max(ranks[0, path], ranks[1, path]) < list_size:
            vacancies -= 1
            clone = vacant[vacancies]
            for level in range(source_rows.shape[2]):
                source_rows[clone, _LLRS, level] = source_rows[path, _LLRS, level]
                source_rows[clone, _SUMS, level] = source_rows[path, _SUMS, level]
            chosen[clone] = 1 - chosen[path]
            has_tied[clone] = has_tied[path]
            metrics[0, clone] = metrics[np.int64(chosen[clone]), path]
        metrics[0, path] = metrics[np.int64(chosen[path]), path]
    return min(2 * paths, list_size)  # type: ignore[no-any-return]


@kernel
def decode(values: Soft, schedule: Table, list_size: int) -> tuple[Symbols, Table, Flags]:
    """Decode soft values (blocks, n), where n is a power of two, by the `schedule` from `subtrees`.

    Returns, for each block and path: the codeword (blocks, list_size, n); its path metric less the best one, or
    infinity if there is no such path; and whether any of its decisions was a tie.
    """
    blocks, n = values.shape
    levels = int(np.log2(n) + 0.5)
    words = np.zeros((blocks, list_size, n), np.uint8)
    final_metrics = np.full((blocks, list_size), np.inf)
    has_tied = np.zeros((blocks, list_size), np.bool_)
    llrs = np.empty((list_size, 2 * n), np.float32)
    partial_sums = np.empty((list_size, 2 * n), np.uint8)
    source_rows = np.zeros((list_size, 2, levels + 1), np.int64)
    metrics = np.empty((2, list_size))
    chosen = np.zeros(list_size, np.uint8)
    scratch = np.empty((3, list_size), np.int64)
    for block in range(blocks):
        for index in range(n):
            llrs[0, n + index] = values[block, index]
        paths = 1
        bits_decided = 0
        top = levels - 1
        metrics[0, 0] = 0
        for step in range(len(schedule)):
            level = schedule[step, 0]
            kind = schedule[step, 1]
            size = 1 << schedule[step, 0]
            for path in range(paths):
                _descend(llrs, partial_sums, source_rows, path, top + 1, level, bits_decided > 0)
                node_llrs = llrs[source_rows[path, _LLRS, level], size:]
                penalty_if_zero = 0.0
                penalty_if_one = 0.0
                for index in range(size if kind == _REPETITION or list_size > 1 else 0):
                    penalty_if_zero -= min(node_llrs[index], 0)
                    penalty_if_one += max(node_llrs[index], 0)
                metrics[1, path] = metrics[0, path] + penalty_if_one
                metrics[0, path] += penalty_if_zero
            if kind == _REPETITION:
                paths = _split_paths(metrics, paths, source_rows, has_tied[block], chosen, scratch)
            bits_decided += size
            top = level
            while not ((bits_decided >> top) & 1):  # climb to the first ancestor that is a left child, or to the root
                top += 1
            for path in range(paths):
                bits = partial_sums[path, (2 << top) - size :]
                node_llrs = llrs[source_rows[path, _LLRS, level], size:]
                for index in range(size):
                    bits[index] = node_llrs[index] < 0 if kind == _RATE_1 else chosen[path] * (kind == _REPETITION)
                for index in range(size if kind == _RATE_1 else 0):
                    has_tied[block, path] |= node_llrs[index] == 0
                _ascend(partial_sums, source_rows, path, level, top)
            best_metric = metrics[0, :paths].min()  # so that one huge metric cannot swamp the small ones after it
            for path in range(paths):
                metrics[0, path] -= best_metric
        for path in range(paths):
            final_metrics[block, path] = metrics[0, path]
            for index in range(n):
                words[block, path, index] = partial_sums[path, n + index]
    return words, final_metrics, has_tied
