"""Formulas and limits against enumeration and independent tables."""

import math

import farlink
import numpy as np
import pytest
from farlink.harness.grid import Curve
from farlink.theory import error_events, finite_length, turbo_floor
from farlink.theory.error_rates import bit_error_rate, block_error_rate
from scipy import stats

from tests.support import all_words, reference_json


def theory(spec, channel):
    return block_error_rate(farlink.code(spec), farlink.channel(channel))


@pytest.mark.parametrize("spec", ["hamming-7-4", "hamming-15-11", "hamming-16-11", "reed-muller-16-5", "bch-15-7"])
def test_erasures_against_every_pattern(spec):
    code = farlink.code(spec)
    erased = all_words(code.n)
    failed, count = (
        code.decode_soft(3.0 * (1.0 - erased) * (1 - 2.0 * code.encode(np.ones(code.k, int)))).failed,
        erased.sum(axis=1, dtype=int),
    )
    for p in (1e-5, 0.3, 1):
        expected = failed @ (p**count * (1 - p) ** (code.n - count))
        assert theory(spec, f"erasure:p={p}") == (pytest.approx(expected, rel=1e-9, abs=0), "exact")


@pytest.mark.parametrize("spec", ["repetition-4", "hamming-7-4", "hamming-16-11", "bch-15-7"])
def test_bit_errors_against_every_pattern(spec):
    code, patterns = farlink.code(spec), np.ascontiguousarray(all_words(farlink.code(spec).n))
    flips, messages = patterns.sum(axis=1, dtype=int), np.array([[0] * code.k, [1] * code.k])
    wrong = np.mean([code.decode(patterns ^ code.encode(each)).messages != each for each in messages], axis=(0, 2))
    for p in (1e-7, 0.2):
        expected = wrong @ (p**flips * (1 - p) ** (code.n - flips))
        assert bit_error_rate(code, farlink.channel(f"bsc:p={p}")) == pytest.approx(expected, rel=1e-9, abs=0)


@pytest.mark.parametrize("spec", ["rs-15-11:depth=3", "rs-255-239:depth=2", "bch-63-45", "bch-tc"])
def test_bursts_against_counting_and_against_no_memory(spec):
    (point,) = farlink.sweep(spec, "burst:mean_good=3000,mean_bad=30", min_errors=2000).points
    assert point.theory_kind == "exact" and point.counts.bler == pytest.approx(point.bler_theory, rel=0.08)
    assert theory(spec, "burst:p_good=1e-5,p_bad=1e-5")[0] == pytest.approx(theory(spec, "bsc:p=1e-5")[0], 1e-9, 0)


def test_distance_spectra():
    for rate, known in reference_json("rare-events/spectra.json")["conv"].items():
        found = error_events.spectrum(farlink.code(f"conv:rate={rate}"))
        assert [round(found.get(known["free_distance"] + more, 0)) for more in range(4)] == known[
            "events_in_block_k1024"
        ]


def test_the_union_bound_is_closed_through_the_trellis():
    """The (7,5) code has 2^i events of weight 5 + i a bit (Viterbi, 1971)."""
    bound, kind = theory("convolutional:generators=7/5,k=100000", "erasure:p=0.01")
    assert kind == "upper_bound" and bound == pytest.approx(1e5 * 0.01**5 / (1 - 0.02), rel=1e-4)
    assert theory("conv", "awgn:ebn0_db=8.3")[0] == pytest.approx(1.3714e-12, rel=1e-4, abs=0)
    assert theory("conv", "awgn:ebn0_db=2") == (1, "upper_bound")


def test_finite_length_limits():
    for known in reference_json("rare-events/limits.json")["values"]:
        code, bler = farlink.code(known["code"]), known["bler"]
        for limit, db, p in (
            (finite_length.sphere_packing, "sp59_ebn0_db", "sphere_packing_bsc_p"),
            (finite_length.normal_approximation, "normal_biawgn_ebn0_db", "normal_bsc_p"),
        ):
            found = finite_length.required_ebn0_db(limit, code, Curve(code, "awgn", axis="ebn0_db").at, bler)
            assert found == pytest.approx(known[db], abs=2e-4)
            if known[p]:
                assert limit(code, farlink.channel(f"bsc:p={known[p]}")) == pytest.approx(bler, rel=2e-3, abs=0)


def test_repetition_is_the_best_code_of_one_bit():
    code, channel = farlink.code("repetition-5"), farlink.channel("awgn:ebn0_db=6")
    assert finite_length.sphere_packing(code, channel) == pytest.approx(stats.norm.sf(math.sqrt(2 * 10**0.6)), rel=1e-4)


@pytest.mark.parametrize("k", [1784, *(pytest.param(k, marks=pytest.mark.extended) for k in (3568, 7136, 8920))])
def test_the_turbo_search_finds_the_known_words(k):
    for known in reference_json("rare-events/spectra.json")["turbo"]:
        if (code := farlink.code(known["code"])).k == k:
            assert turbo_floor.search(k, code.nominal_rate)[0][:, 0].tolist() == known["words"][0][:2]
            for target, db in known["floor_ebn0_db"].items():
                (point,) = farlink.sweep(code, f"awgn:ebn0_db={db}", max_blocks=1).points
                assert point.bler_floor == pytest.approx(float(target), rel=0.05, abs=0)
