"""Finding frames by their sync markers.

A place's score is its normalised correlation with the marker, in standard deviations of what random
symbols give; a perfect 32-bit marker scores 5.66. The signs alone are scored too, and the better
counts, so that one huge symbol cannot hide a marker. Nothing is carried from frame to frame, so gaps,
slips and changes of polarity need no special handling: a marker counts by its own score and by those
one frame before and after it.
"""

import math
from bisect import bisect
from collections.abc import Sequence

import numpy as np

from farlink.ccsds.chain import Chain
from farlink.kernels.arrays import Soft, Symbols, Table
from farlink.kernels.jit import kernel
from farlink.kernels.simd import absolute, load, maximum, select, splat, square_root, store
from farlink.receiver.inner_decoding import InnerDecoded, readings_of
from farlink.receiver.iq_ambiguity import UNROTATED, IqAmbiguity, hard_scores
from farlink.receiver.outer_decoding import STUCK, decode_at
from farlink.schemas.frames import Frame

_FAINT = 2.0  # worth decoding beside a likely one. Any less, and a shifted or inverted Reed-Solomon word could pass
_LIKELY = 4.2  # worth decoding alone: noise gives one in 50,000 symbols
_CLEAR = 0.92  # of a perfect score: worth reporting even if it fails
_SURE = 6.2  # so is this, for a longer marker: noise gives one in 10^9 symbols
_PAIR = 9.5  # two scores a frame apart, neither counted above `_SURE`: noise gives one in 10^11 symbols
_SLIP_SYMBOLS = 64  # by which real frames may seem to overlap
_NEIGHBOURS = 8  # frames on each side that could overlap one
_LANES = 16


class FrameSync:
    def __init__(self, chain: Chain, pairings: Sequence[IqAmbiguity]) -> None:
        self._chain, self._pairings, unit_symbols = chain, pairings, chain.unit_symbols
        self.is_ready = True
        self.has_paired_otherwise = False
        """Whether a good frame needed its values paired or signed in another way than they came."""
        self.next_end = math.inf
        """The symbol at which the first frame that has only begun would be whole."""
        self._reach = max(unit_symbols - _SLIP_SYMBOLS, unit_symbols // 2)
        # Half of a long marker is the other half inverted, so it also shows a little before and after its place.
        self._beside = min(max(_SLIP_SYMBOLS, len(chain.marker)), self._reach)
        self._clear = min(_CLEAR * len(chain.marker) ** 0.5, _SURE)
        self._last: list[Frame] = []

    def frames_in(self, symbols: Soft, origin: int, settled: range, final: bool) -> list[Frame]:
        """Of a stretch that begins at symbol `origin`: those that begin in `settled`, and on to the last good one."""
        self.next_end = math.inf
        readings = readings_of(symbols, self._chain, self._pairings, final)
        sightings = [each for reading in readings for each in self._sightings(reading, origin, settled.start, final)]
        # Of those that overlap, a good frame goes before a failed one, and then the better marker.
        kept, end = list(self._last), settled.stop
        for _, found, reading in sorted(sightings, key=lambda each: (each[1].failed, -round(each[0]), each[1].offset)):
            place = bisect(kept, found.offset, key=_offset)
            if not any(self._clash(found, other) for other in kept[max(place - _NEIGHBOURS, 0) : place + _NEIGHBOURS]):
                kept.insert(place, found)
                ends_at = found.offset - origin + self._chain.unit_symbols
                if not found.failed and reading.is_settled(ends_at, found.checked):
                    end = max(end, found.offset + 1)
                self.has_paired_otherwise |= not found.failed and reading.pairing != UNROTATED
        frames = [found for found in kept if settled.start <= found.offset < end]
        self._last = [found.model_copy() for found in frames[-1:]] or self._last
        return frames

    def _clash(self, found: Frame, other: Frame) -> bool:
        apart = found.offset - other.offset
        if other.failed:
            return abs(apart) < self._beside and found.failed
        return -(self._beside if found.failed else self._reach) < apart < self._reach

    def _sightings(
        self, reading: InnerDecoded, origin: int, first: int, final: bool
    ) -> list[tuple[float, Frame, InnerDecoded]]:
        chain, unit = self._chain, self._chain.cadu_bits
        last_start = len(reading.values) - unit
        scores = np.pad(marker_scores(reading.values, chain.marker), unit)
        likely = np.flatnonzero((scores >= _LIKELY) | (scores <= -_LIKELY)) - unit
        starts = np.unique(likely[:, None] + [-unit, 0, unit])
        for start in starts[starts > last_start][:1]:
            self.next_end = min(self.next_end, origin + reading.symbol_of(int(start) + unit))
        starts = starts[(starts >= reading.bit_at(first - origin)) & (starts <= last_start)]
        before, own, after = (scores[starts + shift] for shift in (0, unit, 2 * unit))
        # A burst out of the Viterbi decoder can wipe a marker out. Its two neighbours then give its place and polarity.
        is_flanked = chain.detects_errors & (abs(own) < _FAINT) & (abs(before + after) >= _PAIR)
        senses = np.ones(len(starts)) if chain.framing.nrz_m else np.sign(np.where(is_flanked, before, own))
        before, own, after = senses * before, senses * own, senses * after
        before, after = np.minimum(before, _SURE), np.minimum(after, _SURE)
        beside = np.maximum(before, after)
        tried = (own >= _LIKELY) | ((own >= _FAINT) & (beside >= _LIKELY)) | (is_flanked & (before + after >= _PAIR))

        in_rhythm = np.maximum(own + beside, before + after) >= _PAIR
        # A stream of one frame has no rhythm, but then its marker is at the very start or one frame from the end.
        is_last = final & (starts > last_start - 8)
        alone = (((origin == 0) & (starts < 8)) | is_last) & (own >= _LIKELY)
        carries_on = in_rhythm & ((after >= _LIKELY) | is_last)
        frames = decode_at(chain, reading, starts[tried], senses[tried], origin)
        sightings = []
        for found, place in zip(frames, np.flatnonzero(tried), strict=True):
            clear = own[place] >= self._clear
            if not found.failed and chain.is_checked and not found.checked and not carries_on[place]:
                _fail(found, STUCK)
            elif not (
                found.failed or chain.detects_errors or in_rhythm[place] or alone[place] or (chain.has_crc and clear)
            ):
                _fail(found, "its marker stands alone, and could be chance")
            if not found.failed or in_rhythm[place] or clear:
                sightings.append((float(own[place]), found, reading))
        return sightings


def _fail(found: Frame, reason: str) -> None:
    found.failed, found.reason, found.header, found.aos_header = True, reason, None, None


def _offset(found: Frame) -> int:
    return found.offset


def marker_scores(values: Soft, marker: Symbols) -> Table:
    return hard_scores(values, marker) if values.dtype == np.int8 else _soft_scores(values, marker)


@kernel
def _soft_scores(values: Soft, marker: Symbols) -> Table:
    """For each place, signed by polarity; zero where the marker no longer fits."""
    padded, signs = np.zeros(len(values) + _LANES, np.float32), np.zeros(len(values) + _LANES, np.float32)
    scores = np.zeros(len(values) + _LANES, np.float32)
    for index in range(len(values)):
        padded[index], signs[index] = values[index], np.sign(values[index])
    places = max(len(values) - len(marker) + 1, 0)
    for start in range(0, places, _LANES):
        agreement = energy = votes = splat(0, np.float32, _LANES)
        for index in range(len(marker)):
            received, expected = load(padded, start + index, _LANES), 1 - 2 * np.int64(marker[index])
            agreement += received * expected
            energy += received * received
            votes += load(signs, start + index, _LANES) * expected
        soft, hard = agreement / square_root(maximum(energy, 1e-30)), votes * len(marker) ** -0.5
        store(scores, start, select(absolute(hard) > absolute(soft), hard, soft))
    for index in range(places, len(scores)):
        scores[index] = 0
    return scores[: len(values)]
