"""Finding frames that have no marker. They must follow each other with no gap or slip."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from farlink.ccsds.chain import Chain
from farlink.codes.iterative import IterativeCode
from farlink.kernels.arrays import Soft
from farlink.receiver.inner_decoding import InnerDecoded, reading_of, readings_of
from farlink.receiver.iq_ambiguity import UNROTATED, IqAmbiguity
from farlink.receiver.outer_decoding import decode_at
from farlink.schemas.frames import Frame

_SEARCH_SYMBOLS = 1 << 25  # offsets times block length: some seconds of turbo decoding
_OFFSETS_AT_ONCE = 64


class MarkerlessSync:
    """The first stretch fixes the pairing, the offset and the polarity; the rest follows from them."""

    def __init__(self, chain: Chain, pairings: Sequence[IqAmbiguity]) -> None:
        self._chain, self._pairings = chain, pairings if chain.trellis else [UNROTATED]
        is_plain = chain.framing.symbols == "frames" or not (chain.is_checked or chain.trellis)
        self._lock: tuple[IqAmbiguity, int, int, int] | None = (UNROTATED, 0, 0, 1) if is_plain else None
        self.offsets_tried = min(chain.cadu_bits, _SEARCH_SYMBOLS // chain.cadu_bits)
        self.next_end = math.inf

    @property
    def is_ready(self) -> bool:
        """Whether it can work on less than a whole stretch."""
        return self._lock is not None

    @property
    def has_paired_otherwise(self) -> bool:
        return self._lock is not None and self._lock[0] != UNROTATED

    def frames_in(self, symbols: Soft, origin: int, settled: range, final: bool) -> list[Frame]:
        chain, unit = self._chain, self._chain.cadu_bits
        self._lock = self._lock or self._acquire(readings_of(symbols, chain, self._pairings, final))
        pairing, phase, first_bit, sense = self._lock
        reading = reading_of(symbols, pairing, phase, chain.trellis, chain.framing.nrz_m, final)
        bits_before = origin // chain.trellis.period_symbols * chain.trellis.period_bits if chain.trellis else origin
        every = range((first_bit - bits_before) % unit, len(reading.values), unit)
        starts = np.array([start for start in every if origin + reading.symbol_of(start) >= settled.start], int)
        whole = starts[starts + unit <= len(reading.values)]
        whole = whole[[reading.is_settled(reading.symbol_of(start + unit), False) for start in whole]]
        following = whole[-1] + unit if len(whole) else starts[0] if len(starts) else len(reading.values)
        self.next_end = origin + reading.symbol_of(following + unit)
        frames = decode_at(chain, reading, whole, np.full(len(whole), sense), origin)
        if final and not chain.is_checked and len(whole) < len(starts):
            frames += self._remainder(reading, int(starts[-1]), origin)
        return frames

    def _remainder(self, reading: InnerDecoded, start: int, origin: int) -> list[Frame]:
        """With neither marker nor check the stream is just bits, so its last bytes are not dropped."""
        padded = replace(reading, values=np.pad(reading.values, (0, self._chain.cadu_bits), constant_values=1))
        (last,) = decode_at(self._chain, padded, np.array([start]), np.ones(1), origin)
        last.frame = last.frame[: (len(reading.values) - start) // 8 * 2]
        return [last] if last.frame else []

    def _acquire(self, readings: list[InnerDecoded]) -> tuple[IqAmbiguity, int, int, int]:
        chain = self._chain
        reading = min(readings, key=lambda each: each.overruled_in(0, len(each.values)) or 0)
        spare = len(reading.values) - chain.cadu_bits
        if not chain.is_checked or spare < 0:
            return reading.pairing, reading.phase, 0, 1
        likeliest = [0, spare % chain.cadu_bits]  # a recording is usually cut at one end of a block
        # A CRC alone would pass by chance at some offset.
        others = np.arange(1, min(self.offsets_tried, spare + 1) if chain.detects_errors else 0)
        found: list[tuple[int, bool, int]] = []
        for offsets in [np.array(likeliest), *np.split(others, range(_OFFSETS_AT_ONCE, len(others), _OFFSETS_AT_ONCE))]:
            starts, senses = np.repeat(offsets, 2), np.tile([1, -1], len(offsets))
            frames = decode_at(chain, reading, starts, senses, 0)
            found += [
                (f.corrected, f.inverted, int(start)) for f, start in zip(frames, starts, strict=True) if not f.failed
            ]
            # A Reed-Solomon word shifted by a byte may decode too, only with more corrections.
            if found and (isinstance(chain.block, IterativeCode) or min(found)[0] == 0):
                break
        _, inverted, start = min(found, default=(0, False, 0))
        return reading.pairing, reading.phase, start, -1 if inverted else 1
