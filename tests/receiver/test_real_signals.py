"""`frame` and `deframe` against other implementations' streams, and recordings of real spacecraft."""

import json

import farlink
import numpy as np
import pytest
from farlink.ccsds.chain import randomizer_bits
from farlink.ccsds.transfer_frames import with_crc

from tests.support import hex_bits, reference, reference_json, run_cli

CAPTURES = ["ks1q_a", "trisat", "by70_1_a", "astrocast", "snpp_a", "dslwp_b_1_dwingeloo", "dslwp_b_1_harbin"]


def link_of(coding):
    """Our spec and options for a reference file's description of a link."""
    block, conv = coding["block_code"], coding["convolutional"]
    inner = [f"{key}={value}" for key, value in (conv or {}).items()]
    if block is None:
        spec = "conv:" + ",".join(inner) if conv else "uncoded"
    elif block["code"] == "rs":
        outer = f"depth={block['interleave']},fill={block['virtual_fill']},basis={block['basis']}"
        spec = (
            ",".join([f"rs-conv:e={block['E']}", outer, *inner]) if conv else f"rs-255-{255 - 2 * block['E']}:{outer}"
        )
    else:
        spec = f"{block['code']}:k={block['k']},rate={block['rate']}"
    options = {"randomizer": coding["randomizer_period"], "nrz_m": coding.get("nrz_m", False)}
    return spec, options | {"marker": coding["asm"] is not None, "frame_bytes": coding["frame_bytes"]}


def capture(name):
    metadata = reference_json(f"ccsds/captures/{name}.json")
    return metadata, reference(f"ccsds/captures/{metadata['file']}").read_bytes()


@pytest.mark.parametrize("name", ["chain", "chain_composed"])
def test_frame_reproduces_whole_chains(name):
    for vector in reference_json(f"ccsds/vectors/{name}.json")["vectors"]:
        (spec, options), message = link_of(vector["params"]), bytes.fromhex(vector["message"])
        assert farlink.frame(message, spec, symbols="bits", **options).hex() == vector["codeword"], vector["name"]
        assert farlink.deframe(bytes.fromhex(vector["codeword"]), spec, symbols="bits", **options).data == message


def test_tm_frames_crcs_and_randomizers():
    for vector in reference_json("ccsds/vectors/tm_frame.json")["vectors"]:
        params = vector["params"]
        header = farlink.TmHeader(
            **{name: value for name, value in params.items() if name in farlink.TmHeader.model_fields}
        )
        parts = {
            "secondary_header": bytes.fromhex(params["secondary_header_data"] or ""),
            "ocf": bytes.fromhex(params["ocf"] or ""),
        }
        made = farlink.tm_frame(header, bytes.fromhex(vector["message"]), crc=params["fecf"], **parts)
        assert made.hex() == vector["codeword"]
        bare = {"symbols": "bits", "marker": False, "randomizer": None, "frame_bytes": len(made), "crc": params["fecf"]}
        carried = "" if header.first_header_pointer == 0x7FE else vector["message"]  # an idle frame holds only fill
        assert farlink.deframe(made, "uncoded", tm=True, **bare).data.hex() == carried
        if not any(parts.values()):
            assert farlink.frame(bytes.fromhex(vector["message"]), "uncoded", header=header, **bare) == made
    for vector in reference_json("ccsds/vectors/crc16.json")["vectors"]:
        assert with_crc(bytes.fromhex(vector["message"])).hex() == vector["codeword"]
    for vector in reference_json("ccsds/vectors/randomizer.json")["vectors"]:
        message, expected = (hex_bits(vector[part], vector["message_bits"]) for part in ("message", "codeword"))
        assert np.array_equal(message ^ randomizer_bits(vector["params"]["period"], len(message)), expected)


def test_frame_reproduces_suomi_npp():
    metadata, recording = capture("snpp_a")
    spec, options = link_of(metadata["coding"])
    assert (
        farlink.frame(bytes.fromhex("".join(f["frame"] for f in metadata["frames"])), spec, symbols="bits", **options)
        == recording
    )


@pytest.mark.parametrize("change", ["none", "inverted", "quieter", "tiny floats", "huge floats", "junk first"])
@pytest.mark.parametrize("name", CAPTURES)
def test_deframe_recovers_every_listed_frame(name, change):
    metadata, recording = capture(name)
    packed = metadata["file"].endswith(".bin")
    values = (
        np.unpackbits(np.frombuffer(recording, np.uint8)) * 64.0 - 32
        if packed
        else np.frombuffer(recording, np.int8) * 1.0
    )
    junk = 333 * (change == "junk first")
    values = np.append(np.random.default_rng(0).normal(0, 32, junk), values)
    values *= {"inverted": -1, "quieter": 0.3, "tiny floats": 1e-25, "huge floats": 1e25}.get(change, 1)
    symbols = "f32" if "floats" in change else "bits" if packed and change == "none" else "s8"
    if symbols != "bits":
        recording = (
            values.astype("<f4") if symbols == "f32" else values.round().clip(-127, 127).astype(np.int8)
        ).tobytes()
    spec, options = link_of(metadata["coding"])
    result = farlink.deframe(recording, spec, symbols=symbols, **options)
    found = [(frame.offset - junk, frame.frame) for frame in result.frames if not frame.failed]
    assert found == [(frame["offset"], frame["frame"]) for frame in metadata["frames"]]


def test_corrections_crcs_and_counters_of_real_frames():
    metadata, recording = capture("dslwp_b_1_harbin")
    spec, options = link_of(metadata["coding"])
    erased = recording.count(0)
    assert (
        farlink.deframe(recording, spec, **options).frames[0].corrected
        == metadata["frames"][0]["symbol_errors"] + erased
    )
    metadata, recording = capture("astrocast")
    result = farlink.deframe(recording, "rs-255-223:depth=5", randomizer=255, crc=True)
    assert [(frame.crc_ok, frame.header.first_header_pointer) for frame in result.frames] == [(True, 2046)] * 3
    assert result.counter_gaps == 0


@pytest.mark.parametrize("junk", [b"", b"\x05"])
def test_voyager(junk):
    metadata, recording = capture("voyager1_a")
    data = farlink.deframe(junk + recording, "conv:convention=nasa-dsn", marker=False, randomizer=None).data
    assert len(data) == metadata["decoded_bits"] // 8
    assert np.mean(hex_bits(data.hex()) != hex_bits(metadata["decoded"], 8 * len(data))) < 0.003


def test_stereo_headers_and_crcs_from_standard_input():
    metadata, recording = capture("stereo_a_1")
    options = "--code uncoded --frame-bytes 1115 --symbols bits --no-marker --randomizer none --crc --json"
    frames = json.loads(run_cli("deframe", "-", *options.split(), input=recording, text=False).stdout)["frames"]
    for frame, expected in zip(frames, metadata["frames"], strict=True):
        ours = frame["header"] | {"offset": frame["offset"], "fecf": frame["frame"][-4:]}
        assert frame["crc_ok"] and expected.items() <= ours.items()
