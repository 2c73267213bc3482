"""The picture sizes that JPEG XL and JPEG 2000 headers declare.

Their decoders cannot report a size without decoding, and the limit on pixels must be checked first.
"""

import struct

JPEG_2000_START = b"\xff\x4f\xff\x51"
"""The markers SOC and SIZ, which begin a JPEG 2000 codestream."""
_JPEG_XL_START = b"\xff\x0a"
# Width to height, by the header's 3-bit code. Code 0 means that the width follows.
_JPEG_XL_ASPECT_RATIOS = (0, 0), (1, 1), (12, 10), (4, 3), (3, 2), (16, 9), (5, 4), (2, 1)


def jpeg_xl_size(content: bytes | memoryview) -> tuple[int, int]:
    """Width and height (ISO/IEC 18181-1, SizeHeader) of a JPEG XL codestream, bare or in a container."""
    start = _find_jpeg_xl_codestream(content)
    unread_bits = int.from_bytes(content[start + 2 : start + 14], "little")

    def read_bits(count: int) -> int:
        nonlocal unread_bits
        unread_bits, value = divmod(unread_bits, 1 << count)
        return value

    def read_side() -> int:
        if is_small:
            return 8 * (read_bits(5) + 1)
        field_bits = (9, 13, 18, 30)[read_bits(2)]
        return read_bits(field_bits) + 1

    is_small = read_bits(1)
    height = read_side()
    across, down = _JPEG_XL_ASPECT_RATIOS[read_bits(3)]
    width = height * across // down if down else read_side()
    return width, height


def _find_jpeg_xl_codestream(content: bytes | memoryview) -> int:
    """The offset of the codestream, found by walking any container's boxes."""
    position = 0
    while content[position : position + 2] != _JPEG_XL_START:
        length, box_type = struct.unpack_from(">I4s", content, position)
        body = position + 8
        if length == 1:  # a 64-bit length follows
            (length,) = struct.unpack_from(">Q", content, body)
            body += 8
        if box_type == b"jxlc":
            position = body
        elif box_type == b"jxlp":  # a part of the codestream, after its index
            position = body + 4
        else:
            position += max(length, 8)
    return position


def jpeg_2000_size(content: bytes | memoryview) -> tuple[int, int, int]:
    """Width, height and number of components of a JPEG 2000 picture, from its SIZ marker."""
    start = bytes(content[: 1 << 20]).index(JPEG_2000_START)
    right, bottom, left, top, components = struct.unpack_from(">4I16xH", content, start + 8)
    return right - left, bottom - top, components
