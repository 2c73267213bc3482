"""The I/Q ambiguities that a QPSK or OQPSK demodulator leaves, and quick tests of each on hard decisions.

A quarter turn or a mirrored spectrum swaps I and Q, or negates one of them, and OQPSK can also leave one a symbol late.
Up to the overall sign, all that is a delay of one rail (the even or the odd values) against the other, and a sign for
the odd rail. `parity_check_scores` tests an ambiguity by the convolutional code's parity checks, and
`marker_significance` by the ASM.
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
    sum_lanes,
    to_bits,
)

_LANES = 64  # int8 values in a vector
_STRIDE = 128  # positions that the correlator sums at once
_WORDS = 8  # uint64 words in a vector
_MAX_DELAY = 4  # values by which one rail may lag the other
_MAX_PEAKS = 2048  # correlation peaks that are kept
_MIN_PEAK_SIGMAS = 4.9  # standard deviations of what random signs give


class IqAmbiguity(NamedTuple):
    """The correction that undoes one I/Q ambiguity."""

    delay: int
    """The positions by which to delay the odd values or, if negative, the even ones: 0, ±2 or ±4."""
    sign: int
    """-1 to negate the odd values, and otherwise 1."""

    def applied(self, symbols: Soft, final: bool) -> Soft:
        """Return the corrected symbols. Values that are delayed past the end are kept only if `final` is set."""
        if self == UNROTATED:
            return symbols
        moved = np.zeros(len(symbols) + abs(self.delay), symbols.dtype)
        for rail, delay in enumerate((max(-self.delay, 0), max(self.delay, 0))):
            values = symbols[rail::2]
            moved[rail + delay :: 2][: len(values)] = -values if rail == 1 and self.sign < 0 else values
        return moved if final else moved[: len(symbols)]


UNROTATED = IqAmbiguity(0, 1)
IQ_AMBIGUITIES = tuple(IqAmbiguity(delay, sign) for delay in (0, -2, 2, -4, 4) for sign in (1, -1))


def parity_check_scores(symbols: Soft, trellis: Trellis, ambiguities: Sequence[IqAmbiguity], window: int) -> Table:
    """Score each I/Q ambiguity and node synchronisation offset by the convolutional code's parity checks.

    The result has the shape (ambiguities, offsets, windows), for windows of `window` symbols. A score is the excess of
    satisfied checks over failed ones, in standard deviations.
    """
    offsets, masks, rows, polarities = _parity_check_tables(trellis, tuple(ambiguities))
    window_words = max(window // 64, 1)
    windows = max(-(-len(symbols) // (64 * window_words)), 1)
    negative = np.packbits(symbols < 0, bitorder="little")
    padded = np.concatenate(
        [np.zeros(8, np.uint8), negative, np.zeros(8 * (windows * window_words + 2 * _WORDS) - len(negative), np.uint8)]
    )
    failures, tried = _count_failed_checks(
        padded.view("<u8"), offsets, masks, window_words, windows, (len(symbols) - 1) // 64
    )
    scores = (tried - 2 * failures) / np.sqrt(np.maximum(tried, 1))
    return np.asarray(scores[rows] * polarities[..., None])


@cache
def _parity_check_tables(trellis: Trellis, ambiguities: tuple[IqAmbiguity, ...]) -> tuple[Table, Table, Table, Table]:
    """Tabulate the parity checks for `_count_failed_checks`. Ambiguities that differ only in sign share a check.

    Returns each distinct check's tap offsets, and its mask of the positions where it applies; then, for each
    (ambiguity, node synchronisation offset), the row of its check and the sign of its score.
    """
    taps, parity = trellis.parity_check
    stride = math.lcm(trellis.period_symbols, 2)
    row_of: dict[tuple[int, int], int] = {}
    offsets, masks, rows, polarities = [], [], [], []
    for (delay, sign), phase in product(ambiguities, range(trellis.period_symbols)):
        odd = (phase + np.array(taps)) % 2
        if (delay, phase) not in row_of:
            row_of[delay, phase] = len(row_of)
            offsets.append(64 + np.array(taps) - np.where(odd, max(delay, 0), max(-delay, 0)))
            masks.append(np.packbits(np.arange((3 + _WORDS) * 64) % stride == phase, bitorder="little").view("<u8"))
        rows.append(row_of[delay, phase])
        polarities.append((-1) ** parity * sign ** int(odd.sum()))
    return np.array(offsets), np.array(masks), *np.array([rows, polarities]).reshape(2, len(ambiguities), -1)


@kernel
def _count_failed_checks(
    words: Table, offsets: Table, masks: Table, window_words: int, windows: int, whole_words: int
) -> tuple[Table, Table]:
    """Count the failed and the tested parity checks, each with the shape (checks, windows).

    `words` holds the hard decisions, 64 to a word. Every mask repeats after three words.
    """
    failures = np.zeros((len(offsets), windows), np.int64)
    tried = np.zeros((len(offsets), windows), np.int64)
    for window in range(windows):
        end = min((window + 1) * window_words, whole_words)
        for check in range(len(offsets)):
            taps = offsets[check]
            failed = tested = splat(0, np.uint64, _WORDS)
            for first in range(window * window_words, end, _WORDS):
                parity = splat(0, np.uint64, _WORDS)
                for tap in range(len(taps)):
                    offset = taps[np.uint64(tap)]
                    word, shift = first + (offset >> 6), offset & 63
                    low = load(words, word, _WORDS) >> shift
                    high = (load(words, word + 1, _WORDS) << 1) << (63 - shift)  # a shift by 64 is undefined
                    parity ^= low | high
                mask = select(
                    lane_numbers(np.int64, _WORDS) < end - first,
                    load(masks, check * masks.shape[1] + first % 3, _WORDS),
                    0,
                )
                failed = failed + count_ones(parity & mask)
                tested = tested + count_ones(mask)
            failures[check, window] = sum_lanes(failed)
            tried[check, window] = sum_lanes(tested)
    return failures, tried


def marker_significance(padded: Soft, pattern: Symbols) -> dict[IqAmbiguity, float]:
    """Return the significance, in bits, of a pattern's correlation peaks under each I/Q ambiguity that has any.

    A peak's significance is -log2 of the number of equally good peaks that random signs would give, and an ambiguity's
    is the sum over its peaks. `padded` comes from `padded_signs`.
    """
    size = len(pattern)
    significance = defaultdict[IqAmbiguity, float](float)
    positions = len(padded) - 2 * _MAX_DELAY - 4 * _LANES - size
    if positions <= 0:
        return significance
    even, odd = (
        _sign_correlations(padded, pattern, slice(half, None, 2), positions + 2 * _MAX_DELAY) for half in (0, 1)
    )
    peaks = _correlation_peaks(even, odd, positions, math.ceil(_MIN_PEAK_SIGMAS * math.sqrt(size)))
    for position, shift, sign, correlation in peaks.tolist():
        ambiguity = IqAmbiguity(shift if position % 2 else -shift, sign)
        significance[ambiguity] += max(
            _significance_bits(size, (size - correlation) // 2) - math.log2(2 * positions), 0
        )
    return significance


def padded_signs(symbols: Soft) -> Soft:
    """Return the symbols' signs as int8, with the zeros at each end that `marker_significance` needs."""
    return np.pad((symbols > 0).view(np.int8) - (symbols < 0).view(np.int8), (_MAX_DELAY, _MAX_DELAY + 4 * _LANES + 1))


@cache
def _significance_bits(size: int, max_errors: int) -> float:
    """Return -log2 of the chance that `size` random bits match a pattern with at most `max_errors` errors."""
    return size - math.log2(sum(math.comb(size, errors) for errors in range(max_errors + 1)))


def _sign_correlations(padded: Soft, pattern: Symbols, part: slice, count: int) -> Table:
    """Correlate part of a pattern with padded signs at `count` positions: agreements less disagreements."""
    taps = np.arange(len(pattern))[part]
    return _correlate(padded, taps[pattern[part] == 0], taps[pattern[part] != 0], count)


@kernel
def _correlate(padded: Soft, plus: Table, minus: Table, count: int) -> Table:
    """At each position, sum the signs at the offsets `plus`, and subtract those at the offsets `minus`."""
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
def _correlation_peaks(even: Table, odd: Table, positions: int, threshold: int) -> Table:
    """Find where the correlations of a pattern's even and odd bits together reach `threshold`.

    Each row of the result is a position, the shift and the sign of the odd bits, and the total correlation.
    """
    peaks = np.empty((_MAX_PEAKS, 4), np.int64)
    count = 0
    for start in range(_MAX_DELAY, positions + _MAX_DELAY, _LANES):
        best = splat(0, np.int8, _LANES)
        for shift in range(-_MAX_DELAY, _MAX_DELAY + 1, 2):
            best = maximum(best, absolute(load(odd, start + shift, _LANES)))
        if not to_bits(add_saturating(best, absolute(load(even, start, _LANES))) >= threshold):
            continue
        for position in range(start, min(start + _LANES, positions + _MAX_DELAY)):
            for shift in range(-_MAX_DELAY, _MAX_DELAY + 1, 2):
                even_sum, odd_sum = np.int64(even[position]), np.int64(odd[position + shift])
                if abs(even_sum) + abs(odd_sum) >= threshold and count < _MAX_PEAKS:
                    peaks[count, 0] = position
                    peaks[count, 1] = shift
                    peaks[count, 2] = 1 if even_sum * odd_sum >= 0 else -1
                    peaks[count, 3] = abs(even_sum) + abs(odd_sum)
                    count += 1
    return peaks[:count]


def hard_scores(bits: Soft, pattern: Symbols) -> Table:
    """Return the normalised correlation of values of ±1 with a pattern, and zero where it no longer fits."""
    scores = np.zeros(len(bits), np.float32)
    positions = max(len(bits) - len(pattern) + 1, 0)
    totals = _sign_correlations(np.pad(bits, (0, 4 * _LANES + len(pattern))), pattern, slice(None), positions)
    np.multiply(totals[:positions], np.float32(len(pattern) ** -0.5), out=scores[:positions])
    return scores
