"""Searching a telemetry stream for frames as it arrives, in overlapping windows of bounded size."""

from collections.abc import Sequence

import numpy as np

from farlink.ccsds.chain import Chain
from farlink.kernels.arrays import Soft
from farlink.receiver.frame_sync import FrameSync
from farlink.receiver.inner_decoding import ALIGNMENT_SYMBOLS
from farlink.receiver.iq_ambiguity import IqAmbiguity
from farlink.receiver.markerless_sync import MarkerlessSync
from farlink.schemas.frames import Frame

# The length of a full window, without its margins.
_CORE_SYMBOLS = 1 << 19
_MARKERLESS_CORE_SYMBOLS = 1 << 17
_MIN_CORE_CADUS = 24


class SlidingWindow:
    """Buffers a stream's symbols, and runs frame sync (`search`) on them whenever a frame may have ended.

    Each window starts early enough to hold the previous ASM and to let the Viterbi decoder converge. A good frame is
    reported once it is whole. A failed one waits for a later good one, or until two more could have come.
    """

    def __init__(self, chain: Chain, ambiguities: Sequence[IqAmbiguity]) -> None:
        cadu_symbols = chain.cadu_symbols
        self.search = (FrameSync if chain.framing.marker else MarkerlessSync)(chain, ambiguities)
        self._margin = (cadu_symbols // ALIGNMENT_SYMBOLS + 2) * ALIGNMENT_SYMBOLS
        self._step = max(cadu_symbols // 4, ALIGNMENT_SYMBOLS)  # the most symbols between two searches
        core = max(_CORE_SYMBOLS if chain.framing.marker else _MARKERLESS_CORE_SYMBOLS, _MIN_CORE_CADUS * cadu_symbols)
        self._max_window = core // ALIGNMENT_SYMBOLS * ALIGNMENT_SYMBOLS + 2 * self._margin
        self._pieces: list[Soft] = []
        # Positions in the stream, in symbols.
        self._origin = 0  # where `_pieces` starts
        self._arrived = 0
        self._searched = 0  # every frame that begins before it has been reported
        self._next_search_at: float = cadu_symbols if self.search.is_ready else self._max_window

    def frames_in(self, symbols: Soft, final: bool) -> list[Frame]:
        """Take the stream's next symbols, and return the frames that can now be reported."""
        self._pieces.append(symbols)
        self._arrived += len(symbols)
        frames = []
        while self._arrived > self._searched + self._max_window:
            frames += self._search_to(self._searched + self._max_window, final=False)
            self._next_search_at = 0
        if self._arrived > self._searched and (final or self._arrived >= self._next_search_at):
            frames += self._search_to(self._arrived, final)
        return frames

    def _search_to(self, end: int, final: bool) -> list[Frame]:
        """Search the window that ends at symbol `end`, and drop the symbols that no later window needs."""
        buffer = np.concatenate(self._pieces) if len(self._pieces) > 1 else self._pieces[0]
        settled = range(
            self._searched, end + ALIGNMENT_SYMBOLS if final else max(end - 2 * self._margin, self._searched)
        )
        frames = self.search.frames_in(buffer[: end - self._origin], self._origin, settled, final)
        self._searched = max(settled.stop, frames[-1].offset + 1 if frames else 0)
        origin = max(self._searched - self._margin, 0) // ALIGNMENT_SYMBOLS * ALIGNMENT_SYMBOLS
        self._pieces = [buffer[origin - self._origin :]]
        self._origin = origin
        self._next_search_at = min(
            end + self._step, self.search.next_end if self.search.next_end > end else end + ALIGNMENT_SYMBOLS
        )
        return frames
