"""Finding frames by their sync markers.

A place's score is its normalised correlation with the marker, in standard deviations of what random
symbols give; a perfect 32-bit marker scores 5.66. The signs alone are scored too, and the better
counts, so that one huge symbol cannot hide a marker. Nothing is carried from frame to frame, so gaps,
slips and changes of polarity need no special handling: a marker counts by its own score and by those
one frame before and after it.
"""

import numpy as np

from farlink.ccsds.blocks import STUCK, decode_at
from farlink.ccsds.chain import Chain
from farlink.ccsds.readings import Reading
from farlink.kernels.arrays import Soft, Symbols, Table
from farlink.kernels.jit import kernel
from farlink.kernels.simd import absolute, load, maximum, select, splat, square_root, store
from farlink.schemas.frames import Frame

_FAINT = 2.0  # worth decoding beside a likely one. Any less, and a shifted or inverted Reed-Solomon word could pass
_LIKELY = 4.2  # worth decoding alone: noise gives one in 50,000 symbols
_CLEAR = 0.92  # of a perfect score: worth reporting even if it fails
_SURE = 6.2  # so is this, for a longer marker: noise gives one in 10^9 symbols
_PAIR = 9.5  # two scores a frame apart, neither counted above `_SURE`: noise gives one in 10^11 symbols
_SLIP_SYMBOLS = 64  # by which real frames may seem to overlap
_LANES = 16


class MarkerSearch:
    def __init__(self, chain: Chain, unit_symbols: int) -> None:
        self._chain = chain
        self._reach = max(unit_symbols - _SLIP_SYMBOLS, unit_symbols // 2)
        # Half of a long marker is the other half inverted, so it also shows a little before and after its place.
        self._beside = min(max(_SLIP_SYMBOLS, len(chain.marker)), self._reach)
        self._clear = min(_CLEAR * len(chain.marker) ** 0.5, _SURE)
        self._last: list[Frame] = []

    def frames_in(self, readings: list[Reading], origin: int, core: range, final: bool) -> list[Frame]:
        """The frames that begin at the symbols `core` of a stretch that begins at symbol `origin`."""
        sightings = [each for reading in readings for each in self._sightings(reading, origin, final)]
        # Of those that overlap, a good frame goes before a failed one, and then the better marker.
        kept = list(self._last)
        for _, found in sorted(sightings, key=lambda each: (each[1].failed, -round(each[0]), each[1].offset)):
            if found.offset >= core.start and not any(self._clash(found, other) for other in kept):
                kept.append(found)
        frames = sorted((found for found in kept if found.offset in core), key=lambda found: found.offset)
        self._last = frames[-1:]
        return frames

    def _clash(self, found: Frame, other: Frame) -> bool:
        apart = found.offset - other.offset
        if other.failed:
            return abs(apart) < self._beside and found.failed
        return -(self._beside if found.failed else self._reach) < apart < self._reach

    def _sightings(self, reading: Reading, origin: int, final: bool) -> list[tuple[float, Frame]]:
        chain, unit = self._chain, self._chain.unit_bits
        last_start = len(reading.values) - unit
        if last_start < 0:
            return []
        scores = np.pad(_scores(reading.values, chain.marker), unit)
        likely = np.flatnonzero(np.abs(scores) >= _LIKELY) - unit
        starts = np.unique(likely[:, None] + [-unit, 0, unit])
        starts = starts[(starts >= 0) & (starts <= last_start)]
        senses = np.ones(len(starts)) if chain.framing.nrz_m else np.sign(scores[starts + unit])
        before, own, after = (senses * scores[starts + shift] for shift in (0, unit, 2 * unit))
        before, after = np.minimum(before, _SURE), np.minimum(after, _SURE)
        beside = np.maximum(before, after)
        tried = (own >= _LIKELY) | ((own >= _FAINT) & (beside >= _LIKELY))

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
            elif not (found.failed or chain.vouches or in_rhythm[place] or alone[place] or (chain.has_crc and clear)):
                _fail(found, "its marker stands alone, and could be chance")
            if not found.failed or in_rhythm[place] or clear:
                sightings.append((float(own[place]), found))
        return sightings


def _fail(found: Frame, reason: str) -> None:
    found.failed, found.reason, found.header = True, reason, None


@kernel
def _scores(values: Soft, marker: Symbols) -> Table:
    """For each place, signed by polarity; zero where the marker no longer fits."""
    padded, signs = np.zeros(len(values) + _LANES, np.float32), np.zeros(len(values) + _LANES, np.float32)
    scores = np.zeros(len(values) + _LANES, np.float32)
    for index in range(len(values)):
        padded[index], signs[index] = values[index], np.sign(values[index])
    places = len(values) - len(marker) + 1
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
