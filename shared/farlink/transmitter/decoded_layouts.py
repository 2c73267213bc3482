"""The `cadu` and `frames` formats after a noisy channel.

A receiver writes these formats after its decoders. So to write them with a channel, `Framer` sends soft symbols
through it, and decodes them here with ideal frame synchronisation.
"""

import numpy as np

from farlink.ccsds.chain import Chain
from farlink.codes.reed_solomon import ReedSolomon
from farlink.kernels.arrays import Soft, Symbols
from farlink.kernels.bits import hard_decisions, signs
from farlink.receiver.inner_decoding import ALIGNMENT_SYMBOLS, decode_inner
from farlink.receiver.iq_ambiguity import UNROTATED
from farlink.receiver.outer_decoding import decode_blocks
from farlink.schemas.frames import SymbolFormat


def needs_decoder(chain: Chain, symbol_format: SymbolFormat) -> bool:
    """Whether a decoder stands between the channel and a file of this format, on the link `chain`."""
    if symbol_format not in ("cadu", "frames"):
        return False
    # A CADU keeps its Reed-Solomon check bytes, and the hard decisions are all that their decoder needs.
    needs_no_block_decoder = chain.block is None or (symbol_format == "cadu" and isinstance(chain.block, ReedSolomon))
    return chain.trellis is not None or not needs_no_block_decoder


class SynchronizedDecoder:
    """A receiver that knows where each frame starts. Its output does not depend on how its input is cut."""

    def __init__(self, chain: Chain, symbol_format: SymbolFormat) -> None:
        self._chain = chain
        self._format = symbol_format
        self._buffer: Soft = np.empty(0, np.float32)
        self._buffer_start = 0  # the symbol at which `_buffer` starts
        self._decoded_frames = 0
        self._nrz_m_level = 0
        self.lost_frames = 0
        """How many frames were left out of a `frames` file, since the block code could not decode them."""

    def feed(self, symbols: Soft, final: bool) -> Symbols:
        """Add soft symbols, and return the file's bits for each frame that they complete. `final` ends the input."""
        self._buffer = np.append(self._buffer, symbols.astype(np.float32))
        cadus = self._decode_inner(final)
        if not cadus:
            return np.zeros(0, np.uint8)
        bits = self._decode_outer(np.array(cadus, np.float32)).reshape(-1)
        if self._chain.framing.nrz_m and len(bits):  # as the file has it with no channel
            bits = np.bitwise_xor.accumulate(bits) ^ np.uint8(self._nrz_m_level)
            self._nrz_m_level = bits[-1]
        return bits

    def _decode_inner(self, final: bool) -> list[Soft]:
        """The soft CADUs that are now complete, with the convolutional code and NRZ-M undone.

        Each is decoded in a window of its own, with a margin either side for the Viterbi decoder to settle in.
        """
        chain = self._chain
        period_bits, period_symbols = (
            (chain.trellis.period_bits, chain.trellis.period_symbols) if chain.trellis else (1, 1)
        )
        margin = ALIGNMENT_SYMBOLS if chain.trellis else 0
        cadus: list[Soft] = []
        while True:
            first_bit = self._decoded_frames * chain.cadu_bits
            window_start = (
                max(first_bit * period_symbols // period_bits // ALIGNMENT_SYMBOLS - 1, 0) * ALIGNMENT_SYMBOLS
            )
            self._buffer = self._buffer[window_start - self._buffer_start :]
            self._buffer_start = window_start
            frame_end = (first_bit + chain.cadu_bits) * period_symbols // period_bits - window_start
            if len(self._buffer) < (frame_end if final else frame_end + margin):
                return cadus
            window = self._buffer[: frame_end + margin]
            values = decode_inner(window, UNROTATED, 0, chain.trellis, chain.framing.nrz_m, True).values
            offset = first_bit - window_start // period_symbols * period_bits
            cadus.append(values[offset : offset + chain.cadu_bits])
            self._decoded_frames += 1

    def _decode_outer(self, cadus: Soft) -> Symbols:
        """The file's bits, a row for each frame or CADU, from soft CADUs of shape (CADUs, bits)."""
        chain = self._chain
        blocks = cadus[:, len(chain.marker) :] * signs(chain.mask)
        if self._format == "frames":
            decoded = decode_blocks(chain, blocks)
            self.lost_frames += int(decoded.failed.sum())
            return decoded.messages[~decoded.failed]
        bits = hard_decisions(blocks)
        if chain.block and not isinstance(chain.block, ReedSolomon):
            decoded = decode_blocks(chain, blocks)
            bits[~decoded.failed] = chain.encode(decoded.messages[~decoded.failed])
            # The ASM of a code that works this far down in the noise is only found from soft values.
            return np.hstack([np.tile(chain.marker, (len(bits), 1)), bits])
        return np.hstack([hard_decisions(cadus)[:, : len(chain.marker)], bits])
