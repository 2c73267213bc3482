"""TM and AOS transfer frames (CCSDS 132.0-B and 732.0-B), and their CRC."""

import binascii
from collections.abc import Sequence
from typing import NamedTuple

from farlink.ccsds.symbol_files import Content, bytes_of
from farlink.errors import InputError
from farlink.schemas.frames import AosHeader, TmHeader

HEADER_BYTES, POINTER_BYTES, OCF_BYTES, CRC_BYTES = 6, 2, 4, 2
ONLY_IDLE_DATA, NO_PACKET_STARTS = 0x7FE, 0x7FF  # as the first header pointer
_IDLE_AOS_CHANNEL = 63
_USLP_VERSION = 0b1100
# The header's fields in order, after two bits of version, with their widths in bits.
_WIDTHS = dict(zip(TmHeader.model_fields, (10, 3, 1, 8, 8, 1, 1, 1, 2, 11), strict=True))


class FrameId(NamedTuple):
    """Where a frame of either kind says that it belongs."""

    is_aos: bool
    spacecraft: int
    channel: int
    virtual_count: int
    master_count: int | None
    is_idle: bool

    @property
    def modulus(self) -> int:
        return 1 << 24 if self.is_aos else 256


class OptionalFields(NamedTuple):
    """The optional parts that no flag announces. TM announces its OCF, and has no insert zone."""

    insert: int = 0
    ocf: bool = False
    crc: bool = False


def with_crc(frame: bytes) -> bytes:
    """
    >>> with_crc(b"123456789")[-2:].hex()
    '29b1'
    """
    return frame + binascii.crc_hqx(frame, 0xFFFF).to_bytes(CRC_BYTES)


def crc_is_right(frame: bytes) -> bool:
    return binascii.crc_hqx(frame, 0xFFFF) == 0


def some_have_crcs(frames: Sequence[bytes]) -> bool:
    """Whether more frames end in a right CRC than chance allows, however many others noise has spoilt."""
    return len(set(filter(crc_is_right, frames))) >= 2


def tm_frame(
    header: TmHeader, data: Content, *, secondary_header: Content = b"", ocf: Content = b"", crc: bool = True
) -> bytes:
    """One TM transfer frame. The header's flags for the optional parts are set to match.

    >>> tm_frame(TmHeader(spacecraft_id=305, virtual_channel_id=7), b"hi", crc=False).hex()
    '131e00001fff6869'
    """
    data, secondary_header, ocf = (b"".join(bytes_of(part)) for part in (data, secondary_header, ocf))
    if len(secondary_header) > 63 or len(ocf) not in (0, OCF_BYTES):
        raise InputError("a secondary header holds at most 63 bytes, and an OCF exactly 4")
    fields = dict(header) | {"secondary_header_present": bool(secondary_header), "ocf_present": bool(ocf)}
    packed = 0
    for name, width in _WIDTHS.items():
        packed = packed << width | fields[name]
    secondary = bytes([len(secondary_header)]) + secondary_header if secondary_header else b""
    frame = packed.to_bytes(HEADER_BYTES) + secondary + data + ocf
    return with_crc(frame) if crc else frame


def read_header(frame: bytes) -> TmHeader | None:
    """None unless the frame's version is that of TM."""
    if len(frame) < HEADER_BYTES or frame[0] >> 6:
        return None
    packed, fields = int.from_bytes(frame[:HEADER_BYTES]), {}
    for name, width in reversed(_WIDTHS.items()):
        packed, fields[name] = divmod(packed, 1 << width)
    return TmHeader.model_validate(fields)


def aos_frame(header: AosHeader, pointer: int, data: bytes, zones: OptionalFields) -> bytes:
    """With no CRC, and zeros in any insert zone and OCF."""
    identity = 1 << 14 | header.spacecraft_id << 6 | header.virtual_channel_id
    start = identity.to_bytes(2) + header.virtual_count.to_bytes(3) + bytes([header.replay << 7])
    return start + bytes(zones.insert) + pointer.to_bytes(POINTER_BYTES) + data + bytes(OCF_BYTES * zones.ocf)


def read_aos_header(frame: bytes) -> AosHeader | None:
    if not (place := place_of(frame)) or not place.is_aos:
        return None
    where = {"spacecraft_id": place.spacecraft, "virtual_channel_id": place.channel}
    return AosHeader(**where, virtual_count=place.virtual_count, replay=frame[5] > 127)


def place_of(frame: bytes) -> FrameId | None:
    if len(frame) < HEADER_BYTES or frame[0] >> 7:
        return None
    identity = int.from_bytes(frame[:2]) & 0x3FFF
    if frame[0] >> 6:
        channel = identity & 63
        return FrameId(True, identity >> 6, channel, int.from_bytes(frame[2:5]), None, channel == _IDLE_AOS_CHANNEL)
    is_idle = int.from_bytes(frame[4:6]) & 0x47FF == ONLY_IDLE_DATA  # with the sync flag, it is no pointer
    return FrameId(False, identity >> 4, identity >> 1 & 7, frame[3], frame[2], is_idle)


def uslp_length(data: bytes) -> int | None:
    """The length of the USLP frame (CCSDS 732.1-B) that `data` begins with, or None for another version."""
    is_full_header = len(data) > HEADER_BYTES and data[0] >> 4 == _USLP_VERSION and not data[3] & 1
    return int.from_bytes(data[4:6]) + 1 if is_full_header else None


def is_uslp(frame: bytes) -> bool:
    return uslp_length(frame) == len(frame)


def continuity(frames: Sequence[bytes]) -> int:
    """How many frames follow an earlier one of their spacecraft: TM by its master count, or either by its channel's."""
    last: dict[object, int] = {}
    found = 0
    for place in filter(None, map(place_of, frames)):
        counts = {place[:2]: place.master_count, place[:3]: place.virtual_count}
        found += any(key in last and count == (last[key] + 1) % place.modulus for key, count in counts.items())
        last |= {key: count for key, count in counts.items() if count is not None}
    return found


def data_zone(frame: bytes, zones: OptionalFields) -> tuple[int | None, bytes]:
    """The first header pointer, or None if the data is not packets; and TM's data field or AOS's packet zone."""
    end = len(frame) - CRC_BYTES * zones.crc
    if frame[0] >> 6:
        start = HEADER_BYTES + zones.insert + POINTER_BYTES
        pointer = int.from_bytes(frame[start - POINTER_BYTES : start])
        pointer = pointer & NO_PACKET_STARTS if pointer >= 0xFFFE else pointer  # later editions have 16 bits
        return pointer, frame[start : max(end - OCF_BYTES * zones.ocf, 0)]
    body, status = frame[HEADER_BYTES : max(end - OCF_BYTES * (frame[1] & 1), 0)], int.from_bytes(frame[4:6])
    body = body[1 + (body[0] & 63) :] if status >> 15 and body else body
    return None if status >> 14 & 1 else status & NO_PACKET_STARTS, body
