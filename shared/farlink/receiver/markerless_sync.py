"""Frame synchronisation for a stream with no ASM, by trying to decode a block at each offset.

The blocks must follow each other with no gap or slip.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from farlink.ccsds.chain import Chain
from farlink.codes.iterative import IterativeCode
from farlink.kernels.arrays import Soft
from farlink.receiver.inner_decoding import InnerDecoded, decode_hypotheses, decode_inner
from farlink.receiver.iq_ambiguity import UNROTATED, IqAmbiguity
from farlink.receiver.outer_decoding import decode_cadus
from farlink.schemas.frames import Frame

_SEARCH_SYMBOLS = 1 << 25  # offsets times block length: some seconds of turbo decoding
_BATCH_OFFSETS = 64


class _FrameLock(NamedTuple):
    """How the stream is aligned. The default is a stream that starts with a block, as it was sent."""

    ambiguity: IqAmbiguity = UNROTATED
    phase: int = 0
    """The convolutional code's node synchronisation offset."""
    first_bit: int = 0
    polarity: int = 1


class MarkerlessSync:
    """Locks on to the first window's I/Q ambiguity, block offset and polarity, and keeps them to the end.

    `SlidingWindow` drives it, as it does `FrameSync`.
    """

    def __init__(self, chain: Chain, ambiguities: Sequence[IqAmbiguity]) -> None:
        self._chain = chain
        self._ambiguities = ambiguities if chain.trellis else [UNROTATED]
        is_plain = chain.framing.symbols == "frames" or not (chain.is_checked or chain.trellis)
        self._lock = _FrameLock() if is_plain else None
        self.offsets_tried = min(chain.cadu_bits, _SEARCH_SYMBOLS // chain.cadu_bits)
        self.next_end = math.inf

    @property
    def is_ready(self) -> bool:
        """Whether it has locked, and so can work on less than a full window."""
        return self._lock is not None

    @property
    def has_iq_rotation(self) -> bool:
        """Whether the lock needed I and Q to be swapped, negated or realigned."""
        return self._lock is not None and self._lock.ambiguity != UNROTATED

    def frames_in(self, symbols: Soft, origin: int, settled: range, final: bool) -> list[Frame]:
        """Return the complete frames from `settled.start` on, in a window that begins at symbol `origin`."""
        chain = self._chain
        block_bits = chain.cadu_bits
        self._lock = self._lock or self._acquire(decode_hypotheses(symbols, chain, self._ambiguities, final))
        ambiguity, phase, first_bit, polarity = self._lock
        stream = decode_inner(symbols, ambiguity, phase, chain.trellis, chain.framing.nrz_m, final)
        bits_before = origin // chain.trellis.period_symbols * chain.trellis.period_bits if chain.trellis else origin
        all_starts = range((first_bit - bits_before) % block_bits, len(stream.values), block_bits)
        starts = np.array([start for start in all_starts if origin + stream.symbol_of(start) >= settled.start], int)
        complete = starts[starts + block_bits <= len(stream.values)]
        complete = complete[[stream.is_settled(stream.symbol_of(start + block_bits), False) for start in complete]]
        if len(complete):
            next_start = complete[-1] + block_bits
        elif len(starts):
            next_start = starts[0]
        else:
            next_start = len(stream.values)
        self.next_end = origin + stream.symbol_of(next_start + block_bits)
        frames = decode_cadus(chain, stream, complete, np.full(len(complete), polarity), origin)
        if final and not chain.is_checked and len(complete) < len(starts):
            frames += self._partial_frame(stream, int(starts[-1]), origin)
        return frames

    def _partial_frame(self, stream: InnerDecoded, start: int, origin: int) -> list[Frame]:
        """Return the stream's last bytes as a short frame: with no ASM or check, the stream is just bits."""
        padded = replace(stream, values=np.pad(stream.values, (0, self._chain.cadu_bits), constant_values=1))
        (last,) = decode_cadus(self._chain, padded, np.array([start]), np.ones(1), origin)
        last.frame = last.frame[: (len(stream.values) - start) // 8 * 2]
        return [last] if last.frame else []

    def _acquire(self, streams: list[InnerDecoded]) -> _FrameLock:
        """Choose the stream with the fewest Viterbi corrections, and the offset and polarity that decode best."""
        chain = self._chain
        stream = min(streams, key=lambda stream: stream.count_corrections(0, len(stream.values)) or 0)
        spare_bits = len(stream.values) - chain.cadu_bits
        if not chain.is_checked or spare_bits < 0:
            return _FrameLock(stream.ambiguity, stream.phase)
        likeliest = [0, spare_bits % chain.cadu_bits]  # a recording is usually cut at one end of a block
        # A CRC alone would pass by chance at some offset.
        others = np.arange(1, min(self.offsets_tried, spare_bits + 1) if chain.detects_errors else 0)
        successes: list[tuple[int, bool, int]] = []
        batches = np.split(others, range(_BATCH_OFFSETS, len(others), _BATCH_OFFSETS))
        for offsets in [np.array(likeliest), *batches]:
            starts = np.repeat(offsets, 2)
            polarities = np.tile([1, -1], len(offsets))
            frames = decode_cadus(chain, stream, starts, polarities, 0)
            successes += [
                (frame.corrected, frame.inverted, int(start))
                for frame, start in zip(frames, starts, strict=True)
                if not frame.failed
            ]
            # A Reed-Solomon word shifted by a byte may decode too, only with more corrections.
            if successes and (isinstance(chain.block, IterativeCode) or min(successes)[0] == 0):
                break
        _, inverted, start = min(successes, default=(0, False, 0))
        return _FrameLock(stream.ambiguity, stream.phase, start, -1 if inverted else 1)
