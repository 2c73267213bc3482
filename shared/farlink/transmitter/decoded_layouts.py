"""What a receiver writes as `cadu` or `frames` after a noisy channel: the output of its decoders."""

import numpy as np

from farlink.ccsds.chain import Chain
from farlink.codes.reed_solomon import ReedSolomon
from farlink.kernels.arrays import Soft, Symbols
from farlink.kernels.bits import hard_decisions, signs
from farlink.receiver.inner_decoding import GRID, reading_of
from farlink.receiver.iq_ambiguity import UNROTATED
from farlink.receiver.outer_decoding import decode_blocks
from farlink.schemas.frames import SymbolFormat


def is_behind_a_decoder(link: Chain, layout: SymbolFormat) -> bool:
    """Whether a decoder stands between the channel of `link` and a file of this layout."""
    if layout not in ("cadu", "frames"):
        return False
    # A CADU keeps its Reed-Solomon check bytes, and the hard decisions are all that their decoder needs.
    is_left_coded = link.block is None or (layout == "cadu" and isinstance(link.block, ReedSolomon))
    return link.trellis is not None or not is_left_coded


class SynchronizedDecoder:
    """A receiver that knows where each frame starts. Its output does not depend on how its input is cut."""

    def __init__(self, link: Chain, layout: SymbolFormat) -> None:
        self._link = link
        self._layout = layout
        self._held: Soft = np.empty(0, np.float32)
        self._origin = 0  # the symbol at which `_held` starts
        self._decoded_frames = 0
        self._level = 0  # of NRZ-M
        self.lost_frames = 0

    def bits_from(self, symbols: Soft, final: bool) -> Symbols:
        """The file's bits for every frame that these soft symbols complete."""
        self._held = np.append(self._held, symbols.astype(np.float32))
        cadus = self._soft_cadus(final)
        if not cadus:
            return np.zeros(0, np.uint8)
        bits = self._decoded(np.array(cadus, np.float32)).reshape(-1)
        if self._link.framing.nrz_m and len(bits):  # as the file has it with no channel
            bits = np.bitwise_xor.accumulate(bits) ^ np.uint8(self._level)
            self._level = bits[-1]
        return bits

    def _soft_cadus(self, final: bool) -> list[Soft]:
        """Markers and blocks, with the convolutional code and NRZ-M undone. Each is decoded in a window of its own."""
        link = self._link
        period_bits, period_symbols = (
            (link.trellis.period_bits, link.trellis.period_symbols) if link.trellis else (1, 1)
        )
        run_out = GRID if link.trellis else 0
        cadus: list[Soft] = []
        while True:
            first_bit = self._decoded_frames * link.cadu_bits
            window_start = max(first_bit * period_symbols // period_bits // GRID - 1, 0) * GRID
            self._held = self._held[window_start - self._origin :]
            self._origin = window_start
            frame_end = (first_bit + link.cadu_bits) * period_symbols // period_bits - window_start
            if len(self._held) < frame_end + run_out * (not final):
                return cadus
            window = self._held[: frame_end + run_out]
            values = reading_of(window, UNROTATED, 0, link.trellis, link.framing.nrz_m, True).values
            cadus.append(values[first_bit - window_start // period_symbols * period_bits :][: link.cadu_bits])
            self._decoded_frames += 1

    def _decoded(self, cadus: Soft) -> Symbols:
        link = self._link
        blocks = cadus[:, len(link.marker) :] * signs(link.mask)
        if self._layout == "frames":
            decoded = decode_blocks(link, blocks)
            self.lost_frames += int(decoded.failed.sum())
            return decoded.messages[~decoded.failed]
        bits = hard_decisions(blocks)
        if link.block and not isinstance(link.block, ReedSolomon):
            decoded = decode_blocks(link, blocks)
            bits[~decoded.failed] = link.encode(decoded.messages[~decoded.failed])
            # The marker of a code that works this far down in the noise is only found from soft values.
            return np.hstack([np.tile(link.marker, (len(bits), 1)), bits])
        return np.hstack([hard_decisions(cadus)[:, : len(link.marker)], bits])
