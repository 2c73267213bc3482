"""Finding frames by their sync markers.

A place's score is its normalised correlation with the marker, in standard deviations of what random
symbols give; a perfect 32-bit marker scores 5.66. Nothing is carried from frame to frame, so gaps,
slips and changes of polarity need no special handling: a marker counts by its own score and by those
one frame before and after it.
"""

import numpy as np

from farlink.ccsds.blocks import decode_at
from farlink.ccsds.chain import Chain
from farlink.ccsds.readings import Reading
from farlink.kernels.arrays import Soft, Symbols, Table
from farlink.kernels.jit import kernel
from farlink.kernels.simd import load, maximum, splat, square_root, store
from farlink.schemas.frames import Frame

_FAINT = 2.0  # worth decoding beside a likely one. Any less, and a shifted or inverted Reed-Solomon word could pass
_LIKELY = 4.2  # worth decoding alone: noise gives one in 50,000 symbols
_CLEAR = 5.2  # worth reporting even if it fails
_PAIR = 9.5  # two scores a frame apart: noise gives one in 10^11 symbols
_SLIP_SYMBOLS = 64  # by which real frames may seem to overlap
_LANES = 16


class MarkerSearch:
    def __init__(self, chain: Chain, unit_symbols: int) -> None:
        self._chain = chain
        self._reach = max(unit_symbols - _SLIP_SYMBOLS, unit_symbols // 2)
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
            return abs(apart) < min(_SLIP_SYMBOLS, self._reach) and found.failed
        return -(min(_SLIP_SYMBOLS, self._reach) if found.failed else self._reach) < apart < self._reach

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
        beside = np.maximum(before, after)
        tried = (own >= _LIKELY) | ((own >= _FAINT) & (beside >= _LIKELY))

        in_rhythm = np.maximum(own + beside, before + after) >= _PAIR
        # A stream of one frame has no rhythm, but then its marker is at the very start or one frame from the end.
        at_an_end = ((origin == 0) & (starts < 8)) | (final & (starts > last_start - 8))
        frames = decode_at(chain, reading, starts[tried], senses[tried], origin)
        sightings = []
        for found, score, rhythmic, alone in zip(frames, own[tried], in_rhythm[tried], at_an_end[tried], strict=True):
            vouched = chain.block or rhythmic or (chain.has_crc and score >= _CLEAR) or (alone and score >= _LIKELY)
            if not found.failed and not vouched:
                found.failed, found.reason, found.header = True, "its marker stands alone, and could be chance", None
            if not found.failed or rhythmic or score >= _CLEAR:
                sightings.append((float(score), found))
        return sightings


@kernel
def _scores(values: Soft, marker: Symbols) -> Table:
    """For each place, signed by polarity; zero where the marker no longer fits."""
    padded = np.zeros(len(values) + _LANES, np.float32)
    scores = np.zeros(len(values) + _LANES, np.float32)
    for index in range(len(values)):
        padded[index] = values[index]
    places = len(values) - len(marker) + 1
    for start in range(0, places, _LANES):
        agreement = energy = splat(0, np.float32, _LANES)
        for index in range(len(marker)):
            received = load(padded, start + index, _LANES)
            agreement += received * (1 - 2 * np.int64(marker[index]))
            energy += received * received
        store(scores, start, agreement / square_root(maximum(energy, 1e-30)))
    for index in range(places, len(scores)):
        scores[index] = 0
    return scores[: len(values)]
