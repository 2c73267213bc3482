"""Rates too low to count: against rigorous values, and against counting where both reach."""

import csv
import json
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import farlink
import numpy as np
import pytest
from farlink.reports import figures, waterfall
from farlink.reports.result_files import read_result_files
from farlink.reports.tables import csv_text, readable_columns
from scipy import optimize, stats

from tests.support import data_json, run_cli

TRUTHS = data_json("rare_rates.json")
MIXED = ["golay-24-12", "conv:k=64", "rs-255-223"], "awgn", {"vary": {"ebn0_db": [2, 8]}, "rare": True}


def rare(code, channel, **options):
    (point,) = farlink.sweep(code, channel, rare=True, **options).points
    return point


def meet(one, other, slack=1.0):
    return one[0] <= slack * other[1] and other[0] <= slack * one[1]


@pytest.mark.parametrize("case", TRUTHS, ids=lambda case: f"{case['code']} {case['channel']}")
def test_known_values_are_met_within_a_tenth(case):
    point = rare(case["code"], case["channel"])
    low, high = point.bler_interval
    assert 0.9 * point.bler_estimate < low <= point.bler_estimate <= high < 1.1 * point.bler_estimate
    assert meet(point.bler_interval, (case["bler_low"], case["bler_high"]), 1.01 if point.method == "sampled" else 1)
    assert point.counts.block_errors == 0


@pytest.mark.parametrize("spec", ["golay-24-12", pytest.param("conv:k=1024", marks=pytest.mark.extended)])
def test_intervals_cover_the_truth(spec):
    (case,) = [each for each in TRUTHS if each["code"] == spec and each["channel"].startswith("awgn")]
    points = [rare(spec, case["channel"], seed=seed, max_blocks=400, threads=1) for seed in range(200)]
    truth = case["bler_high"]  # that of the int8 channel, to 0.05%
    assert np.mean([low <= truth <= high for low, high in (point.bler_interval for point in points)]) >= 0.92
    assert np.mean([point.bler_estimate for point in points]) == pytest.approx(truth, rel=0.005)


@pytest.mark.parametrize(
    ("spec", "channel"),
    [
        ("hamming-7-4", "awgn:ebn0_db=6.5"),
        ("hamming-64-57", "awgn:ebn0_db=6.5"),
        ("golay-23-12", "awgn:ebn0_db=5.2"),
        ("reed-muller-32-6", "bsc:p=0.06"),
        ("reed-muller-16-5", "awgn:ebn0_db=8,decisions=hard"),
        ("conv:k=64", "awgn:ebn0_db=4,modulation=qpsk"),
        pytest.param("conv:k=64", "bsc:p=0.015", marks=pytest.mark.extended),
        ("conv:k=64", "erasure:p=0.24"),
        pytest.param("conv:k=61,rate=3/4", "bsc:p=0.002", marks=pytest.mark.extended),
        ("convolutional:generators=7/5,k=20,termination=truncated", "awgn:ebn0_db=7"),
        pytest.param("convolutional:generators=557/663/711,k=40", "awgn:ebn0_db=3.5", marks=pytest.mark.extended),
    ],
)
def test_sampling_agrees_with_counting(spec, channel):
    sampled, (counted,) = rare(spec, channel, min_errors=3000), farlink.sweep(spec, channel, min_errors=300).points
    assert sampled.method == "sampled" and sampled.hits >= 3000 and sampled.counts.blocks == 0
    assert 3e-5 < counted.bler_estimate < 3e-3
    assert meet(sampled.bler_interval, counted.bler_interval, 1.05)
    assert meet(sampled.ber_interval, counted.ber_interval, 1.05)
    assert sampled.bler_interval[0] <= 1.01 * sampled.bler_theory


@pytest.mark.extended
@pytest.mark.soak
@pytest.mark.parametrize(
    ("spec", "channel"),
    [
        ("rs-conv:depth=2,e=8,fill=130", "awgn:ebn0_db=2.75"),
        ("rs-conv:depth=1", "awgn:ebn0_db=2.8"),
        ("rs-conv:depth=4,rate=3/4", "awgn:ebn0_db=3.42"),
        ("rs-conv:depth=1", "awgn:ebn0_db=4.8,decisions=hard"),
    ],
)
def test_the_model_agrees_with_the_errors_that_its_own_run_counts(spec, channel):
    point = rare(
        spec,
        channel,
        min_errors=0,
        max_blocks=(150_000_000 if "e=8" not in spec else 50_000_000) // farlink.code(spec).k,
    )
    assert point.method == "model" and "model" in point.note and point.counts.block_errors >= 10
    assert meet(
        point.bler_interval, stats.binomtest(point.counts.block_errors, point.counts.blocks).proportion_ci(0.99)
    )


@pytest.mark.extended
def test_a_modelled_point_counts_what_a_plain_one_does_and_the_guard_refuses():
    link = "rs-conv:depth=1", "awgn:ebn0_db=4.2"
    refused, (plain,) = rare(*link, max_blocks=3000), farlink.sweep(*link, max_blocks=3000).points
    assert (refused.method, refused.counts, refused.bler_interval) == ("counted", plain.counts, plain.bler_interval)
    assert "too long to have been seen" in refused.note
    assert rare("rs-conv", "awgn:ebn0_db=1.9").method == rare("conv", "awgn:ebn0_db=2").method == "counted"


@pytest.mark.parametrize(
    ("spec", "channel"),
    [
        ("ldpc", "awgn:ebn0_db=5"),
        ("turbo", "awgn:ebn0_db=5"),
        ("vasilev-15-11", "awgn:ebn0_db=12"),
        ("convolutional:termination=tail-biting", "awgn:ebn0_db=9"),
        ("conv", "burst:mean_good=1e9"),
        ("conv", "fading:ebn0_db=25"),
    ],
)
def test_otherwise_it_counts_and_says_why(spec, channel):
    result = farlink.sweep(spec, channel, rare=True, max_blocks=32)
    (point,), (note,) = result.points, result.notes
    assert point.method == "counted" and point.bler_interval == (0, pytest.approx(1 - 0.025 ** (1 / 32), rel=8))
    assert note.startswith(spec) and "count" in note


@pytest.mark.extended
def test_deep_interleaving_on_burst_gets_bounds_that_hold_the_count():
    link = "rs-255-239:depth=8", "burst:mean_good=20000,mean_bad=60"
    point, (counted,) = rare(*link, max_blocks=1), farlink.sweep(*link, min_errors=1000).points
    assert point.bler_floor == point.bler_interval[0] < point.bler_interval[1] == point.bler_theory
    assert point.bler_floor <= counted.bler_estimate <= point.bler_theory and "bounds" in point.note


def test_the_far_tail_of_the_noise_is_owned_up_to():
    assert "6.66 sigma" in farlink.sweep("uncoded", "awgn:ebn0_db=14", max_blocks=10).notes[0]
    assert rare("uncoded", "awgn:ebn0_db=14").bler_estimate == pytest.approx(
        stats.norm.sf((2 * 10**1.4) ** 0.5), 1e-9, 0
    )


def test_threads_services_and_saving_give_the_same_points(client, tmp_path):
    codes, channel, options = MIXED
    expected = farlink.sweep(codes, channel, min_errors=3000, threads=1, **options).points
    assert [point.method for point in expected] == ["counted", "sampled", "counted", "sampled", "exact", "exact"]
    assert client.sweep(codes, channel, min_errors=3000, **options).points == expected
    for min_errors in (100, 3000):
        resumed = farlink.sweep(codes, channel, min_errors=min_errors, save=tmp_path / "run.json", **options)
    assert resumed.points == expected
    plain = farlink.sweep(codes[0], "awgn:ebn0_db=8", max_blocks=5000, save=tmp_path / "run.json")
    assert plain.points[0].counts.block_errors == 0  # the file's trials are not taken for blocks


@pytest.mark.extended
def test_other_processes_and_the_services_sample_and_model_alike(client):
    arguments = ["golay-24-12", "rs-conv"], "awgn", {"vary": {"ebn0_db": [2.3, 6]}, "rare": True, "max_blocks": 2048}
    expected = farlink.sweep(*arguments[:2], **arguments[2]).points
    assert {point.method for point in expected} == {"counted", "sampled", "model"}
    assert client.sweep(*arguments[:2], **arguments[2]).points == expected
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        assert farlink.sweep(*arguments[:2], executor=pool, **arguments[2]).points == expected


@pytest.mark.extended
def test_tables_files_and_plots_show_the_method(tmp_path):
    result = farlink.sweep(*MIXED[:2], **MIXED[2])
    methods = [point.method for point in result.points]
    assert readable_columns(result)["method"] == methods
    assert [row["method"] for row in csv.DictReader(csv_text(result).splitlines())] == methods
    farlink.save_csv(result, tmp_path / "points.csv")
    kept = {"method", "bler_estimate", "bler_interval", "ber_estimate", "theory_unquantised"}
    for read, written in zip(read_result_files([tmp_path / "points.csv"]).points, result.points, strict=True):
        assert read.model_dump(include=kept) == written.model_dump(include=kept)
    drawn = figures.render(waterfall.waterfall(result), "svg").decode()
    assert all(words in drawn for words in ("sampled", "from a formula", "unquantised", "best code of this length"))


def test_a_result_from_before_methods_opens_as_counted():
    point = farlink.sweep("uncoded", "bsc:p=0.1", max_blocks=1000).points[0]
    older = json.loads(point.model_dump_json(exclude={"method", "bler_estimate", "ber_estimate", "bler_floor"}))
    assert farlink.Point(**older).bler_estimate == point.counts.bler > 0


@pytest.mark.extended
def test_thresholds_far_down(client):
    def excess(db):
        return stats.binom.logsf(3, 23, stats.norm.sf((2 * 12 / 23 * 10 ** (db / 10)) ** 0.5)) - np.log(1e-12)

    (hard,) = farlink.threshold("golay-23-12", bler=1e-12, channel="awgn:decisions=hard", rare=True).thresholds
    assert hard.method == "exact" and hard.ebn0_db == pytest.approx(optimize.brentq(excess, 5, 15), abs=1e-3)
    assert hard.length_gap_db == pytest.approx(0, abs=1e-3)  # it is perfect
    asked = {"codes": ["golay-24-12", "conv", "uncoded"], "bler": 6.0075e-13, "rare": True}
    ranking = farlink.threshold(**asked)
    assert ranking.thresholds[1].ebn0_db == pytest.approx(9, abs=0.005) and ranking.thresholds[1].method == "sampled"
    assert client.threshold(**asked) == ranking


def test_turbo_is_never_said_to_reach_what_its_floor_forbids():
    (found,) = farlink.threshold("turbo", bler=1e-9, rare=True, max_seconds=0.5).thresholds
    assert not found.reached and found.above_db == pytest.approx(3.55, abs=0.01) and "floor" in found.note


@pytest.mark.extended
@pytest.mark.soak
def test_three_thresholds_at_one_in_a_trillion():
    codes = "--code", "golay-24-12", "--code", "conv", "--code", "rs-conv"
    found = json.loads(run_cli("threshold", *codes, "--bler", "1e-12", "--rare", "--json", "--max-seconds", 230).stdout)
    assert [(each["method"], round(each["ebn0_db"], 1)) for each in found["thresholds"]] == [
        ("model", 3.0),
        ("sampled", 8.3),
        ("sampled", 8.9),
    ]
