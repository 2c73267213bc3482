"""What to tell the user when no frame was good, or when good frames may still be the wrong bytes."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from farlink.ccsds.chain import Chain, randomizer_bits
from farlink.ccsds.transfer_frames import continuity, crc_is_right, is_uslp, some_have_crcs
from farlink.codes.reed_solomon import CcsdsReedSolomon
from farlink.kernels.arrays import Symbols
from farlink.receiver.detect.frame_dumps import rising_counts
from farlink.schemas.frames import Frame, Randomizer, Reception

WRONG_CRC = "its CRC is wrong"
WITNESSES = 32
"""How many of a recording's first decoded frames are enough to judge its settings by."""

_ENOUGH_FRAMES = 8

RANDOMIZERS: tuple[Randomizer, ...] = (255, 131071, None)


def doubt(chain: Chain, frames: list[bytes]) -> str | None:
    """Whether frames that the block code passed could have been sent with other settings."""
    if not frames or chain.header_bits:
        return None
    bits = np.unpackbits(np.frombuffer(b"".join(frames), np.uint8)).reshape(len(frames), -1)
    return _doubt_strength(chain, bits) or _doubt_randomizer(chain, bits)


def always_corrected_byte(frames: Sequence[Frame]) -> int | None:
    """The byte at which Reed-Solomon's corrections begin in most frames, if there is one. Noise has no such place."""
    places = Counter(frame.first_corrected_byte for frame in frames if frame.first_corrected_byte is not None)
    for place, count in places.most_common(1):
        nearby = sum(places[place + step] for step in range(-2, 3))  # a header's first bytes may sometimes be zero
        if 5 * count >= 3 * len(frames) or 10 * nearby >= 9 * len(frames):
            return place
    return None


def doubt_header(frames: Sequence[Frame]) -> str | None:
    """A warning if Reed-Solomon seems to be "correcting" a header that lies outside its word."""
    if (place := always_corrected_byte(frames)) is None:
        return None
    # In a few frames that may be chance, unless a run of bytes at the start became zeros.
    are_zeroed = all(frame.corrected >= 8 and not any(bytes.fromhex(frame.frame)[: place + 4]) for frame in frames)
    if len(frames) < _ENOUGH_FRAMES and not are_zeroed:
        return None
    return (
        f"Reed-Solomon changed byte {place} in most frames, which noise does not do: if a header lies outside the "
        "codeword, it was overwritten; give its length with --uncoded-header, or leave out --code"
    )


def why_nothing_was_good(chain: Chain, totals: Reception, reasons: set[str | None], blind_offsets: int | None) -> str:
    framing = chain.framing
    read = f"{totals.symbols:,} {framing.symbols} symbols"
    if totals.symbols < chain.cadu_bits:
        return f"the recording has only {read}, less than one frame; check the file, --symbols and --code"
    if reasons == {WRONG_CRC}:
        frame_size = "" if chain.block else ", check --frame-bytes"
        return f"frames were found, but every CRC is wrong; leave out --crc{frame_size}, or try another --randomizer"
    if blind_offsets is not None:
        return (
            f"no block decoded at the first {blind_offsets:,} offsets of {read}, in either polarity; "
            "try another --randomizer, check --symbols and --code, or leave out --no-marker"
        )
    if totals.failed_frames:
        others = " or ".join(flag(each) for each in RANDOMIZERS if each != framing.randomizer)
        fix = f"try {others}, and check the code's options (depth, fill, basis, k)"
        fix = fix if chain.block else "check --frame-bytes"
        return f"{totals.failed_frames:,} markers were found, but no frame was good; {fix}"
    pairing = f" and every symbol pairing of the {chain.convention} convention" if chain.trellis else ""
    other_convention = "another convention= in --code, " if chain.trellis else ""
    return (
        f"the marker {np.packbits(chain.marker).tobytes().hex()} is nowhere in {read}, at any offset, in either "
        f"polarity{pairing}; try {other_convention}{'without ' * framing.nrz_m}--nrz-m, another --symbols or "
        "--code, or --no-marker"
    )


def why_no_cltu_was_good(totals: Reception) -> str:
    found = f"{totals.failed_frames:,} CLTUs broke off, and no other is" if totals.failed_frames else "no CLTU is"
    return f"{found} in {totals.symbols:,} symbols, in either polarity; check --code and --symbols"


def flag(randomizer: Randomizer) -> str:
    return f"--randomizer {str(randomizer).lower()}"


def _doubt_strength(chain: Chain, frames: Symbols) -> str | None:
    """Every (255,223) word is also a (255,239) word, with half its check bytes taken for data."""
    block = chain.block
    if not isinstance(block, CcsdsReedSolomon) or block.e == 16 or block.word_bytes <= 32:
        return None
    words = block.encode(frames)
    stronger = CcsdsReedSolomon(16, block.depth, 255 - block.word_bytes, block.basis)
    as_stronger = stronger.encode(words[:, : stronger.k])
    plain = words[:, 8:] == words[:, :-8]  # a constant byte is a word of both
    if (as_stronger == words).all() and not plain.all():
        return "every frame is also a (255,223) word, so its last bytes are check bytes: use rs-255-223, or e=16"
    return None


def _doubt_randomizer(chain: Chain, frames: Symbols) -> str | None:
    ours, block = chain.framing.randomizer, chain.block
    readings = {ours: frames}
    for other in RANDOMIZERS:
        change = chain.mask ^ randomizer_bits(other, len(chain.mask))
        is_a_word = isinstance(block, CcsdsReedSolomon) and np.array_equal(block.encode(change[: block.k]), change)
        if other != ours and (block is None or is_a_word):
            readings[other] = frames ^ change[: frames.shape[1]]
    if len(readings) == 1:
        return None
    evidence = {
        randomizer: evidence_in([row.tobytes() for row in np.packbits(bits, axis=1)])
        for randomizer, bits in readings.items()
    }
    best = max(evidence, key=evidence.__getitem__)
    if best != ours:
        return (
            f"the bytes are probably scrambled: the frames' {'CRCs' if evidence[best][0] else 'headers'} fit "
            f"{flag(best)}, and not {flag(ours)}, though the code passes both"
        )
    if any(evidence[ours]) or chain.has_crc or not chain.block:  # the frames are marked as failed or unchecked
        return None
    return (
        f"Reed-Solomon cannot tell {' from '.join(map(flag, readings))} here, and with neither a CRC nor frame "
        "headers it cannot be known which is right; if the bytes look scrambled, use the other"
    )


def evidence_in(frames: list[bytes]) -> tuple[int, int]:
    """How many frames end in a right CRC, and how many headers follow one before. Chance gives a few."""
    crcs = sum(map(crc_is_right, frames))
    in_sequence = continuity(frames)
    headers = in_sequence * (4 * in_sequence >= len(frames) - 1) + rising_counts(frames)
    return crcs * (2 * crcs >= len(frames) or some_have_crcs(frames)), max(headers, 2 * sum(map(is_uslp, frames)))
