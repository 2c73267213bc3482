"""The transmit queue, and when each of its frames goes."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

from farlink.relay.contacts import Schedule
from farlink.relay.frames import Layout

_ROUNDING = 1e-9


@dataclass(slots=True)
class QueuedPacket:
    packet: bytes
    route: int
    closes: bool
    """The end of a TCP stream: it takes its turn, but cannot be lost."""
    place: int = -1
    """Where it begins in the stream of data fields."""
    unheard: bool = False


@dataclass(slots=True)
class ScheduledFrame:
    number: int
    content: bytes | None
    """None if it went off contact, to nobody."""
    rate: float
    start: float
    due: float
    ending: list[QueuedPacket]


class Transmitter:
    """Times come from the link's own schedule, so they do not depend on when it is asked."""

    def __init__(self, layout: Layout, schedule: Schedule, holds: bool, shares_frames: bool) -> None:
        self._layout, self._schedule, self._holds, self._shares_frames = layout, schedule, holds, shares_frames
        self._queue: deque[QueuedPacket] = deque()
        self._framed = self._number = self._air_bytes = self.queued_bytes = 0
        self._free_at = self._last_due = -math.inf
        self.rate = schedule.contacts[0].value if schedule.contacts else 1e6

    def add(self, now: float, parcel: QueuedPacket) -> None:
        if not self._queue:
            self._free_at = max(self._free_at, now)
        self._queue.append(parcel)
        self.queued_bytes += len(parcel.packet)
        self._air_bytes += len(parcel.packet) + (
            0 if self._shares_frames else -len(parcel.packet) % self._layout.data_bytes
        )

    @property
    def room_in_last_frame(self) -> int:
        return self._layout.data_bytes - self._air_bytes % self._layout.data_bytes

    @property
    def next_start(self) -> float:
        return self._next_slot()[0]

    def frames_before(self, time: float) -> Iterator[ScheduledFrame]:
        while (slot := self._next_slot())[0] < time:
            start, self._free_at, self.rate, is_heard = slot
            self._last_due = max(self._last_due, self._free_at + self._schedule.delay_at(start))  # ranges can shrink
            data, first_start, ending = self._fill(is_heard)
            content = self._layout.frame(self._number, data, first_start) if is_heard else None
            yield ScheduledFrame(self._number, content, self.rate, start, self._last_due, ending)
            self._number += is_heard

    def clear_by(self, time: float) -> float:
        """When all that is queued, and a frame more from `time` on, would have arrived."""
        bits = 8 * self._layout.frame_bytes * (self._air_bytes / self._layout.data_bytes + 2)
        for contact in self._schedule.contacts_after(time):
            start = max(time, contact.start)
            if (end := start + bits / contact.value) <= contact.end:
                return max(end + self._schedule.delay_at(start), self._last_due)
            bits -= (contact.end - start) * contact.value
        return max(time, self._last_due, *(contact.end for contact in self._schedule.contacts[-1:]))

    def _next_slot(self) -> tuple[float, float, float, bool]:
        """The next frame's start, end and rate, and whether it lies wholly within a contact."""
        bits, reach, opens = 8 * self._layout.frame_bytes, self._free_at, math.inf
        for contact in self._schedule.contacts_after(self._free_at) if self._queue else ():
            if contact.start > reach and not self._holds:
                opens = contact.start
                break
            start, reach = max(self._free_at, contact.start), contact.end
            if (end := start + bits / contact.value) <= contact.end + _ROUNDING:
                return start, end, contact.value, True
        start = math.inf if self._holds or not self._queue else self._free_at
        return start, min(start + bits / self.rate, opens), self.rate, False

    def _fill(self, is_heard: bool) -> tuple[bytes, int | None, list[QueuedPacket]]:
        size, data, first_start, ending = self._layout.data_bytes, bytearray(), None, []
        while self._queue and len(data) < size and (self._shares_frames or not data):
            parcel = self._queue[0]
            if not self._framed:
                parcel.place = self._number * size + len(data)
                first_start = len(data) if first_start is None else first_start
            parcel.unheard |= not is_heard
            data += (part := parcel.packet[self._framed : self._framed + size - len(data)])
            self._framed += len(part)
            if self._framed == len(parcel.packet):
                self._framed = 0
                ending.append(self._queue.popleft())
        self.queued_bytes -= len(data)
        self._air_bytes = max(self._air_bytes - size, 0)
        return bytes(data), first_start, ending
