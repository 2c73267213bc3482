"""The exact chance that erasures cover a codeword, which leaves two messages equally likely."""

import math
from decimal import Context, Decimal, localcontext
from fractions import Fraction
from functools import lru_cache

import numpy as np
import scipy

from farlink.codes.base import Code
from farlink.codes.golay import Golay
from farlink.codes.hamming import Hamming
from farlink.codes.reed_muller import ReedMuller
from farlink.codes.repetition import Repetition
from farlink.codes.telecommand import Codeblock

_DIGITS = 60  # inclusion and exclusion cancels fewer than 25 of them


def ambiguity(code: Code, p: float) -> float | None:
    match code:
        case Repetition():
            return p**code.n
        case ReedMuller():
            return _first_order(code.k - 1, p)
        case Hamming():
            return _over_sizes(code.n, _dependent_columns(code.n, code.n - code.k, code.distance == 4), p)
        case Codeblock() if code.corrects:
            return _over_sizes(63, _dependent_columns(63, 7, extended=True), p)
        case Golay():
            return _over_sizes(code.n, _covering_sets(code), p)
    return None


def _over_sizes(n: int, bad_sets: list[int], p: float) -> float:
    """Every set larger than those counted is bad."""
    counted = math.fsum(count * p**size * (1 - p) ** (n - size) for size, count in enumerate(bad_sets))
    return min(counted + float(scipy.special.bdtrc(len(bad_sets) - 1, n, p)), 1.0)


def _dependent_columns(n: int, checks: int, extended: bool) -> list[int]:
    """H has every nonzero column or, extended, every column of odd weight; all alike, so one may be left out."""
    columns, independent, bad_sets = 1 << checks - 1 if extended else (1 << checks) - 1, Fraction(1), [0]
    for size in range(1, checks + 1):
        spanned = (1 << size - 1) // 2 if extended else (1 << size - 1) - 1
        independent *= Fraction(columns - spanned, columns - size + 1)
        bad_sets.append(int(math.comb(n, size) * (1 - independent)))
    return bad_sets


@lru_cache(maxsize=2)
def _covering_sets(code: Golay) -> list[int]:
    """Mark the codewords among all 2^n sets, 64 to a machine word, and then whatever holds a marked set."""
    messages = (np.arange(1, 1 << code.k)[:, None] >> np.arange(code.k) & 1).astype(np.uint8)
    words, places = code.encode_blocks(messages) @ (1 << np.arange(code.n)), np.arange(64, dtype=np.uint64)
    bits, marked = np.uint64(1) << places, np.zeros(1 << code.n - 6, np.uint64)
    np.bitwise_or.at(marked, words >> 6, bits[words & 63])
    for place in range(6):
        marked |= (marked & bits[places >> place & 1 == 0].sum()) << np.uint64(1 << place)
    for place in range(code.n - 6):
        halves = marked.reshape(-1, 2, 1 << place)
        halves[:, 1] |= halves[:, 0]
    sizes, counts = np.bitwise_count(np.arange(len(marked))), np.zeros(code.n + 1, np.int64)
    for low in range(7):
        found = np.bitwise_count(marked & bits[np.bitwise_count(places) == low].sum())
        counts += np.bincount(sizes + low, found, code.n + 1).astype(np.int64)
    return list(counts[: code.n - code.k + 1].tolist())


def _first_order(m: int, p: float) -> float:
    """Inclusion and exclusion over subcodes. One of dimension j covers all n places, or all but n / 2^j."""
    n, total, without, with_ones = 1 << m, Decimal(0), 1, 1
    with localcontext(Context(_DIGITS)):
        erased = +Decimal(p)
        for j in range(1, m + 2):
            with_ones, without = without, without * ((1 << m - j + 1) - 1) // ((1 << j) - 1)  # subspaces of the slopes
            covered = with_ones * erased**n + (without << j) * erased ** (n - (n >> j))
            total -= (-1) ** j * (1 << j * (j - 1) // 2) * covered
    return float(total)
