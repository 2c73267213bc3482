"""The layouts of symbol files, and reading in pieces what users pass to `frame` and `deframe`.

That may be bytes, an array, a path or an open file. `receiver/symbol_reader.py` turns the pieces into soft values.
"""

import os
from collections.abc import Iterator
from typing import IO, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from farlink.errors import InputError, quoted
from farlink.files import PathLike, open_binary
from farlink.schemas.frames import SymbolFormat

Content: TypeAlias = bytes | bytearray | memoryview | PathLike | IO[Any] | ArrayLike
PACKED_LAYOUTS = ("bits", "cadu", "frames")  # the layouts with eight bits a byte
VALUE_TYPES = {"s8": "i1", "u8": "u1", "s16": "<i2", "f32": "<f4", "c64": "<f4", "unpacked": "u1"}  # NumPy dtypes
PIECE_SIZE = 1 << 20  # bytes or array elements of a recording that are held at once
_DATA_PIECE_SIZE = 1 << 16  # smaller for data to be framed, since each byte becomes many symbols


def bytes_of(data: Content) -> Iterator[bytes]:
    """Yield the bytes of some data, in pieces. An array gives its bytes in memory, and a list holds byte values."""
    for piece in pieces_of(data, "data", _DATA_PIECE_SIZE):
        if isinstance(piece, np.ndarray) and isinstance(data, list | tuple):
            piece = byte_values(piece, "data")
        yield piece if isinstance(piece, bytes) else piece.tobytes()


def file_pieces(recording: Content) -> Iterator[tuple[bytes, SymbolFormat | None]]:
    """Yield a recording's bytes as a file would hold them, each piece with the layout that an array's dtype implies."""
    for piece in pieces_of(recording, "the recording", dtype_kinds="buifc"):
        if isinstance(piece, bytes) or piece.dtype.char in "bB":
            yield bytes(piece), None
        elif piece.dtype.kind == "b":
            yield piece.tobytes(), "unpacked"
        else:
            with np.errstate(over="ignore"):
                stored = piece.astype("<c8" if piece.dtype.kind == "c" else "<f4")
            yield stored.tobytes(), "c64" if piece.dtype.kind == "c" else "f32"


def pieces_of(
    content: Content, noun: str, size: int = PIECE_SIZE, dtype_kinds: str = "buif"
) -> Iterator[bytes | NDArray[Any]]:
    """Yield content in pieces of at most `size` bytes or array elements.

    `noun` names the content in error messages, and `dtype_kinds` lists the NumPy dtype kinds that an array may have.
    """
    if isinstance(content, str) and not os.path.exists(content):
        raise InputError(f"there is no file {quoted(content)}; if {noun} is this text itself, pass text.encode()")
    if isinstance(content, str | os.PathLike) or hasattr(content, "read"):
        with open_binary(content) as stream:  # type: ignore[arg-type]
            yield from iter(lambda: stream.read(size), b"")
        return
    if isinstance(content, bytes | bytearray | memoryview):
        whole: bytes | NDArray[Any] = bytes(content)
    else:
        whole = _flat_array(content, noun, dtype_kinds)
    yield from (whole[start : start + size] for start in range(0, len(whole), size))


def _flat_array(content: Any, noun: str, dtype_kinds: str) -> NDArray[Any]:
    try:
        array = np.asarray(content)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in dtype_kinds or array.ndim == 0:
        found = f"an array of {array.dtype}" if isinstance(content, np.ndarray) else quoted(content)
        raise InputError(f"{noun} must be bytes, an array of real numbers, a path or an open file, got {found}")
    return array.reshape(-1)


def byte_values(numbers: NDArray[Any], noun: str) -> NDArray[np.uint8]:
    """Convert numbers to uint8, or raise `InputError`, naming them by `noun`, if one is not from 0 to 255."""
    wrong = numbers[~np.isin(numbers, range(256))]
    if wrong.size:
        raise InputError(f"{noun} must hold bytes, from 0 to 255, got {wrong[0]}")
    return numbers.astype(np.uint8)
