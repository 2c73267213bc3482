"""Repetition, Hamming and Golay codes against their definitions and against brute force."""

from itertools import combinations

import farlink
import numpy as np
import pytest

from tests.support import all_words, data_json, random_messages

SMALL = ["repetition-5", "hamming-3-1", "hamming-7-4", "hamming-8-4", "hamming-15-11", "hamming-16-11"]
SMALL += ["golay-23-12", "golay-24-12"]


@pytest.mark.parametrize("spec", ["hamming-7-4", "golay-23-12"])
def test_parity_rows(spec):
    code = farlink.code(spec)
    parity = code.encode(np.eye(code.k))[:, code.k :]
    assert ["".join(map(str, row)) for row in parity] == data_json("contest.json")["parity_rows"][spec]


@pytest.mark.parametrize("spec", SMALL)
def test_soft_decoding_is_maximum_likelihood(spec):
    code = farlink.code(spec)
    messages = all_words(code.k)
    llrs = np.random.default_rng(2).normal(0.5, 1, (1001, code.n))
    likeliest = (llrs @ (1 - 2.0 * code.encode(messages)).T).argmax(axis=1)
    for scale in (1, 1e-30, 1e200):
        assert np.array_equal(code.decode_soft(llrs * scale).messages, messages[likeliest])


@pytest.mark.parametrize("spec", ["hamming-31-26", "hamming-64-57", "hamming-255-247"])
def test_long_hamming_soft_decoding_matches_a_full_trellis(spec):
    code = farlink.code(spec)
    checks = code.n - code.k
    columns = np.vstack([code.encode(np.eye(code.k))[:, code.k :], np.eye(checks, dtype=int)]) @ (
        1 << np.arange(checks)
    )
    llrs = 1 - 2.0 * code.encode(random_messages(code, 100)) + np.random.default_rng(3).normal(0, 0.7, (100, code.n))
    best = np.where(np.arange(1 << checks) == 0, 0.0, -np.inf) * np.ones((100, 1))
    for column, llr in zip(columns, llrs.T, strict=True):
        best = np.maximum(best + llr[:, None], best[:, np.arange(1 << checks) ^ column] - llr[:, None])
    found = (llrs * (1 - 2.0 * code.encode(code.decode_soft(llrs).messages))).sum(axis=1)
    assert found == pytest.approx(best[:, 0], abs=1e-4)


@pytest.mark.parametrize("spec", ["repetition-4", "hamming-8-4", "hamming-64-57", "golay-24-12"])
def test_even_distance_detects_one_more_error(spec):
    code = farlink.code(spec)
    positions = np.array(list(combinations(range(code.n), code.distance // 2)))
    words = code.encode(random_messages(code, len(positions)))
    words[np.arange(len(words))[:, None], positions] ^= 1
    assert code.decode(words).failed.all()


@pytest.mark.parametrize("spec", SMALL)
def test_erasures_fail_exactly_when_two_codewords_fit(spec):
    code = farlink.code(spec)
    erased = np.random.default_rng(4).random((400, code.n)) < 0.4
    messages = random_messages(code, 400)
    result = code.decode_soft(np.where(erased, 0, 1 - 2.0 * code.encode(messages)))
    hidden = (~erased @ code.encode(all_words(code.k)).T.astype(float) == 0).sum(axis=1) > 1
    assert np.array_equal(result.failed, hidden)
    assert np.array_equal(result.messages[~hidden], messages[~hidden])


def test_one_certain_symbol_outweighs_the_rest():
    assert farlink.code("repetition-3").decode_soft([900, 900, -np.inf]).messages == 1
