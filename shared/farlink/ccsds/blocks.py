"""Decoding the blocks that may stand at some places in a reading."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from farlink.ccsds.advice import WRONG_CRC
from farlink.ccsds.chain import Chain
from farlink.ccsds.readings import Reading
from farlink.ccsds.transfer_frames import crc_is_right, read_header
from farlink.codes.base import Decoded
from farlink.codes.reed_solomon import ReedSolomon
from farlink.kernels.arrays import Flags, Soft, Symbols, Table
from farlink.kernels.bits import hard_decisions, signs
from farlink.schemas.frames import Frame

STUCK = "it is one byte over and over, as from a stuck transmitter or receiver"
_BATCH_BITS = 1 << 21
_FEWEST_ALIKE = 16  # bytes; shorter frames may well be constant


def decode_at(chain: Chain, reading: Reading, starts: Table, polarities: Table, origin: int) -> list[Frame]:
    """The frames whose units begin at the bits `starts`. `origin` is the stretch's first symbol."""
    frames, batch = [], max(_BATCH_BITS // chain.unit_bits, 16)
    for first in range(0, len(starts), batch):
        some, senses = starts[first : first + batch], polarities[first : first + batch]
        blocks = sliding_window_view(reading.values, len(chain.mask))[some + len(chain.marker)]
        decoded = _decode(chain, blocks * signs(chain.mask) * senses[:, None].astype(np.float32))
        constants = _are_constant(chain, decoded.messages)
        for index, (start, sense) in enumerate(zip(some.tolist(), senses, strict=True)):
            content = np.packbits(decoded.messages[index]).tobytes()
            crc_ok = crc_is_right(content) if chain.has_crc else None
            # Every constant is a Reed-Solomon word, and zero is a word of any code. Only a randomizer rules one out.
            constant = not crc_ok and constants[index]
            if decoded.failed[index]:
                reason: str | None = "the block code could not decode it"
            elif constant and (chain.framing.randomizer or crc_ok is False):
                reason = STUCK
            else:
                reason = WRONG_CRC if crc_ok is False else None
            frames.append(
                Frame(
                    offset=origin + reading.symbol_of(start),
                    frame=content.hex(),
                    failed=reason is not None,
                    reason=reason,
                    checked=chain.is_checked and not constant,
                    inverted=sense < 0,
                    corrected=decoded.corrected[index],
                    viterbi_corrected=reading.overruled_in(start, start + chain.unit_bits),
                    crc_ok=crc_ok,
                    header=None if reason else read_header(content),
                )
            )
    return frames


def _are_constant(chain: Chain, messages: Symbols) -> Flags:
    """Which frames would be sent as one byte over and over."""
    sent = (chain.block.encode(messages) if chain.block else messages) ^ chain.mask
    return np.asarray((sent[:, 8:] == sent[:, :-8]).all(axis=1) & (sent.shape[1] >= 8 * _FEWEST_ALIKE))


def _decode(chain: Chain, blocks: Soft) -> Decoded:
    code = chain.block
    if code and not isinstance(code, ReedSolomon):
        messages, failed = code.decode_blocks(blocks)
        overruled = np.count_nonzero(blocks * signs(code.encode_blocks(messages)) <= 0, axis=1).astype(np.int32)
        failed |= np.count_nonzero(blocks, axis=1) < code.k
        return Decoded(messages, failed, overruled * ~failed)
    # Reed-Solomon gets no erasures: with enough of them, any noise would decode.
    bits = hard_decisions(blocks)
    decoded = code.decode(bits) if code else Decoded(bits, np.zeros(len(bits), np.bool_), np.zeros(len(bits), np.int32))
    decoded.failed[2 * np.count_nonzero(blocks, axis=1) < blocks.shape[1]] = True  # silence reads as the zero codeword
    return decoded
