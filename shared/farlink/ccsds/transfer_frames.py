"""Building and parsing transfer frames: TM (CCSDS 132.0-B), AOS (732.0-B) and the length field of USLP (732.1-B).

    TM:   primary header | secondary header* | data field                 | OCF* | CRC*
    AOS:  primary header | insert zone*      | M_PDU header | packet zone | OCF* | CRC*

Starred parts are optional. The OCF is the operational control field, and the CRC is the frame error control field. The
first header pointer, in TM's primary header or AOS's M_PDU header, says where the frame's first packet starts.
"""

import binascii
from collections.abc import Sequence
from typing import NamedTuple

from farlink.ccsds.symbol_files import Content, bytes_of
from farlink.errors import InputError
from farlink.schemas.frames import AosHeader, TmHeader

HEADER_BYTES = 6
POINTER_BYTES = 2  # AOS's M_PDU header
OCF_BYTES = 4
CRC_BYTES = 2
CRC_PRESET = 0xFFFF
# Special values of the first header pointer.
ONLY_IDLE_DATA = 0x7FE
NO_PACKET_STARTS = 0x7FF
_IDLE_AOS_CHANNEL = 63
_AOS_VERSION = 0b01
_USLP_VERSION = 0b1100
# Bits of TM's data field status, which is bytes 4 and 5 of the header.
_SECONDARY_HEADER_FLAG = 0x8000
_SYNC_FLAG = 0x4000  # the data is not packets, so the pointer means nothing
# The TM header's fields in order, after two bits of version, with their widths in bits.
_TM_FIELD_BITS = dict(zip(TmHeader.model_fields, (10, 3, 1, 8, 8, 1, 1, 1, 2, 11), strict=True))


class FrameId(NamedTuple):
    """The identifiers and frame counts in a TM or AOS header. AOS has no master channel frame count."""

    is_aos: bool
    spacecraft: int
    channel: int
    virtual_count: int
    master_count: int | None
    is_idle: bool

    @property
    def modulus(self) -> int:
        """The value at which the frame counts wrap to 0."""
        return 1 << 24 if self.is_aos else 256

    @property
    def master_channel(self) -> tuple[bool, int]:
        """A key for the frame's master channel: its version and spacecraft."""
        return self.is_aos, self.spacecraft

    @property
    def global_channel(self) -> tuple[bool, int, int]:
        """A key for the frame's virtual channel that is unique among spacecraft."""
        return self.is_aos, self.spacecraft, self.channel


class OptionalFields(NamedTuple):
    """The optional parts of a frame that its header does not announce. TM announces its OCF, and has no insert zone."""

    insert: int = 0
    """The length of the insert zone, in bytes."""
    ocf: bool = False
    crc: bool = False


def with_crc(frame: bytes) -> bytes:
    """The frame with its CRC-16 appended: the CCITT polynomial, preset to ones.

    >>> with_crc(b"123456789")[-2:].hex()
    '29b1'
    """
    return frame + binascii.crc_hqx(frame, CRC_PRESET).to_bytes(CRC_BYTES)


def has_valid_crc(frame: bytes) -> bool:
    """Whether the frame ends in a valid CRC-16."""
    return binascii.crc_hqx(frame, CRC_PRESET) == 0


def some_have_crcs(frames: Sequence[bytes]) -> bool:
    """Whether more frames end in a valid CRC than chance allows, however many others noise has spoilt."""
    return len(set(filter(has_valid_crc, frames))) >= 2


def tm_frame(
    header: TmHeader, data: Content, *, secondary_header: Content = b"", ocf: Content = b"", crc: bool = True
) -> bytes:
    """Build one TM transfer frame (CCSDS 132.0-B).

    Parameters
    ----------
    header : TmHeader
        The primary header. Its flags for a secondary header and an OCF are set to match the arguments below.
    data : bytes, array, path or open file
        The data field, of any length. It is not padded.
    secondary_header : bytes, array, path or open file, optional
        Up to 63 bytes, in front of which the secondary header's identification byte is put. By default there is none.
    ocf : bytes, array, path or open file, optional
        The operational control field, of 4 bytes. By default there is none.
    crc : bool, default True
        Whether the frame ends in a CRC-16.

    Returns
    -------
    bytes
        The frame, with no sync marker or coding.

    Raises
    ------
    InputError
        If the secondary header or the OCF has the wrong length, or a part cannot be read as bytes.

    Examples
    --------
    >>> import farlink
    >>> farlink.tm_frame(farlink.TmHeader(spacecraft_id=305, virtual_channel_id=7), b"hi", crc=False).hex()
    '131e00001fff6869'
    """
    data, secondary_header, ocf = (b"".join(bytes_of(part)) for part in (data, secondary_header, ocf))
    if len(secondary_header) > 63 or len(ocf) not in (0, OCF_BYTES):
        raise InputError("a secondary header holds at most 63 bytes, and an OCF exactly 4")
    fields = dict(header) | {"secondary_header_present": bool(secondary_header), "ocf_present": bool(ocf)}
    packed = 0
    for name, width in _TM_FIELD_BITS.items():
        packed = (packed << width) | fields[name]
    secondary = bytes([len(secondary_header)]) + secondary_header if secondary_header else b""
    frame = packed.to_bytes(HEADER_BYTES) + secondary + data + ocf
    return with_crc(frame) if crc else frame


def read_tm_header(frame: bytes) -> TmHeader | None:
    """The frame's TM primary header, or None if the frame is too short or of another version."""
    if len(frame) < HEADER_BYTES or frame[0] >> 6:
        return None
    packed = int.from_bytes(frame[:HEADER_BYTES])
    fields = {}
    for name, width in reversed(_TM_FIELD_BITS.items()):
        packed, fields[name] = divmod(packed, 1 << width)
    return TmHeader.model_validate(fields)


def aos_frame(header: AosHeader, pointer: int, data: bytes, fields: OptionalFields) -> bytes:
    """One AOS frame with this first header pointer and packet zone. It has no CRC, and zeros in any optional field."""
    identifier = (_AOS_VERSION << 14) | (header.spacecraft_id << 6) | header.virtual_channel_id
    primary_header = identifier.to_bytes(2) + header.virtual_count.to_bytes(3) + bytes([header.replay << 7])
    ocf = bytes(OCF_BYTES if fields.ocf else 0)
    return primary_header + bytes(fields.insert) + pointer.to_bytes(POINTER_BYTES) + data + ocf


def read_aos_header(frame: bytes) -> AosHeader | None:
    """The frame's AOS primary header, or None if the frame is too short or of another version."""
    frame_id = read_frame_id(frame)
    if frame_id is None or not frame_id.is_aos:
        return None
    return AosHeader(
        spacecraft_id=frame_id.spacecraft,
        virtual_channel_id=frame_id.channel,
        virtual_count=frame_id.virtual_count,
        replay=frame[5] > 127,
    )


def read_frame_id(frame: bytes) -> FrameId | None:
    """The identifiers and counts of a TM or AOS frame, or None if the frame is too short or of another version."""
    if len(frame) < HEADER_BYTES or frame[0] >> 7:
        return None
    identifier = int.from_bytes(frame[:2]) & 0x3FFF
    if frame[0] >> 6 == _AOS_VERSION:
        channel = identifier & 63
        return FrameId(True, identifier >> 6, channel, int.from_bytes(frame[2:5]), None, channel == _IDLE_AOS_CHANNEL)
    status = int.from_bytes(frame[4:6])
    is_idle = not status & _SYNC_FLAG and (status & NO_PACKET_STARTS) == ONLY_IDLE_DATA
    return FrameId(False, identifier >> 4, (identifier >> 1) & 7, frame[3], frame[2], is_idle)


def uslp_length(data: bytes) -> int | None:
    """The length of the USLP frame (CCSDS 732.1-B) that `data` begins with, or None for another version."""
    is_full_header = len(data) > HEADER_BYTES and data[0] >> 4 == _USLP_VERSION and not data[3] & 1
    return int.from_bytes(data[4:6]) + 1 if is_full_header else None


def is_uslp(frame: bytes) -> bool:
    """Whether the frame has the version of USLP, and a length field that matches its length."""
    return uslp_length(frame) == len(frame)


def count_in_sequence(frames: Sequence[bytes]) -> int:
    """How many frames have a master or virtual channel frame count that is one more than that channel's last."""
    last_counts: dict[object, int] = {}
    in_sequence = 0
    for frame_id in filter(None, map(read_frame_id, frames)):
        counts = {frame_id.master_channel: frame_id.master_count, frame_id.global_channel: frame_id.virtual_count}
        in_sequence += any(
            channel in last_counts and count == (last_counts[channel] + 1) % frame_id.modulus
            for channel, count in counts.items()
        )
        last_counts |= {channel: count for channel, count in counts.items() if count is not None}
    return in_sequence


def data_zone(frame: bytes, fields: OptionalFields) -> tuple[int | None, bytes]:
    """The first header pointer, or None if the data is not packets; and TM's data field or AOS's packet zone."""
    is_aos = frame[0] >> 6
    has_ocf = fields.ocf if is_aos else frame[1] & 1
    trailer_bytes = (OCF_BYTES if has_ocf else 0) + (CRC_BYTES if fields.crc else 0)
    end = max(len(frame) - trailer_bytes, 0)
    if is_aos:
        start = HEADER_BYTES + fields.insert + POINTER_BYTES
        pointer = int.from_bytes(frame[start - POINTER_BYTES : start])
        if pointer >= 0xFFFE:  # the special values of later editions, whose pointer has 16 bits
            pointer &= NO_PACKET_STARTS
        return pointer, frame[start:end]
    status = int.from_bytes(frame[4:6])
    data = frame[HEADER_BYTES:end]
    if status & _SECONDARY_HEADER_FLAG and data:
        secondary_header_bytes = 1 + (data[0] & 63)
        data = data[secondary_header_bytes:]
    if status & _SYNC_FLAG:
        return None, data
    return status & NO_PACKET_STARTS, data
