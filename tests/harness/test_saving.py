"""Sweeps that go on from a file, and plots of what was saved."""

import csv
import json
import subprocess
import time

import farlink
import numpy as np
import pytest
from farlink.reports.result_files import read_result_files
from farlink.reports.tables import csv_text
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import farlink_command, run_cli, wait_until

CHANNELS = ["bsc:p=0.02", "burst:mean_good=300000,mean_bad=30000,p_bad=0.1"]
TRACE = """[metadata]
title=BCH (7,4,1)
[trace]
# * Channel ----
#    ** Type = AWGN
#     Es/N0 |    Eb/N0 ||      FRA |       BE |       FE |      BER |      FER ||  SIM_THR |    ET/RT
#      (dB) |     (dB) ||          |          |          |          |          ||   (Mb/s) | (hhmmss)
      -2.43 |     0.00 ||    36667 |    17697 |     9750 | 1.21e-01 | 2.66e-01 ||    0.506 | 00h00'00
       7.57 |    10.00 || 1.00e+06 |        0 |        0 | 2.50e-07 | 1.00e-06 ||   54.045 | 00h00'27\r\
       7.57 |    10.00 || 3.78e+08 |     1693 |     1000 | 1.12e-06 | 2.64e-06 ||   54.045 | 00h00'27  x
# End of the simulation.
"""  # figures from AFF3CT's error_rate_references


@settings(max_examples=15)
@given(
    st.lists(st.integers(1, 1_500_000), min_size=3, max_size=3), st.lists(st.integers(1, 9000), min_size=3, max_size=3)
)
def test_higher_limits_and_more_codes_give_the_counts_of_one_run(tmp_path_factory, blocks, errors):
    file = tmp_path_factory.mktemp("run") / "run.json"
    for step, limits in enumerate(zip(sorted(blocks), sorted(errors), strict=True)):
        asked = {"codes": ["hamming-7-4", "golay-23-12"][: step + 1], "channel": CHANNELS}
        asked |= dict(zip(("max_blocks", "min_errors"), limits, strict=True))
        result = farlink.sweep(**asked, save=file)
        assert result.points == farlink.sweep(**asked).points
    assert farlink.Sweep.model_validate_json(file.read_text()) == result


def test_finished_work_is_not_done_again_or_lost(tmp_path, monkeypatch):
    file = tmp_path / "run.json"
    first = farlink.sweep("hamming-7-4", CHANNELS, seed=None, save=file)
    monkeypatch.setattr("farlink.harness.tasks.measure", None)
    assert farlink.sweep("hamming-7-4", CHANNELS[1], min_errors=5, seed=None, save=file).points == first.points[1:]
    assert farlink.sweep("hamming-7-4", CHANNELS, seed=first.seed, save=file).points == first.points
    assert [each.name for each in tmp_path.iterdir()] == ["run.json"]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda text: text, "made with seed 0, not 1"),
        (lambda text: text[:300], "damaged"),
        (lambda text: text.replace('"blocks": 1000', '"blocks": 2000'), "damaged"),
        (lambda text: "", "damaged"),
        (lambda text: "[]", "damaged"),
        (lambda text: text.replace('"format_version": 1', '"format_version": 2'), "a later farlink"),
        (lambda text: farlink.Sweep.model_validate_json(text).model_dump_json(), "not made by --save"),
    ],
)
def test_a_file_that_does_not_fit_is_refused_and_untouched(tmp_path, change, cause):
    farlink.sweep("uncoded", "bsc:p=0.1", max_blocks=1000, save=(file := tmp_path / "run.json"))
    file.write_text(text := change(file.read_text()))
    with pytest.raises(farlink.InputError, match=cause):
        farlink.sweep("uncoded", "bsc:p=0.1", seed=1, save=file)
    assert file.read_text() == text


@pytest.mark.extended
def test_two_runs_cannot_share_a_file(tmp_path):
    file, others = tmp_path / "run.json", []

    def start_others(_):
        with pytest.raises(farlink.InputError, match="another sweep"):
            farlink.sweep("uncoded", "bsc:p=0.1", save=file)
        others.append(run_cli("sweep", "--code", "uncoded", "--channel", "bsc:p=0.1", "--save", file))
        raise KeyboardInterrupt

    farlink.sweep("uncoded", "bsc:p=0.1", min_errors=0, max_seconds=60, save=file, progress=start_others)
    assert others[0].returncode == 2 and "another sweep" in others[0].stderr
    assert json.loads(file.read_text())["status"] == "cancelled"


@pytest.mark.extended
@pytest.mark.soak
def test_a_sweep_that_is_killed_again_and_again_ends_as_an_undisturbed_one(tmp_path):
    file, limits = tmp_path / "run.json", {"min_errors": 10**6, "max_blocks": 80_000_001}
    command = ["sweep", "--code", "golay-23-12", "--channel", CHANNELS[0], "--channel", CHANNELS[1], "--threads", 1]
    command += ["--min-errors", limits["min_errors"], "--max-blocks", limits["max_blocks"], "--save", file]
    progress = [0]

    def saved_progress():
        return json.loads(file.read_text())["progress"] if file.exists() else 0

    for pause in np.random.default_rng(0).uniform(0, 2.6, 4):
        with subprocess.Popen(farlink_command(*command), stdout=subprocess.DEVNULL) as run:
            wait_until(lambda: saved_progress() > progress[-1] or run.poll() is not None)
            time.sleep(pause)
            run.kill()
        progress.append(saved_progress())
    assert 0 < progress[1] < 1 and run_cli(*command).returncode == 0
    assert (
        farlink.Sweep.model_validate_json(file.read_text()).points
        == farlink.sweep("golay-23-12", CHANNELS, **limits).points
    )


@pytest.fixture(scope="module")
def result():
    return farlink.sweep(
        ["hamming-7-4", "conv:k=50"], "awgn", vary={"ebn0_db": [0.5, 3, 12], "rate": ["3/4"]}, max_blocks=20_000
    )


def as_excel_in_germany(text):
    rows = list(csv.reader(text.splitlines()))
    cells = [
        [f"{int(c):,}".replace(",", ".") if c.isdigit() else c if ":" in c else c.replace(".", ",") for c in row]
        for row in rows
    ]
    return ("sep=;\r\n" + "\r\n".join(map(";".join, cells)).replace(";3/4;", ";03. Apr;") + "\r\n;;;;\r\n").encode(
        "utf-16"
    )


@pytest.mark.parametrize(
    "save",
    [
        lambda r: r.model_dump_json().encode(),
        lambda r: csv_text(r).encode(),
        lambda r: as_excel_in_germany(csv_text(r)),
    ],
)
def test_a_result_is_read_back_as_it_was(result, save, tmp_path):
    (file := tmp_path / "result").write_bytes(save(result))
    drawn = {
        "code",
        "channel",
        "varied",
        "bler_interval",
        "ber_interval",
        "bler_theory",
        "theory_kind",
        "ebn0_db",
        "rate",
    }
    for read, written in zip(read_result_files([file]).points, result.points, strict=True):
        assert read.model_dump(include=drawn) == written.model_dump(include=drawn)
        assert (read.counts.bler, read.counts.ber) == (written.counts.bler, written.counts.ber)


@pytest.mark.extended
def test_our_curves_are_laid_over_a_trace(result, tmp_path):
    files = {"a.json": result.model_dump_json(), "b.csv": csv_text(result), "theirs.txt": TRACE}
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    theirs = read_result_files([tmp_path / "theirs.txt"]).points
    assert [(p.varied, f"{p.counts.bler:.2e}", f"{p.counts.ber:.2e}") for p in theirs] == [
        ({"ebn0_db": 0}, "2.66e-01", "1.21e-01"),
        ({"ebn0_db": 10}, "2.65e-06", "1.12e-06"),
    ]
    assert run_cli("plot", *files, "-o", "all.svg", cwd=tmp_path).returncode == 0
    assert all(
        label in (tmp_path / "all.svg").read_text()
        for label in ("a.json hamming-7-4", "b.csv conv", "AFF3CT BCH (7,4,1)")
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("hello", "not a sweep's JSON or CSV"),
        ('{"points": []}', "not a whole sweep"),
        ("code,channel,blocks,block_errors,bits\n", "lacks the column bit_errors"),
        ("code,channel,blocks,block_errors,bits,bit_errors\nx,y,###,1,1,1", "line 2: blocks must be a count"),
        ("code,channel,blocks,block_errors,bits,bit_errors\nx,y,1,2,1,1", "cannot be"),
        (TRACE.replace("36667", ""), "line 8 lacks a number"),
    ],
)
def test_what_is_no_result_is_refused(text, cause, tmp_path):
    (file := tmp_path / "result").write_text(text)
    with pytest.raises(farlink.InputError, match=cause):
        read_result_files([file])
