"""`frame` through a channel to `frames` and `cadu`, which hold what a receiver's decoders give."""

import farlink
import numpy as np
import pytest

from tests.ccsds.samples import good_frames

CONTENT = np.random.default_rng(0).bytes(40 * 1115)


@pytest.mark.parametrize("layout", ["frames", "cadu"])
@pytest.mark.parametrize(
    ("spec", "ebn0_db", "options"),
    [
        ("rs-conv", 5, {}),
        ("rs-conv:depth=1,rate=3/4", 5, {"nrz_m": True, "tm": True}),
        ("rs-conv:depth=2,rate=7/8,fill=3", 6, {"randomizer": None}),
        ("conv", 7, {"marker": False}),
        ("rs-255-223", 7.5, {}),
        ("turbo:rate=1/4", 1.5, {}),
        ("ldpc", 3, {"aos": True}),
        ("golay-24-12", 8, {"frame_bytes": 30}),
    ],
)
def test_a_link_that_loses_nothing_writes_every_frame(spec, ebn0_db, options, layout):
    content = CONTENT if spec == "rs-conv" else CONTENT[:3000]
    link = {"symbols": layout, **options}
    sent = farlink.frame(content, spec, channel=f"awgn:ebn0_db={ebn0_db}", **link)
    clean = farlink.frame(content, spec, **link)
    assert len(sent) == len(clean) and (layout == "cadu" or sent == clean)
    assert farlink.deframe(sent, spec, **link).data.startswith(content)
    framer = farlink.Framer(spec, channel=f"awgn:ebn0_db={ebn0_db}", **link)
    pieces = [framer.feed(content[start : start + 700]) for start in range(0, len(content), 700)]
    assert b"".join(pieces) + framer.finish() == sent


def test_a_weak_link_loses_the_frames_that_its_symbols_lose():
    link = {"code": "rs-conv:depth=1", "channel": "awgn:ebn0_db=1.9", "seed": 3}
    expected = good_frames(farlink.deframe(farlink.frame(CONTENT, **link), link["code"]))
    framer = farlink.Framer(symbols="frames", **link)
    written = framer.feed(CONTENT) + framer.finish()
    frames = [written[start : start + 223] for start in range(0, len(written), 223)]
    assert 20 < framer.lost_frames == 200 - len(frames) < 180 and all(frame in CONTENT for frame in frames)
    assert set(expected) <= set(frames) and len(frames) <= 1.05 * len(expected)  # a search misses a few markers
    from_cadus = farlink.deframe(farlink.frame(CONTENT, symbols="cadu", **link), link["code"], symbols="cadu")
    assert good_frames(from_cadus) == expected and any(frame.corrected for frame in from_cadus.frames)


def test_frames_with_no_block_code_keep_the_viterbi_decoders_errors():
    sent = farlink.frame(CONTENT[: 128 * 300], "conv", symbols="frames", channel="awgn:ebn0_db=2")
    wrong = np.unpackbits(np.frombuffer(sent, np.uint8) ^ np.frombuffer(CONTENT[: 128 * 300], np.uint8))
    assert 0.003 < wrong.mean() < 0.012  # about 6e-3 for this code; 0.10 of its symbols are wrong


def test_cltus_have_no_decoded_layout():
    with pytest.raises(farlink.InputError, match="--symbols bits"):
        farlink.frame(b"command", "bch-tc", cltu=True, symbols="frames", channel="bsc:p=0.01")
