"""From the symbols of a known link to frames, their counts and their packets."""

import zlib
from collections.abc import Sequence

from farlink.ccsds.chain import Chain
from farlink.ccsds.cltu import Cltus, CltuSearch
from farlink.ccsds.packets import Unpacker
from farlink.ccsds.symbol_files import Content, SymbolReader
from farlink.ccsds.transfer_frames import CRC_BYTES, OptionalFields, data_zone, place_of
from farlink.codes.base import Code
from farlink.kernels.arrays import Soft
from farlink.receiver import diagnostics
from farlink.receiver.counters import Counters
from farlink.receiver.detect.frame_dumps import StepWatch
from farlink.receiver.iq_ambiguity import IqAmbiguity
from farlink.receiver.markerless_sync import MarkerlessSync
from farlink.receiver.packet_diagnostics import packet_advice
from farlink.receiver.packet_files import is_packet_file
from farlink.receiver.windows import SlidingWindow
from farlink.schemas.frames import Frame, Framing, Randomizer, Reception


class Receiver:
    """It keeps `totals` up to date. Offsets count on from the symbols that those already hold."""

    def __init__(
        self,
        code: str | Code,
        framing: Framing,
        pairings: Sequence[IqAmbiguity],
        channel: int | None,
        totals: Reception,
    ) -> None:
        self.framing, self._channel, self._totals, self._first_symbol = framing, channel, totals, totals.symbols
        self._chain = None if framing.cltu else Chain(code, framing)
        self._search = SlidingWindow(self._chain, pairings) if self._chain else CltuSearch(Cltus(code, framing))
        self._reader = SymbolReader(framing.symbols, framing.modulation)
        self._counters = Counters(framing.tm, framing.aos)
        self._unpacker = Unpacker(framing, channel) if framing.tm or framing.aos or framing.packets else None
        self._reasons: set[str | None] = set()
        self._witnesses: list[bytes] = []
        self._first_good: list[Frame] = []
        self._step_watch = StepWatch()
        self.packets: list[bytes] = []

    @property
    def has_paired_otherwise(self) -> bool:
        return isinstance(self._search, SlidingWindow) and self._search.search.has_paired_otherwise

    @property
    def is_vouched_for(self) -> bool:
        """Whether CRCs or headers show that the randomizer is right."""
        return any(diagnostics.evidence_in(self._witnesses))

    @property
    def randomizer(self) -> Randomizer:
        """The one that was given, unless TC frames have shown another."""
        return self._search.commands.randomizer if isinstance(self._search, CltuSearch) else self.framing.randomizer

    def feed(self, data: Content) -> list[Frame]:
        return [frame for symbols in self._reader.read(data) for frame in self._frames_in(symbols, final=False)]

    def finish(self) -> list[Frame]:
        return self._frames_in(self._reader.rest(), final=True)

    def carried(self, frame: Frame) -> bytes:
        content, framing = bytes.fromhex(frame.frame), self.framing
        has_crc = bool(self._chain and self._chain.has_crc)
        place = place_of(content) if framing.tm or framing.aos else None
        if place is None or place.is_aos != framing.aos:
            return content[: len(content) - CRC_BYTES * has_crc] if self._channel is None else b""
        if place.is_idle or self._channel not in (None, place.channel):
            return b""
        return data_zone(content, OptionalFields(framing.insert_zone or 0, bool(framing.ocf), has_crc))[1]

    def advice(self) -> str | None:
        totals = self._totals
        if isinstance(self._search, CltuSearch):
            return self._search.commands.advice() if totals.good_frames else diagnostics.why_no_cltu_was_good(totals)
        assert self._chain is not None
        if (doubt := diagnostics.doubt(self._chain, self._witnesses)) or totals.good_frames:
            return doubt
        blind_offsets = search.offsets_tried if isinstance(search := self._search.search, MarkerlessSync) else None
        return diagnostics.why_nothing_was_good(self._chain, totals, self._reasons, blind_offsets)

    def warnings(self) -> list[str | None]:
        """Signs that good frames are not what they seem, whether the link was given or found."""
        warnings = [diagnostics.doubt_header(self._first_good), self._step_watch.warning()]
        if (
            self.framing.symbols == "frames"
            and self._totals.gaps_known
            and is_packet_file(b"".join(self._witnesses), False)
        ):
            warnings.append("the file looks like Space Packets, not frames; give no options but --packets")
        return warnings

    def packet_advice(self) -> str | None:
        """Why the good frames gave no packets, or why those that they gave may be wrong."""
        if self._unpacker is None:
            return "no Space Packets were written: the frames are telecommands, which -o writes whole"
        return packet_advice(self._unpacker, self._totals, self._witnesses, self._channel)

    def _frames_in(self, symbols: Soft, final: bool) -> list[Frame]:
        self._totals.symbols += len(symbols)
        frames = self._search.frames_in(symbols, final)
        good = [content for frame in frames if (content := self._counted(frame))]
        if frames:
            self._counters.report(self._totals)
        if self._unpacker and (good or final):
            packets = self._unpacker.packets_in(good, final)
            self.packets += packets if self.framing.packets else []
            self._totals.packet_counts = self._unpacker.counts
        return frames

    def _counted(self, frame: Frame) -> bytes | None:
        """Its content, if it is good."""
        frame.offset += self._first_symbol
        self._totals.failed_frames += frame.failed
        self._totals.good_frames += not frame.failed
        self._reasons.add(frame.reason)
        content = bytes.fromhex(frame.frame)
        decoded = (
            self._chain and frame.reason in (None, diagnostics.WRONG_CRC) and len(content) == self._chain.frame_bytes
        )
        if decoded and len(self._witnesses) < diagnostics.WITNESSES:
            self._witnesses.append(content)
        if self.framing.symbols == "frames":
            self._step_watch.add(frame.offset // 8, content)
        if frame.failed:
            return None
        if len(self._first_good) < diagnostics.WITNESSES:
            self._first_good.append(frame.model_copy())
        self._counters.add(place_of(content) if self._chain else None, zlib.crc32(content))
        return content
