"""Formulas in floating point, against exact arithmetic and against enumeration."""

import math
from fractions import Fraction
from itertools import product

import farlink
import numpy as np
import pytest
from farlink.codes.compiled import BoundedDistanceRule
from farlink.theory import bursts, erasures, error_events, error_rates, finite_length
from farlink.theory.error_rates import bit_error_rate, block_error_rate, bounded_distance_ber
from farlink.theory.structure import all_words, sphere_size, weight_distribution


def close(value, rel=1e-9):
    return pytest.approx(float(value), rel=rel, abs=0)


@pytest.mark.extended
@pytest.mark.parametrize("spec", ["bch-15-5", "bch-63-51", "bch-63-7", "golay-23-12", "golay-24-12", "hamming-16-11"])
@pytest.mark.parametrize("max_exact_length", [0, 1024])
def test_bit_error_rates_equal_those_of_exact_arithmetic(spec, max_exact_length, monkeypatch):
    monkeypatch.setattr(error_rates, "_MAX_EXACT_LENGTH", max_exact_length)
    monkeypatch.setattr(error_rates, "_log_residual_errors", error_rates._log_residual_errors.__wrapped__)
    code = farlink.code(spec)
    n, t = code.n, (code.distance - 1) // 2
    left = [errors * math.comb(n, errors) for errors in range(n + 1)]
    for (weight, count), missing, extra in product(weight_distribution(code).items(), range(t + 1), range(t + 1)):
        if missing + extra <= t and (ways := math.comb(weight, missing) * math.comb(n - weight, extra)):
            left[weight - missing + extra] += count * ways * (missing - extra)
    for p in map(Fraction, ("1e-12", "0.01", "0.5", "0.9")):
        exact = sum(bits * p**errors * (1 - p) ** (n - errors) for errors, bits in enumerate(left)) / n
        assert bit_error_rate(code, farlink.channel(f"bsc:p={float(p)}")) == close(exact)


@pytest.mark.extended
def test_long_codes_need_no_exact_binomials(monkeypatch):
    monkeypatch.delattr(math, "comb")
    channel = farlink.channel("bsc:p=1e-14")
    for n, k in (8191, 8178), (65535, 65519):  # two errors in a Hamming code become three
        code, two_errors = farlink.code(f"bch-{n}-{k}"), n * (n - 1) / 2 * 1e-28
        assert block_error_rate(code, channel)[0] == close(two_errors, 1e-6)
        _, (_, high) = bounded_distance_ber(code, channel)
        assert high == close(3 * two_errors / n, 1e-6)
    assert bit_error_rate(farlink.code("bch-8191-8178"), channel) == close(3 * 8190 / 2 * 1e-28, 1e-6)


@pytest.mark.parametrize("p", [0.0, 1e-30, 0.3, 0.999, 1.0])
def test_reed_muller_erasures_equal_an_enumeration(p):
    code = farlink.code("reed-muller-16-5")
    words, sets = code.encode_blocks(all_words(5, 2)[1:]) @ (1 << np.arange(16)), np.arange(1 << 16)
    sizes = np.bincount(np.bitwise_count(sets[(sets[:, None] & words == words).any(axis=1)])).tolist()
    exact = sum(count * Fraction(p) ** size * (1 - Fraction(p)) ** (16 - size) for size, count in enumerate(sizes))
    assert erasures.ambiguity(code, p) == close(exact, 1e-14)


@pytest.mark.extended
@pytest.mark.parametrize("shape", [(1, 7, 2, 2), (3, 4, 1, 1), (2, 3, 2, 0), (4, 3, 1, 2)])
def test_bursts_equal_an_enumeration_of_error_patterns(shape):
    words, symbols, bits, t = shape
    channel = farlink.channel("burst:p_good=0.01,p_bad=0.4,mean_good=9,mean_bad=3")
    patterns = all_words(words * symbols * bits, 2)
    chances, flips = np.array([0.75, 0.25]), np.array([0.01, 0.4])
    for errors in patterns.T:
        chances = chances * np.where(errors[:, None], flips, 1 - flips) @ [[8 / 9, 1 / 9], [1 / 3, 2 / 3]]
    fails = (patterns.reshape(-1, symbols, words, bits).any(axis=3).sum(axis=1) > t).any(axis=1)
    exact, rule = chances[fails].sum(), BoundedDistanceRule(*shape, None)
    assert bursts.failure_bounds(rule, channel, bursts.THOROUGH_WORK_LIMIT) == (close(exact), close(exact))
    for work in 0, 50:
        low, high = bursts.failure_bounds(rule, channel, work)
        assert low * (1 - 1e-12) <= exact <= high * (1 + 1e-12)


@pytest.mark.parametrize(("n", "k"), [(6000, 1000), (9001, 4500), (5000, 2)])
def test_the_last_shell_of_a_long_code_equals_that_of_exact_arithmetic(n, k):
    radius, left_out = finite_length._last_shell(n, k)
    excess = Fraction(sphere_size(n, radius, 2) - 2 ** (n - k), math.comb(n, radius))
    assert 0 <= excess < 1
    assert left_out == pytest.approx(float(excess), abs=1e-8)


@pytest.mark.extended
def test_a_sum_that_does_not_settle_is_given_up():
    code = farlink.code("convolutional:generators=5/7,k=2000000")  # whose events sum to z^5 / (1 - 2z)
    assert error_events.events(code, 0.4).starts[0] == close(0.4**5 / 0.2, 1e-6)
    steps = []
    error_events._backward(code, np.ones(4), lambda _, after: np.tile(after, 2) * 0.49999, math.inf, steps.append)
    assert len(steps) < 10_000
