"""Finding a Reed-Solomon word's errors and erasures: Berlekamp-Massey, Chien's search, Forney's formula.

Polynomials have their lowest power first. The byte that stands d places from a word's end has the
locator β^d.
"""

import numpy as np

from farlink.kernels.arrays import Flags, Packed, Table
from farlink.kernels.gf256 import EXP, LOG, ORDER
from farlink.kernels.jit import inline, kernel

_MAX_CHECKS = 32
_POWER = (np.arange(ORDER + 1)[:, None] * np.arange(_MAX_CHECKS + 1) % ORDER).astype(np.uint16)
"""[i, j] is the logarithm of (β^i)^j."""


@inline
def _times(a: int, b: int) -> int:
    return EXP[LOG[a] + LOG[b]]  # type: ignore[no-any-return]


@inline
def _over(a: int | np.uint8, b: int | np.uint8) -> int:
    return EXP[LOG[a] + np.uint64(ORDER) - LOG[b]]  # type: ignore[no-any-return]


@inline
def _value(logs: Table, terms: int, point: int) -> int:
    """A polynomial, given by its coefficients' logarithms, at β^point."""
    total = np.uint8(0)
    for power in range(terms):
        total ^= EXP[logs[power] + _POWER[np.uint64(point), power]]
    return total  # type: ignore[return-value]


@inline
def _erasure_locator(erased: Packed, checks: int, locator: Packed) -> int:
    """Set the locator to the product of 1 + β^d x over the erasures, and count them."""
    for power in range(checks + 1):
        locator[power] = power == 0
    erasures = 0
    for index in range(len(erased)):
        if erased[index]:
            erasures += 1
            for power in range(min(erasures, checks), 0, -1):
                locator[power] ^= _times(locator[power - 1], EXP[len(erased) - 1 - index])
    return erasures


@inline
def _berlekamp_massey(syndromes: Packed, erasures: int, locator: Packed, older: Packed, spare: Packed) -> int:
    """Grow the erasures' locator into the shortest that explains the syndromes. Returns its length."""
    checks = len(syndromes)
    for power in range(checks + 1):
        older[power] = locator[power]
    length = older_length = erasures
    older_discrepancy, gap = np.uint8(1), 1
    for step in range(erasures, checks):
        discrepancy = np.uint8(0)
        for power in range(length + 1):
            discrepancy = np.uint8(discrepancy ^ _times(locator[power], syndromes[np.uint64(step - power)]))
        if discrepancy:
            for power in range(length + 1):
                spare[power] = locator[power]
            factor = _over(discrepancy, older_discrepancy)
            for power in range(older_length + 1):
                locator[np.uint64(power + gap)] ^= _times(factor, older[power])
            if 2 * length <= step + erasures:
                older, spare = spare, older
                older_length, older_discrepancy, gap = length, discrepancy, 0
                length = step + 1 + erasures - length
        gap += 1
    return length


@kernel
def correct(words: Packed, remainders: Packed, erased: Packed, first_root: int, to_wire: Packed) -> Flags:
    """Mend words in place, given their remainders by the generator. Returns which had a solution."""
    size, checks = words.shape[1], remainders.shape[1]
    solved = np.zeros(len(words), np.bool_)
    syndromes = np.empty(checks, np.uint8)
    locator, older, spare = (
        np.empty(checks + 1, np.uint8),
        np.empty(checks + 1, np.uint8),
        np.empty(checks + 1, np.uint8),
    )
    logs, evaluator, slope = np.empty(checks + 1, np.uint16), np.empty(checks, np.uint16), np.empty(checks, np.uint16)
    for word in range(len(words)):
        erasures = _erasure_locator(erased[word], checks, locator)
        if erasures > checks:
            continue
        # The generator vanishes at its roots, so the short remainder has the word's syndromes.
        for power in range(checks):
            logs[power] = LOG[remainders[word, checks - 1 - power]]
        for root in range(checks):
            syndromes[root] = _value(logs, checks, first_root + root)
        length = _berlekamp_massey(syndromes, erasures, locator, older, spare)
        if 2 * length - erasures > checks:
            continue

        for power in range(length + 1):
            logs[power] = LOG[locator[power]]
        for power in range(length):
            term = np.uint8(0)
            for part in range(power + 1):
                term = np.uint8(term ^ _times(locator[part], syndromes[np.uint64(power - part)]))
            evaluator[power] = LOG[term]
            slope[power] = logs[power + 1] if power % 2 == 0 else LOG[0]  # the derivative, in characteristic 2

        roots = 0
        for distance in range(size):  # a root in the virtual fill is not found, so the word fails
            inverse = ORDER - distance
            if _value(logs, length + 1, inverse):
                continue
            divisor = _value(slope, length, inverse)
            if divisor:  # zero at a double root, which no errors can explain
                error = _times(
                    _over(_value(evaluator, length, inverse), divisor), EXP[inverse * (first_root - 1) % ORDER]
                )
                words[word, size - 1 - distance] ^= to_wire[error]
                roots += 1
        solved[word] = roots == length
    return solved
