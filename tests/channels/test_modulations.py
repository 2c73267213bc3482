"""Constellations, their bit ratios, and fading."""

import farlink
import numpy as np
import pytest
import scipy
from farlink.modem.constellations import constellation

from tests.support import random_messages, reference_json

UNCODED = {
    **{name: f"awgn:modulation={name.removeprefix('dvbs2-')}" for name in ("qpsk", "dvbs2-8psk", "16qam", "64qam")},
    **{f"dvbs2-{name}": f"awgn:modulation={name}" for name in ("16apsk", "32apsk")},
    **{f"bpsk-rician-{k}": f"fading:k_factor={k}" for k in (1, 4, 10)},
    "bpsk-rayleigh": "fading:modulation=bpsk",
    "16qam-rayleigh": "fading:modulation=16qam",
}


def test_the_points_are_the_standards():
    for name, entry in reference_json("any-code/tables/constellations.json")["constellations"].items():
        assert np.allclose(constellation(name.removeprefix("dvbs2-")).points, np.array(entry["points"]) @ [1, 1j])


@pytest.mark.parametrize("name", UNCODED)
def test_uncoded_error_rates_are_the_exact_ones(name):
    curves = reference_json("any-code/curves/curves.json")["curves"]
    code, bits = farlink.code("uncoded"), np.random.default_rng(0).integers(0, 2, (1_500_001, 1), dtype=np.uint8)
    for ebn0_db, _, exact, _ in next(curve for curve in curves if curve["id"] == f"uncoded-{name}")["points"][:3]:
        channel = f"{UNCODED[name]},ebn0_db={ebn0_db},decisions=hard"
        wrong = np.count_nonzero(farlink.channel(channel).transmit(bits, code).values != bits)
        assert abs(wrong - exact * len(bits)) < 5 * (exact * len(bits)) ** 0.5
        (point,) = farlink.sweep(code, channel, max_blocks=100).points
        if name not in ("dvbs2-8psk", "dvbs2-16apsk", "dvbs2-32apsk", "16qam-rayleigh"):
            assert point.bler_theory == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize(
    "spec",
    [f"awgn:modulation={name}" for name in ("8psk", "16apsk,ring_ratios=2.57", "32apsk", "16qam", "64qam")]
    + ["fading:modulation=bpsk", "fading:modulation=16qam,k_factor=3"],
)
def test_ratios_are_true_odds(spec):
    code = farlink.code("hamming-7-4")
    words = np.random.default_rng(0).integers(0, 2, (60_000, 7), dtype=np.uint8)
    llrs = farlink.channel(f"{spec},ebn0_db=1").transmit(words, code).llrs
    wrong, claimed = (llrs < 0) != words, scipy.special.expit(-abs(llrs.astype(float)))
    for low, high in ((0, 0.02), (0.02, 0.1), (0.1, 0.3), (0.3, 0.5)):
        some = (claimed > low) & (claimed <= high)
        assert abs(wrong[some].sum() - claimed[some].sum()) < 4 * claimed[some].sum() ** 0.5


@pytest.mark.parametrize(
    "spec", ["awgn:modulation=32apsk", "fading:modulation=8psk,coherence=50", "fading:coherence=1"]
)
@pytest.mark.extended
def test_counts_do_not_depend_on_where_the_work_is_done(spec, client):
    arguments, limits = ("golay-23-12", f"{spec},ebn0_db=5"), {"max_blocks": 30_000, "min_errors": 10**6}
    assert farlink.sweep(*arguments, **limits).points[0].counts == client.sweep(*arguments, **limits).points[0].counts


def test_symbols_share_a_gain_for_their_coherence():
    code = farlink.code("uncoded")
    sizes = farlink.channel("fading:ebn0_db=0,coherence=2000").transmit(np.zeros((600_000, 1), np.uint8), code).llrs
    powers = sizes.reshape(-1, 2000).mean(axis=1) / 4
    assert scipy.stats.kstest(powers, "expon").pvalue > 0.01


@pytest.mark.parametrize("spec", ["awgn:modulation=64qam", "fading:modulation=bpsk", "fading:modulation=32apsk"])
@pytest.mark.parametrize("level", [60, 200])
def test_a_clean_link_is_clean(spec, level):
    code = farlink.code("ldpc")
    words = code.encode(random_messages(code, 2))
    llrs = farlink.channel(f"{spec},ebn0_db={level}").transmit(words, code).llrs
    assert np.isfinite(llrs).all() and np.array_equal(llrs < 0, words)


def test_es_n0_is_per_modulated_symbol():
    (point,) = farlink.sweep("ldpc", "awgn:modulation=16qam,esn0_db=7", max_blocks=2).points
    assert point.ebn0_db == pytest.approx(7 - 10 * np.log10(4 / 2))


@pytest.mark.parametrize(
    ("modulation", "rate", "limit_db"),
    [("qpsk", 1 / 2, 0.187), ("8psk", 2 / 3, 2.76), ("16qam", 1 / 2, 2.11)],  # Ungerboeck's curves, as tabulated since
)
def test_shannon_limits(modulation, rate, limit_db):
    assert farlink.shannon_limit(rate, modulation=modulation) == pytest.approx(limit_db, abs=0.02)


def test_capacity_in_rayleigh_fading():
    assert farlink.capacity("fading:ebn0_db=1.83", "ldpc") == pytest.approx(0.5, abs=0.002)  # Hall and Wilson, 1998


def test_threshold_accounts_for_the_modulation():
    (found,) = farlink.threshold(
        "uncoded", channel="awgn:modulation=16qam,decisions=hard", ber=1.754e-3, min_errors=3000
    ).thresholds
    assert found.ebn0_db == pytest.approx(10, abs=0.06)


@pytest.mark.parametrize(("modulation", "ber"), [("16apsk", 3.095e-3), ("8psk", 1.011e-3)])
def test_a_precise_threshold_is_not_biased_by_the_bend_of_its_curve(modulation, ber):
    channel = f"awgn:modulation={modulation},decisions=hard"
    (found,) = farlink.threshold("uncoded", channel=channel, ber=ber, min_errors=10_000).thresholds
    assert found.ebn0_db == pytest.approx(10, abs=found.ebn0_interval[1] - found.ebn0_interval[0])
