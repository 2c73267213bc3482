"""Undoing the layers below the marker: pairing, the convolutional code and NRZ-M."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from farlink.ccsds.chain import Chain
from farlink.codes.trellis import Trellis
from farlink.decoders.soft_values import llr_scale_estimates
from farlink.decoders.viterbi import STEPS
from farlink.kernels.arrays import Flags, Soft, Symbols, Table
from farlink.kernels.bits import signs
from farlink.receiver.iq_ambiguity import UNROTATED, IqAmbiguity, check_scores, marker_surprises, padded_signs

GRID = 840  # symbols; every puncturing period divides it
_LEVELLING_SAMPLE = 64
_ROW_SYMBOLS = 10 * GRID  # a stream is decoded in rows side by side, each with a run-up and a run-out
_LOUDEST = 1e15  # times a working value, so that sums of squares fit a float32
_WINDOW_SYMBOLS = 8192
_CLEAR, _CLOSE = 4.5, 1.5  # standard deviations
_MOST_IN_NOISE = 2
_LEAST_SURPRISE = 3  # bits


@dataclass(frozen=True)
class InnerDecoded:
    """A stretch of the stream in one pairing, supposing that the convolutional code's period begins at `phase`."""

    pairing: IqAmbiguity
    phase: int
    values: Soft
    """One for each bit of markers and blocks; positive means 0. After a trellis they are int8, and ±1."""
    trellis: Trellis | None = None
    overruled: Flags | None = None
    """For each symbol from `phase` on, whether the Viterbi decoder went against it."""
    is_final: bool = True

    def symbol_of(self, bit: int) -> int:
        if self.trellis is None:
            return bit
        periods, rest = divmod(bit, self.trellis.period_bits)
        return self.phase + periods * self.trellis.period_symbols + len(_slots(self.trellis, rest))

    def bit_at(self, symbol: int) -> int:
        """The first that begins there or later."""
        bit = (
            max(symbol - 8, 0) * self.trellis.period_bits // self.trellis.period_symbols
            if self.trellis
            else max(symbol, 0)
        )
        while self.symbol_of(bit) < symbol:
            bit += 1
        return bit

    def overruled_in(self, first_bit: int, end_bit: int) -> int | None:
        if self.overruled is None:
            return None
        return int(
            np.count_nonzero(
                self.overruled[self.symbol_of(first_bit) - self.phase : self.symbol_of(end_bit) - self.phase]
            )
        )

    def is_settled(self, symbol: int, is_checked: bool) -> bool:
        """Whether later symbols would leave a frame that ends here as it is. With a check, a clean end is enough."""
        if self.is_final or self.overruled is None or symbol + GRID <= len(self.overruled):
            return True
        return is_checked and not self.overruled[max(symbol - GRID // 4, 0) :].any()


def readings_of(symbols: Soft, chain: Chain, pairings: Sequence[IqAmbiguity], final: bool) -> list[InnerDecoded]:
    """Every way to read the symbols that could be right somewhere among them: a slip changes which is."""
    if chain.trellis:
        ways = _ways_into(chain.trellis, symbols, pairings, min(_WINDOW_SYMBOLS, 2 * chain.unit_symbols))
    else:
        seen = (
            marker_surprises(padded_signs(symbols), as_sent(chain.marker, chain.framing.nrz_m)) if pairings[1:] else {}
        )
        ways = [(each, 0) for each in pairings if each == UNROTATED or seen.get(each, 0) > _LEAST_SURPRISE]
    return [reading_of(symbols, *way, chain.trellis, chain.framing.nrz_m, final) for way in ways]


def reading_of(
    symbols: Soft, pairing: IqAmbiguity, phase: int, trellis: Trellis | None, nrz_m: bool, final: bool
) -> InnerDecoded:
    if trellis is None:
        return InnerDecoded(pairing, 0, differenced(_in_range(pairing.applied(symbols, final)), nrz_m))
    level = pairing.applied(_levelled(symbols, trellis), final)[phase:]
    bits = _likeliest(level, trellis)
    # Both generators have odd weight, so inverted symbols simply give inverted bits.
    sent = trellis.encode(bits[None], tail=0)[0]
    sent = sent if trellis.period_bits == 1 else sent[_slots(trellis, 1 << len(bits).bit_length())[: len(level)]]
    overruled = (sent[: len(level)].view(np.bool_) != (level < 0)) & (level != 0)
    overruled[: 2 * trellis.memory] = False  # these depend on bits from before the stretch
    return InnerDecoded(pairing, phase, differenced(signs(bits), nrz_m), trellis, overruled, final)


def as_sent(marker: Symbols, nrz_m: bool) -> Symbols:
    return np.bitwise_xor.accumulate(marker) if nrz_m else marker


def differenced(values: Soft, nrz_m: bool) -> Soft:
    """NRZ-M undone: the XOR of two bits is as sure as the less sure of them."""
    if not nrz_m:
        return values
    before = np.append(np.abs(values[:1]), values[:-1])
    return np.sign(values) * np.sign(before) * np.minimum(np.abs(values), np.abs(before))  # type: ignore[no-any-return]


def _ways_into(
    trellis: Trellis, symbols: Soft, pairings: Sequence[IqAmbiguity], window: int
) -> list[tuple[IqAmbiguity, int]]:
    """The pairings and phases that are about the best in some window. In noise that is all, so few others are kept."""
    scores = check_scores(symbols, trellis, pairings, window)
    is_close = scores >= scores.max(axis=(0, 1)) - _CLOSE
    kept = scores.max(axis=2) >= _CLEAR
    doubtful = np.where(is_close & (scores.max(axis=(0, 1)) < _CLEAR), scores, -np.inf).max(axis=2)
    kept[0] |= doubtful[0] > -np.inf
    kept |= (doubtful > -np.inf) & (doubtful >= np.sort(doubtful, axis=None)[-_MOST_IN_NOISE])
    return [(pairings[index], phase) for index, phase in np.argwhere(kept).tolist()]


def _in_range(symbols: Soft) -> Soft:
    """By a power of two, which changes no digit."""
    exponent = round(math.log2(llr_scale_estimates(symbols[None], rate=0.5)[0])) if len(symbols) else 0
    with np.errstate(over="ignore"):
        return np.asarray(np.ldexp(symbols, exponent).clip(-_LOUDEST, _LOUDEST))


def _levelled(symbols: Soft, trellis: Trellis) -> Soft:
    """The Viterbi decoder's integers. The gain is set again and again, since a burst may be far louder than noise."""
    rows = np.pad(symbols, (0, -len(symbols) % GRID), "reflect").reshape(-1, GRID)
    gains = llr_scale_estimates(rows, trellis.period_bits / trellis.period_symbols, _LEVELLING_SAMPLE)
    return STEPS.of(rows, gains).reshape(-1)[: len(symbols)]


def _likeliest(level: Soft, trellis: Trellis) -> Symbols:
    def steps_in(symbols: int) -> int:
        return symbols * trellis.period_bits // trellis.period_symbols

    row, run = min(_ROW_SYMBOLS, (len(level) // GRID + 1) * GRID), GRID // (2 if trellis.period_bits == 1 else 1)
    padded = np.pad(level, (run, row - len(level) % row + run))
    rows = np.ascontiguousarray(sliding_window_view(padded, row + 2 * run)[::row])
    steps = steps_in(row + 2 * run)
    bits = trellis.branches.decode(rows, _slots(trellis, steps), steps, starts_at_zero=False, tail=0)
    periods, rest = divmod(len(level), trellis.period_symbols)
    begun = int(_slots(trellis, trellis.period_bits)[rest - 1]) // 2 + 1 if rest else 0
    return bits[:, steps_in(run) : -steps_in(run)].reshape(-1)[: periods * trellis.period_bits + begun]


@lru_cache(maxsize=32)
def _slots(trellis: Trellis, steps: int) -> Table:
    return trellis.slots(steps)
