"""Parsing one line of a hex dump: its bytes, and any offset or timestamp. `hex_dumps.py` joins the lines."""

import re
import string
from collections import Counter
from typing import NamedTuple

_DATE = r"\d{4}[-/]\d\d[-/]\d\d|\d{4}-\d{3}|\d\d?[./]\d\d?[./]\d{4}"
_TIME = r"\d\d?:\d\d:\d\d(?:\.\d+|,\d{3}(?!\w))?(?:Z|[+-]\d\d:?\d\d| [AP]M)?"
_TIMESTAMP = re.compile(
    rf"(?<![\w:-])(?:(?:{_DATE})(?:[T _-]{_TIME}| \d\d?:\d\d)?|{_TIME}|\d+\.\d+)(?!\w|[:-]\w\w(?:[:-]|$))"
)
_ISO_TIMESTAMP = re.compile(r"(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d:\d\d(?:\.\d+)?)")
_COMMENT = re.compile(r"^\s*[#;%].*|\s#\s.*|//.*|/\*.*?\*/")
# A group is hex digits with no separator, and a run is groups with only separators between them.
_GROUP = r"(?:0x[0-9a-f]+|(?:[0-9a-f]{2})++)(?!\w)"
_HEX_RUN = re.compile(rf"(?<!\w){_GROUP}(?:[\s,;:'\"-]++{_GROUP})*+", re.IGNORECASE)
_DIGITS = re.compile(r"(0x)?([0-9a-f]+)", re.IGNORECASE)
_LOOKS_LIKE_DATA = re.compile(r"[0-9a-f]{24}|(?:\b(?:0x)?[0-9a-f]{2}\b[\s,]+){6}", re.IGNORECASE)
_OFFSET = re.compile(
    r"\s*(?:0x)?([0-9a-f]{4,16})(:\s+|\s+)((?:[0-9a-f]{2}){1,4}(?: (?:[0-9a-f]{2}){1,4})*)(?=\s|$)", re.IGNORECASE
)
_SPACED_WORDS = re.compile(r"[0-9a-f]{7}(?: {3,4}[0-9a-f]{4})+")  # hexdump -x
# Some dumps set the second eight bytes of a line apart, with a wider gap or a dash.
_SECOND_HALF = re.compile(r"(?: | -)((?: [0-9a-f]{2})+)(?=\s|$)", re.IGNORECASE)
_COLUMN_GAP = r"(?: *+[\t,;:'\"][\s,;:'\"-]*+| ++-)"
_BETWEEN_COLUMNS = re.compile(
    rf"(?:\d++{_COLUMN_GAP})*+((?:[0-9a-f]{{2}} ++){{8,}}[0-9a-f]{{2}})(?:{_COLUMN_GAP}\d++)*+", re.IGNORECASE
)
_MAX_GROUP_DIGITS = 16  # anything longer is a field of its own
_MIN_LABELLED_BYTES = 8  # to count as data on a line that is mostly other text


class OffsetLine(NamedTuple):
    """A line of `xxd`, `hexdump`, `od` or the like."""

    offset: str
    data: bytes
    is_swapped: bool
    """Whether it shows little-endian 16-bit words, as `hexdump` and `od -x` do. `data` is in the file's order."""


def offset_line(line: str) -> OffsetLine | None:
    """Read a line that begins with an offset and may end with the same bytes as text; None for any other."""
    if _SPACED_WORDS.fullmatch(line):
        line = " ".join(line.split())
    if not (match := _OFFSET.match(line)):
        return None
    offset, separator, groups = match.groups()
    width = len(groups.split()[0])
    has_colon = ":" in separator
    if width == len(offset) and not has_colon:
        return None
    data = bytes.fromhex(groups)
    rest = line[match.end() :]
    as_text = "".join(chr(byte) if 32 <= byte < 127 else "." for byte in data)
    if width == 2 and len(data) == 8 and rest.strip() != as_text.strip() and (second_half := _SECOND_HALF.match(rest)):
        data += bytes.fromhex(second_half[1])
    is_swapped = width == 4 and not has_colon and len(offset) in (6, 7) and not len(data) % 2
    if is_swapped:
        data = bytes(data[index ^ 1] for index in range(len(data)))
    return OffsetLine(offset, data, is_swapped)


def timestamp_of(line: str) -> str | None:
    """The line's date and time, in a form that sorts, if it has them as ISO 8601 does."""
    match = _ISO_TIMESTAMP.search(line[:80]) or _ISO_TIMESTAMP.search(line[-80:])
    return " ".join(match.groups()) if match else None


def line_bytes(line: str) -> bytes | None:
    """Return the bytes of a line's longest run of hex: none for a heading or a comment, and None if it is damaged.

    >>> line_bytes("2020-11-09 12:00:00|1ACFFC1D").hex(), line_bytes("0x1a, 0xcf, 0x0,").hex()
    ('1acffc1d', '1acf00')
    """
    if not line.strip(string.hexdigits):
        return None if len(line) % 2 else bytes.fromhex(line)
    line = _TIMESTAMP.sub("|", _COMMENT.sub("", line)).replace("\\x", " 0x")
    run = max(_HEX_RUN.finditer(line), key=lambda match: len(match[0]), default=None)
    rest = f"{line[: run.start()]} {line[run.end() :]}" if run else line
    if _LOOKS_LIKE_DATA.search(rest):
        return None
    if run is None:
        return b""
    if run[0].isdecimal() and len(run[0]) < 2 * _MIN_LABELLED_BYTES and any(map(str.isalpha, rest)):
        return b""  # a named number, as in indented JSON
    groups = [digits.zfill(len(digits) + len(digits) % 2) for _, digits in _DIGITS.findall(_without_columns(run[0]))]
    data = bytes.fromhex("".join(_without_numbers(groups)))
    is_mostly_text = sum(map(str.isalnum, rest)) > 2 * len(data)
    return b"" if is_mostly_text and len(data) < _MIN_LABELLED_BYTES else data


def _without_columns(run: str) -> str:
    """Drop numbers that other punctuation sets off from spaced bytes, as in `12: 1a cf fc 1d` or `1a cf fc 1d,-85`."""
    match = _BETWEEN_COLUMNS.fullmatch(run)
    return match[1] if match else run


def _without_numbers(groups: list[str]) -> list[str]:
    """Drop the decimal columns beside the data, such as a frame's number, length or Unix time."""
    widest = max(map(len, groups))
    width = widest if widest > _MAX_GROUP_DIGITS else Counter(map(len, groups)).most_common(1)[0][0]
    is_data = [len(group) == width or not group.isdecimal() for group in groups]
    end = len(groups) - is_data[::-1].index(True) if widest > _MAX_GROUP_DIGITS else len(groups)
    return groups[is_data.index(True) : end]
