"""Datagrams as CCSDS encapsulation packets (133.1-B), and those in TM frames."""

import struct
from collections.abc import Iterator

from farlink.ccsds.transfer_frames import CRC_BYTES, HEADER_BYTES, with_crc

_IDLE = b"\xe0"  # a whole packet of one byte
_PRIVATE_DATA = 0xFC  # and then two bits that say how long the length is
_LENGTHS = {_PRIVATE_DATA | 1: (1, 2), _PRIVATE_DATA | 2: (2, 4), _PRIVATE_DATA | 3: (4, 8)}  # where it stands
_LONGEST_TM_FRAME = 2048


def packet(payload: bytes) -> bytes:
    """
    >>> packet(b"hi").hex()
    'fd046869'
    """
    first, (start, end) = next(
        (first, place) for first, place in _LENGTHS.items() if len(payload) + place[1] < 1 << 8 * place[0]
    )
    return bytes([first]).ljust(start, b"\0") + (len(payload) + end).to_bytes(end - start) + payload


def payload_of(whole: bytes) -> bytes:
    return whole[_LENGTHS[whole[0]][1] :]


def payload_that_fits(room: int) -> int:
    return max(room - 4 if room > 257 else min(room - 2, 253), 1)


class Layout:
    """Frames of one size. One too long for TM's pointer takes all sixteen status bits for it."""

    def __init__(self, frame_bytes: int, crc: bool) -> None:
        self.frame_bytes, self.crc = frame_bytes, crc
        self.data_bytes = frame_bytes - HEADER_BYTES - CRC_BYTES * crc
        self._status, self._no_start = (0x1800, 0x7FF) if frame_bytes <= _LONGEST_TM_FRAME else (0, 0xFFFF)

    def frame(self, number: int, data: bytes, first_start: int | None) -> bytes:
        """Padded with idle packets."""
        if first_start is None:
            first_start = len(data) if len(data) < self.data_bytes else self._no_start
        header = struct.pack(">HBBH", 0, number & 255, number & 255, self._status | first_start)
        frame = header + data.ljust(self.data_bytes, _IDLE)
        return with_crc(frame) if self.crc else frame

    def read(self, frame: bytes) -> tuple[bytes, int | None]:
        pointer = int.from_bytes(frame[4:HEADER_BYTES]) & self._no_start
        return frame[HEADER_BYTES : HEADER_BYTES + self.data_bytes], pointer if pointer < self.data_bytes else None


class Reassembler:
    """The receiver. It is told of every frame that it missed, so no wrap of a counter can splice two packets."""

    def __init__(self, layout: Layout) -> None:
        self._layout, self._partial, self._partial_start = layout, bytearray(), 0

    def packets_in(self, number: int, frame: bytes | None) -> Iterator[tuple[int, bytes]]:
        """Those that end in this frame, each with where it began in the stream of data fields."""
        if frame is None:
            self._partial.clear()
            return
        data, start = self._layout.read(frame)
        if self._partial:
            self._partial += data[:start]
            size = _size(self._partial)
            if size == len(self._partial):
                yield self._partial_start, bytes(self._partial)
            if start is not None or (size is not None and size <= len(self._partial)):
                self._partial.clear()
        while start is not None and start < len(data) and (size := _size(data[start : start + 8])) != 0:
            place = number * len(data) + start
            if size is None or start + size > len(data):
                self._partial, self._partial_start = bytearray(data[start:]), place
                return
            yield place, data[start : start + size]
            start += size


def _size(head: bytes | bytearray) -> int | None:
    """None if the header is not all there, and 0 if it is idle or damaged."""
    start, end = _LENGTHS.get(head[0], (0, 0))
    if len(head) < end:
        return None
    return size if (size := int.from_bytes(head[start:end])) >= end else 0
