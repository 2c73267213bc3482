"""Which bytes after a marker are the frame's: check bytes that do not decode, and headers outside the codeword."""

import random

import farlink
import numpy as np
import pytest
from farlink.ccsds.chain import randomizer_bits

from tests.ccsds.samples import MARKER, frames_of, good_frames, seeds, space_packets, with_crc


def encoded(spec, frame):
    return np.packbits(farlink.code(spec).encode(np.unpackbits(np.frombuffer(frame, np.uint8)))).tobytes()


def cadus(blocks, randomizer=None):
    mask = np.packbits(randomizer_bits(randomizer, 8 * len(blocks[0])))
    return b"".join(MARKER + (np.frombuffer(block, np.uint8) ^ mask).tobytes() for block in blocks)


def with_errors(stream, rate, seed=0):
    flips = np.packbits(np.random.default_rng(seed).random(8 * len(stream)) < rate)
    return (np.frombuffer(stream, np.uint8) ^ flips).tobytes()


@pytest.mark.extended
def test_check_bytes_that_were_not_interleaved():
    """As in a test file of dariol83/ccsds, whose idle frames are within reach of a constant Reed-Solomon word."""
    packets = space_packets(613, sizes=[142, 294, 436], apids=[1130], fill=0)
    frames = frames_of(packets, 1115, ocf=True, idle_every=4)
    blocks = [
        frame + b"".join(encoded("rs-255-223", frame[start : start + 223])[223:] for start in range(0, 1115, 223))
        for frame in frames
    ]
    result = farlink.deframe(cadus(blocks), packets=True)
    assert (good_frames(result), result.packets) == (frames, packets)
    assert "160 bytes after each frame" in result.advice and not any(frame.checked for frame in result.frames)
    flags = " ".join(result.detected)
    assert "--frame-bytes 1115" in flags and "--check-bytes 160" in flags
    link = {"symbols": "cadu", "tm": True, "crc": False, "packets": True}
    assert farlink.deframe(cadus(blocks), "uncoded", frame_bytes=1115, check_bytes=160, **link).packets == packets
    assert "disagree" in farlink.deframe(cadus(blocks), "uncoded", frame_bytes=1275, **link).advice


@pytest.mark.parametrize("seed", seeds(4, 30))
def test_check_bytes_of_any_code_that_mostly_do_not_decode(seed):
    rng = random.Random(seed)
    spec = f"rs-255-{rng.choice([223, 239])}:depth={rng.choice([1, 2, 3, 4, 5, 8])},fill={rng.choice([0, 0, 30])}"
    size = farlink.code(spec).k // 8
    check_bytes = farlink.code(spec).n // 8 - size
    packets = space_packets(size // 3, seed)
    frames = frames_of(packets, size, rng.choice(["tm", "aos"]), rng.random() < 0.5, rng.random() < 0.3)
    dummy = rng.choice([rng.randbytes, bytes])
    is_right = rng.choice([lambda _: False, lambda number: number % 5 == 0, lambda number: number < 10])
    blocks = [encoded(spec, frame) if is_right(n) else frame + dummy(check_bytes) for n, frame in enumerate(frames)]
    result = farlink.deframe(rng.choice([cadus(blocks), cadus(blocks, 255), b"".join(blocks)]))
    assert (good_frames(result), result.packets) == (frames, packets)


def test_codeblocks_with_no_marker_are_decoded():
    frames = frames_of(space_packets(60), 892, "aos")
    content = b"".join(encoded("rs-255-223:depth=4", frame) for frame in frames)
    assert good_frames(farlink.deframe(content)) == good_frames(farlink.deframe(content, symbols="frames")) == frames


@pytest.mark.parametrize("rate", [0.007, 0.02])
@pytest.mark.extended
def test_blocks_that_noise_has_damaged_still_fail(rate):
    frames = frames_of(space_packets(400), 1115)
    result = farlink.deframe(with_errors(cadus([encoded("rs-255-223:depth=5", each) for each in frames], 255), rate))
    assert set(good_frames(result)) <= set(frames) and result.failed_frames > len(frames) / 4


@pytest.mark.extended
def test_uncoded_frames_of_a_codeblocks_length_stay_whole():
    frames = frames_of(space_packets(100), 1020)
    assert good_frames(farlink.deframe(cadus(frames))) == frames


QUICKLY = {"randomizer": 131071, "uncoded_header": 0, "nrz_m": False, "modulation": "bpsk"}
"""Options that shorten the search, and say nothing of where a frame ends."""


@pytest.mark.parametrize(
    ("spec", "ebn0_db", "size", "symbols"),
    [
        ("conv", 3.5, 255, "s8"),
        ("conv", 2.5, 1275, "s8"),
        ("conv", 5, 510, "bits"),
        ("conv:rate=3/4", 3.8, 255, "s8"),
        ("uncoded", 6, 510, "s8"),
        ("uncoded", 5.5, 255, "s8"),
    ],
)
@pytest.mark.extended
def test_noise_that_reed_solomon_would_survive_shows_that_there_is_none(spec, ebn0_db, size, symbols):
    link = {"frame_bytes": size, "tm": True, "crc": False, "symbols": symbols}
    stream = farlink.frame(random.Random(0).randbytes(20 * size), spec, channel=f"awgn:ebn0_db={ebn0_db}", **link)
    result = farlink.deframe(stream, symbols=symbols, **QUICKLY)
    assert good_frames(result) == good_frames(farlink.deframe(stream, spec, **link)) and result.good_frames >= 20
    assert "could be Reed-Solomon blocks" in result.advice


@pytest.mark.extended
def test_unchecked_frames_from_a_noisy_signal_come_with_a_warning():
    stream = cadus(frames_of(space_packets(100), 200), 131071)
    assert farlink.deframe(stream, **QUICKLY).advice is None
    assert "may have bit errors" in farlink.deframe(with_errors(stream, 0.005), **QUICKLY).advice


@pytest.mark.parametrize(
    ("spec", "ebn0_db", "symbols"),
    [
        ("rs-conv", 1.5, "s8"),
        ("rs-conv:e=8", 2, "s8"),
        ("rs-conv", 3.5, "bits"),
        ("rs-conv:rate=3/4", 2.8, "s8"),
        ("rs-255-223:depth=5", 4.5, "s8"),
    ],
)
@pytest.mark.extended
def test_a_signal_too_weak_for_reed_solomon_gives_no_wrong_frame(spec, ebn0_db, symbols):
    content = random.Random(0).randbytes(15_000)
    link = {"tm": True, "crc": False, "symbols": symbols}
    sent = good_frames(farlink.deframe(farlink.frame(content, spec, **link), spec, **link))
    stream = farlink.frame(content, spec, channel=f"awgn:ebn0_db={ebn0_db}", **link)
    result = farlink.deframe(stream, symbols=symbols, **QUICKLY)
    assert set(good_frames(result)) <= set(sent) and result.failed_frames > len(sent) / 2


@pytest.mark.parametrize("crc", [False, True])
@pytest.mark.extended
def test_packets_that_run_on_through_heavy_noise_show_that_there_are_no_check_bytes(crc):
    frames = frames_of(space_packets(100, sizes=[200, 300]), 255, crc=crc)
    result = farlink.deframe(with_errors(cadus(frames, 131071), 0.012), symbols="bits", **QUICKLY)
    assert "uncoded" in result.detected and {len(frame) for frame in good_frames(result)} == {255}


@pytest.mark.parametrize("size", [200, 255])
@pytest.mark.parametrize("spared", [(3, 9), (40, 55)])
@pytest.mark.extended
def test_a_crc_is_found_though_noise_spoils_nearly_every_frame(size, spared):
    sent = [with_crc(random.Random(number).randbytes(size - 2)) for number in range(60)]
    frames = [frame if n in spared else bytes([frame[0] ^ 1]) + frame[1:] for n, frame in enumerate(sent)]
    result = farlink.deframe(cadus(frames, 131071), symbols="bits", uncoded_header=0)
    assert (good_frames(result), result.failed_frames) == ([sent[n] for n in spared], 58)


AISTECHSAT_HEADER = bytes.fromhex("00010100514759809882")


@pytest.mark.parametrize("count", [1, 3, 20])
def test_aistechsat_2(count):
    spec = "rs-255-223:fill=140,basis=conventional"
    frames = [AISTECHSAT_HEADER + random.Random(number).randbytes(83) for number in range(count)]
    stream = cadus([frame[:10] + encoded(spec, frame[10:]) for frame in frames], 255)
    result = farlink.deframe(stream)
    assert good_frames(result) == frames and "header of 10 bytes" in result.advice
    link = {"symbols": "bits", "randomizer": 255}
    assert farlink.frame(b"".join(frames), spec, uncoded_header=10, **link) == stream
    assert good_frames(farlink.deframe(stream, spec, uncoded_header=10, **link)) == frames
    assert "--uncoded-header" in farlink.deframe(stream, "rs-255-223:fill=130,basis=conventional", **link).advice


@pytest.mark.parametrize("seed", seeds(4, 30))
def test_a_header_of_any_length_before_any_word(seed):
    rng = random.Random(seed)
    spec = f"rs-255-{rng.choice([223, 239])}:depth={rng.choice([1, 1, 2, 5])},fill={rng.choice([0, 3, 60, 140])}"
    length = rng.choice([1, 2, 4, 6, 10, 16, 25])
    start = rng.randbytes(length)
    frames = [rng.choice([start, rng.randbytes(length)]) + rng.randbytes(farlink.code(spec).k // 8) for _ in range(12)]
    stream = cadus([frame[:length] + encoded(spec, frame[length:]) for frame in frames], 131071)
    result = farlink.deframe(with_errors(stream, rng.choice([0, 2e-4]), seed))
    assert [frame[length:] for frame in good_frames(result)] == [frame[length:] for frame in frames]
    assert sum(map(bytes.__eq__, good_frames(result), frames)) >= 10


@pytest.mark.parametrize("seed", range(4))
def test_noise_on_frames_that_begin_with_zeros_makes_no_header(seed):
    frames = [bytes(80) + random.Random(number).randbytes(143) for number in range(2 + 3 * seed)]
    stream = with_errors(cadus([encoded("rs-255-223", frame) for frame in frames], 131071), 0.004, seed)
    result = farlink.deframe(stream)
    assert good_frames(result) == frames and result.advice is None
