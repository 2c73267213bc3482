"""Contact plans: ION's ionrc, and the CSV of CCSDS's DTN reference scenarios. The content decides."""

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
from farlink.files import ParseError, PathLike, name_of, read_text, split_lines
from farlink.relay.contacts import Schedule, Window

_MOST_BYTES = 32 << 20
_ION_COMMAND = re.compile(r"\s*(a\s+contact|a\s+range|@)(.*)", re.IGNORECASE)
_DATE = re.compile(r"\d{4}/\d\d?/\d\d?-\d\d?:\d\d?:\d\d?")
_COLUMNS = "source|from", "dest|^to", "start", "end|stop", "rate", "delay|owlt"

Pair = tuple[str, str]
Lines = list[tuple[int, str]]


@dataclass
class ContactPlan:
    """Each window comes with its line's number."""

    name: str
    contacts: dict[Pair, dict[Window, int]] = field(default_factory=lambda: defaultdict(dict))
    ranges: dict[Pair, dict[Window, int]] = field(default_factory=lambda: defaultdict(dict))
    inherited_ranges: dict[Pair, dict[Window, int]] = field(default_factory=lambda: defaultdict(dict))

    def pair(self, nodes: object) -> Pair:
        """The nodes that were asked for, or the only two that there are."""
        known = ", ".join(",".join(pair) for pair in list(self.contacts)[:12]) + ", ..." * (len(self.contacts) > 12)
        if nodes is None:
            if len(set(map(frozenset, self.contacts))) > 1:
                raise InputError(f"{self.name} has many links, so choose one with --nodes FROM,TO: {known}", "nodes")
            return next(iter(self.contacts))
        names = [_node(str(name)) for name in (nodes if isinstance(nodes, list | tuple) else str(nodes).split(","))]
        if len(names) != 2 or not {tuple(names), tuple(names[::-1])} & self.contacts.keys():
            raise InputError(f"{self.name} has no contact between {quoted(nodes)}; its links are {known}", "nodes")
        return names[0], names[1]

    def schedule(self, pair: Pair, usual_delay: float) -> Schedule:
        ranges = [self._in_order(each.get(pair, {}), "range") for each in (self.ranges, self.inherited_ranges)]
        return Schedule(self._in_order(self.contacts.get(pair, {}), "contact"), ranges, usual_delay)

    def _in_order(self, lines: dict[Window, int], noun: str) -> list[Window]:
        for earlier, later in pairwise(windows := sorted(lines)):
            if later.start < earlier.end:
                raise InputError(
                    f"{self.name}: the {noun}s on lines {lines[earlier]} and {lines[later]} overlap", "plan"
                )
        return windows


def read_plan(file: PathLike | IO[Any]) -> ContactPlan:
    plan = ContactPlan(name_of(file, "the plan"))
    text = read_text(os.path.expanduser(file) if isinstance(file, str) else file, _MOST_BYTES, "plan", "plan")
    numbered = enumerate(split_lines(numerals.normalized(text)), 1)
    lines = [(number, line) for number, line in numbered if not line.lstrip().startswith("#") and line.strip(" \t,;")]
    number = 0
    try:
        for number in (_read_ion if any(_ION_COMMAND.match(line) for _, line in lines) else _read_csv)(lines, plan):  # noqa: B007
            pass
    except ParseError as wrong:
        raise InputError(f"{plan.name}, line {number}: {wrong}", "plan") from None
    if not plan.contacts:
        raise InputError(f"{plan.name} holds no contact; a plan is ION's `a contact` lines, or CCSDS's CSV", "plan")
    return plan


def _read_ion(lines: Lines, plan: ContactPlan) -> Iterator[int]:
    """Yields each line's number before it is read. The earliest date in the file is time zero."""
    commands = [(number, found) for number, line in lines if (found := _ION_COMMAND.match(line.partition("#")[0]))]
    dates: list[float] = []
    for number, found in commands:
        yield number
        dates += map(_date, _DATE.findall(found[2]))
    zero, origin = min(dates, default=0), 0.0

    def time(text: str) -> float:
        if _DATE.fullmatch(text):
            return _date(text) - zero
        return 0 if text == "0" else origin + _number(text, "a time, +SECONDS or yyyy/mm/dd-hh:mm:ss,")

    for number, found in commands:
        yield number
        command, fields = found[1].split()[-1].lower(), found[2].split()
        if len(fields) not in {"@": (1,), "range": (5,), "contact": (5, 6)}[command]:
            raise ParseError(
                "it must be `@ TIME`, `a contact START STOP FROM TO RATE` or `a range START STOP A B SECONDS`"
            )
        if command == "@":
            origin = time(fields[0])
            continue
        pair = _node(fields[2]), _node(fields[3])
        if fields[0] == "-1" or fields[1] == "0" or pair[0] == pair[1]:  # a registration, a guess, or a loop
            continue
        window = _window(time(fields[0]), time(fields[1]), _number(fields[4], "its last number"))
        if command == "range":
            plan.ranges[pair][window] = number
            if (len(pair[0]), pair[0]) < (len(pair[1]), pair[1]):
                plan.inherited_ranges[pair[1], pair[0]][window] = number
        elif window.value:
            plan.contacts[pair][window._replace(value=8 * window.value)] = number


def _read_csv(lines: Lines, plan: ContactPlan) -> Iterator[int]:
    delimiter, places = max(";\t|,", key=lambda mark: sum(line.count(mark) > 3 for _, line in lines)), list(range(6))
    table = dropwhile(lambda each: each[1].count(delimiter) < 4, lines)  # a title, or Excel's sep=
    for number, line in table:
        yield number
        try:
            row = [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
        except csv.Error as error:
            raise ParseError(str(error)) from None
        if not plan.contacts and sum(bool(re.fullmatch(r"[-+\d.,]+", cell)) for cell in row) < 2:  # a heading
            named = [[i for i, cell in enumerate(row) if re.search(name, cell.lower())] for name in _COLUMNS]
            places = [found[0] if found else 1 << 30 for found in named] if all(named[:5]) else places
            continue
        cells = [row[place] if place < len(row) else "" for place in places]
        if row[0].lower().startswith("total") and not all(cells[:2]):
            continue
        if not all(cells[:2]):
            raise ParseError("it needs a source and a destination")
        pair = _node(cells[0]), _node(cells[1])
        start, end, rate, delay = (numerals.from_spreadsheet(cell, delimiter) for cell in cells[2:])
        never = numerals.decimal(numerals.tidy(end)) == -1
        window = _window(_number(start, "start"), math.inf if never else _number(end, "end"), _number(rate, "rate"))
        if window.value and pair[0] != pair[1]:
            plan.contacts[pair][window] = number
            if delay:
                plan.ranges[pair][window._replace(value=_number(delay, "delay"))] = number


def _window(start: float, end: float, value: float) -> Window:
    if end < start:
        raise ParseError("it ends before it starts")
    return Window(start, end, value)


def _number(text: str, what: str) -> float:
    if (number := numerals.decimal(numerals.tidy(text))) is None or not 0 <= number < 1e15:
        raise ParseError(f"{what} must be a number that is not negative, got {quoted(text)}")
    return float(number)


def _date(text: str) -> float:
    try:
        return datetime.strptime(text, "%Y/%m/%d-%H:%M:%S").replace(tzinfo=UTC).timestamp()
    except ValueError:
        raise ParseError(f"{text} is not a date") from None


def _node(name: str) -> str:
    return name.strip().lower().removeprefix("ipn:").lstrip("0") or "0"
