"""The layers of a link, as a code spec and the framing options fix them."""

import math
from functools import cache

import numpy as np

from farlink.ccsds.transfer_frames import CRC_BYTES, HEADER_BYTES, OCF_BYTES, POINTER_BYTES
from farlink.codes import registry
from farlink.codes.base import Code, not_binary
from farlink.codes.concatenated import Concatenated, Repeated
from farlink.codes.convolutional import CcsdsConvolutional
from farlink.codes.ldpc.ar4ja import Ldpc
from farlink.codes.ldpc.ccsds import C2
from farlink.codes.reed_solomon import CcsdsReedSolomon
from farlink.codes.repetition import Uncoded
from farlink.codes.trellis import Trellis
from farlink.codes.turbo import Turbo
from farlink.errors import InputError, SpecError
from farlink.kernels.arrays import Symbols
from farlink.schemas.frames import Framing, Randomizer

_DEFAULT_FRAME_BYTES = 223
_MAX_FRAME_BYTES = 65_536
SHORT_MARKER = "1acffc1d"
LONG_MARKERS = {  # by turbo rate; LDPC takes the first
    "1/2": "034776c7272895b0",
    "1/3": "25d5c0ce8990f6c9461bf79c",
    "1/4": "034776c7272895b0fcb88938d8d76a4f",
    "1/6": "25d5c0ce8990f6c9461bf79cda2a3f31766f0936b9e40863",
}
# Each sequence's first bits, and which earlier ones, counted from the oldest, sum to the next.
_RANDOMIZERS = {255: ("11111111", (0, 3, 5, 7)), 131071: ("00011100011100011", (0, 14))}


def randomizer_bits(period: Randomizer, count: int) -> Symbols:
    """
    >>> np.packbits(randomizer_bits(255, 32)).tobytes().hex()
    'ff480ec0'
    """
    if period is None:
        return np.zeros(count, np.uint8)
    return shift_register_bits(*_RANDOMIZERS[period], period, count)


def shift_register_bits(start: str, taps: tuple[int, ...], period: int, count: int) -> Symbols:
    return np.resize(_one_period(start, taps, period), count)


@cache
def _one_period(start: str, taps: tuple[int, ...], period: int) -> Symbols:
    """Squaring a binary polynomial spreads its taps, so ever longer runs follow at once from what is known."""
    bits = np.array(list(map(int, start)), np.uint8)
    while len(bits) < period:
        spread = 1 << (len(bits) // len(start)).bit_length() - 1
        oldest, run = len(bits) - len(start) * spread, (len(start) - max(taps)) * spread
        bits = np.append(bits, np.bitwise_xor.reduce([bits[oldest + tap * spread :][:run] for tap in taps]))
    return bits[:period]


def marker_bits(marker: str) -> Symbols:
    return np.unpackbits(np.frombuffer(bytes.fromhex(marker), np.uint8))


class Chain:
    """Frame, block code, randomizer, marker, NRZ-M, convolutional code: each but the first may be absent."""

    def __init__(self, code: str | Code, framing: Framing) -> None:
        self.code, self.framing = registry.code(code), (framing := _implied(framing))
        self.block, self.trellis, marker = _layers(self.code, framing)
        if framing.uncoded_header and not self.block:
            raise InputError(f"{self.code.spec} has no block code for a header to skip, so leave out --uncoded-header")
        if framing.check_bytes and self.block:
            raise InputError("--check-bytes drops check bytes undecoded, so it goes with --code uncoded or conv")
        self.frame_bytes = self._frame_bytes()
        self.trellis = None if framing.symbols in ("cadu", "frames") else self.trellis
        self.block = None if framing.symbols == "frames" else self.block
        self.convention = getattr(getattr(self.code, "inner", self.code), "convention", None)
        self.detects_errors = isinstance(self.block, CcsdsReedSolomon | Turbo | Ldpc | C2)
        """Whether noise all but never decodes, so that a block which does must have been sent."""
        self.has_crc = framing.tm if framing.crc is None else framing.crc
        self.data_bytes = self.frame_bytes - _overhead(framing)
        if self.data_bytes < 1:
            raise InputError(f"a frame of {self.frame_bytes} bytes has no room for data beside its header and CRC")
        self.marker = marker_bits(marker * framing.marker)
        self.header_bits = 8 * framing.uncoded_header if self.block else 0
        """The bits between the marker and the codeword."""
        sent_bits = self.header_bits + self.block.n if self.block else 8 * (self.frame_bytes + framing.check_bytes)
        self.mask = randomizer_bits(framing.randomizer, sent_bits)
        self.cadu_bits = len(self.marker) + len(self.mask)
        """The length of marker and block together, which the standard calls a CADU."""
        trellis = self.trellis
        self.unit_symbols = (
            self.cadu_bits * trellis.period_symbols // trellis.period_bits if trellis else self.cadu_bits
        )
        self.is_checked = self.block is not None or self.has_crc

    def encode(self, frames: Symbols) -> Symbols:
        """What follows each marker, before the randomizer, for frames of one bit an element and one frame a row."""
        if self.block is None:
            return np.pad(frames, ((0, 0), (0, len(self.mask) - frames.shape[1])))
        words = self.block.encode(frames[:, self.header_bits :])
        return np.hstack([frames[:, : self.header_bits], words]) if self.header_bits else words

    def _frame_bytes(self) -> int:
        wanted = self.framing.frame_bytes
        if self.block:
            fixed = self.framing.uncoded_header + self.block.k // 8
            if wanted not in (None, fixed):
                raise InputError(f"{self.code.spec} fixes frames at {fixed} bytes; change the code's options")
            return fixed
        if wanted or not self.trellis:
            return wanted or _DEFAULT_FRAME_BYTES
        if self.code.k % 8 or self.code.k > 8 * _MAX_FRAME_BYTES:
            raise SpecError(f"a frame is whole bytes, at most {_MAX_FRAME_BYTES}, so k cannot be {self.code.k}", "code")
        return self.code.k // 8


def _implied(framing: Framing) -> Framing:
    if framing.tm and framing.aos:
        raise InputError("frames are TM or AOS, so leave out --tm or --aos")
    if framing.tm and framing.insert_zone:
        raise InputError("only AOS frames have an insert zone, so leave out --insert-zone, or use --aos")
    if framing.symbols == "frames":
        return framing.model_copy(update={"randomizer": None, "marker": False})
    return framing.model_copy(update={"randomizer": None}) if framing.symbols == "cadu" else framing


def _overhead(framing: Framing) -> int:
    """The bytes of a frame that are not data."""
    header = HEADER_BYTES * framing.tm + (HEADER_BYTES + (framing.insert_zone or 0) + POINTER_BYTES) * framing.aos
    has_ocf = bool(framing.ocf) and (framing.tm or framing.aos)
    return header + OCF_BYTES * has_ocf + CRC_BYTES * (framing.tm if framing.crc is None else framing.crc)


def _layers(code: Code, framing: Framing) -> tuple[Code | None, Trellis | None, str]:
    match code:
        case Uncoded():
            return None, None, SHORT_MARKER
        case CcsdsConvolutional():
            return None, code.trellis, SHORT_MARKER
        case CcsdsReedSolomon() | C2():
            return code, None, SHORT_MARKER
        case Concatenated(outer=CcsdsReedSolomon() as outer, inner=CcsdsConvolutional() as inner):
            return outer, inner.trellis, SHORT_MARKER
        case Turbo():
            return code, None, LONG_MARKERS[code.nominal_rate]
        case Ldpc():
            return code, None, LONG_MARKERS["1/2"]
    if code.alphabet != 2:
        raise SpecError(f"frames are sent as bits, and {code.spec} {not_binary(code)}; use a binary code", "code")
    return _filling_a_frame(code, framing), None, SHORT_MARKER


def _filling_a_frame(code: Code, framing: Framing) -> Code:
    """As many blocks of a code as make the frame that was asked for, or else the smallest with room for data."""
    step = math.lcm(code.k, 8) // 8
    smallest = (_overhead(framing) // step + 1) * step
    frame_bytes = framing.frame_bytes - framing.uncoded_header if framing.frame_bytes else smallest
    if frame_bytes < 1 or frame_bytes % step:
        raise InputError(f"a frame holds whole blocks of {code.spec}, so its bytes are a multiple of {step}")
    return Repeated(code, 8 * frame_bytes // code.k)
