"""Recognising a recording that was saved as hex text, and turning it back into bytes as it arrives."""

import codecs
import re
import string
from collections import Counter
from typing import NamedTuple

from farlink.errors import InputError
from farlink.receiver.detect.frame_dumps import are_frames
from farlink.receiver.hex_lines import OffsetLine, line_bytes, offset_line, timestamp_of

_SAMPLE_BYTES = 4096  # by which text is told from a binary file
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0b\x0e-\x19\x1b-\x1f]|\x1a(?!$)")
_COLOUR = re.compile(r"\x1b(?:\[[0-9;]*(?:m|$)|$)")
_NOT_UTF8 = "\ufffd"
_BINARY_IN_HEX = re.compile(r"[0-9a-f \r\n]{12}.?[^\x00-\x7f].?[0-9a-f \r\n]{12}", re.IGNORECASE)
_MOST_NOT_UTF8 = 64  # characters, as in a title in an old code page
_LINE_END = re.compile(r"\r\n|\n|\r")
_LEADING_NUMBER = re.compile(r"(\d{1,9})[\s,;:]+")
_LONGEST_LINE = 1 << 16  # characters; a longer line is read in parts
_LONGEST_RECORD = 1 << 14  # bytes of a dump with offsets that could still be one frame
_LONGEST_REPEAT = 1 << 26  # bytes that a `*` may stand for
_MOST_HELD = 32  # lines, until it is known whether each is a frame
_FEWEST_BYTES = 7


class _Record(NamedTuple):
    """The bytes of a line or, in a dump with offsets, of the lines from one offset 0 to the next."""

    line: int
    data: bytes
    timestamp: str | None = None


class HexDump:
    """Passes a binary recording on as it is, and a hex dump as the bytes that it shows."""

    def __init__(self) -> None:
        self.is_hex: bool | None = None
        """None until enough of the recording has come."""
        self.frame_bytes: int | None = None
        """If the dump has one TM or AOS frame a line."""
        self._start = b""
        self._decoder: codecs.IncrementalDecoder | None = None
        self._parser = _Parser()
        self._unordered: list[_Record] | None = []
        self._is_newest_first = False
        self._unjudged: list[_Record] | None = []
        self._other_lengths: list[int] = []
        self._other_length_count = 0

    def bytes_from(self, piece: bytes, final: bool) -> bytes:
        """The recording's next bytes."""
        if self.is_hex is None:
            self._start += piece
            self.is_hex = is_hex_dump(self._start, final)
            if self.is_hex is None:
                return b""
            piece = self._start
            self._start = b""
            self._decoder = _decoder_for(piece) if self.is_hex else None
        if self._decoder is None:
            return piece
        records = self._parser.records_in(self._decoder.decode(piece, final), final)
        return b"".join(record.data for record in self._of_one_length(self._oldest_first(records, final), final))

    def remarks(self) -> list[str]:
        """What was left out of the dump, or changed."""
        remarks = []
        if count := self._parser.damaged_count:
            first = self._parser.first_damaged
            remarks.append(f"{count:,} lines of the hex dump are damaged or cut short, first line {first:,}")
        if count := self._other_length_count:
            remarks.append(
                f"{count:,} lines of the hex dump do not hold {self.frame_bytes} bytes, as its frames do, "
                f"and were left out, first line {self._other_lengths[0]:,}"
            )
        return remarks

    def _oldest_first(self, records: list[_Record], final: bool) -> list[_Record]:
        """SatNOGS exports the newest frame first. Such a dump is held to its end, and then put in order of time."""
        if self._unordered is None:
            return records
        self._unordered += records
        if self._unordered and not self._is_newest_first:
            first = self._unordered[0].timestamp
            stamps = (record.timestamp for record in self._unordered)
            second = next((stamp for stamp in stamps if stamp and stamp != first), None)
            self._is_newest_first = bool(first and second and second < first)
            final = final or not first or bool(second and not self._is_newest_first)
        if not final:
            return []
        records = self._unordered
        self._unordered = None
        if self._is_newest_first:
            records.reverse()  # which orders those of one second
            records.sort(key=lambda each: each.timestamp or "")
        return records

    def _of_one_length(self, records: list[_Record], final: bool) -> list[_Record]:
        """Where each line is a frame, a line of another length would shift every frame after it."""
        if self._unjudged is not None:
            judged = len(self._unjudged)
            records = self._unjudged = self._unjudged + records
            for count in range(judged + 1, min(len(records), _MOST_HELD) + 1):
                self.frame_bytes = self.frame_bytes or _frame_length(records[:count], is_whole=False)
            if final and len(records) <= _MOST_HELD:
                self.frame_bytes = self.frame_bytes or _frame_length(records, is_whole=True)
            is_long = sum(len(record.data) for record in records[:_MOST_HELD]) > 4 * _LONGEST_RECORD
            if not (self.frame_bytes or final or is_long or len(records) >= _MOST_HELD):
                return []
            self._unjudged = None
        if self.frame_bytes is None:
            return records
        others = [record.line for record in records if len(record.data) != self.frame_bytes]
        self._other_lengths = self._other_lengths or others
        self._other_length_count += len(others)
        return [record for record in records if len(record.data) == self.frame_bytes]


def _frame_length(records: list[_Record], is_whole: bool) -> int | None:
    if len(records) < 2:
        return None
    size = Counter(len(record.data) for record in records).most_common(1)[0][0]
    frames = [record.data for record in records if len(record.data) == size]
    return size if 2 * len(frames) > len(records) and are_frames(frames, is_whole) else None


def is_hex_dump(start: bytes, is_whole: bool) -> bool | None:
    """Whether a file that begins so is a hex dump, or None if more of it is needed to tell."""
    if len(start) < 3 and not is_whole:
        return None
    text = _COLOUR.sub("", _decoder_for(start).decode(start[:_SAMPLE_BYTES]))
    if _CONTROL_CHARACTER.search(text) or text.count(_NOT_UTF8) > _MOST_NOT_UTF8:
        return False
    if len(start) < _SAMPLE_BYTES and not is_whole:
        return None
    lines = _LINE_END.split(text)
    if _NOT_UTF8 in text and _BINARY_IN_HEX.search(text):
        return False  # frames that carry hex text, with their binary CRCs
    parser = _Parser()
    try:
        records = parser.records_in(text, final=True)
    except InputError:  # which only a hex dump can cause; reading it will say so
        return True
    if parser.damaged_count > 1 + len(records) // 3:
        return False
    data = b"".join(record.data for record in records)
    # An unmodulated carrier can be soft values that are all digits or all letters, but not both, nor in lines.
    is_varied = len(set(data)) > 1 and (len(lines) > 1 or not (data.hex().isdecimal() or data.hex().isalpha()))
    is_enough = len(data) >= _FEWEST_BYTES and (is_whole or 40 * len(data) >= len(text))
    return is_varied and is_enough


def _decoder_for(start: bytes) -> codecs.IncrementalDecoder:
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    else:
        encoding = "utf-16-be" if start[:1] == b"\0" else "utf-16-le" if start[1:2] == b"\0" else "utf-8"
    return codecs.getincrementaldecoder(encoding)("replace")


class _Parser:
    """From text to records."""

    def __init__(self) -> None:
        self.damaged_count = 0
        self.first_damaged = 0
        self._text = ""
        self._line = 1
        self._has_offsets: bool | None = None
        self._record = bytearray()
        self._record_line = 0
        self._last: OffsetLine | None = None
        self._radix: int | None = None  # of the offsets
        self._repeats = False
        self._number: int | None = None  # with which the last line of data began

    def records_in(self, text: str, final: bool) -> list[_Record]:
        """The records that this text completes."""
        text = self._text + text.replace("\ufeff", "").replace("\u200b", "").replace("\x1a", "")
        held = "\r" if text.endswith("\r") and not final else ""  # it may be half of a line end
        *lines, rest = _LINE_END.split(text.removesuffix(held))
        if final:
            lines.append(rest)
            rest = ""
        last_line = self._line + max((index for index, line in enumerate(lines) if line.strip()), default=0)
        records: list[_Record] = []
        for line in lines:
            records += self._parsed(self._short_end(line, records), is_last=final and self._line == last_line)
            self._line += 1
        self._text = self._short_end(rest, records) + held
        return records + self._ended() if final else records

    def _short_end(self, line: str, records: list[_Record]) -> str:
        """Add the leading parts of a very long line to `records`, cut between bytes, and return the rest."""
        start = 0
        while len(line) - start > _LONGEST_LINE + 64:
            part = line[start : start + _LONGEST_LINE]
            digits = len(part) - len(part.rstrip(string.hexdigits))
            if digits > 64:
                cut = len(part) - digits % 2
            else:
                cut = max(part.rfind(separator) for separator in " \t,;:-\\")
                cut = cut if cut > 0 else len(part)
            records += self._parsed(part[:cut], is_last=False)
            start += cut
        return line[start:]

    def _parsed(self, line: str, is_last: bool) -> list[_Record]:
        line = _COLOUR.sub("", line).strip()
        shown = offset_line(line) if self._has_offsets is not False else None
        if self._has_offsets is None and shown:
            # A frame's number or time, before a whole frame, is no offset.
            has_colon = f"{shown.offset}:" in line
            self._has_offsets = True if len(shown.data) <= 64 and (has_colon or not int(shown.offset, 16)) else None
        if self._has_offsets:
            return self._with_offset(line, shown)
        if line == "*" and self._has_offsets is False:
            raise InputError(
                f"line {self._line:,} of the hex dump is a * for repeated lines, with no offsets to say how many; "
                "make the dump again with -v"
            )
        data = line_bytes(self._unnumbered(line))
        if data is None:
            self._note_damage()
            data = line_bytes(line[:-1]) if is_last else None  # a file that was cut inside a byte
        if not data:
            return []
        if len(data) > 4:  # fewer may be a number in a heading
            self._has_offsets = False
        return [_Record(self._line, data, timestamp_of(line))] if self._has_offsets is False else []

    def _unnumbered(self, line: str) -> str:
        """A line's number could be a byte if it has two digits, but not if it counts on from one that could not."""
        match = _LEADING_NUMBER.match(line)
        counts_on = bool(match and self._number == int(match[1]) - 1)
        if line:
            self._number = int(match[1]) if match and (counts_on or len(match[1]) == 1) else None
        return line[match.end() :] if match and counts_on and len(match[1]) == 2 and " " in match[0] else line

    def _with_offset(self, line: str, shown: OffsetLine | None) -> list[_Record]:
        if line == "*":
            self._repeats = True
            return []
        last = self._last
        if shown is None:
            is_end = bool(last and re.fullmatch(f"[0-9a-fA-F]{{{len(last.offset)},}}", line))
            if not is_end:
                if line_bytes(line) != b"":
                    self._note_damage()
                return []
            shown = OffsetLine(line, b"", False)
        if last and self._continues(last, shown):
            records = self._ended() if len(self._record) > _LONGEST_RECORD else []
        else:
            records = self._ended()
            self._record_line = self._line
        self._record += shown.data
        self._last = shown
        self._repeats = False
        return records

    def _continues(self, last: OffsetLine, shown: OffsetLine) -> bool:
        """Whether a line goes on from the one before. If so, the record is brought up to its offset."""
        highest_digit = int(max((last.offset + shown.offset).lower()), 16)
        steps = {
            radix: int(shown.offset, radix) - int(last.offset, radix) for radix in (16, 10, 8) if highest_digit < radix
        }
        if steps[16] <= 0 or not last.data:
            return False
        if self._radix is None and not self._repeats:
            self._radix = next((radix for radix, step in steps.items() if step == len(last.data)), None)
            if self._radix is None and shown.data and steps[16] % len(last.data):
                return False  # these are frame numbers
        missing = steps.get(self._radix or 16, steps[16]) - len(last.data)
        if self._repeats:
            if missing > _LONGEST_REPEAT:
                raise InputError(
                    f"the * before line {self._line:,} of the hex dump stands for {missing:,} bytes, and the limit is "
                    f"{_LONGEST_REPEAT:,}; give the binary file"
                )
            self._record += (last.data * (missing // len(last.data) + 1))[: max(missing, 0)]
        elif missing == -1 and last.is_swapped:  # the last word of a file of odd length
            del self._record[-1:]
        elif missing:
            raise InputError(
                f"line {self._line:,} of the hex dump has the offset {shown.offset}, which does not follow "
                f"{len(last.data)} bytes at {last.offset}; a line before it is missing or damaged"
            )
        return True

    def _ended(self) -> list[_Record]:
        data = bytes(self._record)
        self._record.clear()
        return [_Record(self._record_line, data)] if data else []

    def _note_damage(self) -> None:
        self.damaged_count += 1
        self.first_damaged = self.first_damaged or self._line
