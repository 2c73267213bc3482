"""Reading contact plans: ION's ionrc, and the CSV of CCSDS's DTN reference scenarios.

The format is recognised from the content. A plan may cover many nodes; `ContactPlan.schedule` extracts one direction of
one link.
"""

import csv
import math
import os
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime
from itertools import dropwhile, pairwise
from typing import IO, Any

from farlink import numerals
from farlink.errors import InputError, quoted
from farlink.files import ParseError, PathLike, path_of, read_text, split_lines
from farlink.relay.contacts import Schedule, Window

_MAX_PLAN_BYTES = 32 << 20
_ION_COMMAND = re.compile(r"\s*(a\s+contact|a\s+range|@)(.*)", re.IGNORECASE)
_DATE = re.compile(r"\d{4}/\d\d?/\d\d?-\d\d?:\d\d?:\d\d?")
_COLUMN_PATTERNS = "source|from", "dest|^to", "start", "end|stop", "rate", "delay|owlt"  # in the default order
_ABSENT_COLUMN = 1 << 30  # an index past the end of any row
_ION_FIELD_COUNTS = {"@": (1,), "range": (5,), "contact": (5, 6)}

NodePair = tuple[str, str]
NumberedLines = list[tuple[int, str]]


@dataclass
class ContactPlan:
    """The contacts and ranges of each (from, to) pair of nodes. Each window maps to its line number, for errors.

    `inherited_ranges` follow ION's rule that a range from A to B, with A < B, also serves B to A unless that direction
    has its own.
    """

    name: str
    contacts: dict[NodePair, dict[Window, int]] = field(default_factory=lambda: defaultdict(dict))
    ranges: dict[NodePair, dict[Window, int]] = field(default_factory=lambda: defaultdict(dict))
    inherited_ranges: dict[NodePair, dict[Window, int]] = field(default_factory=lambda: defaultdict(dict))

    def pair(self, nodes: object) -> NodePair:
        """The (from, to) pair that `nodes` names or, if it is None, the plan's only link."""
        known = ", ".join(",".join(pair) for pair in list(self.contacts)[:12])
        if len(self.contacts) > 12:
            known += ", ..."
        if nodes is None:
            if len(set(map(frozenset, self.contacts))) > 1:
                raise InputError(f"{self.name} has many links, so choose one with --nodes FROM,TO: {known}", "nodes")
            return next(iter(self.contacts))
        given = nodes if isinstance(nodes, list | tuple) else str(nodes).split(",")
        names = [_node_name(str(name)) for name in given]
        if len(names) != 2 or not {tuple(names), tuple(names[::-1])} & self.contacts.keys():
            raise InputError(f"{self.name} has no contact between {quoted(nodes)}; its links are {known}", "nodes")
        return names[0], names[1]

    def schedule(self, pair: NodePair, default_delay: float) -> Schedule:
        """The schedule from `pair[0]` to `pair[1]`. `default_delay` (seconds) applies where the plan gives no range."""
        ranges = [self._sorted_windows(table.get(pair, {}), "range") for table in (self.ranges, self.inherited_ranges)]
        return Schedule(self._sorted_windows(self.contacts.get(pair, {}), "contact"), ranges, default_delay)

    def _sorted_windows(self, lines: dict[Window, int], noun: str) -> list[Window]:
        """The windows in order of time. Raises InputError if two overlap."""
        windows = sorted(lines)
        for earlier, later in pairwise(windows):
            if later.start < earlier.end:
                raise InputError(
                    f"{self.name}: the {noun}s on lines {lines[earlier]} and {lines[later]} overlap", "plan"
                )
        return windows


def read_plan(file: PathLike | IO[Any]) -> ContactPlan:
    """Read a contact plan in either format. Raises InputError, which names the line at fault."""
    plan = ContactPlan(path_of(file, "the plan"))
    text = read_text(os.path.expanduser(file) if isinstance(file, str) else file, _MAX_PLAN_BYTES, "plan", "plan")
    numbered = enumerate(split_lines(numerals.normalized(text)), 1)
    lines = [(number, line) for number, line in numbered if not line.lstrip().startswith("#") and line.strip(" \t,;")]
    reader = _read_ion if any(_ION_COMMAND.match(line) for _, line in lines) else _read_csv
    number = 0
    try:
        for number in reader(lines, plan):  # noqa: B007
            pass
    except ParseError as error:
        raise InputError(f"{plan.name}, line {number}: {error}", "plan") from None
    if not plan.contacts:
        raise InputError(f"{plan.name} holds no contact; a plan is ION's `a contact` lines, or CCSDS's CSV", "plan")
    return plan


def _read_ion(lines: NumberedLines, plan: ContactPlan) -> Iterator[int]:
    """Add an ionrc file's contacts and ranges to `plan`. The earliest date in the file is time zero.

    It yields each line's number before parsing that line, so that the caller can say where a `ParseError` arose.
    """
    commands = [(number, match) for number, line in lines if (match := _ION_COMMAND.match(line.partition("#")[0]))]
    dates: list[float] = []
    for number, match in commands:
        yield number
        dates += map(_parse_date, _DATE.findall(match[2]))
    epoch = min(dates, default=0)
    origin = 0.0

    def time(text: str) -> float:
        if _DATE.fullmatch(text):
            return _parse_date(text) - epoch
        return 0 if text == "0" else origin + _parse_number(text, "a time, +SECONDS or yyyy/mm/dd-hh:mm:ss,")

    for number, match in commands:
        yield number
        command = match[1].split()[-1].lower()
        fields = match[2].split()
        if len(fields) not in _ION_FIELD_COUNTS[command]:
            raise ParseError(
                "it must be `@ TIME`, `a contact START STOP FROM TO RATE` or `a range START STOP A B SECONDS`"
            )
        if command == "@":
            origin = time(fields[0])
            continue
        pair = _node_name(fields[2]), _node_name(fields[3])
        if fields[0] == "-1" or fields[1] == "0" or pair[0] == pair[1]:  # registration, hypothetical or loopback
            continue
        window = _window(time(fields[0]), time(fields[1]), _parse_number(fields[4], "its last number"))
        if command == "range":
            plan.ranges[pair][window] = number
            if (len(pair[0]), pair[0]) < (len(pair[1]), pair[1]):  # numeric order of the nodes
                plan.inherited_ranges[pair[1], pair[0]][window] = number
        elif window.value:
            plan.contacts[pair][window._replace(value=8 * window.value)] = number  # ION gives bytes a second


def _read_csv(lines: NumberedLines, plan: ContactPlan) -> Iterator[int]:
    """Add a CSV table's contacts and ranges to `plan`, yielding line numbers as `_read_ion` does."""
    delimiter = max(";\t|,", key=lambda mark: sum(line.count(mark) > 3 for _, line in lines))
    columns = list(range(6))
    table = dropwhile(lambda numbered: numbered[1].count(delimiter) < 4, lines)  # skips a title, or Excel's sep=
    for number, line in table:
        yield number
        try:
            row = [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
        except csv.Error as error:
            raise ParseError(str(error)) from None
        if not plan.contacts and sum(bool(re.fullmatch(r"[-+\d.,]+", cell)) for cell in row) < 2:  # a heading
            columns = _columns_in_heading(row) or columns
            continue
        cells = [row[column] if column < len(row) else "" for column in columns]
        if row[0].lower().startswith("total") and not all(cells[:2]):
            continue
        if not all(cells[:2]):
            raise ParseError("it needs a source and a destination")
        pair = _node_name(cells[0]), _node_name(cells[1])
        start, end, rate, delay = (numerals.from_spreadsheet(cell, delimiter) for cell in cells[2:])
        is_endless = numerals.decimal(numerals.canonical(end)) == -1
        window = _window(
            _parse_number(start, "start"),
            math.inf if is_endless else _parse_number(end, "end"),
            _parse_number(rate, "rate"),
        )
        if window.value and pair[0] != pair[1]:
            plan.contacts[pair][window] = number
            if delay:
                plan.ranges[pair][window._replace(value=_parse_number(delay, "delay"))] = number


def _columns_in_heading(row: list[str]) -> list[int] | None:
    """The index of each of the six columns, or None unless the heading names all but the optional delay."""
    matches = [[i for i, cell in enumerate(row) if re.search(pattern, cell.lower())] for pattern in _COLUMN_PATTERNS]
    if not all(matches[:5]):
        return None
    return [indices[0] if indices else _ABSENT_COLUMN for indices in matches]


def _window(start: float, end: float, value: float) -> Window:
    if end < start:
        raise ParseError("it ends before it starts")
    return Window(start, end, value)


def _parse_number(text: str, what: str) -> float:
    if (number := numerals.decimal(numerals.canonical(text))) is None or not 0 <= number < 1e15:
        raise ParseError(f"{what} must be a number that is not negative, got {quoted(text)}")
    return float(number)


def _parse_date(text: str) -> float:
    """ION's yyyy/mm/dd-hh:mm:ss, in UTC, as a POSIX timestamp."""
    try:
        return datetime.strptime(text, "%Y/%m/%d-%H:%M:%S").replace(tzinfo=UTC).timestamp()
    except ValueError:
        raise ParseError(f"{text} is not a date") from None


def _node_name(name: str) -> str:
    """A node's name in canonical form, so that `ipn:05` and `5` are the same node."""
    return name.strip().lower().removeprefix("ipn:").lstrip("0") or "0"
