"""Recognising frames that are followed by Reed-Solomon check bytes which do not decode.

Simulators write dummy check bytes, and tools that edit frames leave stale ones. The frames' CRCs, or else their
packets' lengths and first header pointers, show where each frame really ends. The noise level tells such a recording
from one that is just too weak for its code.
"""

from dataclasses import replace
from itertools import product

import numpy as np

from farlink.ccsds.packets import pointer_agreement
from farlink.ccsds.transfer_frames import HEADER_BYTES, has_valid_crc
from farlink.codes.base import Decoded
from farlink.codes.registry import code
from farlink.receiver.detect.code_parameters import RS_DEPTHS, RS_VARIANTS, RS_WORD_BYTES, ReedSolomonParameters
from farlink.receiver.detect.code_search import CodeCandidate
from farlink.receiver.detect.hypothesis import LinkHypothesis, build_hypothesis
from farlink.receiver.detect.noise import NoiseLevel
from farlink.schemas.frames import Framing

_POINTER_MARGIN = 2  # how many more pointers must agree with a shorter frame than with the whole block


def revise_for_check_bytes(
    hypothesis: LinkHypothesis, blocks: list[bytes], noise: NoiseLevel, given: Framing
) -> LinkHypothesis:
    """Correct a hypothesis that takes check bytes for data, or that fails sound frames for their check bytes.

    Parameters
    ----------
    hypothesis : LinkHypothesis
        A link with Reed-Solomon, or with no block code. It is returned as it is if it needs no correction.
    blocks : list of bytes
        What follows each ASM, derandomized: a frame and any check bytes.
    noise : NoiseLevel
        The signal's noise, which may explain blocks that do not decode.
    given : Framing
        The user's options.
    """
    if not blocks or given.model_fields_set & {"frame_bytes", "check_bytes"}:
        return hypothesis
    is_noisy = noise > NoiseLevel.SLIGHT
    has_reed_solomon = isinstance(hypothesis.outer, ReedSolomonParameters)
    possible_codes = _codes_of_length(len(blocks[0]))
    best_code, decoded_frames, corrected_bits = _best_code(blocks, possible_codes)
    code_works = best_code is not None and (corrected_bits > 0 or 2 * len(decoded_frames) > len(blocks))
    if has_reed_solomon and (is_noisy or code_works):
        return hypothesis

    sizes = list(dict.fromkeys(outer.check_bytes for outer in possible_codes))
    check_bytes, is_certain = (0, False) if code_works else _count_check_bytes(blocks, sizes, given)
    if noise == NoiseLevel.OVERWHELMING and hypothesis.may_be_weak_rs and not (check_bytes or is_certain):
        check_bytes = next(iter(sizes), 0)
    detected = {name: getattr(hypothesis.framing, name) for name in ("symbols", "modulation", "nrz_m", "marker")}
    randomizer = hypothesis.framing.randomizer
    inner = hypothesis.inner

    # The signal is clean, so the check bytes were wrong when they were sent.
    if check_bytes and not is_noisy and (is_certain or best_code is None):
        candidate = CodeCandidate(None, randomizer, _strip(blocks, check_bytes))
        remark = (
            f"{check_bytes} bytes after each frame look like Reed-Solomon check bytes, but "
            f"{'few blocks decode' if best_code else 'no block decodes'}; they were dropped, and no frame was corrected"
        )
        return replace(build_hypothesis([candidate], inner, given, check_bytes=check_bytes, **detected), remark=remark)
    if has_reed_solomon or not (best_code or check_bytes):
        return hypothesis

    # What passed for uncoded frames is Reed-Solomon codeblocks.
    if detected["symbols"] == "frames":
        if "symbols" in given.model_fields_set:
            check_bytes = best_code.check_bytes if best_code else check_bytes
            candidate = CodeCandidate(None, None, _strip(blocks, check_bytes))
            return build_hypothesis([candidate], None, given, check_bytes=check_bytes, **detected)
        detected |= {"symbols": "bits", "marker": False}
    if best_code:
        return build_hypothesis([CodeCandidate(best_code, randomizer, decoded_frames)], inner, given, **detected)

    # The signal is too weak for its code, so the frames are to fail, unless a later part of it decodes.
    assumed_code = next(outer for outer in possible_codes if outer.check_bytes == check_bytes)
    candidate = CodeCandidate(assumed_code, randomizer, _strip(blocks, check_bytes))
    weak = build_hypothesis([candidate], inner, given, **detected)
    remark = (
        "the signal is noisy and the blocks have the length of Reed-Solomon's, so it is probably too weak for that "
        f"code; if there is none, give --frame-bytes {len(blocks[0])}"
    )
    return replace(weak, is_checked=False, frames=hypothesis.frames, remark=remark, may_be_weak_rs=True)


def _strip(blocks: list[bytes], check_bytes: int) -> list[bytes]:
    return [block[:-check_bytes] for block in blocks]


def _codes_of_length(block_bytes: int) -> list[ReedSolomonParameters]:
    """The Reed-Solomon codes whose codeblocks have this length, the least shortened first."""
    codes = []
    for depth, (e, basis) in product(RS_DEPTHS, RS_VARIANTS):
        outer = ReedSolomonParameters(e, depth, RS_WORD_BYTES - block_bytes // depth, basis)
        if block_bytes % depth == 0 and outer.fill >= 0 and block_bytes - outer.check_bytes > HEADER_BYTES:
            codes.append(outer)
    return codes


def _best_code(
    blocks: list[bytes], codes: list[ReedSolomonParameters]
) -> tuple[ReedSolomonParameters | None, list[bytes], int]:
    """The first code that decodes the most blocks, their frames, and how many bits it corrects."""
    bits = np.unpackbits(np.frombuffer(b"".join(blocks), np.uint8)).reshape(len(blocks), -1)
    best_code = None
    best_frames: list[bytes] = []
    corrected_bits = 0
    for outer in codes:
        decoded: Decoded = code(outer.spec).decode(bits)
        frames = np.packbits(decoded.messages, axis=1)
        # A frame that is nearly all fill lies close to a constant codeword, whatever its check bytes.
        rows = [row for row in np.flatnonzero(~decoded.failed) if np.bincount(frames[row]).max() < frames.shape[1] - 1]
        if len(rows) > len(best_frames):
            best_code = outer
            best_frames = [frames[row].tobytes() for row in rows]
            corrected_bits = int(decoded.corrected[rows].sum())
        if 2 * len(rows) > len(blocks):
            break
    return best_code, best_frames, corrected_bits


def _count_check_bytes(blocks: list[bytes], sizes: list[int], given: Framing) -> tuple[int, bool]:
    """How many bytes end each block but are not the frame's (0 or one of `sizes`), and whether that is certain."""
    # A valid CRC stays valid when zeros follow it, so of sizes that tie, the largest is the true one.
    crc_counts = [(sum(map(has_valid_crc, _strip(blocks, size))), size) for size in sizes]
    valid_crcs, size = max(crc_counts, default=(0, 0))
    if valid_crcs >= max(2, len(blocks) / 2):
        return size, 10 * valid_crcs >= 9 * len(blocks)

    agreed, disagreed = pointer_agreement(blocks, given)
    whole_score = agreed - disagreed
    if whole_score >= _POINTER_MARGIN and 10 * disagreed <= agreed:
        return 0, True
    min_score = max(whole_score, 0) + _POINTER_MARGIN
    check_bytes = 0
    is_certain = agreed > _POINTER_MARGIN  # even in noise, no packet would run on through check bytes
    for size in sizes:
        is_padding = len(blocks[0]) % RS_WORD_BYTES and not disagreed and not any(any(b[-size:]) for b in blocks)
        cut_agreed, cut_disagreed = pointer_agreement(_strip(blocks, size), given)
        score = cut_agreed - cut_disagreed // 4
        if score >= min_score and not is_padding:
            min_score = score + 1
            check_bytes = size
            is_certain = 10 * cut_disagreed <= cut_agreed
    return check_bytes, is_certain
