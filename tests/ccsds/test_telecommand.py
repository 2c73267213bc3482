"""CLTUs in both directions, and C2 in frames."""

import binascii
import select
import subprocess

import farlink
import numpy as np
import pytest
from farlink.ccsds.cltu import randomizer_bits

from tests.ccsds.samples import with_crc
from tests.support import farlink_command, hex_bits, reference_json, run_cli

DATA = np.random.default_rng(0).bytes(7 * 32 * 6)
CHOICES = [
    ("bch-tc", {}),
    ("bch-tc:mode=detect", {"randomizer": None}),
    ("ldpc-tc-512-256", {}),
    ("ldpc-tc-128-64", {}),
]
CHOICES += [("ldpc-tc-128-64", {"tail": "55555556aaaaaaaa5555555555555555"})]


def test_the_randomizer():
    for vector in reference_json("any-code/vectors/tc_randomizer.json"):
        message = hex_bits(vector["message"])
        assert np.array_equal(message ^ randomizer_bits(len(message)), hex_bits(vector["codeword"]))


def test_every_vector_both_ways():
    for vector in reference_json("any-code/vectors/tc_cltu.json"):
        params, frame = vector["params"], bytes.fromhex(vector["message"])
        code = "bch-tc" if params["coding"] == "bch" else params["coding"].replace("ldpc", "ldpc-tc")
        options = {"cltu": True, "symbols": "bits"} | ({} if params["randomized"] else {"randomizer": None})
        options |= {"tail": params["tail"]} if code != "bch-tc" else {}
        assert farlink.frame(frame, code, **options).hex() == vector["codeword"], vector["name"]
        assert farlink.deframe(bytes.fromhex(vector["codeword"]), code, **options).data.startswith(frame), vector[
            "name"
        ]


@pytest.mark.parametrize("polarity", [1, -1])
@pytest.mark.parametrize(("code", "options"), CHOICES)
def test_cltus_are_found_among_noise_and_idle_bits_however_they_are_cut(code, options, polarity):
    options = options | {"cltu": True, "symbols": "f32"}
    channel = f"awgn:ebn0_db={12 if 'bch' in code else 6}"
    frames = [DATA[start : start + 224] for start in range(0, len(DATA), 224)]
    cltus = [
        np.frombuffer(farlink.frame(each, code, channel=channel, seed=each[0], **options), "f4") for each in frames
    ]
    size = np.abs(cltus[0]).mean()
    gaps = np.tile([-size, size], 301), np.random.default_rng(1).normal(0, size, 20_001), np.empty(0)
    recording = (
        polarity * np.concatenate([part for i, each in enumerate(cltus) for part in (gaps[i % 3], each)])
    ).astype("f4")
    result = farlink.deframe(recording, code, **options)
    assert [bytes.fromhex(frame.frame) for frame in result.frames] == frames and result.data == DATA

    deframer, content = farlink.Deframer(code, **options), recording.tobytes()
    pieces = [frame for start in range(0, len(content), 1001) for frame in deframer.feed(content[start : start + 1001])]
    assert pieces + deframer.finish() == result.frames


def test_a_cltu_that_breaks_off_is_reported_as_failed():
    symbols = np.frombuffer(farlink.frame(DATA[:70], "bch-tc", cltu=True), np.int8).copy()
    symbols[[16 + 5 * 64, 20 + 5 * 64]] *= -1
    result = farlink.deframe(symbols, "bch-tc", cltu=True)
    assert [(frame.failed, frame.frame) for frame in result.frames] == [(True, DATA[:35].hex())] and not result.data


@pytest.mark.parametrize(
    ("code", "options", "cause"),
    [("conv", {"cltu": True}, "bch-tc"), ("bch-tc", {"cltu": True, "tm": True}, "--tm")],
)
def test_what_makes_no_cltu_is_refused(code, options, cause):
    with pytest.raises(farlink.FarlinkError, match=cause):
        farlink.frame(DATA, code, **options)


@pytest.mark.extended
def test_cltus_from_the_command_line(tmp_path):
    (tmp_path / "command").write_bytes(DATA[:70])
    for arguments in (("frame", "command", "-o", "up.s8"), ("deframe", "up.s8", "-o", "back")):
        done = run_cli(*arguments, "--code", "bch-tc", "--cltu", cwd=tmp_path)
        assert done.returncode == 0, done.stderr
    assert (tmp_path / "back").read_bytes() == DATA[:70]


def test_c2_frames_have_the_short_marker_and_all_8160_bits_randomized():
    vector = reference_json("any-code/vectors/ldpc_c2.json")[-1]
    frame, options = bytes.fromhex(vector["message"]), {"symbols": "bits"}
    assert farlink.frame(frame, "ldpc-c2", randomizer=None, **options).hex() == "1acffc1d" + vector["codeword"]
    zeros = farlink.frame(bytes(892), "ldpc-c2", randomizer=255, **options)[4:]
    assert zeros.hex().startswith("ff480ec0") and zeros == zeros[:255] * 4


def test_c2_frames_come_back_through_noise():
    data = np.random.default_rng(0).bytes(892 * 5)
    assert farlink.deframe(farlink.frame(data, "ldpc-c2", channel="awgn:ebn0_db=4.3"), "ldpc-c2").data == data


YAMCS_CLTU = bytes.fromhex("eb902044041100102ac4c000000470696eb86721bc5b55555596c5c5c5c5c5c5c579")


def tc_frames(count, crc, seed=0, spacecraft=68):
    rng = np.random.default_rng(seed)
    frames = []
    for number in range(count):
        data = rng.bytes(int(rng.choice([1, 2, 7, 9, 30, 250, 1017])))
        length = 5 + len(data) + 2 * crc
        frame = (0x2000 | spacecraft).to_bytes(2) + (1 << 10 | length - 1).to_bytes(2) + bytes([number]) + data
        frames.append(frame + binascii.crc_hqx(frame, 0xFFFF).to_bytes(2) * crc)
    return frames


def test_a_cltu_from_yamcs_gives_its_frame():
    command = "2044041100102ac000000470696e6721bc5b"
    for result in (farlink.deframe(YAMCS_CLTU, "bch-tc", cltu=True, symbols="bits"), farlink.deframe(YAMCS_CLTU)):
        assert (result.data.hex(), result.frames[0].crc_ok, result.advice) == (command, True, None)
    assert "--randomizer none" in " ".join(result.detected)
    told = farlink.deframe(YAMCS_CLTU, "bch-tc", cltu=True, symbols="bits", randomizer=255)
    assert told.data.hex().startswith("df7d9a") and "--randomizer none" in told.advice


@pytest.mark.parametrize("crc", [True, False])
@pytest.mark.parametrize(("code", "options"), [*CHOICES, ("bch-tc", {"randomizer": None})])
def test_each_tc_frame_has_a_cltu_of_its_own_and_comes_back_without_fill(code, options, crc):
    frames = tc_frames(8, crc)
    link = {"cltu": True, "symbols": "bits", **options}
    stream = farlink.frame(b"".join(frames), code, **link)
    assert stream == b"".join(farlink.frame(frame, code, **link) for frame in frames)
    framer = farlink.Framer(code, **link)
    assert b"".join(framer.feed(bytes([byte])) for byte in b"".join(frames)) + framer.finish() == stream
    link.pop("randomizer", None)
    result = farlink.deframe(stream, code, **link)
    assert [bytes.fromhex(frame.frame) for frame in result.frames] == frames and result.advice is None


@pytest.mark.parametrize("content", [DATA * 3, b"0123 3210\n" * 300, bytes(3000), b"\x20\x44\x00\x10" + DATA * 2])
def test_other_data_is_cut_at_1024_bytes(content):
    result = farlink.deframe(farlink.frame(content, "bch-tc", cltu=True), "bch-tc", cltu=True)
    assert b"".join(bytes.fromhex(frame.frame)[:1024] for frame in result.frames).startswith(content)
    assert len(result.frames) == -(-len(content) // 1024)


def test_a_crc_catches_a_miscorrected_codeblock_and_excuses_a_damaged_tail():
    frames = [frame for frame in tc_frames(30, crc=True) if len(frame) > 30][:3]
    cltus = [np.frombuffer(farlink.frame(frame, "bch-tc", cltu=True), np.int8).copy() for frame in frames]
    code = farlink.code("bch-tc")
    word = code.encode([0] * 56)
    wrong = next([0, 1, bit] for bit in range(2, 56) if not code.decode(word ^ np.isin(range(64), [0, 1, bit])).failed)
    cltus[1][16 + 2 * 64 + np.array(wrong)] *= -1
    cltus[2] = cltus[2][:-30]
    result = farlink.deframe(np.concatenate(cltus), "bch-tc", cltu=True)
    assert [frame.failed for frame in result.frames] == [False, True, False] and result.data == frames[0] + frames[2]


@pytest.mark.extended
@pytest.mark.parametrize("crc", [True, False])
def test_each_command_in_an_open_pipe_comes_out_at_once(crc):
    command = farlink_command("frame", "-", "-o", "-", "--code", "bch-tc", "--cltu", "--symbols", "bits")
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        for frame in tc_frames(5, crc):
            process.stdin.write(frame)
            process.stdin.flush()
            assert select.select([process.stdout], [], [], 120)[0]
            expected = farlink.frame(frame, "bch-tc", cltu=True, symbols="bits")
            assert process.stdout.read(len(expected)) == expected
        process.stdin.close()
        assert process.stdout.read() == b""


@pytest.mark.parametrize(("positions", "is_failed"), [([3], True), ([28, 33], True), ([0], False), ([0, 1], False)])
def test_a_miscorrection_that_spoils_a_header_or_fill_is_not_passed_in_silence(positions, is_failed):
    command = with_crc(bytes.fromhex("204d001d00") + bytes(range(23)))
    damaged = bytearray(command + b"U" * 5)
    for position in positions:
        damaged[position] ^= 0x08
    link = {"cltu": True, "randomizer": None, "symbols": "bits"}
    second = bytearray(farlink.frame(bytes(damaged), "bch-tc", **link))
    second[4] ^= 1  # for the decoder to correct
    result = farlink.deframe(farlink.frame(command, "bch-tc", **link) + second, "bch-tc", **link)
    assert [frame.failed for frame in result.frames] == [False, is_failed]
    assert is_failed or "may be miscorrected" in result.advice
