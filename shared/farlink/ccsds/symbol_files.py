"""What users hand to `frame` and `deframe`: bytes, arrays, paths and open files."""

import os
from collections.abc import Iterator
from typing import IO, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from farlink.errors import InputError, quoted
from farlink.files import PathLike, reading
from farlink.kernels.arrays import Soft
from farlink.kernels.bits import signs
from farlink.modem.carrier import Carrier
from farlink.schemas.frames import Modulation, SymbolFormat

Content: TypeAlias = bytes | bytearray | memoryview | PathLike | IO[Any] | ArrayLike
PACKED = ("bits", "cadu", "frames")
VALUE_TYPES = {"s8": "i1", "u8": "u1", "s16": "<i2", "f32": "<f4", "c64": "<f4", "unpacked": "u1"}
_PIECE, _DATA_PIECE = 1 << 20, 1 << 16  # bytes or values


def bytes_of(data: Content) -> Iterator[bytes]:
    """A file's content, in pieces. An array is its bytes in memory, and a list is of byte values."""
    for piece in _pieces(data, "data", _DATA_PIECE):
        if isinstance(piece, np.ndarray) and isinstance(data, list | tuple):
            piece = _byte_values(piece, "data")
        yield piece if isinstance(piece, bytes) else piece.tobytes()


def file_pieces(recording: Content) -> Iterator[tuple[bytes, SymbolFormat | None]]:
    """A recording as a file would hold it, with its layout if an array's type tells that."""
    for piece in _pieces(recording, "the recording", kinds="buifc"):
        if isinstance(piece, bytes) or piece.dtype.char in "bB":
            yield bytes(piece), None
        elif piece.dtype.kind == "b":
            yield piece.tobytes(), "unpacked"
        else:
            with np.errstate(over="ignore"):
                yield (
                    (piece.astype("<c8").tobytes(), "c64")
                    if piece.dtype.kind == "c"
                    else (piece.astype("<f4").tobytes(), "f32")
                )


class SymbolReader:
    """Turns a recording into float32 symbols with our sign, positive for 0."""

    def __init__(self, form: SymbolFormat, modulation: Modulation = "bpsk") -> None:
        self._form = form
        self._loose_bytes = b""
        is_complex = form == "c64" or (modulation != "bpsk" and form not in (*PACKED, "unpacked"))
        self._carrier = Carrier(is_bpsk=modulation == "bpsk") if is_complex else None

    def read(self, recording: Content) -> Iterator[Soft]:
        """Arrays of bytes are a file's content. Wider numbers are the symbols themselves, unless bits are packed."""
        size = _PIECE // (16 if self._form in PACKED else 2)
        for piece in _pieces(recording, "the recording", size, "buif" + "c" * (self._form == "c64")):
            values = self._values(piece)
            yield self._carrier.turned(values) if self._carrier else values

    def rest(self) -> Soft:
        return self._carrier.turned(np.empty(0, np.float32), final=True) if self._carrier else np.empty(0, np.float32)

    def _values(self, piece: bytes | NDArray[Any]) -> Soft:
        if isinstance(piece, np.ndarray) and self._form in PACKED and piece.itemsize > 1:
            piece = _byte_values(piece, "a recording of packed bits")
        if isinstance(piece, np.ndarray) and piece.dtype.kind == "b":
            return signs(piece.view(np.uint8)).astype(np.float32)
        if isinstance(piece, np.ndarray) and piece.itemsize > 1:
            with np.errstate(over="ignore"):
                return -np.nan_to_num(
                    piece.astype(np.complex64 if piece.dtype.kind == "c" else np.float32).view(np.float32)
                )
        if self._form in PACKED:
            return signs(np.unpackbits(np.frombuffer(bytes(piece), np.uint8))).astype(np.float32)
        data, kind = self._loose_bytes + bytes(piece), np.dtype(VALUE_TYPES[self._form])
        stored = np.frombuffer(data, kind, len(data) // kind.itemsize)
        self._loose_bytes = data[stored.nbytes :]
        middle = {"u8": 128, "unpacked": 0.5}.get(self._form, 0)
        return np.asarray(np.subtract(middle, np.nan_to_num(stored) if kind.kind == "f" else stored, dtype=np.float32))


def _pieces(content: Content, noun: str, size: int = _PIECE, kinds: str = "buif") -> Iterator[bytes | NDArray[Any]]:
    if isinstance(content, str) and not os.path.exists(content):
        raise InputError(f"there is no file {quoted(content)}; if {noun} is this text itself, pass text.encode()")
    if isinstance(content, str | os.PathLike) or hasattr(content, "read"):
        with reading(content) as stream:  # type: ignore[arg-type]
            yield from iter(lambda: stream.read(size), b"")
        return
    if isinstance(content, bytes | bytearray | memoryview):
        whole: bytes | NDArray[Any] = bytes(content)
    else:
        whole = _numbers(content, noun, kinds)
    yield from (whole[start : start + size] for start in range(0, len(whole), size))


def _numbers(content: Any, noun: str, kinds: str) -> NDArray[Any]:
    try:
        array = np.asarray(content)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in kinds or array.ndim == 0:
        found = f"an array of {array.dtype}" if isinstance(content, np.ndarray) else quoted(content)
        raise InputError(f"{noun} must be bytes, an array of real numbers, a path or an open file, got {found}")
    return array.reshape(-1)


def _byte_values(numbers: NDArray[Any], noun: str) -> NDArray[np.uint8]:
    if (wrong := numbers[~np.isin(numbers, range(256))]).size:
        raise InputError(f"{noun} must hold bytes, from 0 to 255, got {wrong[0]}")
    return numbers.astype(np.uint8)
