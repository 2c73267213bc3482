"""The relay's framing: datagrams in encapsulation packets (CCSDS 133.1-B), in TM transfer frames (CCSDS 132.0-B).

Packets run on from one frame's data field into the next. Each frame's first header pointer gives the offset of the
first packet that starts in it, so that the receiver can resume after a lost frame.
"""

import struct
from collections.abc import Iterator

from farlink.ccsds.transfer_frames import CRC_BYTES, HEADER_BYTES, with_crc

_IDLE_PACKET = b"\xe0"  # a whole packet of one byte
_PRIVATE_DATA = 0xFC  # a header's first byte, without its two length-of-length bits
# By a header's first byte: the (start, end) of its packet length field, in bytes. The header ends with that field.
_LENGTH_FIELDS = {_PRIVATE_DATA | 1: (1, 2), _PRIVATE_DATA | 2: (2, 4), _PRIVATE_DATA | 3: (4, 8)}
_MAX_TM_FRAME_BYTES = 2048


def encapsulate(payload: bytes) -> bytes:
    """Wrap a payload in an encapsulation packet, with the shortest header that can state its length.

    >>> encapsulate(b"hi").hex()
    'fd046869'
    """
    first_byte, start, end = next(
        (first_byte, start, end)
        for first_byte, (start, end) in _LENGTH_FIELDS.items()
        if len(payload) + end < 256 ** (end - start)
    )
    length_field = (len(payload) + end).to_bytes(end - start)
    return bytes([first_byte]).ljust(start, b"\0") + length_field + payload


def decapsulate(packet: bytes) -> bytes:
    """The payload of an encapsulation packet."""
    _, header_bytes = _LENGTH_FIELDS[packet[0]]
    return packet[header_bytes:]


def max_payload_bytes(room: int) -> int:
    """The largest payload whose packet, with its header of 2 or 4 bytes, fits in `room` bytes; but at least 1."""
    return max(room - 4 if room > 257 else min(room - 2, 253), 1)


class TmFrameLayout:
    """Builds and reads TM transfer frames of one size.

    A frame too long for TM's 11-bit first header pointer uses all 16 bits of the data field status as its pointer.
    """

    def __init__(self, frame_bytes: int, crc: bool) -> None:
        self.frame_bytes = frame_bytes
        self.crc = crc
        self.data_bytes = frame_bytes - HEADER_BYTES - (CRC_BYTES if crc else 0)
        self._status, self._no_packet_start = (0x1800, 0x7FF) if frame_bytes <= _MAX_TM_FRAME_BYTES else (0, 0xFFFF)

    def frame(self, number: int, data: bytes, first_header_pointer: int | None) -> bytes:
        """Build frame `number` from `data`, padded with idle packets. The pointer is None if no packet starts in it."""
        if first_header_pointer is None:
            first_header_pointer = len(data) if len(data) < self.data_bytes else self._no_packet_start
        header = struct.pack(">HBBH", 0, number & 255, number & 255, self._status | first_header_pointer)
        frame = header + data.ljust(self.data_bytes, _IDLE_PACKET)
        return with_crc(frame) if self.crc else frame

    def read(self, frame: bytes) -> tuple[bytes, int | None]:
        """A frame's data field, and its first header pointer or None if no packet starts in it."""
        pointer = int.from_bytes(frame[4:HEADER_BYTES]) & self._no_packet_start
        return frame[HEADER_BYTES : HEADER_BYTES + self.data_bytes], pointer if pointer < self.data_bytes else None


class Reassembler:
    """Extracts packets from received frames.

    It is told of every lost frame, so a wrap of the frame counter can never splice two packets.
    """

    def __init__(self, layout: TmFrameLayout) -> None:
        self._layout = layout
        self._partial = bytearray()
        self._partial_offset = 0

    def packets_in(self, number: int, frame: bytes | None) -> Iterator[tuple[int, bytes]]:
        """Yield (offset, packet) for each packet that ends in frame `number`. Pass None for a lost frame.

        The offset is that of the packet's first byte, in all the frames' data fields laid end to end.
        """
        if frame is None:
            self._partial.clear()
            return
        data, start = self._layout.read(frame)
        if self._partial:
            self._partial += data[:start]
            size = _packet_length(self._partial)
            if size == len(self._partial):
                yield self._partial_offset, bytes(self._partial)
            if start is not None or (size is not None and size <= len(self._partial)):
                self._partial.clear()
        while start is not None and start < len(data) and (size := _packet_length(data[start : start + 8])) != 0:
            offset = number * len(data) + start
            if size is None or start + size > len(data):
                self._partial = bytearray(data[start:])
                self._partial_offset = offset
                return
            yield offset, data[start : start + size]
            start += size


def _packet_length(head: bytes | bytearray) -> int | None:
    """The length in bytes that a packet header states. None if the header is incomplete; 0 if idle or damaged."""
    start, end = _LENGTH_FIELDS.get(head[0], (0, 0))
    if len(head) < end:
        return None
    length = int.from_bytes(head[start:end])
    return length if length >= end else 0
