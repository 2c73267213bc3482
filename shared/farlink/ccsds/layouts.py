"""What a file's bytes could be. Its content decides, and its name only sets the order of trying."""

import os

import numpy as np

from farlink.ccsds.chain import SHORT_MARKER
from farlink.ccsds.transfer_frames import HEADER_BYTES, continuity, crc_is_right, place_of
from farlink.errors import InputError
from farlink.kernels.arrays import Table
from farlink.schemas.frames import SymbolFormat

NEEDS_A_DEMODULATOR = "it needs a demodulator first, such as SatDump's or GNU Radio's, to make one value a symbol"
_SOUND_FILES = (b"RIFF", b"RF64", b"riff", b"fLaC", b"OggS")
_COMPLEX_ENDINGS = (".c64", ".cf32", ".fc32", ".cfile")
_SAMPLE = 1 << 16  # values
_CLEAN_SYMBOL_BYTES = 4  # distinct ones, among floats of ±1
_LONGEST_FRAME, _FRAMES_LOOKED_AT = 8192, 16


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


def decoded_frames(content: bytes, is_whole: bool, frame_bytes: int | None) -> list[bytes]:
    """The first few, if the file is TM or AOS frames back to back, or any frames with a CRC."""
    if len(set(content[:_SAMPLE])) <= _CLEAN_SYMBOL_BYTES:
        return []
    for size in [frame_bytes] if frame_bytes else range(HEADER_BYTES + 1, min(len(content), _LONGEST_FRAME) + 1):
        is_exact = is_whole and not len(content) % size
        if size > len(content) or not (is_exact or content[:1] in content[size : 4 * size : size]):
            continue
        frames = [
            content[start : start + size] for start in range(0, len(content) - size + 1, size)[:_FRAMES_LOOKED_AT]
        ]
        needed = max(len(frames) // 2, min(3, len(frames) - 1) if is_exact else 3)
        if 0 < needed <= min(continuity(frames), _counts_among(frames) - 1) or (
            crc_is_right(frames[0]) and sum(map(crc_is_right, frames)) > needed
        ):
            return frames
    return []


def looks_like_samples(content: bytes) -> bool:
    """Whether values, or pairs of them, follow their neighbours closely, as a waveform's do and symbols do not."""
    for kind in ("<f4",) if _are_floats(content) else ("<i2", "i1"):
        values = np.frombuffer(content, kind, len(content) // np.dtype(kind).itemsize // 2 * 2)[: 16 * _SAMPLE]
        points = (np.sign(np.nan_to_num(values)).astype(np.float32)).view(np.complex64)
        if len(points) > 1000 and (points := points - points.mean()).any():
            likeness = max(abs(np.vdot(points[:-1], later[1:])) for later in (points, points.conj()))
            if likeness > 0.3 * np.vdot(points, points).real:
                return True
    return False


def _counts_among(frames: list[bytes]) -> int:
    """How many values the counts of the commonest spacecraft take. Coarse symbols often rise by one, but not far."""
    places = list(filter(None, map(place_of, frames)))
    crafts = [place.spacecraft for place in places]
    ours = [place for place in places if place.spacecraft == max(crafts, key=crafts.count)]
    return max(len({place.virtual_count for place in ours}), len({place.master_count for place in ours}))


def _sample(values: Table) -> Table:
    return values[:: len(values) // _SAMPLE | 1]


def _are_floats(content: bytes) -> bool:
    words = _sample(np.frombuffer(content, "<u4", len(content) // 4))
    exponents = (words[words << 1 != 0] >> 23 & 255).astype(int)
    return len(exponents) > 0 and bool(np.mean(np.abs(exponents - np.median(exponents)) < 24) > 0.9)
