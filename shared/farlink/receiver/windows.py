"""Searching a telemetry stream as it arrives, in stretches of bounded size."""

from collections.abc import Sequence

import numpy as np

from farlink.ccsds.chain import Chain
from farlink.kernels.arrays import Soft
from farlink.receiver.frame_sync import FrameSync
from farlink.receiver.inner_decoding import GRID
from farlink.receiver.iq_ambiguity import IqAmbiguity
from farlink.receiver.markerless_sync import MarkerlessSync
from farlink.schemas.frames import Frame

_CORE_SYMBOLS, _BLIND_CORE_SYMBOLS = 1 << 19, 1 << 17
_CORE_UNITS = 24


class SlidingWindow:
    """Each has enough before it to see its neighbour's marker and to let the Viterbi decoder settle.

    A good frame comes out once it is whole. Anything else waits for a good one, or until two more could have come.
    """

    def __init__(self, chain: Chain, pairings: Sequence[IqAmbiguity]) -> None:
        unit = chain.unit_symbols
        self.search = (FrameSync if chain.framing.marker else MarkerlessSync)(chain, pairings)
        self._margin, self._step = (unit // GRID + 2) * GRID, max(unit // 4, GRID)
        core = max(_CORE_SYMBOLS if chain.framing.marker else _BLIND_CORE_SYMBOLS, _CORE_UNITS * unit)
        self._longest = core // GRID * GRID + 2 * self._margin
        self._pieces: list[Soft] = []
        self._origin = self._arrived = self._searched = 0
        self._due: float = unit if self.search.is_ready else self._longest

    def frames_in(self, symbols: Soft, final: bool) -> list[Frame]:
        """Those that the symbols so far decide."""
        self._pieces.append(symbols)
        self._arrived += len(symbols)
        frames = []
        while self._arrived > self._searched + self._longest:
            frames += self._search_to(self._searched + self._longest, final=False)
            self._due = 0
        if self._arrived > self._searched and (final or self._arrived >= self._due):
            frames += self._search_to(self._arrived, final)
        return frames

    def _search_to(self, end: int, final: bool) -> list[Frame]:
        held = np.concatenate(self._pieces) if self._pieces[1:] else self._pieces[0]
        settled = range(self._searched, end + GRID if final else max(end - 2 * self._margin, self._searched))
        frames = self.search.frames_in(held[: end - self._origin], self._origin, settled, final)
        self._searched = max(settled.stop, frames[-1].offset + 1 if frames else 0)
        origin = max(self._searched - self._margin, 0) // GRID * GRID
        self._origin, self._pieces = origin, [held[origin - self._origin :]]
        self._due = min(end + self._step, self.search.next_end if self.search.next_end > end else end + GRID)
        return frames
