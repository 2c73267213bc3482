"""The sizes that JPEG XL and JPEG 2000 streams declare, for decoders that cannot be asked without unpacking."""

import struct

_JXL_RATIOS = (0, 0), (1, 1), (12, 10), (4, 3), (3, 2), (16, 9), (5, 4), (2, 1)


def jpeg_xl_size(content: bytes | memoryview) -> tuple[int, int]:
    """Width and height (ISO/IEC 18181-1, SizeHeader), from a bare stream or a container."""
    start = 0
    while content[start : start + 2] != b"\xff\x0a":
        length, kind = struct.unpack_from(">I4s", content, start)
        body = start + (16 if length == 1 else 8)
        length = struct.unpack_from(">Q", content, start + 8)[0] if length == 1 else length
        start = body if kind == b"jxlc" else body + 4 if kind == b"jxlp" else start + max(length, 8)
    bits = int.from_bytes(content[start + 2 : start + 14], "little")

    def take(count: int) -> int:
        nonlocal bits
        bits, taken = divmod(bits, 1 << count)
        return taken

    def side() -> int:
        return 8 * (take(5) + 1) if is_small else 1 + take((9, 13, 18, 30)[take(2)])

    is_small = take(1)
    height, (across, down) = side(), _JXL_RATIOS[take(3)]
    return height * across // down if down else side(), height


def jpeg_2000_size(content: bytes | memoryview) -> tuple[int, int, int]:
    """Width, height and components, from the SIZ marker."""
    start = bytes(content[: 1 << 20]).index(b"\xff\x4f\xff\x51")
    right, bottom, left, top, components = struct.unpack_from(">4I16xH", content, start + 8)
    return right - left, bottom - top, components
