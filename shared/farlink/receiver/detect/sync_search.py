"""Where in some symbols markers show: as they are, or beneath a convolutional code, in any pairing."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from farlink.ccsds.chain import LONG_MARKERS, SHORT_MARKER, marker_bits
from farlink.codes.convolutional import CONVENTIONS, CcsdsConvolutional
from farlink.codes.registry import code
from farlink.codes.trellis import Trellis
from farlink.kernels.arrays import Soft, Table
from farlink.receiver.detect.code_search import MOST_FRAMES
from farlink.receiver.frame_sync import marker_scores
from farlink.receiver.inner_decoding import InnerDecoded, as_sent, differenced, reading_of
from farlink.receiver.iq_ambiguity import (
    ALL_PAIRINGS,
    UNROTATED,
    IqAmbiguity,
    check_scores,
    marker_surprises,
    padded_signs,
)

_INNER_CODES = [f"rate=1/2,convention={each}" for each in CONVENTIONS] + [
    f"rate={rate},convention={each}" for rate in ("2/3", "3/4", "5/6", "7/8") for each in CONVENTIONS[:2]
]
_WINDOW_SYMBOLS = 8192
_CLEAR = 5.0  # standard deviations of a parity check
_MOST_TRELLISES = 6
_SEEN = 4.9  # standard deviations of a marker


@dataclass(frozen=True)
class InnerHypothesis:
    """How symbols may become bits."""

    pairing: IqAmbiguity = UNROTATED
    phase: int = 0
    inner: str | None = None
    """The convolutional code's options."""

    def reading(self, symbols: Soft, nrz_m: bool = False) -> InnerDecoded:
        return reading_of(symbols, self.pairing, self.phase, _trellis(self.inner) if self.inner else None, nrz_m, True)


@dataclass(frozen=True)
class SyncCandidate:
    surprise: float
    """In bits."""
    way: InnerHypothesis
    nrz_m: bool
    marker: str


def ways_through_a_trellis(symbols: Soft, pairings: tuple[IqAmbiguity, ...]) -> list[InnerHypothesis]:
    """Those whose parity check holds best, the plainest of equals first."""
    found, negative = {}, -(symbols < 0).view(np.int8)
    for inner in _INNER_CODES:
        scores = check_scores(negative, _trellis(inner), pairings, _WINDOW_SYMBOLS)
        weight = np.maximum(
            np.where(scores > _CLEAR, scores, 0).sum(axis=2), scores.sum(axis=2) / math.sqrt(scores.shape[2])
        )
        for index, phase in np.argwhere(weight > _CLEAR).tolist():
            found[InnerHypothesis(pairings[index], phase, inner)] = weight[index, phase] * (
                1.1 if pairings[index] == UNROTATED else 1
            )
        if inner == _INNER_CODES[len(CONVENTIONS) - 1] and any(way.pairing == UNROTATED for way in found):
            found = {way: weight for way, weight in found.items() if way.pairing == UNROTATED}  # the rest repeat them
    return sorted(found, key=lambda way: -found[way])[:_MOST_TRELLISES]


def leads_in(
    symbols: Soft, pairings: tuple[IqAmbiguity, ...], line_codes: list[bool], least: float, are_hard: bool
) -> list[SyncCandidate]:
    """Markers among the symbols themselves, the most surprising first."""
    padded = padded_signs(symbols)
    # Hard bits that can be decoded at all show even the first part of a long marker, which is quicker to look for.
    glimpses = product((SHORT_MARKER, LONG_MARKERS["1/2"], LONG_MARKERS["1/3"][:16]), line_codes) if are_hard else ()
    seen = (
        max(marker_surprises(padded, as_sent(marker_bits(part), nrz_m)).values(), default=0) for part, nrz_m in glimpses
    )
    if are_hard and all(surprise < least for surprise in seen):
        return []
    leads = [
        SyncCandidate(surprise, InnerHypothesis(pairing), nrz_m, marker)
        for marker, nrz_m in product((SHORT_MARKER, *LONG_MARKERS.values()), line_codes)
        for pairing, surprise in marker_surprises(padded, as_sent(marker_bits(marker), nrz_m)).items()
        if pairing in pairings and surprise >= least + 5 * (marker != SHORT_MARKER)  # their codes take long to try
    ]
    return sorted(leads, key=lambda lead: -lead.surprise)


def leads_beneath(
    symbols: Soft, way: InnerHypothesis, line_codes: list[bool], least: float
) -> Iterator[tuple[SyncCandidate, InnerDecoded]]:
    reading = way.reading(symbols)
    padded = padded_signs(reading.values)
    for nrz_m in line_codes:
        surprise = marker_surprises(padded, as_sent(marker_bits(SHORT_MARKER), nrz_m)).get(UNROTATED, 0)
        if surprise >= least:
            yield (
                SyncCandidate(surprise, way, nrz_m, SHORT_MARKER),
                replace(reading, values=differenced(reading.values, nrz_m)),
            )


def marker_places(reading: InnerDecoded, lead: SyncCandidate, most: int = MOST_FRAMES) -> tuple[Table, Table]:
    """The clearest run of up to `most` markers: their bits and polarities."""
    scores = marker_scores(reading.values, marker_bits(lead.marker))
    sizes, reach = scores if lead.nrz_m else np.abs(scores), 4 * len(lead.marker)
    peaks = [
        at
        for at in np.flatnonzero(sizes >= _SEEN)
        if sizes[max(at - reach, 0) : at + reach + 1].argmax() == min(at, reach)
    ]
    starts = np.array(peaks, int)
    starts = starts[sizes[starts] >= 0.8 * np.median(sizes[starts])] if peaks else starts
    first = int(np.convolve(sizes[starts], np.ones(most), "valid").argmax()) if peaks[most:] else 0
    starts = starts[first : first + most]
    return starts, np.sign(scores[starts])


def _trellis(inner: str) -> Trellis:
    chosen = code(f"conv:{inner}")
    assert isinstance(chosen, CcsdsConvolutional)
    return chosen.trellis


def pairings_for(modulation: str | None) -> tuple[IqAmbiguity, ...]:
    """None is not known."""
    return (UNROTATED,) if modulation == "bpsk" else ALL_PAIRINGS
