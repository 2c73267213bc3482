"""Exact block error rates of maximum-likelihood decoding on the binary erasure channel.

Decoding is ambiguous when the erased positions cover a nonzero codeword, or equally when their columns of the
parity-check matrix H are linearly dependent.
"""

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
    """The probability that erasures of probability `p` cover a nonzero codeword, or None if no formula is known."""
    match code:
        case Repetition():
            return p**code.n
        case ReedMuller():
            return _reed_muller_ambiguity(code.k - 1, p)
        case Hamming():
            return _probability_from_counts(code.n, _dependent_columns(code.n, code.n - code.k, code.distance == 4), p)
        case Codeblock() if code.corrects:
            return _probability_from_counts(63, _dependent_columns(63, 7, extended=True), p)
        case Golay():
            return _probability_from_counts(code.n, _covering_sets(code), p)
    return None


def _probability_from_counts(n: int, ambiguous_counts: list[int], p: float) -> float:
    """The probability of ambiguity, from the counts of ambiguous patterns by size. All larger patterns are
    ambiguous.
    """
    counted = math.fsum(count * p**size * (1 - p) ** (n - size) for size, count in enumerate(ambiguous_counts))
    return min(counted + float(scipy.special.bdtrc(len(ambiguous_counts) - 1, n, p)), 1.0)


def _dependent_columns(n: int, checks: int, extended: bool) -> list[int]:
    """For each size up to `checks`, the number of linearly dependent sets of columns of a Hamming code's H.

    H has every nonzero column or, if `extended`, every column of odd weight. By symmetry, one may be left out.
    """
    columns = 1 << (checks - 1) if extended else (1 << checks) - 1
    independent = Fraction(1)
    ambiguous_counts = [0]
    for size in range(1, checks + 1):
        spanned = (1 << (size - 1)) // 2 if extended else (1 << (size - 1)) - 1
        independent *= Fraction(columns - spanned, columns - size + 1)
        ambiguous_counts.append(int(math.comb(n, size) * (1 - independent)))
    return ambiguous_counts


@lru_cache(maxsize=2)
def _covering_sets(code: Golay) -> list[int]:
    """For each size up to n - k, the number of erasure patterns that cover a nonzero Golay codeword.

    It marks the codewords in a bitmap of all 2^n patterns, 64 to a machine word, and then every superset of a marked
    one.
    """
    messages = (np.arange(1, 1 << code.k)[:, None] >> np.arange(code.k) & 1).astype(np.uint8)
    words = code.encode_blocks(messages) @ (1 << np.arange(code.n))
    places = np.arange(64, dtype=np.uint64)
    bits = np.uint64(1) << places
    marked = np.zeros(1 << (code.n - 6), np.uint64)
    np.bitwise_or.at(marked, words >> 6, bits[words & 63])
    for place in range(6):
        marked |= (marked & bits[((places >> place) & 1) == 0].sum()) << np.uint64(1 << place)
    for place in range(code.n - 6):
        halves = marked.reshape(-1, 2, 1 << place)
        halves[:, 1] |= halves[:, 0]
    sizes = np.bitwise_count(np.arange(len(marked)))
    counts = np.zeros(code.n + 1, np.int64)
    for low in range(7):
        marked_counts = np.bitwise_count(marked & bits[np.bitwise_count(places) == low].sum())
        counts += np.bincount(sizes + low, marked_counts, code.n + 1).astype(np.int64)
    return list(counts[: code.n - code.k + 1].tolist())


def _reed_muller_ambiguity(m: int, p: float) -> float:
    """The probability of ambiguity for the Reed-Muller code RM(1, m), by inclusion-exclusion over its subcodes.

    A subcode of dimension j has a support of all n positions, or of all but n / 2^j.
    """
    n = 1 << m
    total = Decimal(0)
    without = 1
    with_ones = 1
    with localcontext(Context(_DIGITS)):
        erased = +Decimal(p)
        for j in range(1, m + 2):
            with_ones, without = without, without * ((1 << (m - j + 1)) - 1) // ((1 << j) - 1)  # Gaussian binomials
            covered = with_ones * erased**n + (without << j) * erased ** (n - (n >> j))
            total -= (-1) ** j * (1 << (j * (j - 1) // 2)) * covered
    return float(total)
