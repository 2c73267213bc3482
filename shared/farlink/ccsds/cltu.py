"""Telecommand's CLTUs (CCSDS 231.0-B): a start sequence, codewords with no gaps, and perhaps a tail."""

from collections import Counter

import numpy as np

from farlink.ccsds.chain import shift_register_bits
from farlink.ccsds.tc_frames import LONGEST_FRAME, leading_frames, tc_header
from farlink.ccsds.transfer_frames import crc_is_right
from farlink.codes import registry
from farlink.codes.base import Code
from farlink.codes.telecommand import Codeblock
from farlink.errors import InputError, SpecError
from farlink.kernels.arrays import Soft, Symbols
from farlink.kernels.bits import hard_decisions, signs
from farlink.receiver.diagnostics import WRONG_CRC, flag
from farlink.schemas.frames import Frame, Framing, Randomizer

_LONGEST_CLTU = 65_536  # bytes of data
_FILL = b"\x55"
_BCH_START, _BCH_TAIL = "eb90", "c5c5c5c5c5c5c579"
_LDPC_START = "034776c7272895b0"
_LDPC_TAILS = "55555556aaaaaaaa5555555555555555", "63a1ed72c6ac79e25555555555555555"
_BLOCKS_AT_ONCE = 32
_SURE_BLOCKS = 2  # with no error, before a CLTU that breaks off is believed to have been one


def randomizer_bits(count: int) -> Symbols:
    """
    >>> np.packbits(randomizer_bits(32)).tobytes().hex()
    'ff399e5a'
    """
    return shift_register_bits("11111111", (0, 1, 2, 3, 4, 6), 255, count)


def _bits(content: bytes) -> Symbols:
    return np.unpackbits(np.frombuffer(content, np.uint8))


class Cltus:
    """Under BCH the frame is randomized before coding, if at all; under LDPC, each codeword after it."""

    def __init__(self, code: str | Code, framing: Framing) -> None:
        self.code, self.framing = registry.code(code), framing
        self.is_bch = isinstance(self.code, Codeblock)
        if not self.is_bch and not self.code.identity.startswith("ldpc-tc-"):
            raise SpecError(f"a CLTU is coded by bch-tc or an ldpc-tc code, got {self.code.spec}", "code")
        if framing.tm or framing.aos or framing.packets or framing.crc or framing.nrz_m or not framing.marker:
            raise InputError(
                "a CLTU holds the frame as it is, so leave out --tm, --aos, --packets, --crc, --nrz-m and --no-marker"
            )
        if framing.uncoded_header or framing.check_bytes:
            raise InputError("a CLTU is all codewords, so leave out --uncoded-header and --check-bytes")
        if not self.is_bch and framing.randomizer is None:
            raise InputError("a CLTU under LDPC is always randomized, so leave out --randomizer none")
        if framing.tail and self.code.n != 128:
            raise InputError("only a CLTU under ldpc-tc-128-64 has a choice of tail")
        self.data_bytes = framing.frame_bytes or LONGEST_FRAME
        self.start = _bits(bytes.fromhex(_BCH_START if self.is_bch else _LDPC_START))
        self.tail = _bits(bytes.fromhex(_BCH_TAIL if self.is_bch else framing.tail or ""))
        self.word_mask = np.zeros(self.code.n, np.uint8) if self.is_bch else randomizer_bits(self.code.n)

    def data_mask(self, bits: int) -> Symbols:
        return randomizer_bits(bits) if self.is_bch and self.framing.randomizer else np.zeros(bits, np.uint8)

    def encode(self, frame: bytes) -> Symbols:
        """The fill is added after any randomizing."""
        data = np.append(
            _bits(frame) ^ self.data_mask(8 * len(frame)), _bits(_FILL * (-len(frame) % (self.code.k // 8)))
        )
        words = self.code.encode(data.reshape(-1, self.code.k)) ^ self.word_mask
        return np.concatenate([self.start, words.reshape(-1), self.tail])


class Commands:
    """Reads the data of CLTUs as TC frames where their headers fit, which shows the fill and the randomizer."""

    def __init__(self, cltus: Cltus) -> None:
        self._cltus = cltus
        self.randomizer = cltus.framing.randomizer
        """The one that was given, or else the one under which TC frames last fitted."""
        self._may_choose = cltus.is_bch and "randomizer" not in cltus.framing.model_fields_set
        self._has_crcs: dict[int, bool] = {}  # by spacecraft
        self._seen = Counter[str]()

    @property
    def has_found_frames(self) -> bool:
        return bool(self._has_crcs)

    def read(self, cltu: Frame) -> None:
        """Replace a CLTU's data, as decoded, by its TC frames if they fit, and otherwise only derandomize it."""
        sent = bytes.fromhex(cltu.frame)
        frames = self._frames_in(sent, self.randomizer)
        other: Randomizer = None if self.randomizer else 131071
        rivals = self._frames_in(sent, other) if self._cltus.is_bch and not _have_crcs(frames) else []
        # One CLTU in 16,000 of other data fits by chance, so among such data a header alone decides nothing.
        if _have_crcs(rivals) or (rivals and not frames and (self.has_found_frames or not self._seen["other data"])):
            if self._may_choose:
                self.randomizer = other
                frames = rivals
            else:
                self._seen["scrambled"] += 1
        data = b"".join(frames) or self._derandomized(sent, self.randomizer)
        cltu.frame = data.hex()
        header = tc_header(data)
        if _have_crcs(frames):
            cltu.failed = False
            cltu.reason = None
            cltu.checked = cltu.crc_ok = True
        if cltu.failed:
            return
        if header and frames:
            if self._has_crcs.get(header.spacecraft) and not cltu.crc_ok:
                self._note_wrong_crc(cltu)
            self._has_crcs[header.spacecraft] = self._has_crcs.get(header.spacecraft) or bool(cltu.crc_ok)
        elif header and header.spacecraft in self._has_crcs and header.length > len(data):
            cltu.failed = True
            cltu.reason = "it ends before the length that its TC header gives"
        elif header and header.spacecraft in self._has_crcs and cltu.corrected and not _have_crcs(leading_frames(data)):
            cltu.failed = True
            cltu.reason = "after correction, its TC header does not fit its length and fill"
        else:
            self._seen["other data"] += 1
            self._seen["corrected other data"] += cltu.corrected > 0

    def advice(self) -> str | None:
        """Why CLTUs that were delivered as good may be the wrong bytes."""
        if scrambled := self._seen["scrambled"]:
            fitting = flag(None if self.randomizer else 131071)
            return f"the bytes are probably scrambled: {scrambled:,} CLTUs hold TC frames under {fitting}"
        if wrong := self._seen["wrong CRC"]:
            return f"{wrong:,} TC frames arrived with no bit error, but without the right CRC that earlier ones had"
        if self.has_found_frames and (doubtful := self._seen["corrected other data"]) == self._seen["other data"] > 0:
            return f"{doubtful:,} corrected CLTUs hold no TC frame, though the others do; they may be miscorrected"
        return None

    def _note_wrong_crc(self, cltu: Frame) -> None:
        cltu.crc_ok = False
        if cltu.corrected:  # three wrong bits in a BCH codeblock are "corrected" to four
            cltu.failed = True
            cltu.reason = WRONG_CRC
        else:
            self._seen["wrong CRC"] += 1

    def _frames_in(self, sent: bytes, randomizer: Randomizer) -> list[bytes]:
        """The TC frames of a CLTU, if nothing but fill follows them. Some senders randomize the fill too."""
        data = self._derandomized(sent, randomizer)
        frames = leading_frames(data)
        end = sum(map(len, frames))
        is_fill = not sent[end:].strip(_FILL) or not data[end:].strip(_FILL)
        is_last_codeword = len(data) - end < self._cltus.code.k // 8
        return frames if is_last_codeword and (is_fill or _have_crcs(frames)) else []

    def _derandomized(self, sent: bytes, randomizer: Randomizer) -> bytes:
        if not self._cltus.is_bch or randomizer is None:
            return sent
        return np.packbits(_bits(sent) ^ randomizer_bits(8 * len(sent))).tobytes()


def _have_crcs(frames: list[bytes]) -> bool:
    return bool(frames) and all(map(crc_is_right, frames))


class CltuSearch:
    """Finds CLTUs in either polarity. Each gives its data up to the first codeword that fails."""

    def __init__(self, cltus: Cltus) -> None:
        self._cltus, self._code = cltus, cltus.code
        corrects = getattr(cltus.code, "corrects", False)
        self._start_errors = int(corrects) if cltus.is_bch else len(cltus.start) // 4
        self._tails = (
            [cltus.tail]
            if cltus.is_bch
            else [_bits(bytes.fromhex(tail)) for tail in (*_LDPC_TAILS, cltus.framing.tail) if tail]
        )
        self._held: Soft = np.empty(0, np.float32)
        self._origin = 0
        self.commands = Commands(cltus)

    def frames_in(self, symbols: Soft, final: bool) -> list[Frame]:
        """Those that the symbols so far decide."""
        values, size = np.append(self._held, symbols), len(self._cltus.start)
        agreement = (
            np.correlate(np.sign(values), signs(self._cltus.start), "valid") if len(values) >= size else values[:0]
        )
        frames, searched, kept = [], 0, max(len(values) - size + 1, 0)
        for place in np.flatnonzero(np.abs(agreement) >= size - 2 * self._start_errors).tolist():
            if place < searched:
                continue
            try:
                found, length = self._read(values[place + size :], float(np.sign(agreement[place])), place, final)
            except EOFError:
                kept = place
                break
            if found:
                frames.append(found)
                searched = place + size + length
        kept = max(kept, searched)
        self._held, self._origin = values[kept:], self._origin + kept
        return frames

    def _read(self, values: Soft, sense: float, place: int, final: bool) -> tuple[Frame | None, int]:
        """The CLTU after a start sequence, if there is one, and its symbols. Raises `EOFError` to wait for more."""
        n, messages, corrections = self._code.n, list[Symbols](), list[int]()
        whole, ended = min(len(values) // n, 8 * _LONGEST_CLTU // self._code.k + 1), False
        while not ended and len(messages) < whole:
            blocks = values[len(messages) * n : min(len(messages) + _BLOCKS_AT_ONCE, whole) * n].reshape(
                -1, n
            ) * np.float32(sense)
            llrs = blocks * signs(self._cltus.word_mask)
            decoded, failed = self._code.decode_blocks(llrs)
            stops = failed | [self._is_tail(block) for block in blocks] | (2 * np.count_nonzero(blocks, axis=1) < n)
            good, ended = (int(stops.argmax()), True) if stops.any() else (len(blocks), False)
            messages += list(decoded[:good])
            corrections += np.count_nonzero(llrs * signs(self._code.encode_blocks(decoded)) <= 0, axis=1)[
                :good
            ].tolist()
        if not ended and not final and whole == len(values) // n:
            raise EOFError
        after = values[len(messages) * n : (len(messages) + 1) * n] * np.float32(sense)
        broke_off = self._cltus.is_bch and not self._is_tail(after)
        if not messages or (broke_off and corrections.count(0) < _SURE_BLOCKS):
            return None, 0
        frame = Frame(
            offset=self._origin + place,
            frame=np.packbits(np.concatenate(messages)).tobytes().hex(),
            failed=broke_off,
            reason="a codeblock failed, or the recording ended, before its tail" if broke_off else None,
            # With no tail, only what follows tells the end of a CLTU from a codeword that was lost.
            checked=self._is_tail(after)
            or self._is_near(after, self._cltus.start)
            or len(after) < len(self._cltus.start),
            inverted=sense < 0,
            corrected=sum(corrections),
            viterbi_corrected=None,
            crc_ok=None,
            header=None,
        )
        self.commands.read(frame)
        return frame, len(messages) * n

    def _is_tail(self, values: Soft) -> bool:
        return any(self._is_near(values, tail) for tail in self._tails)

    def _is_near(self, values: Soft, sequence: Symbols) -> bool:
        """A true BCH codeblock can lie as near as two bits to the tail."""
        allowed = 1 if self._cltus.is_bch else len(sequence) // 5
        return (
            len(values) >= len(sequence) and int((hard_decisions(values[: len(sequence)]) != sequence).sum()) <= allowed
        )
