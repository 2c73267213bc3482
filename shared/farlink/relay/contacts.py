"""When one direction is open, how fast, and how far."""

import math
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self


class Window(NamedTuple):
    """In the transmitter's time. Its value is a contact's bits a second, or a range's one-way seconds."""

    start: float
    end: float
    value: float


@dataclass(frozen=True)
class Schedule:
    """Each list is in order and has no overlaps. The first list of ranges that covers a time counts."""

    contacts: Sequence[Window]
    ranges: Sequence[Sequence[Window]] = ()
    usual_delay: float = 0

    @classmethod
    def always(cls, rate: float, delay: float) -> Self:
        return cls([Window(-math.inf, math.inf, rate)], (), delay)

    def contacts_after(self, time: float) -> Iterator[Window]:
        return _after(self.contacts, time)

    def range_at(self, time: float) -> float | None:
        for windows in self.ranges:
            if (window := next(_after(windows, time), None)) and window.start <= time:
                return window.value
        return None

    def delay_at(self, time: float) -> float:
        return self.usual_delay if (known := self.range_at(time)) is None else known

    def is_open(self, time: float) -> bool:
        return (contact := next(self.contacts_after(time), None)) is not None and contact.start <= time

    def next_change(self, time: float) -> float:
        """When it next opens or shuts."""
        reach = time
        for contact in self.contacts_after(time):
            if contact.start > reach:
                return contact.start if reach == time else reach
            reach = contact.end
        return math.inf if reach == time else reach

    @property
    def most_bytes_in_flight(self) -> float:
        delays = [(each, self.delay_at(max(each.start, 0))) for each in self.contacts]
        return max((each.value * min(delay, each.end - each.start) / 8 for each, delay in delays), default=0)


def _after(windows: Sequence[Window], time: float) -> Iterator[Window]:
    return (windows[index] for index in range(bisect_right(windows, time, key=lambda each: each.end), len(windows)))
