"""The ways in which a QPSK or OQPSK receiver may have left a stream, and quick tests of each on signs alone.

A quarter turn or a mirrored spectrum swaps I and Q, or negates one of them, and OQPSK can also leave one a symbol
late. Up to the overall sign, all that is a delay of one rail against the other, and a sign for the odd one.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from farlink.codes.trellis import Trellis
from farlink.kernels.arrays import Soft, Symbols, Table
from farlink.kernels.jit import kernel
from farlink.kernels.simd import (
    absolute,
    add_saturating,
    count_ones,
    lane_numbers,
    load,
    maximum,
    select,
    splat,
    store,
    to_bits,
    total_of,
)

_LANES, _STRIDE, _WORDS = 64, 128, 8
_REACH = 4  # values by which a rail may move
_MOST_SIGHTINGS = 2048
_FAINTEST = 4.9  # standard deviations


class IqAmbiguity(NamedTuple):
    delay: int
    """Of the odd values, or if negative of the even ones; 0, 2 or 4 places."""
    sign: int

    def applied(self, symbols: Soft, final: bool) -> Soft:
        if self == UNROTATED:
            return symbols
        moved = np.zeros(len(symbols) + abs(self.delay), symbols.dtype)
        for rail, delay in enumerate((max(-self.delay, 0), max(self.delay, 0))):
            values = symbols[rail::2]
            moved[rail + delay :: 2][: len(values)] = values if self.sign**rail > 0 else -values
        return moved if final else moved[: len(symbols)]


UNROTATED = IqAmbiguity(0, 1)
ALL_PAIRINGS = tuple(IqAmbiguity(delay, sign) for delay in (0, -2, 2, -4, 4) for sign in (1, -1))


def check_scores(symbols: Soft, trellis: Trellis, pairings: Sequence[IqAmbiguity], window: int) -> Table:
    """(pairing, phase, window): by how many standard deviations the code's parity check holds more often than not."""
    offsets, masks, rows, senses = _checks(trellis, tuple(pairings))
    words = max(window // 64, 1)
    windows = max(-(-len(symbols) // (64 * words)), 1)
    negative = np.packbits(symbols < 0, bitorder="little")
    padded = np.concatenate(
        [np.zeros(8, np.uint8), negative, np.zeros(8 * (windows * words + 2 * _WORDS) - len(negative), np.uint8)]
    )
    failures, tried = _failed_checks(padded.view("<u8"), offsets, masks, words, windows, (len(symbols) - 1) // 64)
    return np.asarray(((tried - 2 * failures) / np.sqrt(np.maximum(tried, 1)))[rows] * senses[..., None])


@cache
def _checks(trellis: Trellis, pairings: tuple[IqAmbiguity, ...]) -> tuple[Table, Table, Table, Table]:
    """Each distinct check's places and where it applies; and each (pairing, phase)'s check and sense."""
    (places, parity), stride = trellis.parity_check, math.lcm(trellis.period_symbols, 2)
    found: dict[tuple[int, int], int] = {}
    offsets, masks, rows, senses = [], [], [], []
    for (delay, sign), phase in product(pairings, range(trellis.period_symbols)):
        odd = (phase + np.array(places)) % 2
        if (delay, phase) not in found:
            found[delay, phase] = len(found)
            offsets.append(64 + np.array(places) - np.where(odd, max(delay, 0), max(-delay, 0)))
            masks.append(np.packbits(np.arange((3 + _WORDS) * 64) % stride == phase, bitorder="little").view("<u8"))
        rows.append(found[delay, phase])
        senses.append((-1) ** parity * sign ** int(odd.sum()))
    return np.array(offsets), np.array(masks), *np.array([rows, senses]).reshape(2, len(pairings), -1)


@kernel
def _failed_checks(
    words: Table, offsets: Table, masks: Table, size: int, windows: int, whole: int
) -> tuple[Table, Table]:
    """Sixty-four places a word. Every stride divides three words."""
    failures, tried = np.zeros((len(offsets), windows), np.int64), np.zeros((len(offsets), windows), np.int64)
    for window in range(windows):
        end = min((window + 1) * size, whole)
        for check in range(len(offsets)):
            places = offsets[check]
            failed = made = splat(0, np.uint64, _WORDS)
            for first in range(window * size, end, _WORDS):
                parity = splat(0, np.uint64, _WORDS)
                for tap in range(len(places)):
                    offset = places[np.uint64(tap)]
                    word, shift = first + (offset >> 6), offset & 63
                    parity ^= load(words, word, _WORDS) >> shift | load(words, word + 1, _WORDS) << 1 << 63 - shift
                mask = select(
                    lane_numbers(np.int64, _WORDS) < end - first,
                    load(masks, check * masks.shape[1] + first % 3, _WORDS),
                    0,
                )
                failed, made = failed + count_ones(parity & mask), made + count_ones(mask)
            failures[check, window], tried[check, window] = total_of(failed), total_of(made)
    return failures, tried


def marker_surprises(padded: Soft, pattern: Symbols) -> dict[IqAmbiguity, float]:
    """For each pairing in which the pattern shows, the bits by which that is less likely than chance would have it."""
    size, found = len(pattern), defaultdict[IqAmbiguity, float](float)
    if (places := len(padded) - 2 * _REACH - 4 * _LANES - size) <= 0:
        return found
    even, odd = (agreements(padded, pattern, slice(half, None, 2), places + 2 * _REACH) for half in (0, 1))
    sightings = _sightings(even, odd, places, math.ceil(_FAINTEST * math.sqrt(size)))
    for place, shift, sign, agreement in sightings.tolist():
        pairing = IqAmbiguity(shift if place % 2 else -shift, sign)
        found[pairing] += max(_surprise(size, (size - agreement) // 2) - math.log2(2 * places), 0)
    return found


def padded_signs(symbols: Soft) -> Soft:
    """As `marker_surprises` and `agreements` take them."""
    return np.pad((symbols > 0).view(np.int8) - (symbols < 0).view(np.int8), (_REACH, _REACH + 4 * _LANES + 1))


@cache
def _surprise(size: int, wrong: int) -> float:
    return size - math.log2(sum(math.comb(size, each) for each in range(wrong + 1)))


def agreements(padded: Soft, pattern: Symbols, part: slice, count: int) -> Table:
    """For each place in some padded signs, how many of this part of the pattern agree there, less those that do not."""
    taps = np.arange(len(pattern))[part]
    return _correlate(padded, taps[pattern[part] == 0], taps[pattern[part] != 0], count)


@kernel
def _correlate(padded: Soft, plus: Table, minus: Table, count: int) -> Table:
    totals = np.empty(count + 3 * _LANES, np.int8)
    for start in range(0, count + _LANES, _STRIDE):
        total = splat(0, np.int8, _STRIDE)
        for tap in range(len(plus)):
            total += load(padded, start + plus[tap], _STRIDE)
        for tap in range(len(minus)):
            total -= load(padded, start + minus[tap], _STRIDE)
        store(totals, start, total)
    return totals


@kernel
def _sightings(even: Table, odd: Table, places: int, least: int) -> Table:
    """Rows of place, shift and sign of the pattern's odd half, and agreement."""
    found, count = np.empty((_MOST_SIGHTINGS, 4), np.int64), 0
    for start in range(_REACH, places + _REACH, _LANES):
        best = splat(0, np.int8, _LANES)
        for shift in range(-_REACH, _REACH + 1, 2):
            best = maximum(best, absolute(load(odd, start + shift, _LANES)))
        if not to_bits(add_saturating(best, absolute(load(even, start, _LANES))) >= least):
            continue
        for place in range(start, min(start + _LANES, places + _REACH)):
            for shift in range(-_REACH, _REACH + 1, 2):
                one, other = np.int64(even[place]), np.int64(odd[place + shift])
                if abs(one) + abs(other) >= least and count < _MOST_SIGHTINGS:
                    found[count, 0], found[count, 1] = place, shift
                    found[count, 2], found[count, 3] = 1 if one * other >= 0 else -1, abs(one) + abs(other)
                    count += 1
    return found[:count]


def hard_scores(bits: Soft, pattern: Symbols) -> Table:
    """For values of ±1: the normalised correlation at each place, and zero where the pattern no longer fits."""
    scores, places = np.zeros(len(bits), np.float32), max(len(bits) - len(pattern) + 1, 0)
    totals = agreements(np.pad(bits, (0, 4 * _LANES + len(pattern))), pattern, slice(None), places)
    np.multiply(totals[:places], np.float32(len(pattern) ** -0.5), out=scores[:places])
    return scores
