"""The receiver's first stage: from a recording's bytes, or an array, to soft values."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from farlink.ccsds.symbol_files import PACKED_LAYOUTS, PIECE_SIZE, VALUE_TYPES, Content, byte_values, pieces_of
from farlink.kernels.arrays import Soft
from farlink.kernels.bits import signs
from farlink.schemas.frames import SymbolFormat

_MIDPOINTS = {"u8": 128, "unpacked": 0.5}  # the stored value that favours neither bit; 0 in other layouts


class SymbolReader:
    """Converts a recording to float32 values with the sign of an LLR: positive means 0. In files, positive means 1."""

    def __init__(self, layout: SymbolFormat) -> None:
        self._layout = layout
        self._partial_value = b""  # the first bytes of a value that the next piece completes

    def read(self, recording: Content) -> Iterator[Soft]:
        """Yield the values of a recording, or of its next part, in pieces. A complex value gives I and then Q.

        An array of bytes is a file's content. Wider numbers are the symbols themselves, unless the layout packs bits.
        """
        size = PIECE_SIZE // (16 if self._layout in PACKED_LAYOUTS else 2)
        dtype_kinds = "buifc" if self._layout == "c64" else "buif"
        for piece in pieces_of(recording, "the recording", size, dtype_kinds):
            yield self._soft_values(piece)

    def _soft_values(self, piece: bytes | NDArray[Any]) -> Soft:
        if isinstance(piece, np.ndarray) and self._layout in PACKED_LAYOUTS and piece.itemsize > 1:
            piece = byte_values(piece, "a recording of packed bits")
        if isinstance(piece, np.ndarray) and piece.dtype.kind == "b":
            return signs(piece.view(np.uint8)).astype(np.float32)
        if isinstance(piece, np.ndarray) and piece.itemsize > 1:
            with np.errstate(over="ignore"):
                narrowed = piece.astype(np.complex64 if piece.dtype.kind == "c" else np.float32)
                return -np.nan_to_num(narrowed.view(np.float32))
        if self._layout in PACKED_LAYOUTS:
            return signs(np.unpackbits(np.frombuffer(bytes(piece), np.uint8))).astype(np.float32)
        data = self._partial_value + bytes(piece)
        dtype = np.dtype(VALUE_TYPES[self._layout])
        stored = np.frombuffer(data, dtype, len(data) // dtype.itemsize)
        self._partial_value = data[stored.nbytes :]
        finite = np.nan_to_num(stored) if dtype.kind == "f" else stored
        return np.asarray(np.subtract(_MIDPOINTS.get(self._layout, 0), finite, dtype=np.float32))
