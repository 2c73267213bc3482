"""Finding attached sync markers (ASMs) among unknown symbols: directly, or after Viterbi decoding.

The convolutional code shows in its parity check, which needs no decoding. An ASM shows as correlation peaks, whose
significance is -log2 of the chance that noise gives them. Both are tried under each I/Q ambiguity.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from farlink.ccsds.chain import LONG_ASMS, SHORT_ASM, asm_bits
from farlink.codes.convolutional import CONVENTIONS
from farlink.kernels.arrays import Soft, Table
from farlink.kernels.bits import signs
from farlink.receiver.detect.code_parameters import ConvolutionalParameters
from farlink.receiver.frame_sync import marker_scores
from farlink.receiver.inner_decoding import InnerDecoded, decode_inner, marker_as_sent, undo_nrz_m
from farlink.receiver.iq_ambiguity import (
    IQ_AMBIGUITIES,
    UNROTATED,
    IqAmbiguity,
    marker_significance,
    padded_signs,
    parity_check_scores,
)

SAMPLE_FRAMES = 16
"""How many frames a code is tried on."""
_UNPUNCTURED_CODES = [ConvolutionalParameters("1/2", convention) for convention in CONVENTIONS]
_PUNCTURED_CODES = [
    ConvolutionalParameters(rate, convention) for rate in ("2/3", "3/4", "5/6", "7/8") for convention in CONVENTIONS[:2]
]
_PARITY_WINDOW_SYMBOLS = 8192
_MIN_PARITY_SCORE = 5.0  # standard deviations
_UNROTATED_BONUS = 1.1  # so that the simplest of equivalent hypotheses comes first
_MAX_INNER_HYPOTHESES = 6  # each costs a Viterbi decoding
_MIN_ASM_SCORE = 4.9  # standard deviations
_LONG_ASM_PENALTY = 5  # bits of significance, since turbo and LDPC codes take long to try


@dataclass(frozen=True)
class InnerHypothesis:
    """One way to turn symbols into the bits of CADUs. The default takes the symbols as they are."""

    ambiguity: IqAmbiguity = UNROTATED
    node_offset: int = 0
    """The node synchronisation offset: the symbol at which the convolutional code's period begins."""
    code: ConvolutionalParameters | None = None

    def decode(self, symbols: Soft, nrz_m: bool = False) -> InnerDecoded:
        """Undo the I/Q ambiguity, any convolutional code and, if asked, NRZ-M."""
        trellis = self.code.trellis if self.code else None
        return decode_inner(symbols, self.ambiguity, self.node_offset, trellis, nrz_m, True)


@dataclass(frozen=True)
class SyncCandidate:
    """An ASM that shows in a recording, and the decoding under which it does."""

    significance: float
    """In bits."""
    inner: InnerHypothesis
    nrz_m: bool
    asm: str
    """In hex."""


@dataclass(frozen=True)
class AsmRun:
    """Successive occurrences of one ASM among decoded bits."""

    asm: str
    """In hex; empty for a link with none."""
    starts: Table
    """The bit at which each occurrence begins."""
    polarities: Table
    """For each occurrence, 1, or -1 if it is inverted."""

    def agreement(self, decoded: InnerDecoded) -> Soft:
        """The soft values of the ASMs, positive where a bit is right. The shape is (occurrences, ASM bits)."""
        expected = signs(asm_bits(self.asm)) * self.polarities[:, None]
        received = decoded.values[self.starts[:, None] + np.arange(expected.shape[1])]
        return np.asarray(received.astype(float) * expected)


def find_inner_codes(symbols: Soft, ambiguities: tuple[IqAmbiguity, ...]) -> list[InnerHypothesis]:
    """The convolutional codes, offsets and ambiguities whose parity check the symbols satisfy, the best first."""
    hard_symbols = -(symbols < 0).view(np.int8)
    scores: dict[InnerHypothesis, float] = {}
    for code in _UNPUNCTURED_CODES:
        scores |= _parity_scores(hard_symbols, code, ambiguities)
    # At rate 1/2, a rotation of one convention looks like another convention, so it would only repeat these.
    unrotated = {inner: score for inner, score in scores.items() if inner.ambiguity == UNROTATED}
    scores = unrotated or scores
    for code in _PUNCTURED_CODES:
        scores |= _parity_scores(hard_symbols, code, ambiguities)
    return sorted(scores, key=lambda inner: -scores[inner])[:_MAX_INNER_HYPOTHESES]


def _parity_scores(
    hard_symbols: Soft, code: ConvolutionalParameters, ambiguities: tuple[IqAmbiguity, ...]
) -> dict[InnerHypothesis, float]:
    """The score of each ambiguity and node offset at which the code's parity check clearly holds."""
    by_window = parity_check_scores(hard_symbols, code.trellis, ambiguities, _PARITY_WINDOW_SYMBOLS)
    # A short strong signal shows in a few windows, and a long weak one only in their sum.
    in_clear_windows = np.where(by_window > _MIN_PARITY_SCORE, by_window, 0).sum(axis=2)
    in_all_windows = by_window.sum(axis=2) / math.sqrt(by_window.shape[2])
    totals = np.maximum(in_clear_windows, in_all_windows)  # (ambiguities, node offsets)
    scores = {}
    for index, offset in np.argwhere(totals > _MIN_PARITY_SCORE).tolist():
        bonus = _UNROTATED_BONUS if ambiguities[index] == UNROTATED else 1
        scores[InnerHypothesis(ambiguities[index], offset, code)] = totals[index, offset] * bonus
    return scores


def find_sync_in_symbols(
    symbols: Soft,
    ambiguities: tuple[IqAmbiguity, ...],
    nrz_m_choices: list[bool],
    min_significance: float,
    prescreen: bool,
) -> list[SyncCandidate]:
    """The ASMs that show with no convolutional code, the most significant first.

    `prescreen` saves time on hard decisions: if those can be decoded at all, even the first 64 bits of a long ASM show.
    """
    padded = padded_signs(symbols)

    def significances(asm: str, nrz_m: bool) -> dict[IqAmbiguity, float]:
        return marker_significance(padded, marker_as_sent(asm_bits(asm), nrz_m))

    if prescreen:
        prefixes = SHORT_ASM, LONG_ASMS["1/2"], LONG_ASMS["1/3"][:16]
        peaks = (max(significances(*trial).values(), default=0) for trial in product(prefixes, nrz_m_choices))
        if all(peak < min_significance for peak in peaks):
            return []
    candidates = []
    for asm, nrz_m in product((SHORT_ASM, *LONG_ASMS.values()), nrz_m_choices):
        threshold = min_significance if asm == SHORT_ASM else min_significance + _LONG_ASM_PENALTY
        for ambiguity, significance in significances(asm, nrz_m).items():
            if ambiguity in ambiguities and significance >= threshold:
                candidates.append(SyncCandidate(significance, InnerHypothesis(ambiguity), nrz_m, asm))
    return sorted(candidates, key=lambda candidate: -candidate.significance)


def find_sync_after_viterbi(
    symbols: Soft, inner: InnerHypothesis, nrz_m_choices: list[bool], min_significance: float
) -> Iterator[tuple[SyncCandidate, InnerDecoded]]:
    """Decode the convolutional code once, and yield the bits for each choice of NRZ-M under which the ASM shows."""
    decoded = inner.decode(symbols)
    padded = padded_signs(decoded.values)
    for nrz_m in nrz_m_choices:
        significance = marker_significance(padded, marker_as_sent(asm_bits(SHORT_ASM), nrz_m)).get(UNROTATED, 0)
        if significance >= min_significance:
            candidate = SyncCandidate(significance, inner, nrz_m, SHORT_ASM)
            yield candidate, replace(decoded, values=undo_nrz_m(decoded.values, nrz_m))


def find_asm_run(decoded: InnerDecoded, sync: SyncCandidate, max_count: int = SAMPLE_FRAMES) -> AsmRun:
    """The run of up to `max_count` successive correlation peaks that are strongest together."""
    pattern = asm_bits(sync.asm)
    scores = marker_scores(decoded.values, pattern)
    heights = scores if sync.nrz_m else np.abs(scores)  # undoing NRZ-M leaves no inversion
    radius = len(pattern)
    peaks = [
        bit
        for bit in np.flatnonzero(heights >= _MIN_ASM_SCORE)
        if heights[max(bit - radius, 0) : bit + radius + 1].argmax() == min(bit, radius)
    ]
    starts = np.array(peaks, int)
    if peaks:
        starts = starts[heights[starts] >= 0.8 * np.median(heights[starts])]  # lower peaks are probably data
    if len(peaks) > max_count:
        first = int(np.convolve(heights[starts], np.ones(max_count), "valid").argmax())
        starts = starts[first : first + max_count]
    return AsmRun(sync.asm, starts, np.sign(scores[starts]))


def ambiguities_for(modulation: str | None) -> tuple[IqAmbiguity, ...]:
    """The I/Q ambiguities that a modulation leaves open. None is an unknown modulation."""
    return (UNROTATED,) if modulation == "bpsk" else IQ_AMBIGUITIES
