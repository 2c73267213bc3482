"""Space Packets (CCSDS 133.0-B), out of transfer frames and into them."""

import zlib
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

from farlink.ccsds.transfer_frames import (
    NO_PACKET_STARTS,
    ONLY_IDLE_DATA,
    Place,
    Zones,
    crc_is_right,
    data_zone,
    place_of,
)
from farlink.errors import InputError
from farlink.schemas.frames import Framing, PacketCounts

_HEADER_BYTES, _LEAST_BYTES = 6, 7
_IDLE_APID = 2047
_SPACE_PACKET_VERSIONS = (0, 4)  # INTEGRAL's is 4
_ENCAPSULATION_VERSION = 7
_LARGEST_INSERT_ZONE = 64
_MOST_HELD = 64  # frames, while their layout is in doubt


def _length(data: bytes, start: int) -> int | None:
    """Of the packet that begins there; 0 if too little of it has come to tell, and None if it is no packet."""
    header = data[start : start + 8]
    if header[0] >> 5 == _ENCAPSULATION_VERSION:
        size = 1 << (header[0] & 3)
        return 0 if len(header) < size else 1 if size == 1 else int.from_bytes(header[size // 2 : size]) or None
    if header[0] >> 5 not in _SPACE_PACKET_VERSIONS or header[:_HEADER_BYTES] == bytes(_HEADER_BYTES):  # zeros are fill
        return None
    return int.from_bytes(header[4:6]) + _LEAST_BYTES if len(header) >= _HEADER_BYTES else 0


@dataclass
class _Channel:
    """One virtual channel's packets. A pointer must agree with the lengths before it, so nothing is spliced."""

    begun: bytes | None = None
    """What has come of the current packet; None while waiting for a pointer."""
    last: tuple[Place, int] | None = None
    agreed: int = 0
    disagreed: int = 0
    dropped: int = 0

    def packets_in(self, place: Place, pointer: int | None, zone: bytes) -> list[bytes]:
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

    def _moves_on(self, place: Place, fingerprint: int) -> bool:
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


def find_zones(frames: Sequence[bytes], framing: Framing) -> tuple[Zones, bool]:
    """The layout under which packet lengths best lead to the pointers, and whether that is beyond doubt."""
    crc = framing.crc if framing.crc is not None else framing.tm or 2 * sum(map(crc_is_right, frames)) > len(frames)
    knows_crc = framing.crc is not None or framing.tm or len(frames) > 2 or crc
    placed = [(place, frame) for frame in frames if (place := place_of(frame)) and (not crc or crc_is_right(frame))]
    if not framing.aos and not any(place.is_aos for place, _ in placed):
        return Zones(crc=crc), knows_crc
    inserts = range(_LARGEST_INSERT_ZONE + 1) if framing.insert_zone is None else [framing.insert_zone]
    scores = {}
    for insert, ocf in product(inserts, (False, True) if framing.ocf is None else [framing.ocf]):
        zones, channels = Zones(insert, ocf, crc), defaultdict[object, _Channel](_Channel)
        whole = sum(len(channels[place[:3]].packets_in(place, *data_zone(frame, zones))) for place, frame in placed)
        agreement = sum(each.agreed - each.disagreed for each in channels.values())
        ends_well = sum(each.begun == b"" for each in channels.values())
        scores[zones] = max(agreement, 0), ends_well * bool(whole) * (agreement >= 0)
    best, *others = sorted(scores, key=lambda zones: scores[zones], reverse=True)
    return best, knows_crc and (not others or scores[best][0] >= scores[others[0]][0] + 2)


class Unpacker:
    """Whole packets from good frames, in the order in which they end. Frames wait while their layout is in doubt."""

    def __init__(self, framing: Framing, virtual_channel: int | None) -> None:
        self._framing, self._virtual_channel = framing, virtual_channel
        self.zones: Zones | None = None
        self._held: list[bytes] = []
        self._channels = defaultdict[object, _Channel](_Channel)
        self._by_apid, self._bytes, self._idle, self._ended = Counter[int](), 0, 0, False

    def packets_in(self, frames: Sequence[bytes], final: bool) -> list[bytes]:
        self._ended, packets = final, []
        for frame in frames:
            self._held.append(frame)
            packets += self._released(is_last=False)
        return packets + self._released(is_last=True) if final else packets

    @property
    def counts(self) -> PacketCounts:
        channels = self._channels.values()
        return PacketCounts(
            count=self._by_apid.total(),
            bytes=self._bytes,
            by_apid=dict(sorted(self._by_apid.items())),
            idle=self._idle,
            dropped=sum(each.dropped for each in channels),
            unfinished=sum(_is_wanted(each.begun) for each in channels) * self._ended,
        )

    def _released(self, is_last: bool) -> list[bytes]:
        if self.zones is None and (is_last or len(self._held).bit_count() == 1):
            zones, is_sure = find_zones(self._held, self._framing)
            self.zones = zones if is_sure or is_last or len(self._held) == _MOST_HELD else None
        if (known := self.zones) is None:
            return []
        frames, self._held = self._held, []
        return [packet for frame in frames for packet in self._unpacked(frame, known) if self._counted(packet)]

    def _unpacked(self, frame: bytes, zones: Zones) -> list[bytes]:
        place = place_of(frame)
        if (
            place is None
            or self._virtual_channel not in (None, place.channel)
            or (zones.crc and not crc_is_right(frame))
        ):
            return []
        return self._channels[place[:3]].packets_in(place, *data_zone(frame, zones))

    def _counted(self, packet: bytes) -> bool:
        """Whether it is wanted."""
        if not _is_wanted(packet):
            self._idle += packet[0] >> 5 != _ENCAPSULATION_VERSION
            return False
        self._by_apid[_apid(packet)] += 1
        self._bytes += len(packet)
        return True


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
