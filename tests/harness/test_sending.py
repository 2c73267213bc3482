import farlink
import numpy as np
import pytest
from farlink.link.scoring import score
from hypothesis import given
from hypothesis import strategies as st

from tests.support import data_json, encoded, hex_bits, noise_picture

CONTEST = data_json("contest.json")


def test_the_built_in_picture():
    image = farlink.send("mandelbrot", "uncoded", "bsc:p=0").image
    assert image.size == (72, 24)
    assert np.array_equal(np.ravel(image), hex_bits(CONTEST["picture"]))


@pytest.mark.parametrize("run", CONTEST["runs"], ids=lambda run: f"{run['code']}-{run['p']}")
def test_the_contest_in_process_and_through_the_services(run, client):
    for send in (farlink.send, client.send):
        result = send("mandelbrot", run["code"], f"bsc:p={run['p']},rng=pcg32", seed=42)
        assert np.array_equal(np.ravel(result.image), hex_bits(run["received"]))
        assert result.counts.channel_errors == run["channel_flips"]
        for name in ("blocks", "block_errors", "bit_errors"):
            assert getattr(result.counts, name) == run[name]


@pytest.mark.parametrize("channel", ["bsc:p=0.04", "bsc:p=0.04,rng=pcg32", "awgn:ebn0_db=2"])
@pytest.mark.extended
def test_a_picture_of_many_batches_is_the_same_everywhere(channel, client):
    picture = noise_picture(601, 403)
    one, two = (farlink.send(picture, "golay-24-12", channel, seed=3, threads=threads) for threads in (1, 2))
    remote = client.send(encoded(picture), "golay-24-12", channel, seed=3)
    assert one.batches.total > 3 and one.batches == remote.batches
    assert one.received == two.received == remote.received
    assert one.counts == two.counts == remote.counts
    assert one.counts.bit_errors == np.bitwise_count(np.asarray(picture) ^ np.asarray(one.image)).sum() > 0


@pytest.mark.parametrize("size", [0, 1, 2, 1000])
def test_bytes_of_any_length_come_back(size, client):
    content = np.random.default_rng(size).bytes(size)
    for send in (farlink.send, client.send):
        result = send(content, "hamming-15-11", "awgn:ebn0_db=30")
        assert (result.received, result.image, result.counts.bits) == (content, None, 8 * size)


def test_padding_is_never_counted():
    counts = farlink.send(b"\x55", "golay-23-12", "bsc:p=1").counts
    assert (counts.blocks, counts.bits, counts.bit_errors, counts.channel_errors) == (1, 8, 8, 23)


def test_soft_values_are_used_when_the_channel_gives_them():
    soft, hard = (farlink.send(bytes(30_000), "golay-23-12", f"awgn:ebn0_db=3,decisions={d}") for d in ("soft", "hard"))
    assert 0 < 4 * soft.counts.block_errors < hard.counts.block_errors


@given(st.integers(1, 3000), st.integers(1, 200), st.sampled_from([1, 2, 16]), st.sampled_from([0, 0.01, 0.5, 1]))
def test_scoring_matches_plain_counting(bits, block_bits, group, p):
    rng = np.random.default_rng(bits)
    blocks = -(-bits // block_bits)
    sent = rng.integers(0, 256, (bits + 7) // 8, dtype=np.uint8)
    flips, failed = rng.random(8 * len(sent)) < p, rng.random(blocks) < 0.1
    tally = score(sent, sent ^ np.packbits(flips), failed, bits, block_bits, group, 0)

    wrong = np.bincount(np.flatnonzero(flips[:bits]) // block_bits, minlength=blocks)
    bad = (wrong > 0) | failed
    group_bits, group_blocks = (np.bincount(np.arange(blocks) // group, each) for each in (wrong, bad))
    assert (tally.bit_errors, tally.block_errors) == (wrong.sum(), bad.sum())
    assert tally.undetected_errors == (bad & ~failed).sum()
    assert (tally.bit_error_squares, tally.block_error_squares) == (
        group_bits @ group_bits,
        group_blocks @ group_blocks,
    )


@pytest.mark.parametrize(
    "wrong", [{"seed": -1}, {"seed": 0.5}, {"delay": float("nan")}, {"delay": 1e9}, {"payload": "x"}]
)
def test_bad_arguments_are_named(wrong, client):
    for send in (farlink.send, client.send):
        with pytest.raises(farlink.InputError, match=next(iter(wrong))):
            send("mandelbrot", "uncoded", "bsc:p=0", **wrong)
