"""Finding errors and erasures in a Reed-Solomon or BCH word: Berlekamp-Massey, Chien's search, Forney's formula.

Polynomials have their lowest power first. The symbol that stands d places from a word's end has the
locator β^d. `tables` is a field's `exp` and `log`, and what `tables_for` adds.
"""

from typing import Any, TypeAlias

import numpy as np

from farlink.kernels.arrays import Flags, Table
from farlink.kernels.fields import BinaryField
from farlink.kernels.jit import inline, kernel
from farlink.kernels.simd import Vector, count_ones, lane, load, shift_lanes, store, to_bits

Tables: TypeAlias = tuple[Table, Table, Table]
_LANES = 32


def tables_for(field: BinaryField, most_terms: int) -> Tables:
    """The third has, for each power j and each value c of each four bits, the vector of c β^(j i) for i from 0."""
    parts = np.arange(16) << 4 * np.arange(2 * field.exp.itemsize)[:, None] & field.order
    steps = field.exp[np.outer(np.arange(most_terms), np.arange(_LANES)) % field.order]
    return field.exp, field.log, field.times(parts[..., None], steps[:, None, None])


def padded(multiples: Table) -> Table:
    """For `divide`: row f is what a leading symbol f adds to the symbols after it."""
    return np.pad(multiples, ((0, 0), (0, -multiples.shape[1] % _LANES)))


@inline
def _shifted(register: Vector, symbol: int, multiples: Table) -> Vector:
    return shift_lanes(register) ^ load(multiples, np.int64(symbol ^ lane(register, 0)) * _LANES, _LANES)


@kernel
def divide(words: Table, length: int, multiples: Table) -> Table:
    """The remainder by the generator of each word's first `length` symbols, shifted past it: a shift register."""
    width, last = multiples.shape[1], len(words) - 1
    remainders = np.zeros((len(words), width), multiples.dtype)
    if width == _LANES:
        for word in range(0, len(words), 3):  # each step waits on the one before, so three words take turns
            second, third = min(word + 1, last), min(word + 2, last)
            a = b = c = load(remainders, word * width, _LANES)
            for index in range(length):
                a = _shifted(a, words[word, index], multiples)
                b = _shifted(b, words[np.uint64(second), index], multiples)
                c = _shifted(c, words[np.uint64(third), index], multiples)
            for row, register in ((word, a), (second, b), (third, c)):
                store(remainders, row * width, register)
        return remainders
    wide = np.empty(width + length, multiples.dtype)  # too wide for one vector, so it slides along an array
    for word in range(len(words)):
        wide[:] = 0
        for index in range(length):
            row = np.int64(words[word, index] ^ wide[index]) * width
            for part in range(0, width, _LANES):
                place = index + 1 + part
                store(wide, place, load(wide, place, _LANES) ^ load(multiples, row + part, _LANES))
        for index in range(width):
            remainders[word, index] = wide[length + index]
    return remainders


@inline
def _times(a: Any, b: Any, tables: Tables) -> Any:
    return tables[0][tables[1][a] + tables[1][b]]


@inline
def _over(a: Any, b: Any, tables: Tables) -> Any:
    return tables[0][tables[1][a] + np.uint64(len(tables[1]) - 1) - tables[1][b]]


@inline
def _turned(exponent: int, step: int, tables: Tables) -> int:
    """Their sum, modulo the field's order."""
    return exponent + step - (len(tables[1]) - 1) * (exponent + step >= len(tables[1]) - 1)


@inline
def _values(polynomial: Table, terms: int, point: int, tables: Tables) -> Vector:
    """At β^point and the powers after it. Multiplying is linear, so each four bits of a term add one vector."""
    parts, exponent = 2 * tables[2].itemsize, 0
    total = load(tables[2], 0, _LANES)  # zeros
    for power in range(terms):
        term = np.int64(tables[0][np.uint64(tables[1][polynomial[power]] + exponent)])
        for part in range(parts):
            total ^= load(tables[2], ((power * parts + part) * 16 + (term >> 4 * part & 15)) * _LANES, _LANES)
        exponent = _turned(exponent, point, tables)
    return total


@inline
def _error_size(locator: Table, evaluator: Table, length: int, point: int, tables: Tables) -> tuple[Any, Any]:
    """Forney's fraction at β^point: the evaluator, and x times the locator's derivative, which is its odd terms."""
    above, below, exponent = np.uint32(0), np.uint32(0), 0
    for power in range(length):
        above = np.uint32(above ^ tables[0][np.uint64(tables[1][evaluator[power]] + exponent)])
        exponent = _turned(exponent, point, tables)
        if not power & 1:
            below = np.uint32(below ^ tables[0][np.uint64(tables[1][locator[power + 1]] + exponent)])
    return above, below


@inline
def _erasure_locator(erased: Table, checks: int, tables: Tables, locator: Table) -> int:
    """Set the locator to the product of 1 + β^d x over the erasures, and count them."""
    for power in range(checks + 1):
        locator[power] = power == 0
    erasures = 0
    for index in range(len(erased)):
        if erased[index]:
            erasures += 1
            for power in range(min(erasures, checks), 0, -1):
                locator[power] ^= _times(locator[power - 1], tables[0][len(erased) - 1 - index], tables)
    return erasures


@inline
def _berlekamp_massey(
    syndromes: Table, erasures: int, tables: Tables, locator: Table, older: Table, spare: Table
) -> int:
    """Grow the erasures' locator into the shortest that explains the syndromes. Returns its length."""
    checks = len(syndromes)
    for power in range(checks + 1):
        older[power] = locator[power]
    length = older_length = erasures
    older_discrepancy, gap = np.uint32(1), 1
    for step in range(erasures, checks):
        discrepancy = np.uint32(0)
        for power in range(length + 1):
            discrepancy = np.uint32(discrepancy ^ _times(locator[power], syndromes[np.uint64(step - power)], tables))
        if discrepancy:
            for power in range(length + 1):
                spare[power] = locator[power]
            factor = _over(discrepancy, older_discrepancy, tables)
            for power in range(older_length + 1):
                locator[np.uint64(power + gap)] ^= _times(factor, older[power], tables)
            if 2 * length <= step + erasures:
                older, spare = spare, older
                older_length, older_discrepancy, gap = length, discrepancy, 0
                length = step + 1 + erasures - length
        gap += 1
    return length


@kernel
def correct(
    words: Table, remainders: Table, erased: Table, first_root: int, checks: int, tables: Tables, to_wire: Table
) -> Flags:
    """Mend words in place, given their remainders by a generator with `checks` roots in a row.

    Returns which had a solution. `erased` may have no columns, if nothing is.
    """
    size, order, dtype = words.shape[1], len(tables[1]) - 1, tables[0].dtype
    solved = np.zeros(len(words), np.bool_)
    room, evaluator = np.empty(checks + _LANES, dtype), np.empty(checks, dtype)
    syndromes = room[:checks]
    locator, older, spare = np.empty(checks + 1, dtype), np.empty(checks + 1, dtype), np.empty(checks + 1, dtype)
    for word in range(len(words)):
        erasures = _erasure_locator(erased[word], checks, tables, locator)
        if erasures > checks:
            continue
        # The generator vanishes at its roots, so the short remainder has the word's syndromes.
        for start in range(0, checks, _LANES):
            store(room, start, _values(remainders[word], remainders.shape[1], (first_root + start) % order, tables))
        length = _berlekamp_massey(syndromes, erasures, tables, locator, older, spare)
        if 2 * length - erasures > checks:
            continue
        for power in range(length):
            term = np.uint32(0)
            for part in range(power + 1):
                term = np.uint32(term ^ _times(locator[part], syndromes[np.uint64(power - part)], tables))
            evaluator[power] = term

        # Only the places that were sent are searched, so a root in a shortened part makes the word fail.
        roots = 0
        for start in range(0, size, _LANES):
            first = (order - (size - 1) + start) % order
            zeros = to_bits(_values(locator, length + 1, first, tables) == 0) & (1 << min(size - start, _LANES)) - 1
            while zeros:
                index = count_ones(~zeros & zeros - 1)
                zeros &= zeros - 1
                point = _turned(first, index, tables)
                above, below = _error_size(locator, evaluator, length, point, tables)
                if below:  # which it is not at a double root, and no errors can explain one of those
                    scale = tables[0][np.uint32(point * first_root) % np.uint32(order)]
                    words[word, np.uint64(start + index)] ^= to_wire[_times(_over(above, below, tables), scale, tables)]
                    roots += 1
        solved[word] = roots == length
    return solved
