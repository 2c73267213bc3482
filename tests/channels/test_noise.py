import math
from itertools import pairwise

import farlink
import numpy as np
import pytest
from farlink.channels import pcg32
from farlink.kernels.jit import kernel
from farlink.kernels.random import CHUNK, bernoulli, fill_normal, random_bytes
from scipy import stats

from tests.support import data_json, random_messages

UNCODED = farlink.code("uncoded")
SPECS = [
    "erasure:p=0.3",
    "burst",
    "bsc:p=0.1",
    "bsc:p=0.1,rng=pcg32",
    "qsc:p=0.2",
    "awgn:ebn0_db=1",
    "awgn:esn0_db=0,decisions=hard",
]


def plausible(hits, trials, p):
    return stats.binomtest(int(hits), trials, p).pvalue > 1e-4


@pytest.mark.parametrize("spec", SPECS)
def test_noise_depends_on_position_and_seed_alone(spec):
    channel, bits = farlink.channel(spec), random_messages(UNCODED, 30_000)
    whole = channel.transmit(bits, UNCODED, seed=7)
    cuts = [0, 1, 4095, 4096, 4096, 9001, 30_000]
    parts = [channel.transmit(bits[a:b], UNCODED, seed=7, position=a) for a, b in pairwise(cuts)]
    assert np.array_equal(np.concatenate([part.values for part in parts]), whole.values)
    assert whole.errors == np.count_nonzero((whole.symbols != bits) | (whole.llrs == 0))
    assert not np.array_equal(channel.transmit(bits, UNCODED, seed=8).values, whole.values)


@pytest.mark.parametrize("p", [1e-5, 0.001, 0.05, 1 / 3, 0.5, 0.999])
def test_bsc_flips_at_its_rate_and_independently(p):
    flips = farlink.channel(f"bsc:p={p}").transmit(np.zeros((1 << 24, 1), np.uint8), UNCODED).values.ravel()
    assert plausible(flips.sum(), len(flips), p)
    for lag in (1, 32, 512, CHUNK):
        pairs = flips.reshape(-1, 2, lag)
        assert plausible((pairs[:, 0] & pairs[:, 1]).sum(), len(flips) // 2, p * p)


def test_bsc_at_the_ends():
    assert not bernoulli(1, 0, 0, 1 << 24).any()
    assert bernoulli(1, 1, 0, 1 << 24).all()


@pytest.mark.extended
@pytest.mark.soak
def test_bsc_at_one_in_a_billion():
    from farlink.kernels.random import _bernoulli_words

    chunks, rounds = 1 << 14, 1500
    flips = sum(np.count_nonzero(_bernoulli_words(5, 1e-9, i * chunks, chunks)) for i in range(rounds))
    assert plausible(flips, rounds * chunks * CHUNK, 1e-9)


def test_pcg32_matches_the_reference_and_jumps_ahead():
    expected = data_json("contest.json")["pcg32_42_54_first_outputs"]
    assert pcg32.outputs(42, 54, 0, 10).tolist() == expected
    assert pcg32.outputs(42, 54, 7, 3).tolist() == expected[7:]


def test_random_bytes_are_uniform():
    assert stats.chisquare(np.bincount(random_bytes(3, 11, 1 << 22), minlength=256)).pvalue > 1e-4


@kernel
def normals(first, chunks):
    noise = np.empty((chunks, CHUNK), np.float32)
    for chunk in range(chunks):
        fill_normal(9, first + chunk, noise[chunk])
    return noise.ravel()


def test_gaussian_noise_has_the_right_shape_and_is_independent():
    noise = normals(0, 4096).astype(float)
    error = 4 / math.sqrt(len(noise))
    assert abs(noise.mean()) < error and abs(noise.var() - 1) < error * math.sqrt(2)
    assert stats.kstest(noise[: 1 << 20], "norm").pvalue > 1e-4
    for series in (noise, (noise**2 - 1) / math.sqrt(2)):
        for lag in (1, 2, 15, 16, 17, 32, CHUNK):
            assert abs(series[lag:] @ series[:-lag]) / len(series) < error


def test_gaussian_tails_out_to_five_sigma():
    rounds, chunks = 512, 256
    tails = np.concatenate([(noise := normals(i * chunks, chunks))[np.abs(noise) > 3] for i in range(rounds)])
    for sigma in (3, 4, 4.5, 5):
        for side in (tails, -tails):
            assert plausible((side > sigma).sum(), rounds * chunks * CHUNK, stats.norm.sf(sigma))


@pytest.mark.parametrize("spec", ["uncoded", "hamming-7-4", "repetition-9"])
def test_awgn_spends_energy_per_information_bit(spec):
    code = farlink.code(spec)
    words = code.encode(random_messages(code, 200_000))
    received = farlink.channel("awgn:ebn0_db=3").transmit(words, code)
    esn0 = 10**0.3 * code.rate
    assert plausible(received.errors, words.size, stats.norm.sf(math.sqrt(2 * esn0)))
    toward_truth = received.llrs * (1 - 2.0 * words)
    assert toward_truth.mean() == pytest.approx(4 * esn0, rel=0.01)
    assert toward_truth.var() == pytest.approx(8 * esn0, rel=0.01)
    assert received.values.dtype == np.int8 and received.values.all()


@pytest.mark.parametrize(("good", "bad"), [(200, 20), (1.25, 3), (50, 1), (1, 1), (150_000, 70_000)])
def test_burst_states_last_as_long_as_stated_wherever_the_stream_is_cut(good, bad):
    channel = farlink.channel(f"burst:p_good=0,p_bad=1,mean_good={good},mean_bad={bad}")
    zeros = np.zeros((1 << (25 if good > 1000 else 21), 1), np.uint8)
    states = channel.transmit(zeros, UNCODED).values.ravel()
    for state, mean in enumerate((good, bad)):
        following = states[1:][states[:-1] == state]
        assert plausible((following != state).sum(), len(following), 1 / mean)
    for start in (1, 65_536, 1_000_001):
        part = channel.transmit(zeros[:99_999], UNCODED, position=start).values.ravel()
        assert np.array_equal(part, states[start : start + 99_999])
