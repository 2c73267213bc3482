"""Files of Space Packets (CCSDS 133.0-B) with no frames around them: recognising one, and reading it."""

import re
from collections import Counter

from farlink.ccsds.packets import PACKET_HEADER_BYTES, PacketTally, space_packet_length
from farlink.schemas.frames import PacketCounts

_MAX_SAMPLE_PACKETS = 256  # by which a file is recognised
_SEQUENCE_MODULUS = 1 << 14
_MAX_SEQUENCE_STEP = 255  # a TM frame's two counts, read as one sequence count, step by 257
_UNSEGMENTED = 3  # as the sequence flags
_CONFIRMING_HEADERS = 8  # in a row, that confirm a header with a new APID
_CLEAN_SYMBOL_BYTES = 4  # a file with no more distinct byte values is taken for noiseless symbols
_MAX_PACKET_BYTES = 65_542


def packet_starts(content: bytes) -> list[int]:
    """The offsets to which the length fields lead from the file's start. The last need not be a packet's."""
    starts = [0]
    while len(starts) <= _MAX_SAMPLE_PACKETS and starts[-1] < len(content):
        if not (length := space_packet_length(content, starts[-1])):
            break
        starts.append(starts[-1] + length)
    return starts


def is_packet_file(content: bytes, is_whole: bool) -> bool:
    """Whether a file that begins with `content` is Space Packets back to back. `is_whole` says that it ends there.

    The packets' lengths must lead from header to header, and their sequence counts rise or their flags say
    "unsegmented". The weaker those signs are, the more packets must show them.
    """
    *starts, end = packet_starts(content)
    if not starts or len(set(content[: 1 << 16])) <= _CLEAN_SYMBOL_BYTES:
        return False
    counts: dict[bytes, list[int]] = {}  # the sequence counts of each packet ID
    rising = 0
    for start in starts:
        earlier = counts.setdefault(content[start : start + 2], [])
        count = int.from_bytes(content[start + 2 : start + 4]) % _SEQUENCE_MODULUS
        rising += (
            bool(earlier)
            and 0 < (count - earlier[-1]) % _SEQUENCE_MODULUS <= _MAX_SEQUENCE_STEP
            and count not in earlier
        )
        earlier.append(count)
    repeats = len(starts) - len(counts)
    is_unbroken = end + PACKET_HEADER_BYTES > len(content) or len(starts) == _MAX_SAMPLE_PACKETS
    are_unsegmented = 10 * sum(content[start + 2] >> 6 == _UNSEGMENTED for start in starts) >= 9 * len(starts)
    if is_whole and end == len(content) and (are_unsegmented or 2 * rising >= repeats):
        return True
    if 2 * rising >= repeats and rising >= (3 if is_unbroken and are_unsegmented else 6):
        return True
    return are_unsegmented and len(starts) >= (8 if is_unbroken else 16) and (repeats >= 4 or len(starts) >= 32)


class PacketFile:
    """Reads packets piece by piece. A packet whose length leads to no further header is dropped, never spliced."""

    def __init__(self) -> None:
        self._tally = PacketTally()
        self._buffer = b""
        self._origin = 0  # the byte of the file at which `_buffer` starts
        self._packet_ids: set[bytes] = set()  # the first two bytes of the packets so far
        self._is_out_of_sync = False
        self._incomplete = Counter[str]()
        self._first_damage: int | None = None

    @property
    def counts(self) -> PacketCounts:
        """The counts of the packets so far."""
        return self._tally.counts(dropped=self._incomplete["dropped"], unfinished=self._incomplete["unfinished"])

    def packets_in(self, piece: bytes, final: bool) -> list[bytes]:
        """Take the file's next piece, and return the packets that it confirms, without the idle ones."""
        data = self._buffer + piece
        packets = []
        start = 0
        while start < len(data):
            if self._is_out_of_sync:
                start = self._next_known_header(data, start)
            length = space_packet_length(data, start) if start < len(data) else 0
            if length == 0:
                break
            end = start + (length or 0)
            if length and not self._is_out_of_sync:
                self._packet_ids.add(data[start : start + 2])
            ends_at_boundary = self._is_boundary(data, end, final) if length else False
            if ends_at_boundary is None:
                break
            if ends_at_boundary:
                packets.append(data[start:end])
                start = end
                self._is_out_of_sync = False
            elif final and end > len(data) and self._next_known_header(data, start + 1) >= len(data) - 1:
                break
            else:
                self._lose_sync(data, start)
                start += 1
        self._buffer = data[start:]
        self._origin += start
        self._incomplete["unfinished"] = int(final and bool(self._buffer.strip(b"\0\r\n")) and not self._is_out_of_sync)
        return [packet for packet in packets if self._tally.add(packet)]

    def advice(self) -> str:
        """Describe the file, and any parts of it that were not whole packets."""
        counts = self.counts
        apids = f"APID {next(iter(counts.by_apid))}" if len(counts.by_apid) == 1 else f"{len(counts.by_apid)} APIDs"
        packets = "1 Space Packet" if counts.count == 1 else f"{counts.count:,} Space Packets"
        advice = f"the file is {packets} of {apids}, with no transfer frames"
        if self._first_damage is not None:
            advice += (
                f"; {counts.dropped:,} more were dropped, since their lengths lead to no further packet, "
                f"first at byte {self._first_damage:,}"
            )
        return f"{advice}; it ends inside one more" if counts.unfinished else advice

    def _lose_sync(self, data: bytes, start: int) -> None:
        """Count the packet at `start` as dropped, unless sync was already lost or it is zero padding."""
        if not self._is_out_of_sync and data[start] | data[start + 1]:
            self._incomplete["dropped"] += 1
            self._first_damage = self._origin + start if self._first_damage is None else self._first_damage
        self._is_out_of_sync = True

    def _next_known_header(self, data: bytes, start: int) -> int:
        """Where the next packet of a known APID may begin, or else the last byte, which may be half of a header."""
        match = re.compile(b"|".join(map(re.escape, sorted(self._packet_ids)))).search(data, start)
        return match.start() if match else max(len(data) - 1, start)

    def _is_boundary(self, data: bytes, start: int, final: bool) -> bool | None:
        """Whether a packet, or the file's end, is at `start`; None if more of the file is needed to tell."""
        for step in range(_CONFIRMING_HEADERS):
            header = data[start : start + PACKET_HEADER_BYTES]
            if len(header) < PACKET_HEADER_BYTES:
                return start <= len(data) if final else None
            if not any(header):
                return self._is_padding(data[start:], final)
            if header[:2] in self._packet_ids:
                return True
            if not (length := space_packet_length(data, start)):
                return False
            start += length
            if final and start > len(data):  # the file ends inside a packet of a new APID
                return header[2] >> 6 == _UNSEGMENTED and (step > 0 or not self._is_out_of_sync)
        return True

    def _is_padding(self, rest: bytes, final: bool) -> bool | None:
        """Whether the zeros that begin `rest` pad the file, and are not the inside of a packet."""
        zeros = len(rest) - len(rest.lstrip(b"\0"))
        if zeros > _MAX_PACKET_BYTES:
            return True
        return (True if final else None) if zeros == len(rest) else False
