"""Searching a telemetry stream in fixed stretches, so that what is found does not depend on how it arrives."""

import numpy as np

from farlink.ccsds.blind_search import BlindSearch
from farlink.ccsds.chain import Chain
from farlink.ccsds.marker_search import MarkerSearch
from farlink.ccsds.readings import readings_of
from farlink.kernels.arrays import Soft
from farlink.schemas.frames import Frame

_GRID = 840  # stretches begin at multiples of this, which every puncturing period divides
_CORE_SYMBOLS = 1 << 17
_CORE_UNITS = 24


class Stretches:
    """Each has enough on both sides to see its neighbours' markers and to let the Viterbi decoder settle."""

    def __init__(self, chain: Chain) -> None:
        self._chain, trellis = chain, chain.trellis
        unit = chain.unit_bits * trellis.period_symbols // trellis.period_bits if trellis else chain.unit_bits
        self._margin = (unit // _GRID + 2) * _GRID
        self._core = max(_CORE_SYMBOLS, _CORE_UNITS * unit) // _GRID * _GRID
        self._search = MarkerSearch(chain, unit) if chain.framing.marker else BlindSearch(chain)
        self.blind_offsets = self._search.offsets_tried if isinstance(self._search, BlindSearch) else None
        self._pieces: list[Soft] = []
        self._arrived = self._searched = 0  # symbols; the pieces begin one margin before the latter

    def frames_in(self, symbols: Soft, final: bool) -> list[Frame]:
        """Those that the symbols so far decide."""
        self._pieces.append(symbols)
        self._arrived += len(symbols)
        frames = []
        while self._arrived >= self._searched + self._core + 2 * self._margin:
            frames += self._search_next(self._searched + self._core, final=False)
        return frames + (
            self._search_next(self._arrived, final=True) if final and self._arrived > self._searched else []
        )

    def _search_next(self, end: int, final: bool) -> list[Frame]:
        origin, held = max(self._searched - self._margin, 0), np.concatenate(self._pieces)
        readings = readings_of(held[: end + 2 * self._margin - origin], self._chain)
        frames = self._search.frames_in(readings, origin, range(self._searched, end), final)
        self._searched, self._pieces = end, [held[max(end - self._margin, 0) - origin :]]
        return frames
