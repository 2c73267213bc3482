"""From a recording back to frames and packets, in bounded memory."""

import copy
import shlex
from typing import Self, Unpack

from farlink.ccsds.detection import WINDOW_BYTES, Detector, symbols_in
from farlink.ccsds.findings import Finding, flags_of
from farlink.ccsds.leads import pairings_for
from farlink.ccsds.receiver import Receiver
from farlink.ccsds.recordings import Content, file_pieces
from farlink.codes.base import Code
from farlink.errors import InputError, quoted
from farlink.files import name_of
from farlink.schemas.frames import Deframed, Frame, Framing, FramingArguments, Reception, symbols_by_name
from farlink.schemas.requests import validated

_SURELY_BITS = 64  # bytes of 0 and 1 alone


class Deframer:
    """`deframe`, piece by piece. With a code, the frames' bytes do not depend on how the input is cut.

    `name` is the file's, whose ending is a hint.
    """

    def __init__(
        self,
        code: str | Code | None = None,
        *,
        virtual_channel: int | None = None,
        name: str = "",
        **framing: Unpack[FramingArguments],
    ) -> None:
        if code is not None:
            framing.setdefault("symbols", symbols_by_name(name))
        given = validated(Framing, **framing)
        channels = 8 if given.tm else 64 if given.aos or given.packets or code is None else 0
        if virtual_channel is not None and virtual_channel not in range(channels):
            rule = "a virtual channel is from 0 to 7 with --tm (tm=True), or to 63 with --aos"
            raise InputError(f"{rule}, got {quoted(virtual_channel)}")
        self._channel, self._given, self.totals = virtual_channel, given, Reception()
        self._detector = Detector(given, name) if code is None else None
        self._finding: Finding | None = None
        self._receiver = None
        self._start = bytearray()  # kept until a frame is good, to say what else would fit
        if code is not None:
            self._receiver = Receiver(code, given, pairings_for(given.modulation), virtual_channel, self.totals)

    def __copy__(self) -> Self:
        return copy.deepcopy(self)  # two that shared their buffers would spoil each other

    def feed(self, data: Content) -> list[Frame]:
        """The frames that can now be reported, in order."""
        if self._receiver and not self._finding and not isinstance(data, bytes) and not _is_a_file(data):
            return self._receiver.feed(data)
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
        self.totals.advice = self._advice()
        return frames

    def carried(self, frame: Frame) -> bytes:
        """The part of a frame that is the sender's file: no CRC and, in TM or AOS, only data that is not idle."""
        return self._receiver.carried(frame) if self._receiver else b""

    def packets(self) -> list[bytes]:
        """With `packets=True`: the whole packets that have ended since the last call, but for idle ones."""
        if self._receiver is None:
            return []
        packets, self._receiver.packets = self._receiver.packets, []
        return packets

    def _take(self, piece: bytes, final: bool) -> list[Frame]:
        if self._detector:
            if (found := self._detector.found_with(piece, final)) is None:
                return []
            self.totals.symbols = symbols_in(self._detector.dropped_bytes, found.framing)
            is_bpsk = "modulation" in self._given.model_fields_set and self._given.modulation == "bpsk"
            pairings = pairings_for("bpsk" if is_bpsk or found.framing.symbols in ("cadu", "frames") else None)
            self._receiver = Receiver(found.code, found.framing, pairings, self._channel, self.totals)
            self._finding, piece, self._detector = found, bytes(self._detector.held), None
        elif not self._finding and not self.totals.good_frames:
            self._start += piece[: WINDOW_BYTES - len(self._start)]
            if self._is_one_bit_a_byte:
                return []
        assert self._receiver is not None
        frames = self._receiver.feed(piece)
        self._say_what_was_detected()
        return frames

    @property
    def _is_one_bit_a_byte(self) -> bool:
        """Read as soft values, a 0 would be an erasure, and frames would be made of nothing."""
        is_long = self._given.symbols == "s8" and len(self._start) >= _SURELY_BITS
        return is_long and 1 in self._start and not self._start.translate(None, b"\0\1")

    def _say_what_was_detected(self) -> None:
        if self._finding and self._receiver:
            framing = self._finding.framing
            if self._receiver.has_paired_otherwise and framing.modulation == "bpsk":
                is_real = framing.symbols != "c64"
                framing = framing.model_copy(update={"modulation": "qpsk"} if is_real else {})
            self.totals.detected = flags_of(self._finding.code, framing)

    def _advice(self) -> str | None:
        if self._receiver is None:
            assert self._detector is not None
            return self._detector.why_nothing_was_found()
        if (finding := self._finding) and self.totals.good_frames:
            is_settled = finding.frames == 1 and self._receiver.is_vouched_for
            return "; ".join(filter(None, [None if is_settled else finding.doubt, finding.remark])) or None
        if self._finding or self.totals.good_frames:
            return self._receiver.advice()
        try:
            detector = Detector(Framing(marker=True, cltu=False), "")
            found = detector.found_with(bytes(self._start), final=len(self._start) < WINDOW_BYTES)
        except InputError as sound:
            return str(sound)
        if found is None:
            return (
                "its bytes are all 0 or 1, so give --symbols unpacked"
                if self._is_one_bit_a_byte
                else self._receiver.advice()
            )
        fitting = f"without --code, it is read as {shlex.join(flags_of(found.code, found.framing))}"
        forms = {found.framing.symbols, self._given.symbols}
        if len(forms) > 1 and forms != {"bits", "cadu"}:
            return f"the symbols are {found.framing.symbols}, not {self._given.symbols}; {fitting}"
        return f"{self._receiver.advice()}; {fitting}"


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

    With no code, it works out whatever is not given, and `detected` has the flags that would repeat that.
    The recording is bytes, an array of symbols, a path or an open file. With a code, a file's name sets the default
    for `symbols`. `virtual_channel` keeps only that channel's data and packets.

    >>> import farlink
    >>> noisy = farlink.frame(b"hello" * 200, "rs-conv:depth=1", tm=True, channel="awgn:ebn0_db=4")
    >>> result = deframe(noisy)
    >>> result.good_frames, result.frames[1].header.master_count, result.data[:10]
    (5, 1, b'hellohello')
    >>> result.detected[1]
    'rs-conv:e=16,depth=1,fill=0,basis=dual,rate=1/2,convention=ccsds'
    """
    if (code is None or framing.get("tm") or framing.get("aos")) and not framing.get("cltu"):
        framing.setdefault("packets", True)
    deframer = Deframer(code, virtual_channel=virtual_channel, name=name_of(recording), **framing)
    frames = deframer.feed(recording) + deframer.finish()
    data = b"".join(deframer.carried(frame) for frame in frames if not frame.failed)
    return Deframed(**dict(deframer.totals), frames=frames, data=data, packets=deframer.packets())
