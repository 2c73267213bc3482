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
from farlink.schemas.frames import SymbolFormat

Content: TypeAlias = bytes | bytearray | memoryview | PathLike | IO[Any] | ArrayLike
_PIECE = 1 << 16  # bytes or values


def bytes_of(data: Content) -> Iterator[bytes]:
    """A file's content, in pieces. An array is its bytes in memory, and a list is of byte values."""
    for piece in _pieces(data, "data"):
        if isinstance(piece, np.ndarray) and isinstance(data, list | tuple):
            piece = _byte_values(piece, "data")
        yield piece if isinstance(piece, bytes) else piece.tobytes()


class SymbolReader:
    """Turns a recording into float32 symbols with our sign, positive for 0."""

    def __init__(self, form: SymbolFormat) -> None:
        self._form = form
        self._loose_bytes = b""

    def read(self, recording: Content) -> Iterator[Soft]:
        """Arrays of bytes are a file's content. Wider numbers are the symbols themselves, unless bits are packed."""
        for piece in _pieces(recording, "the recording"):
            if isinstance(piece, np.ndarray) and self._form == "bits" and piece.itemsize > 1:
                piece = _byte_values(piece, "a recording of packed bits")
            if isinstance(piece, np.ndarray) and piece.dtype.kind == "b":
                yield signs(piece.view(np.uint8)).astype(np.float32)
            elif isinstance(piece, np.ndarray) and piece.itemsize > 1:
                with np.errstate(over="ignore"):
                    yield -np.nan_to_num(piece.astype(np.float32))
            else:
                yield self._from_file(bytes(piece))

    def _from_file(self, data: bytes) -> Soft:
        if self._form == "bits":
            return signs(np.unpackbits(np.frombuffer(data, np.uint8))).astype(np.float32)
        if self._form == "s8":
            return -np.frombuffer(data, np.int8).astype(np.float32)
        data = self._loose_bytes + data
        whole = len(data) // 4
        self._loose_bytes = data[4 * whole :]
        return np.asarray(-np.nan_to_num(np.frombuffer(data, "<f4", whole)), np.float32)


def _pieces(content: Content, noun: str) -> Iterator[bytes | NDArray[Any]]:
    if isinstance(content, str) and not os.path.exists(content):
        raise InputError(f"there is no file {quoted(content)}; if {noun} is this text itself, pass text.encode()")
    if isinstance(content, str | os.PathLike) or hasattr(content, "read"):
        with reading(content) as stream:  # type: ignore[arg-type]
            yield from iter(lambda: stream.read(_PIECE), b"")
        return
    if isinstance(content, bytes | bytearray | memoryview):
        whole: bytes | NDArray[Any] = bytes(content)
    else:
        whole = _numbers(content, noun)
    yield from (whole[start : start + _PIECE] for start in range(0, len(whole), _PIECE))


def _numbers(content: Any, noun: str) -> NDArray[Any]:
    try:
        array = np.asarray(content)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "buif" or array.ndim == 0:
        found = f"an array of {array.dtype}" if isinstance(content, np.ndarray) else quoted(content)
        raise InputError(f"{noun} must be bytes, an array of real numbers, a path or an open file, got {found}")
    return array.reshape(-1)


def _byte_values(numbers: NDArray[Any], noun: str) -> NDArray[np.uint8]:
    if (wrong := numbers[~np.isin(numbers, range(256))]).size:
        raise InputError(f"{noun} must hold bytes, from 0 to 255, got {wrong[0]}")
    return numbers.astype(np.uint8)
