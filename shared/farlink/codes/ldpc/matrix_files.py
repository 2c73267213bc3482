"""Reading parity-check matrices: alist, AFF3CT's .qc, dense text, and NumPy's and SciPy's files.

The format is recognised by the content, which may be gzipped, and never by the file's name.
"""

import gzip
import io
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from farlink.codes.ldpc.matrix_text import Row, might_be_a_row, min_row_count, not_numbers, titles_and_rows
from farlink.codes.ldpc.parity_checks import MAX_COLUMNS, MAX_ONES, ParityChecks, check_shape
from farlink.errors import InputError, LimitError
from farlink.files import decode_text
from farlink.kernels.arrays import Table

MAX_FILE_BYTES = 64 << 20  # also when unpacked
_LINES_AT_ONCE = 1024  # of an alist, whose lines are too short to convert one by one


@dataclass(frozen=True)
class SavedMatrix:
    """A dense or sparse matrix as it was saved, which may be H or its transpose."""

    matrix: Any
    punctured: ArrayLike = ()
    is_upright: bool = False
    """Whether farlink wrote the file, so that it is known not to be transposed."""

    def checks(self, transposed: bool = False) -> ParityChecks:
        """The parity checks in the matrix's rows or, if `transposed`, in its columns."""
        if transposed and np.size(self.punctured):
            raise InputError("the file lists punctured columns, so it cannot be transposed", "code")
        return ParityChecks.of_array(self.matrix, transposed).puncturing(self.punctured)


def read_matrix(content: bytes) -> SavedMatrix:
    """The matrix in a file's content. An error's message calls the file "it"."""
    if content.startswith(b"\x1f\x8b"):
        content = _read_or_refuse(lambda: gzip.GzipFile(fileobj=io.BytesIO(content)).read(MAX_FILE_BYTES + 1))
    _check_size(len(content))
    if content.startswith((b"PK", b"\x93NUMPY")):
        return _from_numpy(content)
    return _from_text(decode_text(content))


def _check_size(size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise LimitError(f"it holds more than {MAX_FILE_BYTES >> 20} MiB; save a large matrix as alist or sparse .npz")


def _read_or_refuse(read: Any) -> Any:
    """Call `read`, and turn whatever a library raises on a damaged file into an `InputError`."""
    try:
        return read()
    except InputError:
        raise
    except Exception as error:  # readers raise all manner of things on a damaged file
        raise InputError(f"it is damaged, or holds no matrix ({' '.join(str(error).split())[:100]})") from None


def _from_numpy(content: bytes) -> SavedMatrix:
    if not content.startswith(b"PK"):
        return SavedMatrix(_read_or_refuse(lambda: np.load(io.BytesIO(content))))
    _check_size(
        sum(part.file_size for part in _read_or_refuse(lambda: zipfile.ZipFile(io.BytesIO(content))).infolist())
    )
    arrays = _read_or_refuse(lambda: dict(np.load(io.BytesIO(content))))
    punctured = arrays.pop("punctured", ())
    if "format" in arrays:
        _read_or_refuse(lambda: check_shape(*arrays["shape"]))
        matrix = _read_or_refuse(lambda: scipy.sparse.load_npz(io.BytesIO(content)))
        _read_or_refuse(lambda: matrix.check_format() if hasattr(matrix, "check_format") else None)
    else:
        matrices = {name: array for name, array in arrays.items() if getattr(array, "ndim", 0) == 2}
        names = [name for name in matrices if name.upper() == "H"] or list(matrices)
        if len(names) != 1:
            raise InputError(f"it must hold one matrix, or one named H, but holds {', '.join(arrays) or 'nothing'}")
        matrix = matrices[names[0]]
    return SavedMatrix(matrix, punctured, is_upright="upright" in arrays)


def _from_text(text: str) -> SavedMatrix:
    """Tell the text formats apart by the first row: bits are dense text, two numbers an alist, and three a .qc."""
    if text.startswith("%%MatrixMarket"):  # its size line would pass for a .qc's
        raise InputError("Matrix Market files are not read; pass scipy.io.mmread's result to farlink.matrix_code")
    titles, rows = titles_and_rows(text)
    if (first := next(rows, None)) is None:
        _check_titles(titles, width=0)
        raise InputError("it holds no numbers; a matrix is an alist, a .qc, rows of 0s and 1s, or an .npz")
    cells = first.cells()
    if np.isin(cells, (0, 1)).all() or len(cells) > 3:
        _check_titles(titles, len(cells))
        _check_rows(min_row_count(text))
        return _from_dense(chain([first], rows), len(cells))
    if len(cells) == 1:
        raise InputError(f"line {first.line} must give the size: `columns rows` in an alist, `columns rows Z` in a .qc")
    if cells.min() < 1:
        raise InputError(f"line {first.line} gives a size that is not positive")
    return _from_alist(rows, *cells.tolist()) if len(cells) == 2 else _from_circulants(first, rows)


def _check_titles(titles: list[tuple[int, str]], width: int) -> None:
    """Refuse a title that may be a damaged row. Dense text states no size, so a lost row would not show."""
    for line, title in titles:
        if might_be_a_row(title, width):
            raise not_numbers(line, title, "; if it is a title and not a row, begin it with `# `")


def _check_rows(count: int) -> None:
    if count > MAX_COLUMNS:
        raise LimitError(f"it has more than {MAX_COLUMNS:,} rows, the limit for a matrix")


def _cells(row: Row, width: int) -> Table:
    """A row's numbers, checked to be `width` in all."""
    if len(cells := row.cells()) != width:
        raise InputError(f"line {row.line} has {len(cells)} numbers, where rows have {width}")
    return cells


def _sparse(shape: tuple[int, int], rows: Table, columns: Table) -> Any:
    return scipy.sparse.coo_array((np.ones(len(rows), np.uint8), (rows, columns)), shape)


def _from_dense(rows: Iterator[Row], width: int) -> SavedMatrix:
    table = list(islice(rows, MAX_COLUMNS + 1))
    _check_rows(len(table))
    columns: list[Table] = []
    ones = 0
    for index, row in enumerate(table, 1):
        cells = _cells(row, width)
        places = cells.nonzero()[0]
        columns.append(places)
        if len(wrong := places[cells[places] != 1]):
            if cells.min() == -1:
                raise InputError("it seems to hold shifts; for a .qc, put `columns rows Z` on a line above them")
            where = f"{cells[wrong[0]]} in row {index}, column {wrong[0] + 1}"
            raise InputError(f"the matrix must hold only 0 and 1, but has {where}")
        ones += len(places)
        if ones > MAX_ONES:
            raise LimitError(f"it passes the limit of {MAX_ONES:,} ones at line {row.line}")
    if len(table) > 1 and ones == len(table) * width:
        raise InputError("it holds no 0; if empty cells stand for 0, fill them in")
    row_indices = np.repeat(np.arange(len(table)), list(map(len, columns)))
    return SavedMatrix(_sparse((len(table), width), row_indices, np.concatenate(columns)))


def _from_circulants(header: Row, lines: Iterator[Row]) -> SavedMatrix:
    """Read a .qc: `columns rows Z`, rows of circulant shifts (-1 for a zero block), and perhaps a puncturing line."""
    width, height, size = header.cells().tolist()
    shape = height * size, width * size
    check_shape(*shape)
    table = list(islice(lines, height + 2))
    if len(table) not in (height, height + 1):
        following = len(table) if len(table) < height else f"more than {height + 1}"
        raise InputError(f"line {header.line} promises {height} rows of shifts, but {following} lines follow")
    rule = f"its {height} rows of shifts are -1 or more, and one more line may have 1 (sent) or 0 (punctured)"
    offsets = np.arange(size)
    rows: list[Table] = []
    columns: list[Table] = []
    ones = 0
    for index, row in enumerate(table[:height]):
        if (shifts := _cells(row, width)).min() < -1:
            raise InputError(rule)
        blocks = np.flatnonzero(shifts >= 0)[:, None]
        ones += len(blocks) * size
        if ones > MAX_ONES:
            raise LimitError(f"it passes the limit of {MAX_ONES:,} ones at line {row.line}")
        rows.append(np.tile(index * size + offsets, len(blocks)))
        columns.append((blocks * size + (offsets + shifts[blocks]) % size).reshape(-1))
    sent = _cells(table[height], width) if len(table) > height else np.ones(width)
    if not np.isin(sent, (0, 1)).all():
        raise InputError(rule)
    punctured = np.flatnonzero(np.repeat(sent == 0, size))
    return SavedMatrix(_sparse(shape, np.concatenate(rows), np.concatenate(columns)), punctured)


def _numbers_of(lines: Iterator[Row]) -> Iterator[Table]:
    """All the numbers of some lines, in pieces that take no account of where lines end."""
    while batch := list(islice(lines, _LINES_AT_ONCE)):
        try:
            yield from Row(batch[0].line, " ".join(row.text for row in batch)).pieces()
        except InputError:
            for row in batch:  # to name the line at fault
                yield from row.pieces()
            raise


def _from_alist(lines: Iterator[Row], n: int, m: int) -> SavedMatrix:
    """Read an alist of `n` columns and `m` rows, after its first line.

    The lists are split by the weights and not by lines, since they may be padded with zeros, wrapped or empty.
    """
    check_shape(m, n)
    pieces = _numbers_of(lines)
    numbers = np.empty(0, np.int32)
    while len(numbers) < 2 + n + m and (piece := next(pieces, None)) is not None:
        numbers = np.append(numbers, piece)
    weights = numbers[2 : 2 + n + m]  # after the two largest weights
    ones = int(weights[:n].sum())
    if len(weights) < n + m or weights.min() < 0 or ones != weights[n:].sum():
        raise InputError(
            f"it is not a whole alist: {n} column weights and {m} row weights with the same sum must follow the first "
            "two lines (AFF3CT's short form, with no row lists, is not read)"
        )
    check_shape(m, n, ones)
    lists: list[Table] = []
    count = 0
    for piece in chain([numbers[2 + n + m :]], pieces):
        lists.append(piece[piece != 0] - 1)
        count += len(lists[-1])
        if count > 2 * ones:
            raise InputError(f"its weights promise {2 * ones:,} indices, but its lists hold more; check them")
    indices = np.concatenate(lists)
    if len(indices) < 2 * ones:
        raise InputError(
            f"its weights promise {2 * ones:,} indices, but its lists hold {len(indices):,}; "
            "is it cut short, or do its indices start at 0, and not 1?"
        )
    by_column = indices[:ones].astype(np.int64), np.repeat(np.arange(n), weights[:n])
    by_row = np.repeat(np.arange(m), weights[n:]), indices[ones:].astype(np.int64)
    _check_alist_halves(by_column, by_row, n, m)
    return SavedMatrix(_sparse((m, n), *by_row))


def _check_alist_halves(by_column: tuple[Table, Table], by_row: tuple[Table, Table], n: int, m: int) -> None:
    """Check that an alist's column lists and row lists, each as (rows, columns) of its ones, give one matrix."""
    for noun, (rows, columns) in (("column", by_column), ("row", by_row)):
        if len(outside := np.flatnonzero((rows < 0) | (rows >= m) | (columns < 0) | (columns >= n))):
            where = f"row {rows[outside[0]] + 1}, column {columns[outside[0]] + 1}"
            raise InputError(f"its {noun} lists name {where}, outside its {m} rows and {n} columns")
    places = [rows * n + columns for rows, columns in (by_column, by_row)]
    if len(differing := np.setxor1d(places[0], places[1])):
        row, column = divmod(int(differing[0]), n)
        raise InputError(
            f"it is inconsistent: only one of its two halves has a 1 in row {row + 1}, column {column + 1}"
        )
    if len(np.unique(places[0])) < len(places[0]):
        raise InputError("it is inconsistent: a list names one index twice")
