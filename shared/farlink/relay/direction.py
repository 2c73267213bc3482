"""One direction of the link, on whatever clock it is told. It knows no socket and no thread."""

import logging
import math
import struct
from collections import Counter, deque
from collections.abc import Iterator
from itertools import islice, takewhile

from farlink.channels.model import model_of
from farlink.relay import frames
from farlink.relay.contacts import Schedule
from farlink.relay.radio import Radio
from farlink.relay.transmitter import QueuedPacket, ScheduledFrame, Transmitter
from farlink.schemas.messages import Tally
from farlink.schemas.relay import Datagrams, DirectionStats, RelayOptions
from farlink.schemas.results import Counts

log = logging.getLogger("farlink.relay")

_BATCH_BYTES = 72_000
_GATHERING_SECONDS = 0.1  # a batch decodes for little more than a frame does
_DECODING_SECONDS = 0.3  # so frames are gathered only where the delay leaves this much
_MOST_UNDECODED_BYTES = 16 << 20
_LATE_SECONDS = 0.1
_ARRIVAL = struct.Struct("<dIHB")  # when it is due, its size, its route and its kind; then its bytes
_WHOLE, _DAMAGED, _CLOSE = range(3)

Heard = tuple[list[bytes | None], Tally]


class Direction:
    """Frames are decoded early, and the bytes wait out the light time.

    Call `offer` as datagrams come; `take_batch`, `carry` and `settle` in turn; and `arrivals`, by `next_event`.
    Only `carry` may run on another thread.
    """

    def __init__(self, name: str, radio: Radio, schedule: Schedule, options: RelayOptions) -> None:
        self.name, self.radio, self.schedule, self.queue_limit = name, radio, schedule, options.queue
        self._drops = options.off_contact == "drop"
        self.transmitter = Transmitter(radio.layout, schedule, not self._drops, options.packing == "shared")
        self._reassembler = frames.Reassembler(radio.layout)
        self._batch_frames = max(_BATCH_BYTES // radio.layout.frame_bytes, 4)
        self._undecoded: deque[ScheduledFrame] = deque()
        self._is_decoding = False
        self._flying: deque[bytes] = deque()  # packed, since a long link holds millions
        self._landed_bytes = 0
        self._datagrams, self._frames, self._said = Counter[str](), Counter[str](), set[str]()
        self._bytes_delivered = self._damaged = self._peak_queue = self.refused_senders = 0
        self._worst_lateness = 0.0

    def offer(self, now: float, payload: bytes, route: int = 0, regardless: bool = False) -> None:
        """`regardless` is for a stream, which stops reading when there is no room."""
        self.catch_up(now)
        packet = frames.packet(payload)
        self._datagrams["offered"] += 1
        if self._drops and not self.schedule.is_open(now):
            self._datagrams["off_contact"] += 1
            self.say_once("datagrams are being dropped off contact; --off-contact hold would keep them")
        elif not regardless and not self.has_room(len(packet)):
            self._datagrams["queue_full"] += 1
            self.say_once("the transmit queue is full, so new datagrams are dropped; raise --rate or --queue")
        else:
            self._datagrams["queued"] += 1
            self.transmitter.add(now, QueuedPacket(packet, route, closes=False))
            self._peak_queue = max(self._peak_queue, self.transmitter.queued_bytes)

    def offer_close(self, now: float, route: int) -> None:
        self.catch_up(now)
        self.transmitter.add(now, QueuedPacket(frames.packet(b""), route, closes=True))

    def has_room(self, size: int) -> bool:
        keeps_up = len(self._undecoded) * self.radio.layout.frame_bytes < _MOST_UNDECODED_BYTES
        return keeps_up and self.transmitter.queued_bytes + size <= self.queue_limit

    def catch_up(self, now: float) -> None:
        for frame in self.transmitter.frames_before(now):
            self._undecoded.append(frame)
            self._move(sum(not parcel.closes for parcel in frame.ending), "queued", "in_flight")

    def take_batch(self, now: float) -> list[ScheduledFrame]:
        """The frames to decode now, if any."""
        self.catch_up(now)
        if now < self._decode_at:
            return []
        first, self._is_decoding = self._undecoded[0], True
        alike = takewhile(lambda f: (f.rate, not f.content) == (first.rate, not first.content), self._undecoded)
        return [self._undecoded.popleft() for _ in list(islice(alike, self._batch_frames))]

    def carry(self, batch: list[ScheduledFrame]) -> Heard:
        if contents := [frame.content for frame in batch if frame.content]:
            return self.radio.carry(batch[0].number, contents, batch[0].rate)
        return [None] * len(batch), Tally()

    def settle(self, batch: list[ScheduledFrame], heard: Heard) -> None:
        self._is_decoding, flying = False, bytearray()
        self._frames.update({name: getattr(heard[1], name) for name in Counts.model_fields})
        for frame, received in zip(batch, heard[0], strict=True):
            packets = dict(self._reassembler.packets_in(frame.number, received))
            for parcel in frame.ending:
                if (packet := parcel.packet if parcel.closes else packets.get(parcel.place)) is None or (
                    parcel.unheard and not parcel.closes
                ):
                    self._move(1, "in_flight", "off_contact" if parcel.unheard else "lost_to_noise")
                    continue
                payload = frames.payload_of(packet)
                kind = _CLOSE if parcel.closes else _WHOLE if packet == parcel.packet else _DAMAGED
                flying += _ARRIVAL.pack(frame.due, len(payload), parcel.route, kind) + payload
        if flying:
            self._flying.append(bytes(flying))

    def arrivals(self, now: float) -> Iterator[tuple[int, bytes | None]]:
        """Each route and datagram that is due; None is a close. It counts as delivered, unless `bounce` follows."""
        while self._next_due <= now:
            due, size, route, kind = _ARRIVAL.unpack_from(self._flying[0], self._landed_bytes)
            self._landed_bytes += _ARRIVAL.size + size
            payload = self._flying[0][self._landed_bytes - size : self._landed_bytes]
            if self._landed_bytes == len(self._flying[0]):
                self._flying.popleft()
                self._landed_bytes = 0
            self._worst_lateness = max(self._worst_lateness, now - due)
            if now - due > _LATE_SECONDS:
                self.say_once(
                    "the processor cannot keep up, so datagrams are late; lower --rate, or take a quicker code"
                )
            self._move(kind != _CLOSE, "in_flight", "delivered")
            self._bytes_delivered += size
            self._damaged += kind == _DAMAGED
            yield route, None if kind == _CLOSE else payload

    def bounce(self, size: int) -> None:
        if self._datagrams["delivered"]:
            self._move(1, "delivered", "undeliverable")
            self._bytes_delivered -= size
        self.say_once("nothing listens at the destination; what arrives there is counted as undeliverable")

    @property
    def next_event(self) -> float:
        return min(self.transmitter.next_start, self._decode_at, self._next_due)

    def say_once(self, trouble: str) -> None:
        if trouble not in self._said:
            self._said.add(trouble)
            log.warning("Warning: %s: %s.", self.name, trouble)

    def stats(self, now: float) -> DirectionStats:
        coming, change = next(self.schedule.contacts_after(now), None), self.schedule.next_change(now)
        rate, since = (coming.value, max(now, coming.start)) if coming else (self.transmitter.rate, now)
        link = self.radio.link_at(rate)
        return DirectionStats(
            code=link.code.spec,
            channel=link.channel.spec,
            ebn0_db=model_of(link.channel).ebn0_db(link.code),
            rate=rate,
            delay_seconds=self.schedule.delay_at(since),
            frame_bytes=self.radio.layout.frame_bytes,
            in_contact=self.schedule.is_open(now),
            contact_changes_in=change - now if change < math.inf else None,
            frames=Counts(**self._frames),
            datagrams=Datagrams(**self._datagrams),
            bytes_delivered=self._bytes_delivered,
            delivered_damaged=self._damaged,
            refused_senders=self.refused_senders,
            peak_queue_bytes=self._peak_queue,
            worst_lateness_seconds=self._worst_lateness,
        )

    @property
    def _next_due(self) -> float:
        return float(_ARRIVAL.unpack_from(self._flying[0], self._landed_bytes)[0]) if self._flying else math.inf

    @property
    def _decode_at(self) -> float:
        if self._is_decoding or not self._undecoded:
            return math.inf
        first, gathering = self._undecoded[0], _GATHERING_SECONDS * (len(self._undecoded) < self._batch_frames)
        return min(first.start + gathering, max(first.due - _DECODING_SECONDS, first.start))

    def _move(self, count: int, old: str, new: str) -> None:
        self._datagrams[old] -= count
        self._datagrams[new] += count
