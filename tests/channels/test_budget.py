import math

import farlink
import pytest

from tests.support import run_cli


def test_the_budget_against_the_engineers_formula():
    spec = "budget:distance_au=2,bit_rate=1e4,eirp_dbw=60,gt_db=40,frequency_ghz=2.3,losses_db=3"
    budget = farlink.channel(spec).budget
    path_loss = 92.45 + 20 * math.log10(2 * 1.496e8) + 20 * math.log10(2.3)  # kilometres and gigahertz
    assert budget.ebn0_db == pytest.approx(60 - path_loss - 3 + 40 + 228.6 - 40, abs=0.01)
    assert sum(line.value for line in budget.lines[:-1]) == pytest.approx(budget.lines[-1].value)
    assert budget.light_time_seconds == pytest.approx(2 * 499.005, abs=0.01)


def test_twice_as_far_is_four_times_as_slow(client):
    near, far = client.sweep("uncoded", "budget", vary={"distance_au": [1, 2]}, min_errors=5000).points
    assert near.ebn0_db - far.ebn0_db == pytest.approx(10 * math.log10(4))
    assert farlink.channel("budget:distance_au=2,bit_rate=25000").budget.ebn0_db == pytest.approx(near.ebn0_db)
    assert near.counts.ber == pytest.approx(math.erfc(10 ** (near.budget.ebn0_db / 20)) / 2, rel=0.05)


def test_the_ends_of_every_range():
    best = "budget:distance_au=1e-9,bit_rate=1e-3,eirp_dbw=200,gt_db=150,frequency_ghz=1e-3"
    worst = "budget:distance_au=1e6,bit_rate=1e12,eirp_dbw=-100,gt_db=-100,frequency_ghz=1e6,losses_db=200"
    assert farlink.send(bytes(999), "ldpc", best).counts.ber == 0
    assert farlink.send(bytes(999), "ldpc", worst).counts.ber == pytest.approx(0.5, abs=0.03)


@pytest.mark.extended
def test_send_shows_the_budget():
    shown = run_cli("send", "mandelbrot", "--code", "uncoded", "--channel", "budget:distance_au=1").stdout
    assert "Free-space loss" in shown and "499.00" in shown
