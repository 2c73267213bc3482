"""Reading parity-check matrices: alist, AFF3CT's .qc, dense text, NumPy's and SciPy's files. The content decides."""

import gzip
import io
import re
import unicodedata
import zipfile
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from farlink.codes.parity_checks import ParityChecks, check_shape
from farlink.errors import InputError, LimitError, quoted
from farlink.files import as_text
from farlink.kernels.arrays import Table

MAX_FILE_BYTES = 64 << 20  # also when unpacked
_COMMENT = re.compile(r"(#|%|//).*|^\s*sep=.\s*$|^\s*[A-Za-z_]\w*\s*=\s*(?=\[)")
_SEPARATORS = str.maketrans(dict.fromkeys(",;|[]\"'\x1a\ufeff\u200b", " ") | {"\u2212": "-", "\u2013": "-"})


class _Wrong(Exception):
    """What is wrong with a file."""


@dataclass(frozen=True)
class _Line:
    number: int
    values: Table


def read_matrix(content: bytes, name: str) -> ParityChecks:
    try:
        if content.startswith(b"\x1f\x8b"):
            content = _unpacked(lambda: gzip.GzipFile(fileobj=io.BytesIO(content)).read(MAX_FILE_BYTES + 1))
        _check_size(len(content))
        if content.startswith((b"PK", b"\x93NUMPY")):
            return _from_numpy(content)
        return _from_lines(_lines(as_text(content)))
    except _Wrong as wrong:
        raise InputError(f"{name}: {wrong}", "code") from None
    except InputError as error:
        raise type(error)(f"{name}: {error}", "code") from None


def _check_size(size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise LimitError(f"it holds more than {MAX_FILE_BYTES >> 20} MiB; save a large matrix as alist or sparse .npz")


def _unpacked(read: Any) -> Any:
    try:
        return read()
    except InputError:
        raise
    except Exception as error:  # readers raise all manner of things on a damaged file
        raise _Wrong(f"it is damaged, or holds no matrix ({' '.join(str(error).split())[:100]})") from None


def _from_numpy(content: bytes) -> ParityChecks:
    if not content.startswith(b"PK"):
        return ParityChecks.of_array(_unpacked(lambda: np.load(io.BytesIO(content))))
    _check_size(sum(part.file_size for part in _unpacked(lambda: zipfile.ZipFile(io.BytesIO(content))).infolist()))
    arrays = _unpacked(lambda: dict(np.load(io.BytesIO(content))))
    punctured = arrays.pop("punctured", ())
    if "format" in arrays:
        _unpacked(lambda: check_shape(*arrays["shape"]))
        matrix = _unpacked(lambda: scipy.sparse.load_npz(io.BytesIO(content)))
        _unpacked(lambda: matrix.check_format() if hasattr(matrix, "check_format") else None)
    else:
        found = {name: array for name, array in arrays.items() if getattr(array, "ndim", 0) == 2}
        names = [name for name in found if name.upper() == "H"] or list(found)
        if len(names) != 1:
            raise _Wrong(f"it must hold one matrix, or one named H, but holds {', '.join(arrays) or 'nothing'}")
        matrix = found[names[0]]
    return ParityChecks.of_array(matrix).puncturing(punctured)


def _lines(text: str) -> list[_Line]:
    """Those that hold numbers. Words above the first of them are a title."""
    if re.search(r"^[^#%\n\r]*\[[^\]\n\r]*;", text, re.MULTILINE):  # MATLAB's way of ending a row
        text = text.replace(";", "\n")
    text = re.sub(r"\][ \t,]*\[", "\n", text)  # and JSON's
    lines: list[_Line] = []
    for number, line in enumerate(re.split(r"\r*\n|\r", text), 1):
        bare = unicodedata.normalize("NFKC", _COMMENT.sub("", line)).translate(_SEPARATORS).strip()
        if not bare:
            continue
        try:
            lines.append(_Line(number, _numbers(bare)))
        except ValueError:
            if lines:
                raise _Wrong(f"line {number} must be whole numbers, got {quoted(line.strip())}") from None
    return lines


def _numbers(text: str) -> Table:
    if len(text) > 2 and not text.strip("01"):  # a dense row with nothing between its digits
        return np.frombuffer(text.encode(), np.uint8).astype(np.int32) - ord("0")
    if not re.fullmatch(r"[-+.eE\d\s]+", text):
        raise ValueError
    values = np.array(text.split(), np.float64)
    if (values != np.rint(values)).any() or np.abs(values).max() >= 1 << 31:
        raise ValueError
    return values.astype(np.int32)


def _from_lines(lines: list[_Line]) -> ParityChecks:
    if not lines:
        raise _Wrong("it holds no numbers; a matrix is an alist, a .qc, rows of 0s and 1s, or an .npz")
    first = lines[0].values
    if np.isin(first, (0, 1)).all() or len(first) > 3:
        return _from_dense(lines)
    if len(first) == 1:
        raise _Wrong(
            f"line {lines[0].number} must give the size: `columns rows` in an alist, `columns rows Z` in a .qc"
        )
    if first.min() < 1:
        raise _Wrong(f"line {lines[0].number} gives a size that is not positive")
    return _from_alist(lines) if len(first) == 2 else _from_circulants(lines)


def _table(lines: list[_Line], width: int) -> Table:
    if ragged := next((line for line in lines if len(line.values) != width), None):
        raise _Wrong(f"line {ragged.number} has {len(ragged.values)} numbers, where rows have {width}")
    return np.array([line.values for line in lines])


def _from_dense(lines: list[_Line]) -> ParityChecks:
    if (matrix := _table(lines, len(lines[0].values))).min() == -1:
        raise _Wrong("it seems to hold shifts; for a .qc, put `columns rows Z` on a line above them")
    return ParityChecks.of_array(matrix)


def _from_circulants(lines: list[_Line]) -> ParityChecks:
    width, height, size = lines[0].values.tolist()
    check_shape(height * size, width * size)
    if len(lines) - 1 not in (height, height + 1):
        raise _Wrong(f"line {lines[0].number} promises {height} rows of shifts, but {len(lines) - 1} lines follow")
    shifts, sent = np.split(_table(lines[1:], width), [height])
    if shifts.min() < -1 or not np.isin(sent, (0, 1)).all():
        raise _Wrong(
            f"its {height} rows of shifts are -1 or more, and one more line may have 1 (sent) or 0 (punctured)"
        )
    rows, columns = np.nonzero(shifts >= 0)
    check_shape(height * size, width * size, len(rows) * size)
    along = np.arange(size)
    ones = rows[:, None] * size + along, columns[:, None] * size + (along + shifts[rows, columns, None]) % size
    punctured = np.flatnonzero(np.repeat(sent == 0, size))
    return ParityChecks.of_ones((height * size, width * size), ones[0].reshape(-1), ones[1].reshape(-1), punctured)


def _from_alist(lines: list[_Line]) -> ParityChecks:
    """Read by the weights and not by lines, since lists may be padded with zeros, wrapped or empty."""
    n, m = lines[0].values.tolist()
    check_shape(m, n)
    numbers = np.concatenate([line.values for line in lines])[4:]
    weights, indices = numbers[: n + m], numbers[n + m :]
    indices, ones = indices[indices != 0] - 1, int(weights[:n].sum())
    if len(weights) < n + m or weights.min() < 0 or ones != weights[n:].sum():
        raise _Wrong(
            f"it is not a whole alist: {n} column weights and {m} row weights with the same sum must follow the first "
            "two lines (AFF3CT's short form, with no row lists, is not read)"
        )
    if len(indices) != 2 * ones:
        hint = "is it cut short, or do its indices start at 0, and not 1?" if len(indices) < 2 * ones else "check them"
        raise _Wrong(f"its weights promise {2 * ones:,} indices, but its lists hold {len(indices):,}; {hint}")
    check_shape(m, n, ones)
    by_column = indices[:ones].astype(np.int64), np.repeat(np.arange(n), weights[:n])
    by_row = np.repeat(np.arange(m), weights[n:]), indices[ones:].astype(np.int64)
    for noun, (rows, columns) in (("column", by_column), ("row", by_row)):
        if len(outside := np.flatnonzero((rows < 0) | (rows >= m) | (columns < 0) | (columns >= n))):
            where = f"row {rows[outside[0]] + 1}, column {columns[outside[0]] + 1}"
            raise _Wrong(f"its {noun} lists name {where}, outside its {m} rows and {n} columns")
    places = [rows * n + columns for rows, columns in (by_column, by_row)]
    if len(differing := np.setxor1d(*places)):
        row, column = divmod(int(differing[0]), n)
        raise _Wrong(f"it is inconsistent: only one of its two halves has a 1 in row {row + 1}, column {column + 1}")
    if len(np.unique(places[0])) < ones:
        raise _Wrong("it is inconsistent: a list names one index twice")
    return ParityChecks.of_ones((m, n), *by_row)
