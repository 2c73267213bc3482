"""Inner decoding: undoing the layers below the ASM, which are I/Q ambiguity, the convolutional code and NRZ-M.

Neither the I/Q ambiguity nor the convolutional code's node synchronisation is known, and a slip can change both. So
each window is decoded under every plausible hypothesis, and frame sync chooses among the results. The code is that of
CCSDS 131.0-B.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from farlink.ccsds.chain import Chain
from farlink.codes.trellis import Trellis
from farlink.decoders.soft_values import llr_scale_estimates
from farlink.decoders.viterbi import QUANTIZER
from farlink.kernels.arrays import Flags, Soft, Symbols, Table
from farlink.kernels.bits import signs
from farlink.receiver.iq_ambiguity import UNROTATED, IqAmbiguity, marker_significance, padded_signs, parity_check_scores

ALIGNMENT_SYMBOLS = 840  # symbols; windows start at multiples of it, since every puncturing period divides it
_GAIN_SAMPLE_SYMBOLS = 64  # from which the gain of each `ALIGNMENT_SYMBOLS` symbols is estimated
_ROW_SYMBOLS = 10 * ALIGNMENT_SYMBOLS  # a stream is Viterbi decoded in overlapping rows, side by side
_MAX_MAGNITUDE = 1e15  # of a scaled symbol, so that sums of squares fit a float32
_WINDOW_SYMBOLS = 8192  # over which the convolutional code's parity checks are scored
_CLEAR_SIGMAS = 4.5  # a parity score that shows a signal
_CLOSE_SIGMAS = 1.5  # a parity score within this of the best cannot be ruled out
_MAX_HYPOTHESES_IN_NOISE = 2
_MIN_SIGNIFICANCE_BITS = 3  # of the ASMs under an I/Q ambiguity, for it to be tried


@dataclass(frozen=True)
class InnerDecoded:
    """A window of the stream after inner decoding, under one I/Q ambiguity and node synchronisation offset."""

    ambiguity: IqAmbiguity
    phase: int
    """The node synchronisation offset: the symbol at which the convolutional code's first period begins."""
    values: Soft
    """One for each bit of the CADUs; positive means 0. After Viterbi decoding they are int8, and ±1."""
    trellis: Trellis | None = None
    corrections: Flags | None = None
    """For each symbol from `phase` on, whether its sign disagrees with the re-encoded Viterbi output."""
    is_final: bool = True
    """Whether the stream ends with this window."""

    def symbol_of(self, bit: int) -> int:
        """Return the symbol of the window at which a decoded bit begins."""
        if self.trellis is None:
            return bit
        periods, rest = divmod(bit, self.trellis.period_bits)
        return self.phase + periods * self.trellis.period_symbols + len(_slots(self.trellis, rest))

    def bit_at(self, symbol: int) -> int:
        """Return the first decoded bit that begins at a symbol of the window, or after it."""
        if self.trellis:
            bit = max(symbol - 8, 0) * self.trellis.period_bits // self.trellis.period_symbols
        else:
            bit = max(symbol, 0)
        while self.symbol_of(bit) < symbol:
            bit += 1
        return bit

    def count_corrections(self, first_bit: int, end_bit: int) -> int | None:
        """Count the symbols that the Viterbi decoder corrected in a range of bits; None if there is no such decoder."""
        if self.corrections is None:
            return None
        start = self.symbol_of(first_bit) - self.phase
        end = self.symbol_of(end_bit) - self.phase
        return int(np.count_nonzero(self.corrections[start:end]))

    def is_settled(self, symbol: int, is_checked: bool) -> bool:
        """Whether later symbols would leave unchanged a frame that ends at `symbol`.

        If a block code or CRC has checked the frame, it is enough that its last symbols needed no correction.
        """
        if self.is_final or self.corrections is None or symbol + ALIGNMENT_SYMBOLS <= len(self.corrections):
            return True
        return is_checked and not self.corrections[max(symbol - ALIGNMENT_SYMBOLS // 4, 0) :].any()


def decode_hypotheses(
    symbols: Soft, chain: Chain, ambiguities: Sequence[IqAmbiguity], final: bool
) -> list[InnerDecoded]:
    """Decode a window under each hypothesis that could be right somewhere in it."""
    if chain.trellis:
        hypotheses = _node_sync_hypotheses(
            chain.trellis, symbols, ambiguities, min(_WINDOW_SYMBOLS, 2 * chain.cadu_symbols)
        )
    else:
        significance = {}
        if len(ambiguities) > 1:
            significance = marker_significance(padded_signs(symbols), marker_as_sent(chain.marker, chain.framing.nrz_m))
        hypotheses = [
            (ambiguity, 0)
            for ambiguity in ambiguities
            if ambiguity == UNROTATED or significance.get(ambiguity, 0) > _MIN_SIGNIFICANCE_BITS
        ]
    return [decode_inner(symbols, *hypothesis, chain.trellis, chain.framing.nrz_m, final) for hypothesis in hypotheses]


def decode_inner(
    symbols: Soft, ambiguity: IqAmbiguity, phase: int, trellis: Trellis | None, nrz_m: bool, final: bool
) -> InnerDecoded:
    """Decode a window under one I/Q ambiguity and node synchronisation offset (`phase`).

    `trellis` is None if there is no convolutional code, and `final` is set if the stream ends with this window.
    """
    if trellis is None:
        return InnerDecoded(ambiguity, 0, undo_nrz_m(_rescale(ambiguity.applied(symbols, final)), nrz_m))
    quantized = ambiguity.applied(_quantize(symbols, trellis), final)[phase:]
    bits = _viterbi_decode(quantized, trellis)
    # Both generators have odd weight, so inverted symbols simply give inverted bits.
    reencoded = trellis.encode(bits[None], tail=0)[0]
    if trellis.period_bits > 1:
        steps = 1 << len(bits).bit_length()  # rounded up, so that few sizes are cached
        reencoded = reencoded[_slots(trellis, steps)[: len(quantized)]]
    corrections = (reencoded[: len(quantized)].view(np.bool_) != (quantized < 0)) & (quantized != 0)
    corrections[: 2 * trellis.memory] = False  # these depend on bits from before the window
    return InnerDecoded(ambiguity, phase, undo_nrz_m(signs(bits), nrz_m), trellis, corrections, final)


def marker_as_sent(marker: Symbols, nrz_m: bool) -> Symbols:
    """Return an ASM's bits as they are sent: NRZ-M encoded, if the link uses that."""
    return np.bitwise_xor.accumulate(marker) if nrz_m else marker


def undo_nrz_m(values: Soft, nrz_m: bool) -> Soft:
    """Undo NRZ-M on soft values, if the link uses it. The XOR of two bits is as reliable as the weaker one."""
    if not nrz_m:
        return values
    previous = np.append(np.abs(values[:1]), values[:-1])
    return np.sign(values) * np.sign(previous) * np.minimum(np.abs(values), np.abs(previous))  # type: ignore[no-any-return]


def _node_sync_hypotheses(
    trellis: Trellis, symbols: Soft, ambiguities: Sequence[IqAmbiguity], window: int
) -> list[tuple[IqAmbiguity, int]]:
    """Return the (I/Q ambiguity, offset) pairs whose parity checks hold about best in some `window` of symbols.

    In noise every pair does, so there only the first ambiguity and the best few others are kept.
    """
    scores = parity_check_scores(symbols, trellis, ambiguities, window)
    best_by_window = scores.max(axis=(0, 1))
    is_close = scores >= best_by_window - _CLOSE_SIGMAS
    kept = scores.max(axis=2) >= _CLEAR_SIGMAS
    # The best score of each hypothesis among the windows that have no clear winner.
    doubtful = np.where(is_close & (best_by_window < _CLEAR_SIGMAS), scores, -np.inf).max(axis=2)
    kept[0] |= doubtful[0] > -np.inf
    kept |= (doubtful > -np.inf) & (doubtful >= np.sort(doubtful, axis=None)[-_MAX_HYPOTHESES_IN_NOISE])
    return [(ambiguities[index], phase) for index, phase in np.argwhere(kept).tolist()]


def _rescale(symbols: Soft) -> Soft:
    """Scale symbols to about the size of LLRs. The factor is a power of two, so nothing is rounded."""
    exponent = round(math.log2(llr_scale_estimates(symbols[None], rate=0.5)[0])) if len(symbols) else 0
    with np.errstate(over="ignore"):
        return np.asarray(np.ldexp(symbols, exponent).clip(-_MAX_MAGNITUDE, _MAX_MAGNITUDE))


def _quantize(symbols: Soft, trellis: Trellis) -> Soft:
    """Quantize symbols for the Viterbi decoder, with a new gain every `ALIGNMENT_SYMBOLS`, to follow bursts."""
    rows = np.pad(symbols, (0, -len(symbols) % ALIGNMENT_SYMBOLS), "reflect").reshape(-1, ALIGNMENT_SYMBOLS)
    gains = llr_scale_estimates(rows, trellis.period_bits / trellis.period_symbols, _GAIN_SAMPLE_SYMBOLS)
    return QUANTIZER.of(rows, gains).reshape(-1)[: len(symbols)]


def _viterbi_decode(quantized: Soft, trellis: Trellis) -> Symbols:
    """Decode an unterminated stream, as rows that overlap enough for the survivor paths to merge."""

    def steps_in(symbols: int) -> int:
        return symbols * trellis.period_bits // trellis.period_symbols

    row_symbols = min(_ROW_SYMBOLS, (len(quantized) // ALIGNMENT_SYMBOLS + 1) * ALIGNMENT_SYMBOLS)
    overlap = (
        ALIGNMENT_SYMBOLS // 2 if trellis.period_bits == 1 else ALIGNMENT_SYMBOLS
    )  # a punctured code needs longer to converge
    padded = np.pad(quantized, (overlap, row_symbols - len(quantized) % row_symbols + overlap))
    rows = np.ascontiguousarray(sliding_window_view(padded, row_symbols + 2 * overlap)[::row_symbols])
    steps = steps_in(row_symbols + 2 * overlap)
    bits = trellis.branches.decode(rows, _slots(trellis, steps), steps, starts_at_zero=False, tail=0)
    periods, rest = divmod(len(quantized), trellis.period_symbols)
    partial_period_bits = int(_slots(trellis, trellis.period_bits)[rest - 1]) // 2 + 1 if rest else 0
    return bits[:, steps_in(overlap) : -steps_in(overlap)].reshape(-1)[
        : periods * trellis.period_bits + partial_period_bits
    ]


@lru_cache(maxsize=32)
def _slots(trellis: Trellis, steps: int) -> Table:
    """Return where the symbols that survive puncturing lie among the encoder's outputs, for `steps` input bits."""
    return trellis.slots(steps)
