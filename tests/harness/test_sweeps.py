import csv
import io
import json
import math
import random
import signal
import subprocess
from functools import partial

import farlink
import numpy as np
import pytest
from farlink.harness.plan import Plan, new_point
from farlink.link.stages import Link
from scipy import optimize, stats

from tests.support import farlink_command, post_file, run_cli, wait_until

CODES = ["hamming-7-4", "golay-24-12"]
CASES = [("awgn", {"ebn0_db": [2, 5]}), ("burst:mean_good=200000", {"mean_bad": [5, 50]}), ("erasure", {"p": [0.15]})]


@pytest.mark.extended
@pytest.mark.soak
def test_counts_are_the_same_however_the_work_is_shared(client, start_stack):
    with start_stack({"decoder": 3}) as wide, farlink.Client(wide.url) as three_decoders:
        for channel, vary in CASES:
            expected = farlink.sweep(CODES, channel, vary=vary, seed=5, threads=1).points
            assert farlink.sweep(CODES, channel, vary=vary, seed=5, threads=2).points == expected
            assert client.sweep(CODES, channel, vary=vary, seed=5).points == expected
            assert three_decoders.sweep(CODES, channel, vary=vary, seed=5).points == expected
            assert farlink.sweep(CODES[1], expected[-1].channel, seed=5).points[0].counts == expected[-1].counts


def test_the_order_in_which_batches_finish_does_not_matter():
    link = Link(farlink.code("hamming-7-4"), farlink.channel("burst:mean_good=90000,mean_bad=9000"), 0)
    blocks = 300_001
    plan = Plan(points=[new_point(link, blocks)])
    spans = list(iter(plan.issue, None))
    random.Random(0).shuffle(spans)
    for span in spans:
        plan.absorb(0, span.first_block, link.run(link.random_messages(span), span)[1])
    whole = spans[0].model_copy(update={"first_block": 0, "first_byte": 0, "blocks": blocks, "bits": 4 * blocks})
    assert plan.points[0].first_batch < link.group_blocks < blocks
    assert plan.points[0].tally == link.run(link.random_messages(whole), whole)[1]


def test_each_stop_rule(client):
    for sweep in (farlink.sweep, client.sweep):
        noisy, clean = sweep("hamming-7-4", "bsc", vary={"p": [0.1, 0]}, max_blocks=1_000_003).points
        assert (noisy.stopped_by, clean.stopped_by, clean.counts.blocks) == ("min_errors", "max_blocks", 1_000_003)
        timed = sweep(CODES, "bsc:p=0.1", min_errors=0, max_seconds=0.2)
        assert timed.status == "done" and [point.stopped_by for point in timed.points] == ["max_seconds"] * 2
    assert farlink.sweep("hamming-1023-1013", "bsc:p=0").points[0].stopped_by == "max_blocks"


def test_declared_failures_are_apart_from_undetected_errors():
    (point,) = farlink.sweep("repetition-4", "bsc:p=0.2", min_errors=0, max_blocks=200_000).points
    assert stats.binomtest(point.counts.undetected_errors, 200_000, stats.binom.sf(2, 4, 0.2)).pvalue > 1e-4


@pytest.mark.parametrize(
    ("values", "expected"),
    [("0:0.3:0.1", [0, 0.1, 0.2, 0.3]), ("0.5, 0.1", [0.5, 0.1]), (np.array([0.25]), [0.25]), (range(2), [0, 1])],
)
def test_ways_to_give_values(values, expected):
    points = farlink.sweep("uncoded", "bsc", vary={"p": values}, max_blocks=10).points
    assert [point.varied["p"] for point in points] == expected


@pytest.mark.parametrize(
    "vary", [{"p": "0:1:0"}, {"p": "1:0:0.1"}, {"p": "0:1:1e-9"}, {"p": "0:1:0.001"}, {"p": []}, {"q": [1]}]
)
def test_wrong_values_are_refused(vary):
    with pytest.raises(farlink.InputError):
        farlink.sweep("uncoded", "bsc", vary=vary)


def test_a_huge_sweep_keeps_a_window_lets_pictures_by_and_can_be_cancelled(http, redis):
    request = {"codes": CODES, "channel": "awgn:ebn0_db=1", "min_errors": 0, "max_blocks": 10**14}
    path = http.post("/v1/sweeps", json=request).headers["location"]
    wait_until(lambda: len(http.get(path).json()["points"]) == 2)
    for _ in range(5):
        assert post_file(http, b"small", payload="bytes").json()["status"] == "done"
        assert redis.scard("farlink:open") <= 6
    cancelled = http.delete(path).json()
    assert cancelled["status"] == "cancelled" and cancelled == http.get(path).json()
    rows = list(csv.DictReader(io.StringIO(http.get(f"{path}/results.csv").text)))
    assert [(row["code"], row["stopped_by"]) for row in rows] == [(code, "cancelled") for code in CODES]
    assert "<svg" in http.get(f"{path}/plot.svg").text
    assert redis.scard("farlink:open") == 0


@pytest.mark.parametrize("remote", [False, True])
@pytest.mark.extended
def test_ctrl_c_keeps_the_points_and_writes_the_files(tmp_path, stack, remote):
    files = "--csv", tmp_path / "a.csv", "--plot", tmp_path / "a.pdf", *(["--url", stack.url] if remote else [])
    command = farlink_command(
        "sweep", "--code", "uncoded", "--channel", "bsc:p=0", "--max-seconds", 200, "--json", *files
    )
    hear_ctrl_c = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # a background job inherits "ignore"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, preexec_fn=hear_ctrl_c, **pipes) as process:
        next(line for line in process.stderr if line.startswith("Measuring") and " 0 blocks" not in line)
        process.send_signal(signal.SIGINT)
        result = json.loads(process.stdout.read())
    assert (process.returncode, result["status"]) == (130, "cancelled")
    (row,) = csv.DictReader((tmp_path / "a.csv").read_text().splitlines())
    assert row["bler"] == "" and float(row["bler_high"]) == result["points"][0]["bler_interval"][1] > 0
    assert (tmp_path / "a.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.extended
def test_zero_errors_is_printed_as_a_bound():
    assert "<3.7e-03" in run_cli("sweep", "--code", "uncoded", "--channel", "bsc:p=0", "--max-blocks", 1000).stdout


@pytest.mark.extended
def test_thresholds_cover_the_exact_value():
    def excess(db):
        return stats.binom.sf(3, 23, stats.norm.sf(math.sqrt(2 * 12 / 23 * 10 ** (db / 10)))) - 1e-2

    exact = optimize.brentq(excess, 0, 10)
    found = [
        farlink.threshold("golay-23-12", bler=1e-2, channel="awgn:decisions=hard", seed=s).thresholds[0]
        for s in range(40)
    ]
    assert sum(each.ebn0_interval[0] <= exact <= each.ebn0_interval[1] for each in found) >= 36
    assert all(abs(each.ebn0_db - exact) < 0.12 for each in found)
    assert found[0].gap_db == pytest.approx(found[0].ebn0_db - farlink.shannon_limit(12 / 23, "hard"))


@pytest.mark.extended
def test_uncoded_gains_nothing_and_a_far_target_is_out_of_reach():
    (uncoded,) = farlink.threshold("uncoded", ber=1e-4).thresholds
    assert abs(uncoded.gain_db) < 0.1 and uncoded.gap_db is None
    done = run_cli("threshold", "--code", "hamming-7-4", "--ber", 1e-15, "--max-seconds", 1)
    assert done.returncode == 0 and "out of reach" in done.stdout
