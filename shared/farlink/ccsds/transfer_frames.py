"""TM transfer frames (CCSDS 132.0-B) and their CRC."""

import binascii

from farlink.ccsds.recordings import Content, bytes_of
from farlink.errors import InputError
from farlink.schemas.frames import TmHeader

HEADER_BYTES, CRC_BYTES, _OCF_BYTES = 6, 2, 4
_ONLY_IDLE_DATA = 0x7FE  # as the first header pointer
# The header's fields in order, after two bits of version, with their widths in bits.
_WIDTHS = dict(zip(TmHeader.model_fields, (10, 3, 1, 8, 8, 1, 1, 1, 2, 11), strict=True))


def with_crc(frame: bytes) -> bytes:
    """
    >>> with_crc(b"123456789")[-2:].hex()
    '29b1'
    """
    return frame + binascii.crc_hqx(frame, 0xFFFF).to_bytes(CRC_BYTES)


def crc_is_right(frame: bytes) -> bool:
    return binascii.crc_hqx(frame, 0xFFFF) == 0


def tm_frame(
    header: TmHeader, data: Content, *, secondary_header: Content = b"", ocf: Content = b"", crc: bool = True
) -> bytes:
    """One TM transfer frame. The header's flags for the optional parts are set to match.

    >>> tm_frame(TmHeader(spacecraft_id=305, virtual_channel_id=7), b"hi", crc=False).hex()
    '131e00001fff6869'
    """
    data, secondary_header, ocf = (b"".join(bytes_of(part)) for part in (data, secondary_header, ocf))
    if len(secondary_header) > 63 or len(ocf) not in (0, _OCF_BYTES):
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


def is_idle(header: TmHeader) -> bool:
    return header.first_header_pointer == _ONLY_IDLE_DATA and not header.sync_flag


def follows(earlier: bytes, later: bytes) -> bool:
    """Whether two frames read as one spacecraft's TM or AOS frames, whose count has gone up by one."""
    if len(later) < HEADER_BYTES or (earlier[0], earlier[1] >> 6) != (later[0], later[1] >> 6) or later[0] >> 7:
        return False
    count = 4 if later[0] >> 6 else 2  # the last byte of AOS's count, or TM's master count
    return (later[count] - earlier[count]) % 256 == 1


def data_field(frame: bytes, header: TmHeader) -> bytes:
    """Of a frame whose CRC, if any, has been cut off."""
    body = frame[HEADER_BYTES : len(frame) - _OCF_BYTES * header.ocf_present]
    return body[1 + (body[0] & 63) :] if header.secondary_header_present and body else body
