"""Decoding the blocks that may stand at some places in a reading."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from farlink.ccsds.chain import Chain
from farlink.ccsds.readings import Reading
from farlink.ccsds.transfer_frames import crc_is_right, read_header
from farlink.codes.base import Decoded, hard_decisions, signs
from farlink.codes.iterative import IterativeCode
from farlink.kernels.arrays import Soft, Table
from farlink.schemas.frames import Frame
from farlink.theory.capacity import shannon_limit

_MARGIN_DB = 1.0  # above the Shannon limit, about where these codes begin to work
_BATCH_BITS = 1 << 21


def decode_at(chain: Chain, reading: Reading, starts: Table, polarities: Table, origin: int) -> list[Frame]:
    """The frames whose units begin at the bits `starts`. `origin` is the stretch's first symbol."""
    frames, batch = [], max(_BATCH_BITS // chain.unit_bits, 16)
    for first in range(0, len(starts), batch):
        some, senses = starts[first : first + batch], polarities[first : first + batch]
        blocks = sliding_window_view(reading.values, len(chain.mask))[some + len(chain.marker)]
        decoded = _decode(chain, blocks * signs(chain.mask) * senses[:, None].astype(np.float32))
        for index, (start, sense) in enumerate(zip(some.tolist(), senses, strict=True)):
            content = np.packbits(decoded.messages[index]).tobytes()
            crc_ok = crc_is_right(content) if chain.has_crc else None
            reason = "the block code could not decode it" if decoded.failed[index] else None
            reason = reason or ("its CRC is wrong" if crc_ok is False else None)
            frames.append(
                Frame(
                    offset=origin + reading.symbol_of(start),
                    frame=content.hex(),
                    failed=reason is not None,
                    reason=reason,
                    checked=chain.is_checked,
                    inverted=sense < 0,
                    corrected=decoded.corrected[index],
                    viterbi_corrected=reading.overruled_in(start, start + chain.unit_bits),
                    crc_ok=crc_ok,
                    header=None if reason else read_header(content),
                )
            )
    return frames


def _decode(chain: Chain, blocks: Soft) -> Decoded:
    code = chain.block
    if isinstance(code, IterativeCode) and chain.framing.symbols != "bits":
        # The scale matters only where decoding is hard, so take each block's power to be split as it is there.
        snr = 2 * code.rate * 10 ** ((shannon_limit(code.rate) + _MARGIN_DB) / 10)
        size = np.sqrt(np.mean(blocks**2, axis=1, keepdims=True))
        return code.decode_soft(blocks * (2 * math.sqrt(snr * (1 + snr)) / np.maximum(size, 1e-12)))
    # Reed-Solomon gets no erasures: with enough of them, any noise would decode.
    bits = hard_decisions(blocks)
    decoded = code.decode(bits) if code else Decoded(bits, np.zeros(len(bits), np.bool_), np.zeros(len(bits), np.int32))
    decoded.failed[2 * np.count_nonzero(blocks, axis=1) < blocks.shape[1]] = True  # silence reads as the zero codeword
    return decoded
