"""From a recording of symbols back to frames, in bounded memory."""

import copy
import zlib
from typing import Self, Unpack

import numpy as np

from farlink.ccsds import advice, transfer_frames
from farlink.ccsds.chain import Chain
from farlink.ccsds.cltu import Cltus, CltuSearch
from farlink.ccsds.counters import Counters
from farlink.ccsds.recordings import Content, SymbolReader
from farlink.ccsds.stretches import Stretches
from farlink.codes.base import Code
from farlink.errors import InputError, quoted
from farlink.files import name_of
from farlink.kernels.arrays import Soft
from farlink.schemas.frames import Deframed, Frame, Framing, FramingArguments, Reception, symbols_by_name
from farlink.schemas.requests import validated


class Deframer:
    """`deframe`, piece by piece: the frames do not depend on how the input is cut."""

    def __init__(
        self, code: str | Code, *, virtual_channel: int | None = None, **framing: Unpack[FramingArguments]
    ) -> None:
        self._framing = options = validated(Framing, **framing)
        if virtual_channel is not None and (virtual_channel not in range(8) or not options.tm):
            raise InputError(
                f"a virtual channel is from 0 to 7, and needs --tm (tm=True), got {quoted(virtual_channel)}"
            )
        self._virtual_channel = virtual_channel
        self._chain = None if options.cltu else Chain(code, options)
        self._search = Stretches(self._chain) if self._chain else CltuSearch(Cltus(code, options))
        self._reader = SymbolReader(options.symbols)
        self._counters = Counters(declared=options.tm)
        self._reasons: set[str | None] = set()
        self._witnesses: list[bytes] = []
        self.totals = Reception()

    def __copy__(self) -> Self:
        return copy.deepcopy(self)  # two that shared their buffers would spoil each other

    def feed(self, data: Content) -> list[Frame]:
        """The frames that can now be reported, in order."""
        return [frame for symbols in self._reader.read(data) for frame in self._frames_in(symbols, final=False)]

    def finish(self) -> list[Frame]:
        """The remaining frames. `totals` is complete after this."""
        frames = self._frames_in(np.empty(0, np.float32), final=True)
        self.totals.advice = self._advice()
        return frames

    def carried(self, frame: Frame) -> bytes:
        """The part of a frame that is the sender's file: no CRC and, with `tm`, only a data field that is not idle."""
        content = bytes.fromhex(frame.frame)
        content = content[: -transfer_frames.CRC_BYTES] if self._chain and self._chain.has_crc else content
        if not self._framing.tm or frame.header is None:
            return content if self._virtual_channel is None else b""
        if transfer_frames.is_idle(frame.header) or self._virtual_channel not in (
            None,
            frame.header.virtual_channel_id,
        ):
            return b""
        return transfer_frames.data_field(content, frame.header)

    def _frames_in(self, symbols: Soft, final: bool) -> list[Frame]:
        self.totals.symbols += len(symbols)
        if frames := self._search.frames_in(symbols, final):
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
        decoded = self._chain and frame.reason in (None, advice.WRONG_CRC) and len(content) == self._chain.frame_bytes
        if decoded and len(self._witnesses) < advice.WITNESSES:
            self._witnesses.append(content)

    def _advice(self) -> str | None:
        if self._chain is None or not isinstance(self._search, Stretches):
            return None if self.totals.good_frames else advice.why_no_cltu_was_good(self.totals)
        if (doubt := advice.doubt(self._chain, self._witnesses)) or self.totals.good_frames:
            return doubt
        return advice.why_nothing_was_good(self._chain, self.totals, self._reasons, self._search.blind_offsets)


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
