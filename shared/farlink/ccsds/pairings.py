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
from farlink.kernels.bits import signs
from farlink.kernels.jit import kernel
from farlink.kernels.simd import absolute, add_saturating, count_ones, load, maximum, splat, store, to_bits

_LANES = 64
_REACH = 4  # values by which a rail may move
_MOST_SIGHTINGS = 2048
_FAINTEST = 4.9  # standard deviations


class Pairing(NamedTuple):
    delay: int
    """Of the odd values, or if negative of the even ones; 0, 2 or 4 places."""
    sign: int

    def applied(self, symbols: Soft, final: bool) -> Soft:
        if self == STRAIGHT:
            return symbols
        moved = np.zeros(len(symbols) + abs(self.delay), symbols.dtype)
        for rail, delay in enumerate((max(-self.delay, 0), max(self.delay, 0))):
            values = symbols[rail::2]
            moved[rail + delay :: 2][: len(values)] = values if self.sign**rail > 0 else -values
        return moved if final else moved[: len(symbols)]


STRAIGHT = Pairing(0, 1)
ALL_PAIRINGS = tuple(Pairing(delay, sign) for delay in (0, -2, 2, -4, 4) for sign in (1, -1))


def check_scores(symbols: Soft, trellis: Trellis, pairings: Sequence[Pairing], window: int) -> Table:
    """(pairing, phase, window): by how many standard deviations the code's parity check holds more often than not."""
    offsets, masks, rows, senses = _checks(trellis, tuple(pairings))
    words = max(window // 64, 1)
    windows = max(-(-len(symbols) // (64 * words)), 1)
    negative = np.packbits(symbols < 0, bitorder="little")
    padded = np.concatenate(
        [np.zeros(8, np.uint8), negative, np.zeros(8 * (windows * words + 4) - len(negative), np.uint8)]
    )
    failures, tried = _failed_checks(padded.view("<u8"), offsets, masks, words, windows, (len(symbols) - 1) // 64)
    return np.asarray(((tried - 2 * failures) / np.sqrt(np.maximum(tried, 1)))[rows] * senses[..., None])


@cache
def _checks(trellis: Trellis, pairings: tuple[Pairing, ...]) -> tuple[Table, Table, Table, Table]:
    """Each distinct check's places and where it applies; and each (pairing, phase)'s check and sense."""
    (places, parity), stride = trellis.parity_check, math.lcm(trellis.period_symbols, 2)
    found: dict[tuple[int, int], int] = {}
    offsets, masks, rows, senses = [], [], [], []
    for (delay, sign), phase in product(pairings, range(trellis.period_symbols)):
        odd = (phase + np.array(places)) % 2
        if (delay, phase) not in found:
            found[delay, phase] = len(offsets)
            offsets.append(64 + np.array(places) - np.where(odd, max(delay, 0), max(-delay, 0)))
            masks.append(np.packbits(np.arange(3 * 64) % stride == phase, bitorder="little").view("<u8"))
        rows.append(found[delay, phase])
        senses.append((-1) ** parity * sign ** int(odd.sum()))
    return np.array(offsets), np.array(masks), *np.array([rows, senses]).reshape(2, len(pairings), -1)


@kernel
def _failed_checks(
    words: Table, offsets: Table, masks: Table, size: int, windows: int, whole: int
) -> tuple[Table, Table]:
    """Sixty-four places at once. Every stride divides three words."""
    failures, tried = np.zeros((len(offsets), windows), np.int64), np.zeros((len(offsets), windows), np.int64)
    parity = np.empty(size, np.uint64)
    for window in range(windows):
        first, count = window * size, min(size, whole - window * size)
        for check in range(len(offsets)):
            parity[:] = 0
            for offset in offsets[check]:
                run, shift = words[first + offset // 64 :], np.uint64(offset % 64)
                for index in range(size):
                    parity[index] ^= run[index] >> shift | run[index + 1] << np.uint64(1) << np.uint64(63) - shift
            for start in range(3):
                mask, failed = masks[check, (first + start) % 3], 0
                for index in range(start, count, 3):
                    failed += count_ones(parity[np.uint64(index)] & mask)
                failures[check, window] += failed
                tried[check, window] += count_ones(mask) * max((count - start + 2) // 3, 0)
    return failures, tried


def marker_surprises(padded: Soft, pattern: Symbols) -> dict[Pairing, float]:
    """For each pairing in which the pattern shows, the bits by which that is less likely than chance would have it."""
    size, found = len(pattern), defaultdict[Pairing, float](float)
    if (places := len(padded) - 2 * _REACH - 2 * _LANES - size) <= 0:
        return found
    sightings = _sightings(padded, signs(pattern), places, math.ceil(_FAINTEST * math.sqrt(size)))
    for place, shift, sign, agreement in sightings.tolist():
        pairing = Pairing(shift if place % 2 else -shift, sign)
        found[pairing] += max(_surprise(size, (size - agreement) // 2) - math.log2(2 * places), 0)
    return found


def padded_signs(symbols: Soft) -> Soft:
    """As `marker_surprises` takes them."""
    return np.pad((symbols > 0).view(np.int8) - (symbols < 0).view(np.int8), (_REACH, _REACH + 2 * _LANES + 1))


@cache
def _surprise(size: int, wrong: int) -> float:
    return size - math.log2(sum(math.comb(size, each) for each in range(wrong + 1)))


@kernel
def _sightings(padded: Soft, pattern: Soft, places: int, least: int) -> Table:
    """Rows of place, shift and sign of the pattern's odd half, and agreement. Each half is correlated once."""
    halves = np.zeros((2, places + 2 * _REACH + 2 * _LANES), np.int8)
    for half in range(2):
        for start in range(0, places + 2 * _REACH, _LANES):
            total = splat(0, np.int8, _LANES)
            for index in range(half, len(pattern), 2):
                value = load(padded, start + index, _LANES)
                total = total + value if pattern[index] > 0 else total - value
            store(halves[half], start, total)
    found, count, (even, odd) = np.empty((_MOST_SIGHTINGS, 4), np.int64), 0, (halves[0], halves[1])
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
