"""Frames that are followed by Reed-Solomon check bytes which do not decode.

Simulators write dummy check bytes, and tools that edit frames leave stale ones. The frames' CRCs, or else their
packets' lengths and first header pointers, show where each frame really ends.
"""

from dataclasses import replace
from itertools import product

import numpy as np

from farlink.ccsds.noise import Noise
from farlink.ccsds.packets import pointer_agreement
from farlink.ccsds.transfer_frames import HEADER_BYTES, crc_is_right
from farlink.codes.base import Decoded
from farlink.codes.registry import code
from farlink.receiver.detect.code_search import DEPTHS, WORD_BYTES, Candidate
from farlink.receiver.detect.hypothesis import LinkHypothesis, finding_from
from farlink.schemas.frames import Framing

_MARGIN = 2  # pointers, by which a reading must beat the whole block


def reviewed(
    found: LinkHypothesis, blocks: list[bytes], noise: Noise, inner: str | None, given: Framing
) -> LinkHypothesis:
    """Correct a finding that takes check bytes for data, or that fails sound frames for their check bytes.

    Parameters
    ----------
    found : Finding
        Of frames with Reed-Solomon, or with no block code.
    blocks : list of bytes
        What follows each marker, derandomized: a frame and any check bytes.
    noise : Noise
        Whether it explains blocks that do not decode.
    inner : str or None
        The options of the convolutional code.
    given : Framing
        The user's options.
    """
    if not blocks or given.model_fields_set & {"frame_bytes", "check_bytes"}:
        return found
    shapes = _shapes(len(blocks[0]))
    sizes = list(dict.fromkeys(shapes.values()))
    spec, passed, corrected = _best_code(blocks, list(shapes))
    is_mostly_decoded = spec is not None and (corrected > 0 or 2 * len(passed) > len(blocks))
    has_block_code = found.code.startswith("rs")
    if has_block_code and (noise or is_mostly_decoded):
        return found
    size, is_flawless = (0, False) if is_mostly_decoded else _check_size(blocks, sizes, given)
    if noise == Noise.OVERWHELMING and found.may_be_weak and not (size or is_flawless):
        size = next(iter(sizes), 0)
    known = {name: getattr(found.framing, name) for name in ("symbols", "modulation", "nrz_m", "marker")}
    randomizer = found.framing.randomizer
    if size and not noise and (is_flawless or spec is None):
        frames = [block[:-size] for block in blocks]
        unchecked = finding_from([Candidate("uncoded", randomizer, frames)], inner, given, check_bytes=size, **known)
        remark = (
            f"{size} bytes after each frame look like Reed-Solomon check bytes, but "
            f"{'few blocks decode' if spec else 'no block decodes'}; they were dropped, and no frame was corrected"
        )
        return replace(unchecked, remark=remark)
    if has_block_code or not (spec or size):
        return found
    if known["symbols"] == "frames":
        if "symbols" in given.model_fields_set:
            size = shapes[spec] if spec else size
            frames = [block[:-size] for block in blocks]
            return finding_from([Candidate("uncoded", None, frames)], None, given, check_bytes=size, **known)
        known |= {"symbols": "bits", "marker": False}
    if spec:
        return finding_from([Candidate(spec, randomizer, passed)], inner, given, **known)
    # The signal is too weak for its code, so the frames are to fail, unless a later part of it decodes.
    spec = next(each for each in shapes if shapes[each] == size)
    weak = finding_from([Candidate(spec, randomizer, [block[:-size] for block in blocks])], inner, given, **known)
    remark = (
        "the signal is noisy and the blocks have the length of Reed-Solomon's, so it is probably too weak for that "
        f"code; if there is none, give --frame-bytes {len(blocks[0])}"
    )
    return replace(weak, is_checked=False, frames=found.frames, remark=remark, may_be_weak=True)


def _shapes(block_bytes: int) -> dict[str, int]:
    """The Reed-Solomon codes whose blocks have this length, the least shortened first, and their check bytes."""
    shapes = {}
    for depth, message, basis in product(DEPTHS, (223, 239), ("dual", "conventional")):
        fill = WORD_BYTES - block_bytes // depth
        if not block_bytes % depth and fill >= 0 and (message - fill) * depth > HEADER_BYTES:
            shapes[f"rs-255-{message}:depth={depth},fill={fill},basis={basis}"] = (WORD_BYTES - message) * depth
    return shapes


def _best_code(blocks: list[bytes], specs: list[str]) -> tuple[str | None, list[bytes], int]:
    """The first code that decodes the most blocks, their frames, and how many bits it corrects."""
    bits = np.unpackbits(np.frombuffer(b"".join(blocks), np.uint8)).reshape(len(blocks), -1)
    best: tuple[str | None, list[bytes], int] = None, [], 0
    for spec in specs:
        decoded: Decoded = code(spec).decode(bits)
        frames = np.packbits(decoded.messages, axis=1)
        # A frame that is nearly all fill lies close to a constant word, whatever its check bytes.
        rows = [row for row in np.flatnonzero(~decoded.failed) if np.bincount(frames[row]).max() < frames.shape[1] - 1]
        if len(rows) > len(best[1]):
            best = spec, [frames[row].tobytes() for row in rows], int(decoded.corrected[rows].sum())
        if 2 * len(rows) > len(blocks):
            break
    return best


def _check_size(blocks: list[bytes], sizes: list[int], given: Framing) -> tuple[int, bool]:
    """How many bytes at the end of each block are not the frame's, and whether nearly every frame bears that out."""
    # A right CRC stays right when zeros follow it, so of equal sizes the largest is the true one.
    crcs, size = max(((sum(crc_is_right(block[:-size]) for block in blocks), size) for size in sizes), default=(0, 0))
    if crcs >= max(2, len(blocks) / 2):
        return size, 10 * crcs >= 9 * len(blocks)
    agreed, disagreed = pointer_agreement(blocks, given)
    best = agreed - disagreed
    if best >= _MARGIN and 10 * disagreed <= agreed:
        return 0, True
    needed = max(best, 0) + _MARGIN
    found = 0, agreed > _MARGIN  # even in noise, no packet would run on through check bytes
    for size in sizes:
        is_padding = len(blocks[0]) % WORD_BYTES and not disagreed and not any(any(each[-size:]) for each in blocks)
        cut_agreed, cut_disagreed = pointer_agreement([block[:-size] for block in blocks], given)
        if cut_agreed - cut_disagreed // 4 >= needed and not is_padding:
            needed = cut_agreed - cut_disagreed // 4 + 1
            found = size, 10 * cut_disagreed <= cut_agreed
    return found
