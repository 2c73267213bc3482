"""The states of a `Deframer`.

    no code given --> Detecting --+--> ReadingPacketFile    the file is Space Packets, with no frames
                                  |
    code given -------------------+--> Receiving            the stages of `pipeline.py`

`Detecting` buffers the recording, and the state that follows it is fed that buffer first.
"""

import shlex

from farlink.ccsds.symbol_files import Content
from farlink.errors import InputError
from farlink.receiver.detect.detector import PACKET_FILE, WINDOW_BYTES, Detector, count_symbols
from farlink.receiver.detect.hypothesis import LinkHypothesis, deframe_flags
from farlink.receiver.detect.sync_search import ambiguities_for
from farlink.receiver.hex_dumps import is_hex_dump
from farlink.receiver.packet_files import PacketFile
from farlink.receiver.pipeline import Receiver
from farlink.schemas.frames import Frame, Framing, Reception

_MIN_UNPACKED_BYTES = 64  # all 0 or 1, before a file is believed to hold one bit a byte
_UNPACKED_ADVICE = "its bytes are all 0 or 1, so give --symbols unpacked"


class Detecting:
    """The link is not yet known: the recording goes to a `Detector`."""

    def __init__(self, given: Framing, name: str, virtual_channel: int | None, totals: Reception) -> None:
        self.detector = Detector(given, name)
        self._given = given
        self._virtual_channel = virtual_channel
        self._totals = totals

    def next_state(self, piece: bytes, final: bool) -> "Receiving | ReadingPacketFile | None":
        """Add a piece of the recording, and return the state that can read it, or None while that is unknown."""
        hypothesis = self.detector.detect_link(piece, final)
        if hypothesis is None:
            return None
        if hypothesis is PACKET_FILE:
            return ReadingPacketFile(self._given.packets, self._totals)
        framing = hypothesis.framing
        self._totals.symbols = count_symbols(self.detector.dropped_bytes, framing)
        is_bpsk_given = "modulation" in self._given.model_fields_set and self._given.modulation == "bpsk"
        has_no_iq_ambiguity = is_bpsk_given or framing.symbols in ("cadu", "frames")
        ambiguities = ambiguities_for("bpsk" if has_no_iq_ambiguity else None)
        receiver = Receiver(hypothesis.code, framing, ambiguities, self._virtual_channel, self._totals)
        return Receiving(receiver, self._totals, hypothesis)


class Receiving:
    """The link is known: the recording goes to a `Receiver`. `hypothesis` is None if the user gave the code."""

    def __init__(self, receiver: Receiver, totals: Reception, hypothesis: LinkHypothesis | None = None) -> None:
        self.receiver = receiver
        self.hypothesis = hypothesis
        self._totals = totals
        self._first_bytes = bytearray()  # collected until a frame is good, to say which other settings would fit
        self._has_only_bits = hypothesis is None and receiver.framing.symbols == "s8"  # every byte so far is 0 or 1

    @property
    def packets(self) -> list[bytes]:
        """The packets that have not been collected yet."""
        return self.receiver.packets

    def feed(self, piece: bytes) -> list[Frame]:
        """Take a file's next bytes, and return the frames that they complete."""
        if self.hypothesis is None and not self._totals.good_frames:
            self._first_bytes += piece[: WINDOW_BYTES - len(self._first_bytes)]
        self._has_only_bits = self._has_only_bits and not piece.translate(None, b"\0\1")
        frames = self.receiver.feed(piece)
        self._report_detected_flags()
        return frames

    def feed_array(self, symbols: Content) -> list[Frame]:
        """Take an array of symbols, and return the frames that it completes."""
        self._has_only_bits = False
        return self.receiver.feed(symbols)

    def finish(self) -> list[Frame]:
        """Return the frames that were still undecided when the recording ended."""
        frames = self.receiver.finish()
        self._report_detected_flags()
        return frames

    def advice(self, may_be_unread_hex: bool, explains_packets: bool) -> list[str | None]:
        """Say why no frame was good, or why the good frames may be wrong. None stands for nothing to say.

        `may_be_unread_hex` is set if a hex dump would not have been converted, and `explains_packets` if the user
        asked for packets.
        """
        receiver = self.receiver
        hypothesis = self.hypothesis
        if not self._totals.good_frames:
            return [(hypothesis.remark or receiver.advice()) if hypothesis else self._suggest_settings()]
        if hypothesis and not hypothesis.framing.cltu:
            is_settled = hypothesis.frames == 1 and receiver.is_randomizer_confirmed
            remarks = [None if is_settled else hypothesis.doubt, hypothesis.remark]
        else:
            remarks = [receiver.advice(), hypothesis.remark if hypothesis else None]
        if self._is_one_bit_a_byte:
            remarks.append(_UNPACKED_ADVICE)
        if may_be_unread_hex and is_hex_dump(bytes(self._first_bytes), is_whole=True):
            remarks.append("the file looks like a hex dump, but its text was taken as the frames; leave out --code")
        if explains_packets:
            remarks.append(receiver.packet_advice())
        return remarks + receiver.warnings()

    @property
    def _is_one_bit_a_byte(self) -> bool:
        return self._has_only_bits and len(self._first_bytes) >= _MIN_UNPACKED_BYTES and 1 in self._first_bytes

    def _report_detected_flags(self) -> None:
        """Set `totals.detected` from the hypothesis, corrected by what the receiver has seen since."""
        if self.hypothesis is None:
            return
        framing = self.hypothesis.framing.model_copy(update={"randomizer": self.receiver.randomizer})
        if self.receiver.has_iq_rotation and framing.modulation == "bpsk" and framing.symbols != "c64":
            framing = framing.model_copy(update={"modulation": "qpsk"})
        self._totals.detected = deframe_flags(self.hypothesis.code, framing)

    def _suggest_settings(self) -> str | None:
        """Say why the given code found no good frame, and how detection reads the recording without it."""
        try:
            detector = Detector(Framing(marker=True, cltu=False), "")
            detected = detector.detect_link(bytes(self._first_bytes), final=len(self._first_bytes) < WINDOW_BYTES)
        except InputError as error:  # a sound file
            return str(error)
        if detected is None:
            return _UNPACKED_ADVICE if self._is_one_bit_a_byte else self.receiver.advice()
        if detected is PACKET_FILE:
            return "the file is Space Packets, with no transfer frames around them; give no options but --packets"
        suggestion = f"without --code, it is read as {shlex.join(deframe_flags(detected.code, detected.framing))}"
        given_layout = self.receiver.framing.symbols
        layouts = {detected.framing.symbols, given_layout}
        if len(layouts) > 1 and layouts != {"bits", "cadu"}:
            return f"the symbols are {detected.framing.symbols}, not {given_layout}; {suggestion}"
        return f"{self.receiver.advice()}; {suggestion}"


class ReadingPacketFile:
    """The recording is Space Packets back to back: it goes to a `PacketFile`, and gives no frames."""

    def __init__(self, keeps_packets: bool, totals: Reception) -> None:
        self.file = PacketFile()
        self.packets: list[bytes] = []
        self._keeps_packets = keeps_packets
        self._totals = totals

    def feed(self, piece: bytes, final: bool) -> None:
        """Count the packets in the file's next bytes, and keep them if they were asked for."""
        packets = self.file.packets_in(piece, final)
        if self._keeps_packets:
            self.packets += packets
        self._totals.symbols += 8 * len(piece)
        self._totals.packet_counts = self.file.counts
        self._totals.detected = []
