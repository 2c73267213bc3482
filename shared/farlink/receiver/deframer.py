"""From a recording back to frames and packets, in bounded memory."""

import copy
import shlex
from typing import Self, Unpack

from farlink.ccsds.symbol_files import PACKED, Content, file_pieces
from farlink.codes.base import Code
from farlink.errors import InputError, quoted
from farlink.files import name_of
from farlink.receiver.detect.detector import PACKET_FILE, WINDOW_BYTES, Detector, symbols_in
from farlink.receiver.detect.hypothesis import LinkHypothesis, flags_of
from farlink.receiver.detect.sync_search import pairings_for
from farlink.receiver.hex_dumps import HexDump, is_hex_dump
from farlink.receiver.packet_files import PacketFile
from farlink.receiver.pipeline import Receiver
from farlink.schemas.frames import Deframed, Frame, Framing, FramingArguments, Reception, symbols_by_name
from farlink.schemas.requests import validated

_SURELY_BITS = 64  # bytes of 0 and 1 alone
_UNPACKED = "its bytes are all 0 or 1, so give --symbols unpacked"


class Deframer:
    """`deframe`, piece by piece. With a code, the frames' bytes do not depend on how the input is cut.

    `name` is the file's, whose ending is a hint.
    """

    _explains_packets = True

    def __init__(
        self,
        code: str | Code | None = None,
        *,
        virtual_channel: int | None = None,
        name: str = "",
        **framing: Unpack[FramingArguments],
    ) -> None:
        is_layout_given = "symbols" in framing
        if code is not None:
            framing.setdefault("symbols", symbols_by_name(name))
        given = validated(Framing, **framing)
        channels = 8 if given.tm else 64 if given.aos or given.packets or code is None else 0
        if virtual_channel is not None and virtual_channel not in range(channels):
            rule = "a virtual channel is from 0 to 7 with --tm (tm=True), or to 63 with --aos"
            raise InputError(f"{rule}, got {quoted(virtual_channel)}")
        self._channel, self._given, self.totals = virtual_channel, given, Reception()
        self._detector = Detector(given, name) if code is None else None
        self._finding: LinkHypothesis | None = None
        self._receiver: Receiver | None = None
        self._start = bytearray()  # kept until a frame is good, to say what else would fit
        self._has_only_bits = code is not None and given.symbols == "s8"  # so far, every byte is 0 or 1
        self._code = code
        self._packet_file: PacketFile | None = None
        self._packets: list[bytes] = []
        # Frames with no header, marker or CRC could themselves be hex text, so they are taken as they are.
        has_marker = given.marker and given.symbols != "frames"
        has_structure = code is None or has_marker or given.tm or given.aos or given.crc
        self._hex_dump = HexDump() if has_structure and (given.symbols in PACKED or not is_layout_given) else None
        if code is not None:
            self._listen(code)

    def __copy__(self) -> Self:
        return copy.deepcopy(self)  # two that shared their buffers would spoil each other

    def feed(self, data: Content) -> list[Frame]:
        """The frames that can now be reported, in order."""
        if self._receiver and not self._finding and not isinstance(data, bytes) and not _is_a_file(data):
            held = self._take(b"", final=True) if self._hex_dump and self._hex_dump.is_hex is None else []
            self._has_only_bits = False
            return held + self._receiver.feed(data)
        frames = []
        for piece, layout in file_pieces(data):
            if layout and self._detector:
                self._detector.narrow(symbols=layout)
            frames += self._take(piece, final=False)
        return frames

    def finish(self) -> list[Frame]:
        """The remaining frames. `totals` is complete after this."""
        frames = self._take(b"", final=True)
        frames += self._receiver.finish() if self._receiver else []
        self._say_what_was_detected()
        remarks = self._advice() + (self._hex_dump.remarks() if self._hex_dump else [])
        self.totals.advice = "; ".join(filter(None, remarks)) or None
        return frames

    def carried(self, frame: Frame) -> bytes:
        """The part of a frame that is the sender's file: no CRC and, in TM or AOS, only data that is not idle."""
        return self._receiver.carried(frame) if self._receiver else b""

    def packets(self) -> list[bytes]:
        """With `packets=True`: the whole packets that have ended since the last call, but for idle ones."""
        waiting = self._receiver.packets if self._receiver else self._packets
        packets = waiting.copy()
        waiting.clear()
        return packets

    @property
    def _is_hex(self) -> bool:
        return bool(self._hex_dump and self._hex_dump.is_hex)

    def _listen(self, code: str | Code) -> None:
        self._receiver = Receiver(code, self._given, pairings_for(self._given.modulation), self._channel, self.totals)

    def _unhexed(self, piece: bytes, final: bool) -> bytes:
        if self._hex_dump is None:
            return piece
        piece = self._hex_dump.bytes_from(piece, final)
        if self._is_hex and self._code is not None and self._given.symbols not in PACKED:
            self._given = self._given.model_copy(update={"symbols": "bits"})
            self._listen(self._code)
        return piece

    def _take(self, piece: bytes, final: bool) -> list[Frame]:
        piece = self._unhexed(piece, final)
        if self._packet_file:
            return self._read_packets(self._packet_file, piece, final)
        if self._detector:
            if (found := self._detector.found_with(piece, final)) is None:
                return []
            if found is PACKET_FILE:
                self._packet_file = PacketFile()
                held = bytes(self._detector.held)
                self._detector = None
                return self._read_packets(self._packet_file, held, final)
            self.totals.symbols = symbols_in(self._detector.dropped_bytes, found.framing)
            is_bpsk = "modulation" in self._given.model_fields_set and self._given.modulation == "bpsk"
            pairings = pairings_for("bpsk" if is_bpsk or found.framing.symbols in ("cadu", "frames") else None)
            self._receiver = Receiver(found.code, found.framing, pairings, self._channel, self.totals)
            self._finding, piece, self._detector = found, bytes(self._detector.held), None
        elif not self._finding and not self.totals.good_frames:
            self._start += piece[: WINDOW_BYTES - len(self._start)]
        self._has_only_bits = self._has_only_bits and not piece.translate(None, b"\0\1")
        assert self._receiver is not None
        frames = self._receiver.feed(piece)
        self._say_what_was_detected()
        return frames

    def _read_packets(self, file: PacketFile, piece: bytes, final: bool) -> list[Frame]:
        packets = file.packets_in(piece, final)
        self._packets += packets if self._given.packets else []
        self.totals.symbols += 8 * len(piece)
        self.totals.packet_counts = file.counts
        self.totals.detected = []
        return []

    @property
    def _is_one_bit_a_byte(self) -> bool:
        return self._has_only_bits and len(self._start) >= _SURELY_BITS and 1 in self._start

    def _say_what_was_detected(self) -> None:
        if self._finding and self._receiver:
            framing = self._finding.framing.model_copy(update={"randomizer": self._receiver.randomizer})
            if self._receiver.has_paired_otherwise and framing.modulation == "bpsk":
                is_real = framing.symbols != "c64"
                framing = framing.model_copy(update={"modulation": "qpsk"} if is_real else {})
            self.totals.detected = flags_of(self._finding.code, framing)

    def _advice(self) -> list[str | None]:
        if self._packet_file:
            return [self._packet_file.advice()]
        if (receiver := self._receiver) is None:
            assert self._detector is not None
            return [self._detector.why_nothing_was_found(self._is_hex)]
        finding = self._finding
        if not self.totals.good_frames:
            return [finding.remark or receiver.advice() if finding else self._what_would_fit(receiver)]
        if finding and not finding.framing.cltu:
            is_settled = finding.frames == 1 and receiver.is_vouched_for
            remarks = [None if is_settled else finding.doubt, finding.remark]
        else:
            remarks = [receiver.advice(), finding.remark if finding else None]
        if self._is_one_bit_a_byte:
            remarks.append(_UNPACKED)
        if self._hex_dump is None and is_hex_dump(bytes(self._start), is_whole=True):
            remarks.append("the file looks like a hex dump, but its text was taken as the frames; leave out --code")
        if self._given.packets and self._explains_packets:
            remarks.append(receiver.packet_advice())
        return remarks + receiver.warnings()

    def _what_would_fit(self, receiver: Receiver) -> str | None:
        """Why the given code found no good frame, and how the recording is read without it."""
        try:
            detector = Detector(Framing(marker=True, cltu=False), "")
            found = detector.found_with(bytes(self._start), final=len(self._start) < WINDOW_BYTES)
        except InputError as sound:
            return str(sound)
        if found is None:
            return _UNPACKED if self._is_one_bit_a_byte else receiver.advice()
        if found is PACKET_FILE:
            return "the file is Space Packets, with no transfer frames around them; give no options but --packets"
        fitting = f"without --code, it is read as {shlex.join(flags_of(found.code, found.framing))}"
        forms = {found.framing.symbols, self._given.symbols}
        if len(forms) > 1 and forms != {"bits", "cadu"}:
            return f"the symbols are {found.framing.symbols}, not {self._given.symbols}; {fitting}"
        return f"{receiver.advice()}; {fitting}"


class _DeframerOfAnyData(Deframer):
    """It collects packets that nobody asked for, so to find none needs no explanation."""

    _explains_packets = False


def _is_a_file(data: Content) -> bool:
    return isinstance(data, bytearray | memoryview) or bool(name_of(data)) or hasattr(data, "read")


def deframe(
    recording: Content,
    code: str | Code | None = None,
    *,
    virtual_channel: int | None = None,
    **framing: Unpack[FramingArguments],
) -> Deframed:
    """Find and decode the frames in a recording, and the packets in them. The options are those of `frame`.

    Parameters
    ----------
    recording : bytes, array of symbols, path or open file
        Symbols, decoded frames or Space Packets, or a hex dump. With a code, a file's name sets the default `symbols`.
    code : str or Code, optional
        Without it, whatever is not given is worked out, and `detected` has the flags that would repeat that.
    virtual_channel : int, optional
        Keep only this channel's data and packets.
    **framing
        As for `frame`, and `check_bytes`. With `packets=True`, `advice` says why if there are no packets.

    >>> import farlink
    >>> noisy = farlink.frame(b"hello" * 200, "rs-conv:depth=1", tm=True, channel="awgn:ebn0_db=4")
    >>> result = deframe(noisy)
    >>> result.good_frames, result.frames[1].header.master_count, result.data[:10]
    (5, 1, b'hellohello')
    >>> result.detected[1]
    'rs-conv:e=16,depth=1,fill=0,basis=dual,rate=1/2,convention=ccsds'
    """
    kind = Deframer if framing.get("packets") else _DeframerOfAnyData
    if (code is None or framing.get("tm") or framing.get("aos")) and not framing.get("cltu"):
        framing.setdefault("packets", True)
    deframer = kind(code, virtual_channel=virtual_channel, name=name_of(recording), **framing)
    frames = deframer.feed(recording) + deframer.finish()
    data = b"".join(deframer.carried(frame) for frame in frames if not frame.failed)
    return Deframed(**dict(deframer.totals), frames=frames, data=data, packets=deframer.packets())
