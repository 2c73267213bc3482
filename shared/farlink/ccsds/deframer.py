"""From a recording of symbols back to frames, in bounded memory."""

import copy
import zlib
from typing import Self, Unpack

import numpy as np

from farlink.ccsds import advice, transfer_frames
from farlink.ccsds.blind_search import BlindSearch
from farlink.ccsds.chain import Chain
from farlink.ccsds.counters import Counters
from farlink.ccsds.marker_search import MarkerSearch
from farlink.ccsds.readings import readings_of
from farlink.ccsds.recordings import Content, SymbolReader
from farlink.codes.base import Code
from farlink.errors import InputError, quoted
from farlink.files import name_of
from farlink.kernels.arrays import Soft
from farlink.schemas.frames import Deframed, Frame, Framing, FramingArguments, Reception, symbols_by_name
from farlink.schemas.requests import validated

_GRID = 840  # stretches begin at multiples of this, which every puncturing period divides
_CORE_SYMBOLS = 1 << 17
_CORE_UNITS = 24


class Deframer:
    """`deframe`, piece by piece: the frames do not depend on how the input is cut.

    The stream is searched in fixed stretches, each with enough on both sides to see the neighbours'
    markers and to let the Viterbi decoder settle.
    """

    def __init__(
        self, code: str | Code, *, virtual_channel: int | None = None, **framing: Unpack[FramingArguments]
    ) -> None:
        self._chain = chain = Chain(code, validated(Framing, **framing))
        self._virtual_channel = virtual_channel
        if virtual_channel is not None and (virtual_channel not in range(8) or not chain.framing.tm):
            raise InputError(
                f"a virtual channel is from 0 to 7, and needs --tm (tm=True), got {quoted(virtual_channel)}"
            )
        unit = (
            chain.unit_bits * chain.trellis.period_symbols // chain.trellis.period_bits
            if chain.trellis
            else chain.unit_bits
        )
        self._margin = (unit // _GRID + 2) * _GRID
        self._core = max(_CORE_SYMBOLS, _CORE_UNITS * unit) // _GRID * _GRID
        self._search = MarkerSearch(chain, unit) if chain.framing.marker else BlindSearch(chain)
        self._reader = SymbolReader(chain.framing.symbols)
        self._pieces: list[Soft] = []
        self._searched = 0  # symbols; the pieces begin one margin before
        self._counters = Counters(declared=chain.framing.tm)
        self._reasons: set[str | None] = set()
        self._witnesses: list[bytes] = []
        self.totals = Reception()

    def __copy__(self) -> Self:
        return copy.deepcopy(self)  # two that shared their buffers would spoil each other

    def feed(self, data: Content) -> list[Frame]:
        """The frames that can now be reported, in order."""
        frames = []
        for symbols in self._reader.read(data):
            self._pieces.append(symbols)
            self.totals.symbols += len(symbols)
            while self.totals.symbols >= self._searched + self._core + 2 * self._margin:
                frames += self._search_next(final=False)
        return frames

    def finish(self) -> list[Frame]:
        """The remaining frames. `totals` is complete after this."""
        frames = self._search_next(final=True) if self.totals.symbols > self._searched else []
        self.totals.advice = advice.doubt(self._chain, self._witnesses)
        if not self.totals.good_frames and not self.totals.advice:
            offsets = self._search.offsets_tried if isinstance(self._search, BlindSearch) else None
            self.totals.advice = advice.why_nothing_was_good(self._chain, self.totals, self._reasons, offsets)
        return frames

    def carried(self, frame: Frame) -> bytes:
        """The part of a frame that is the sender's file: no CRC and, with `tm`, only a data field that is not idle."""
        content = bytes.fromhex(frame.frame)
        content = content[: len(content) - transfer_frames.CRC_BYTES * self._chain.has_crc]
        if not self._chain.framing.tm or frame.header is None:
            return content if self._virtual_channel is None else b""
        if transfer_frames.is_idle(frame.header) or self._virtual_channel not in (
            None,
            frame.header.virtual_channel_id,
        ):
            return b""
        return transfer_frames.data_field(content, frame.header)

    def _search_next(self, final: bool) -> list[Frame]:
        origin = max(self._searched - self._margin, 0)
        core = range(self._searched, self.totals.symbols if final else self._searched + self._core)
        held = np.concatenate(self._pieces)
        stretch = held[: core.stop + 2 * self._margin - origin]
        frames = self._search.frames_in(readings_of(stretch, self._chain), origin, core, final)
        self._searched = core.stop
        self._pieces = [held[max(core.stop - self._margin, 0) - origin :]]
        for frame in frames:
            self._count(frame)
        self._counters.report(self.totals)
        return frames

    def _count(self, frame: Frame) -> None:
        self.totals.failed_frames += frame.failed
        self.totals.good_frames += not frame.failed
        self._reasons.add(frame.reason)
        content = bytes.fromhex(frame.frame)
        if not frame.failed:
            self._counters.add(frame.header, zlib.crc32(content))
        decoded = frame.reason in (None, advice.WRONG_CRC) and len(content) == self._chain.frame_bytes
        if decoded and len(self._witnesses) < advice.WITNESSES:
            self._witnesses.append(content)


def deframe(
    recording: Content, code: str | Code, *, virtual_channel: int | None = None, **framing: Unpack[FramingArguments]
) -> Deframed:
    """Find and decode the frames in a recording. The options are those of `frame`.

    The recording is bytes, an array of symbols, a path or an open file. A file's name sets the default for `symbols`.
    With `tm`, `virtual_channel` keeps only that channel's data.

    >>> import farlink
    >>> noisy = farlink.frame(b"hello" * 200, "rs-conv:depth=1", tm=True, channel="awgn:ebn0_db=4")
    >>> result = deframe(noisy, "rs-conv:depth=1", tm=True)
    >>> result.good_frames, result.frames[1].header.master_count, result.data[:10]
    (5, 1, b'hellohello')
    """
    framing.setdefault("symbols", symbols_by_name(name_of(recording)))
    deframer = Deframer(code, virtual_channel=virtual_channel, **framing)
    frames = deframer.feed(recording) + deframer.finish()
    data = b"".join(deframer.carried(frame) for frame in frames if not frame.failed)
    return Deframed(**dict(deframer.totals), frames=frames, data=data)
