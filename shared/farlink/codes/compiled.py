"""What our own codes share: their kernels take a channel's integers as they come, and a user's floats too."""

from dataclasses import dataclass

import numpy as np

from farlink.codes.base import Code
from farlink.decoders.reencoding import Reencoded
from farlink.kernels.arrays import Decisions, Soft

_FLOAT_RANGE = 1e4  # beside a value this many times larger, float32 sums keep three digits of another


@dataclass(frozen=True)
class BoundedDistanceRule:
    """A decoder that reads only signs, and succeeds exactly when no word has more than so many bad symbols."""

    words: int
    symbols: int
    symbol_bits: int
    errors: int
    erasures: int | None


class CompiledCode(Code):
    """A subclass writes `decode_scaled_blocks` and, if its decoder works in integers, `_answers_to`."""

    linear = True
    thread_safe = True
    sign_decoding: BoundedDistanceRule | None = None
    # Changing these changes where sweeps stop.
    batch_symbols = 1 << 22
    soft_batch_symbols = 1 << 21

    def decode_blocks(self, llrs: Soft) -> Decisions:
        found = self._answers_to(llrs)
        return found.messages, found.failed

    def decode_scaled_blocks(self, values: Soft, scale: float) -> Decisions:
        raise TypeError("soft values describe bits")  # `decode_soft` and the channels refuse earlier

    def _answers_to(self, llrs: Soft) -> Reencoded:
        """Decode float32 values, whose scale and range may be anything."""
        found = self._compared(self.decode_scaled_blocks(llrs, 1.0), llrs)
        if not self.maximum_likelihood:
            return found
        # No likelier word contradicts more than this one does in all, so clipping there changes nothing but rounding.
        blocks = np.flatnonzero(found.strongest_overruled * np.float32(_FLOAT_RANGE) < found.strongest)
        ceilings = found.strongest[blocks]
        while True:
            bounds = 2 * found.overruled[blocks].astype(np.float32) * found.strongest_overruled[blocks]
            blurred = (bounds < ceilings / _FLOAT_RANGE) & ((bounds > 0) | found.failed[blocks])
            if not blurred.any():
                return found
            blocks, ceilings = blocks[blurred], bounds[blurred]
            limits = np.maximum(ceilings[:, None], np.float32(1e-30))
            clipped = llrs[blocks].clip(-limits, limits)
            found.adopt(blocks, self._compared(self.decode_scaled_blocks(clipped, 1.0), llrs[blocks]))
