"""Undoing the layers below the marker: symbol pairing, the convolutional code and NRZ-M."""

from dataclasses import dataclass

import numpy as np

from farlink.ccsds.chain import Chain
from farlink.codes.trellis import Trellis
from farlink.decoders.soft_values import integers, working_gains
from farlink.kernels.arrays import Flags, Soft, Table
from farlink.kernels.bits import signs

_LEVELLING_SYMBOLS = 420
_LOUDEST = 1e15  # times a working value, so that sums of squares fit a float32


@dataclass(frozen=True)
class Reading:
    """A stretch of the stream, supposing that the convolutional code's period begins at symbol `phase`."""

    phase: int
    values: Soft
    """One for each bit of markers and blocks; positive means 0."""
    slots: Table | None = None
    overruled: Flags | None = None
    """For each symbol from `phase` on, whether the Viterbi decoder went against it."""

    def symbol_of(self, bit: int) -> int:
        return bit if self.slots is None else self.phase + int(np.searchsorted(self.slots, 2 * bit))

    def overruled_in(self, first_bit: int, end_bit: int) -> int | None:
        if self.overruled is None:
            return None
        return int(self.overruled[self.symbol_of(first_bit) - self.phase : self.symbol_of(end_bit) - self.phase].sum())


def readings_of(symbols: Soft, chain: Chain) -> list[Reading]:
    """Every way to read the symbols. A slip changes which is right, so all are always kept."""
    if chain.trellis is None:
        return [Reading(0, _differenced(_in_range(symbols), chain))]
    level = _levelled(symbols, chain.trellis)
    slots = chain.trellis.slots(len(symbols))
    phases = range(min(chain.trellis.period_symbols, len(symbols)))
    return [_decoded(level[phase:], phase, slots[: len(symbols) - phase], chain.trellis, chain) for phase in phases]


def _in_range(symbols: Soft) -> Soft:
    gain = working_gains(symbols[None], rate=0.5)
    return np.asarray(np.clip(symbols * gain, -_LOUDEST, _LOUDEST), np.float32)


def _levelled(symbols: Soft, trellis: Trellis) -> Soft:
    """The Viterbi decoder's integers. The gain is set again and again, since a burst may be far louder than noise."""
    rows = np.pad(symbols, (0, -len(symbols) % _LEVELLING_SYMBOLS), "reflect").reshape(-1, _LEVELLING_SYMBOLS)
    gains = working_gains(rows, trellis.period_bits / trellis.period_symbols)
    return integers(rows, gains).reshape(-1)[: len(symbols)]


def _decoded(symbols: Soft, phase: int, slots: Table, trellis: Trellis, chain: Chain) -> Reading:
    # Both generators have odd weight, so inverted symbols simply give inverted bits.
    bits = trellis.branches.decode(symbols[None], slots, int(slots[-1]) // 2 + 1, starts_at_zero=False, tail=0)
    overruled = signs(trellis.encode(bits, tail=0)[0, slots]) * symbols < 0
    overruled[: 2 * trellis.memory] = False  # these depend on bits from before the stretch
    return Reading(phase, _differenced(signs(bits[0]).astype(np.float32), chain), slots, overruled)


def _differenced(values: Soft, chain: Chain) -> Soft:
    """NRZ-M undone: the XOR of two bits is as sure as the less sure of them."""
    if not chain.framing.nrz_m:
        return values
    before = np.append(np.abs(values[:1]), values[:-1])
    return np.sign(values) * np.sign(before) * np.minimum(np.abs(values), np.abs(before))  # type: ignore[no-any-return]
