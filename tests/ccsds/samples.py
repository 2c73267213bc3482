"""Packets and frames for tests, built from the standards' layouts without farlink's framer."""

import binascii
import random
import struct
from itertools import accumulate

import pytest

MARKER = bytes.fromhex("1acffc1d")


def space_packets(count, seed=0, sizes=(1, 30, 87, 400), apids=(100,), step=1, fill=None):
    rng = random.Random(seed)
    counts = {apid: rng.randrange(1 << 14) for apid in apids}
    packets = []
    for _ in range(count):
        apid = rng.choice(apids)
        size = rng.choice(sizes)
        counts[apid] = (counts[apid] + step) % (1 << 14)
        data = rng.randbytes(size) if fill is None else bytes([fill]) * size
        packets.append(struct.pack(">HHH", 0x800 | apid, 0xC000 | counts[apid], size - 1) + data)
    return packets


def with_crc(frame):
    return frame + binascii.crc_hqx(frame, 0xFFFF).to_bytes(2)


def header(kind, count, pointer, channel=0, master=None, ocf=False):
    """Of spacecraft 123; for AOS, with the M_PDU header."""
    if kind == "aos":
        return (0x4000 | 123 << 6 | channel).to_bytes(2) + count.to_bytes(3) + b"\0" + pointer.to_bytes(2)
    master = count if master is None else master
    return struct.pack(">HBBH", 123 << 4 | channel << 1 | ocf, master % 256, count % 256, 0x1800 | pointer)


def frames_of(packets, size, kind="tm", ocf=False, crc=False, idle_every=0):
    """Frames that carry the packets and then one idle packet, with an idle frame after each `idle_every` of them."""
    zone = size - (8 if kind == "aos" else 6) - 4 * ocf - 2 * crc
    starts = [0, *accumulate(map(len, packets))]
    filler = -(starts[-1] + 7) % zone + 1
    content = b"".join(packets) + struct.pack(">HHH", 0x7FF, 0xC000, filler - 1) + b"U" * filler
    pointers = {start // zone: start % zone for start in reversed(starts)}
    frames = []
    for number in range(len(content) // zone):
        start = header(kind, number, pointers.get(number, 0x7FF), master=len(frames), ocf=ocf)
        frames.append(start + content[number * zone :][:zone])
        if idle_every and number % idle_every == idle_every - 1:
            frames.append(header(kind, 0, 0x7FE, 63 if kind == "aos" else 7, len(frames), ocf) + b"U" * zone)
    frames = [frame + b"\0\4\x44\x79" * ocf for frame in frames]
    return list(map(with_crc, frames)) if crc else frames


def uslp_frames(count, size, crc, seed=0):
    rng = random.Random(seed)
    frames = [
        bytes.fromhex("c00ab820") + (size - 1).to_bytes(2) + bytes([0x81, number, 0, 0, 0]) + rng.randbytes(size - 11)
        for number in range(count)
    ]
    return [with_crc(frame[:-2]) for frame in frames] if crc else frames


def good_frames(result):
    return [bytes.fromhex(frame.frame) for frame in result.frames if not frame.failed]


def seeds(quick, all_told):
    """Only the first few are in the quick suite."""
    return [*range(quick), *(pytest.param(seed, marks=pytest.mark.extended) for seed in range(quick, all_told))]
