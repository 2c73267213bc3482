"""Space Packets (CCSDS 133.0-B), out of transfer frames and into them."""

import zlib
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Literal

from farlink.ccsds.transfer_frames import (
    NO_PACKET_STARTS,
    ONLY_IDLE_DATA,
    FrameId,
    OptionalFields,
    crc_is_right,
    data_zone,
    place_of,
)
from farlink.errors import InputError
from farlink.schemas.frames import Framing, PacketCounts

PACKET_HEADER_BYTES = 6
_LEAST_BYTES = 7
_IDLE_APID = 2047
_SPACE_PACKET_VERSIONS = (0, 4)  # INTEGRAL's is 4
_ENCAPSULATION_VERSION = 7
_LARGEST_INSERT_ZONE = 64
_MOST_HELD = 64  # frames, while their layout is in doubt
_MOST_HELD_WITH_IDLE = 1024


def _length(data: bytes, start: int) -> int | None:
    """Of the packet that begins there; 0 if too little of it has come to tell, and None if it is no packet."""
    header = data[start : start + 8]
    if header[0] >> 5 == _ENCAPSULATION_VERSION:
        size = 1 << (header[0] & 3)
        return 0 if len(header) < size else 1 if size == 1 else int.from_bytes(header[size // 2 : size]) or None
    return space_packet_length(data, start)


def space_packet_length(data: bytes, start: int) -> int | None:
    """The length of the Space Packet at `start`; 0 if its header is not whole yet, and None if it is no such packet."""
    header = data[start : start + PACKET_HEADER_BYTES]
    if header[0] >> 5 not in _SPACE_PACKET_VERSIONS or header == bytes(PACKET_HEADER_BYTES):  # zeros are fill
        return None
    return int.from_bytes(header[4:6]) + _LEAST_BYTES if len(header) >= PACKET_HEADER_BYTES else 0


@dataclass
class _Channel:
    """One virtual channel's packets. A pointer must agree with the lengths before it, so nothing is spliced."""

    begun: bytes | None = None
    """What has come of the current packet; None while waiting for a pointer."""
    last: tuple[FrameId, int] | None = None
    agreed: int = 0
    disagreed: int = 0
    dropped: int = 0

    def packets_in(self, place: FrameId, pointer: int | None, zone: bytes) -> list[bytes]:
        if not self._moves_on(place, zlib.crc32(zone)) or place.is_idle or pointer == ONLY_IDLE_DATA:
            return []
        starts_here = pointer is not None and pointer != NO_PACKET_STARTS
        if pointer is None or (starts_here and pointer >= len(zone)):
            self.disagreed += starts_here
            self._lose()
            return []
        packets = self._continued(zone[:pointer] if starts_here else zone, starts_here)
        if starts_here:
            start = pointer
            while start < len(zone) and (length := _length(zone, start)) and start + length <= len(zone):
                packets.append(zone[start : (start := start + length)])
            self.begun = zone[start:] if start == len(zone) or length is not None else None
        return packets if self.disagreed <= 2 * self.agreed + 1 else []  # or the channel carries something else

    def _moves_on(self, place: FrameId, fingerprint: int) -> bool:
        last, self.last = self.last, (place, fingerprint)
        if last and (step := (place.virtual_count - last[0].virtual_count) % place.modulus) != 1:
            if step == 0 and fingerprint == last[1] and not place.is_idle:
                return False
            next_of_all = place.master_count == ((last[0].master_count or 0) + 1) % 256
            if step or not (place.is_idle or next_of_all):  # some spacecraft leave this count still
                self._lose()
        return True

    def _continued(self, more: bytes, must_end: bool) -> list[bytes]:
        if self.begun is None:
            return []
        packet = self.begun + more
        length = _length(packet, 0) if packet else 0
        if length == len(packet):
            self.agreed += 1
            self.begun = b""
            return [packet] if packet else []
        if must_end or length is None or 0 < length < len(packet):
            self.disagreed += length is not None or any(packet)
            self._lose()
        else:
            self.begun = packet
        return []

    def _lose(self) -> None:
        self.dropped += _is_wanted(self.begun)
        self.begun = None


def _apid(packet: bytes) -> int:
    return int.from_bytes(packet[:2]) & _IDLE_APID


def _is_wanted(packet: bytes | None) -> bool:
    return bool(packet and any(packet) and packet[0] >> 5 != _ENCAPSULATION_VERSION and _apid(packet) != _IDLE_APID)


def find_zones(frames: Sequence[bytes], framing: Framing) -> tuple[OptionalFields, bool]:
    """The layout under which packet lengths best lead to the pointers, and whether that is beyond doubt."""
    crc = framing.crc if framing.crc is not None else framing.tm or 2 * sum(map(crc_is_right, frames)) > len(frames)
    knows_crc = framing.crc is not None or framing.tm or len(frames) > 2 or crc
    placed = [(place, frame) for frame in frames if (place := place_of(frame)) and (not crc or crc_is_right(frame))]
    if not framing.aos and not any(place.is_aos for place, _ in placed):
        return OptionalFields(crc=crc), knows_crc
    placed = [(place, frame) for place, frame in placed if not place.is_idle][:_MOST_HELD]
    inserts = range(_LARGEST_INSERT_ZONE + 1) if framing.insert_zone is None else [framing.insert_zone]
    scores = {}
    for insert, ocf in product(inserts, (False, True) if framing.ocf is None else [framing.ocf]):
        zones = OptionalFields(insert, ocf, crc)
        whole, channels = _tried(placed, zones)
        agreement = sum(each.agreed - each.disagreed for each in channels)
        ends_well = sum(each.begun == b"" for each in channels)
        scores[zones] = max(agreement, 0), ends_well * bool(whole) * (agreement >= 0)
    best, *others = sorted(scores, key=lambda zones: scores[zones], reverse=True)
    return best, knows_crc and (not others or scores[best][0] >= scores[others[0]][0] + 2)


def pointer_agreement(frames: Sequence[bytes], framing: Framing) -> tuple[int, int]:
    """How many first header pointers agree with the packet lengths before them, and how many do not, at best."""
    placed = [(place, frame) for frame in frames if (place := place_of(frame)) and not place.is_idle][:_MOST_HELD]
    layouts = [OptionalFields(), OptionalFields(crc=True)]
    if 2 * sum(place.is_aos for place, _ in placed) > len(placed):
        inserts = range(_LARGEST_INSERT_ZONE + 1) if framing.insert_zone is None else [framing.insert_zone]
        layouts += [
            OptionalFields(insert, ocf, crc)
            for insert in inserts
            if 4
            * sum(
                _frame_kind(place, *data_zone(frame, OptionalFields(insert))) == "pointer"
                for place, frame in placed[:16]
            )
            >= len(placed[:16])
            for ocf, crc in product((False, True), repeat=2)
        ]
    results = (_tried(placed, zones)[1] for zones in layouts)
    counts = [(sum(each.agreed for each in result), sum(each.disagreed for each in result)) for result in results]
    return max(counts, key=lambda pair: (pair[0], -pair[1]))


def _tried(placed: list[tuple[FrameId, bytes]], zones: OptionalFields) -> tuple[int, list[_Channel]]:
    """How many whole packets the frames give under a layout, and the state of each virtual channel after them."""
    channels = defaultdict[object, _Channel](_Channel)
    whole = sum(len(channels[place[:3]].packets_in(place, *data_zone(frame, zones))) for place, frame in placed)
    return whole, list(channels.values())


FrameKind = Literal["idle", "other data", "no pointer", "bad pointer", "pointer"]


def _frame_kind(place: FrameId, pointer: int | None, zone: bytes) -> FrameKind:
    if place.is_idle or pointer == ONLY_IDLE_DATA:
        return "idle"
    if pointer is None:
        return "other data"
    return "no pointer" if pointer == NO_PACKET_STARTS else "bad pointer" if pointer >= len(zone) else "pointer"


class PacketTally:
    """Counts whole packets by their kind and APID."""

    def __init__(self) -> None:
        self._by_apid = Counter[int]()
        self._bytes = 0
        self._idle = 0
        self.encapsulated = 0

    def add(self, packet: bytes) -> bool:
        """Count a packet, and say whether it is one to deliver: a Space Packet that is not idle."""
        if _is_wanted(packet):
            self._by_apid[_apid(packet)] += 1
            self._bytes += len(packet)
            return True
        if packet[0] >> 5 != _ENCAPSULATION_VERSION:
            self._idle += 1
        elif packet[0] >> 2 & 7:  # protocol 0 is fill
            self.encapsulated += 1
        return False

    def counts(self, dropped: int, unfinished: int) -> PacketCounts:
        return PacketCounts(
            count=self._by_apid.total(),
            bytes=self._bytes,
            by_apid=dict(sorted(self._by_apid.items())),
            idle=self._idle,
            dropped=dropped,
            unfinished=unfinished,
        )


class Unpacker:
    """Whole packets from good frames, in the order in which they end. Frames wait while their layout is in doubt."""

    def __init__(self, framing: Framing, virtual_channel: int | None) -> None:
        self._framing, self._virtual_channel = framing, virtual_channel
        self.zones: OptionalFields | None = None
        self._held: list[bytes] = []
        self._channels = defaultdict[object, _Channel](_Channel)
        self._tally = PacketTally()
        self._ended = False
        self.frame_kinds = Counter[FrameKind]()

    def packets_in(self, frames: Sequence[bytes], final: bool) -> list[bytes]:
        self._ended, packets = final, []
        for frame in frames:
            self._held.append(frame)
            packets += self._released(is_last=False)
        return packets + self._released(is_last=True) if final else packets

    @property
    def counts(self) -> PacketCounts:
        channels = self._channels.values()
        return self._tally.counts(
            dropped=sum(each.dropped for each in channels),
            unfinished=sum(_is_wanted(each.begun) for each in channels) * self._ended,
        )

    @property
    def agreement(self) -> tuple[int, int]:
        """How many first header pointers agreed with the packet lengths before them, and how many did not."""
        channels = self._channels.values()
        return sum(each.agreed for each in channels), sum(each.disagreed for each in channels)

    @property
    def encapsulated(self) -> int:
        return self._tally.encapsulated

    def _released(self, is_last: bool) -> list[bytes]:
        if self.zones is None and (is_last or len(self._held).bit_count() == 1):
            zones, is_sure = find_zones(self._held, self._framing)
            idle = sum(place.is_idle for place in filter(None, map(place_of, self._held)))
            is_full = len(self._held) - idle >= _MOST_HELD or len(self._held) == _MOST_HELD_WITH_IDLE
            self.zones = zones if is_sure or is_last or is_full else None
        if (known := self.zones) is None:
            return []
        frames, self._held = self._held, []
        return [packet for frame in frames for packet in self._unpacked(frame, known) if self._tally.add(packet)]

    def _unpacked(self, frame: bytes, zones: OptionalFields) -> list[bytes]:
        place = place_of(frame)
        if (
            place is None
            or self._virtual_channel not in (None, place.channel)
            or (zones.crc and not crc_is_right(frame))
        ):
            return []
        pointer, zone = data_zone(frame, zones)
        self.frame_kinds[_frame_kind(place, pointer, zone)] += 1
        return self._channels[place[:3]].packets_in(place, pointer, zone)


class Packer:
    """Follows a file of packets as it is cut into zones of `size` bytes, to give each zone its pointer."""

    def __init__(self, size: int) -> None:
        if size > ONLY_IDLE_DATA:
            raise InputError(
                f"a pointer reaches {ONLY_IDLE_DATA} bytes, and these frames hold {size}; use shorter ones"
            )
        self._size, self._seen, self._next, self._header = size, 0, 0, b""
        self._pointers: dict[int, int] = {}

    def follow(self, data: bytes) -> None:
        first, data = self._seen - len(self._header), self._header + data
        self._seen, self._header = first + len(data), b""
        while self._next < self._seen:
            self._pointers.setdefault(*divmod(self._next, self._size))
            if (length := _length(data, self._next - first)) is None:
                raise InputError(
                    f"the file is not Space Packets: what starts at byte {self._next:,} has no such header"
                )
            if not length:
                self._header = data[self._next - first :]
                return
            self._next += length

    def pointer(self, zone: int) -> int:
        return self._pointers.pop(zone, NO_PACKET_STARTS)

    def filler(self) -> bytes:
        """The idle packet that ends the last zone."""
        if self._next != self._seen:
            raise InputError(f"the file of packets ends, at byte {self._seen:,}, inside a packet")
        length = -self._seen % self._size
        while 0 < length < _LEAST_BYTES:
            length += self._size
        header = _IDLE_APID.to_bytes(2) + b"\xc0\0" + max(length - _LEAST_BYTES, 0).to_bytes(2)
        return header.ljust(length, b"\x55")[:length]
