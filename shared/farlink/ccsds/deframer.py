"""From a recording of symbols back to frames, in bounded memory."""

from typing import Unpack

import numpy as np

from farlink.ccsds import transfer_frames
from farlink.ccsds.blind_search import BlindSearch
from farlink.ccsds.chain import Chain
from farlink.ccsds.marker_search import MarkerSearch
from farlink.ccsds.readings import readings_of
from farlink.codes.base import Code, signs
from farlink.kernels.arrays import Soft
from farlink.schemas.frames import Deframed, Frame, Framing, FramingArguments, Reception
from farlink.schemas.requests import validated

_GRID = 840  # stretches begin at multiples of this, which every puncturing period divides
_CORE_SYMBOLS = 1 << 17
_CORE_UNITS = 24
_PIECE_BYTES = 1 << 16
_LOUDEST = 1e6  # times the typical symbol


class Deframer:
    """`deframe`, piece by piece: the frames do not depend on how the input is cut.

    The stream is searched in fixed stretches, each with enough on both sides to see the neighbours'
    markers and to let the Viterbi decoder settle.
    """

    def __init__(self, code: str | Code, **framing: Unpack[FramingArguments]) -> None:
        self._chain = chain = Chain(code, validated(Framing, **framing))
        unit = (
            chain.unit_bits * chain.trellis.period_symbols // chain.trellis.period_bits
            if chain.trellis
            else chain.unit_bits
        )
        self._margin = (unit // _GRID + 2) * _GRID
        self._core = max(_CORE_SYMBOLS, _CORE_UNITS * unit) // _GRID * _GRID
        self._search = MarkerSearch(chain, unit) if chain.framing.marker else BlindSearch(chain)
        self._loose_bytes = b""
        self._pieces: list[Soft] = []
        self._searched = 0  # symbols; the pieces begin one margin before
        self._last_count: dict[int, int] = {}
        self._reasons: set[str | None] = set()
        self.totals = Reception()

    def feed(self, data: bytes) -> list[Frame]:
        """The frames that can now be reported, in order."""
        frames = []
        for start in range(0, len(data), _PIECE_BYTES):
            self._pieces.append(self._symbols(data[start : start + _PIECE_BYTES]))
            self.totals.symbols += len(self._pieces[-1])
            while self.totals.symbols >= self._searched + self._core + 2 * self._margin:
                frames += self._search_next(final=False)
        return frames

    def finish(self) -> list[Frame]:
        """The remaining frames. `totals` is complete after this."""
        frames = self._search_next(final=True) if self.totals.symbols > self._searched else []
        self.totals.advice = None if self.totals.good_frames else self._advice()
        return frames

    def carried(self, frame: Frame) -> bytes:
        """The part of a frame that is the sender's file: no CRC and, with `tm`, only the data field."""
        content = bytes.fromhex(frame.frame)
        content = content[: len(content) - transfer_frames.CRC_BYTES * self._chain.has_crc]
        return transfer_frames.data_field(content, frame.header) if self._chain.framing.tm and frame.header else content

    def _symbols(self, data: bytes) -> Soft:
        """With our sign, positive for 0."""
        if self._chain.framing.symbols == "bits":
            return signs(np.unpackbits(np.frombuffer(data, np.uint8)))
        if self._chain.framing.symbols == "s8":
            return -np.frombuffer(data, np.int8).astype(np.int16)
        data = self._loose_bytes + data
        whole = len(data) // 4
        self._loose_bytes = data[4 * whole :]
        return np.asarray(-np.nan_to_num(np.frombuffer(data, "<f4", whole)))

    def _search_next(self, final: bool) -> list[Frame]:
        origin = max(self._searched - self._margin, 0)
        core = range(self._searched, self.totals.symbols if final else self._searched + self._core)
        held = np.concatenate(self._pieces)
        stretch = _in_range(held[: core.stop + 2 * self._margin - origin])
        frames = self._search.frames_in(readings_of(stretch, self._chain), origin, core, final)
        self._searched = core.stop
        self._pieces = [held[max(core.stop - self._margin, 0) - origin :]]
        for frame in frames:
            self._count(frame)
        return frames

    def _count(self, frame: Frame) -> None:
        self.totals.failed_frames += frame.failed
        self.totals.good_frames += not frame.failed
        self._reasons.add(frame.reason)
        if frame.header:
            spacecraft, count = frame.header.spacecraft_id, frame.header.master_count
            # Other data can look like a header, but hardly twice running with one spacecraft's id.
            skipped = (count - self._last_count.get(spacecraft, count - 1) - 1) % 256
            self._last_count = {spacecraft: count}
            self.totals.counter_gaps += skipped > 0
            self.totals.missing_frames += skipped

    def _advice(self) -> str:
        chain, framing = self._chain, self._chain.framing
        read = f"{self.totals.symbols:,} {framing.symbols} symbols"
        if self.totals.symbols < chain.unit_bits:
            return f"the recording has only {read}, less than one frame; check the file, --symbols and --code"
        if self._reasons == {"its CRC is wrong"}:
            frame_size = "" if chain.block else ", check --frame-bytes"
            return (
                f"frames were found, but every CRC is wrong; leave out --crc{frame_size}, or try another --randomizer"
            )
        if isinstance(self._search, BlindSearch):
            return (
                f"no block decoded at the first {self._search.offsets_tried:,} offsets of {read}, in either polarity; "
                "try another --randomizer, check --symbols and --code, or leave out --no-marker"
            )
        if self.totals.failed_frames:
            others = " or ".join(
                f"--randomizer {str(each).lower()}" for each in (255, 131071, None) if each != framing.randomizer
            )
            fix = (
                f"try {others}, and check the code's options (depth, fill, basis, k)"
                if chain.block
                else "check --frame-bytes"
            )
            return f"{self.totals.failed_frames:,} markers were found, but no frame was good; {fix}"
        pairing = f" and every symbol pairing of the {chain.trellis.convention} convention" if chain.trellis else ""
        other_convention = "another convention= in --code, " if chain.trellis else ""
        return (
            f"the marker {np.packbits(chain.marker).tobytes().hex()} is nowhere in {read}, at any offset, in either "
            f"polarity{pairing}; try {other_convention}{'without ' * framing.nrz_m}--nrz-m, another --symbols or "
            "--code, or --no-marker"
        )


def _in_range(symbols: Soft) -> Soft:
    """As float32 whose squares neither overflow nor vanish, whatever the recording's amplitude."""
    if symbols.dtype.kind == "i":
        return symbols.astype(np.float32)
    sizes = np.abs(symbols[symbols != 0]).astype(np.float64)
    typical = np.median(sizes[:: len(sizes) // 1000 + 1]) if len(sizes) else 1.0
    return np.clip(symbols.astype(np.float64) / typical, -_LOUDEST, _LOUDEST).astype(np.float32)


def deframe(recording: bytes, code: str | Code, **framing: Unpack[FramingArguments]) -> Deframed:
    """Find and decode the frames in a recording. The options are those of `frame`.

    >>> import farlink
    >>> noisy = farlink.frame(b"hello" * 200, "rs-conv:depth=1", tm=True, channel="awgn:ebn0_db=4")
    >>> result = deframe(noisy, "rs-conv:depth=1", tm=True)
    >>> result.good_frames, result.frames[1].header.master_count, result.data[:10]
    (5, 1, b'hellohello')
    """
    deframer = Deframer(code, **framing)
    frames = deframer.feed(recording) + deframer.finish()
    data = b"".join(deframer.carried(frame) for frame in frames if not frame.failed)
    return Deframed(**dict(deframer.totals), frames=frames, data=data)
