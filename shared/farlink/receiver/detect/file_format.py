"""What a file's bytes could be. Its content decides, and its name only sets the order of trying."""

import os
import string

import numpy as np

from farlink.ccsds.chain import SHORT_MARKER
from farlink.errors import InputError
from farlink.kernels.arrays import Table
from farlink.schemas.frames import SymbolFormat

NEEDS_A_DEMODULATOR = "it needs a demodulator first, such as SatDump's or GNU Radio's, to make one value a symbol"
_SOUND_FILES = (b"RIFF", b"RF64", b"riff", b"fLaC", b"OggS")
_COMPLEX_ENDINGS = (".c64", ".cf32", ".fc32", ".cfile")
_SAMPLE = 1 << 16  # values
_FILL_BYTES = 64


def refuse_sound(start: bytes) -> None:
    if start.startswith(_SOUND_FILES):
        raise InputError(f"this is a WAV or other sound file of the radio signal; {NEEDS_A_DEMODULATOR}")


def layouts_for(content: bytes, name: str, is_first: bool) -> list[SymbolFormat]:
    """Signed and unsigned bytes have the same signs, so `s8` stands for both."""
    octets = np.frombuffer(content, np.uint8)
    if octets.max(initial=0) <= 1:
        return ["unpacked"]
    if _are_floats(content):
        return ["c64", "f32"] if name.lower().endswith(_COMPLEX_ENDINGS) else ["f32", "c64", "s8"]
    # In soft values the second bit goes with the sign, and in coded bits it does not.
    top_bits_differ = np.mean(_sample(octets) + np.uint8(64) > 127)
    could_be_packed = is_first or abs(top_bits_differ - 0.5) < 0.1 or bytes.fromhex(SHORT_MARKER) in content
    return ["s8", "s16", "bits"] if could_be_packed else ["s8", "s16"]


def byte_layouts(content: bytes, name: str) -> list[SymbolFormat]:
    """The likelier first, going by the name or else by which makes the values smaller."""
    ending = os.path.splitext(name)[1].lower()
    is_signed = np.abs(_sample(np.frombuffer(content, np.int8)).astype(int)).mean() <= 64
    return ["s8", "u8"] if ending in (".s8", ".soft", ".s") or (is_signed and ending != ".u8") else ["u8", "s8"]


def is_printable(content: bytes) -> bool:
    """Whether nearly all of it is ASCII text."""
    return len(content.translate(None, string.printable.encode())) < 0.05 * len(content)


def looks_like_samples(content: bytes) -> bool:
    """Whether values, or pairs of them, follow their neighbours closely, as a waveform's do and symbols do not."""
    rows = np.frombuffer(content, np.uint8, len(content) // _FILL_BYTES * _FILL_BYTES).reshape(-1, _FILL_BYTES)
    is_fill = (rows[:, 1:] == rows[:, :-1]).mean(axis=1) > 0.5  # as in decoded frames, whose neighbours are equal
    content = rows[~is_fill].tobytes()
    for kind in ("<f4",) if _are_floats(content) else ("<i2", "i1"):
        values = np.frombuffer(content, kind, len(content) // np.dtype(kind).itemsize // 2 * 2)[: 16 * _SAMPLE]
        points = (np.sign(np.nan_to_num(values)).astype(np.float32)).view(np.complex64)
        if len(points) > 1000 and (points := points - points.mean()).any():
            likeness = max(abs(np.vdot(points[:-1], later[1:])) for later in (points, points.conj()))
            if likeness > 0.3 * np.vdot(points, points).real:
                return True
    return False


def _sample(values: Table) -> Table:
    return values[:: len(values) // _SAMPLE | 1]


def _are_floats(content: bytes) -> bool:
    words = _sample(np.frombuffer(content, "<u4", len(content) // 4))
    exponents = (words[words << 1 != 0] >> 23 & 255).astype(int)
    return len(exponents) > 0 and bool(np.mean(np.abs(exponents - np.median(exponents)) < 24) > 0.9)
