"""CLTUs in both directions, and C2 in frames."""

import farlink
import numpy as np
import pytest
from farlink.ccsds.cltu import randomizer_bits

from tests.support import hex_bits, reference_json, run_cli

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
        p, frame = vector["params"], bytes.fromhex(vector["message"])
        code = "bch-tc" if p["coding"] == "bch" else p["coding"].replace("ldpc", "ldpc-tc")
        options = {"cltu": True, "symbols": "bits"} | ({} if p["randomized"] else {"randomizer": None})
        options |= {"tail": p["tail"]} if code != "bch-tc" else {}
        assert farlink.frame(frame, code, **options).hex() == vector["codeword"], vector["name"]
        assert farlink.deframe(bytes.fromhex(vector["codeword"]), code, **options).data.startswith(frame), vector[
            "name"
        ]


@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize(("code", "options"), CHOICES)
def test_cltus_are_found_among_noise_and_idle_bits_however_they_are_cut(code, options, sense):
    options = options | {"cltu": True, "symbols": "f32"}
    channel = f"awgn:ebn0_db={12 if 'bch' in code else 6}"
    frames = [DATA[start : start + 224] for start in range(0, len(DATA), 224)]
    cltus = [
        np.frombuffer(farlink.frame(each, code, channel=channel, seed=each[0], **options), "f4") for each in frames
    ]
    size = np.abs(cltus[0]).mean()
    gaps = np.tile([-size, size], 301), np.random.default_rng(1).normal(0, size, 20_001), np.empty(0)
    recording = (sense * np.concatenate([part for i, each in enumerate(cltus) for part in (gaps[i % 3], each)])).astype(
        "f4"
    )
    found = farlink.deframe(recording, code, **options)
    assert [bytes.fromhex(frame.frame) for frame in found.frames] == frames and found.data == DATA

    deframer, content = farlink.Deframer(code, **options), recording.tobytes()
    pieces = [frame for start in range(0, len(content), 1001) for frame in deframer.feed(content[start : start + 1001])]
    assert pieces + deframer.finish() == found.frames


def test_a_cltu_that_breaks_off_is_reported_as_failed():
    symbols = np.frombuffer(farlink.frame(DATA[:70], "bch-tc", cltu=True), np.int8).copy()
    symbols[[16 + 5 * 64, 20 + 5 * 64]] *= -1
    found = farlink.deframe(symbols, "bch-tc", cltu=True)
    assert [(frame.failed, frame.frame) for frame in found.frames] == [(True, DATA[:35].hex())] and not found.data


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
