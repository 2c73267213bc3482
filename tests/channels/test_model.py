"""A channel describes itself: one file and one registry line give it a range, a capacity and a labelled plot."""

import copy
import math

import farlink
import pytest
from farlink.channels.registry import CHANNELS
from farlink.link.catalogue import list_channels
from farlink.reports.waterfall import waterfall

from tests.channels.photons import COUNTING


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    for name, value in vars(CHANNELS).items():
        if isinstance(value, tuple | dict):
            monkeypatch.setattr(CHANNELS, name, copy.copy(value))
    CHANNELS.add(COUNTING)


def test_it_finds_its_own_range_and_labels_its_plot():
    sweep = farlink.sweep("repetition-3", "counting", min_errors=200, max_blocks=20_000)
    photons = [point.varied["photons"] for point in sweep.points]
    assert photons == sorted(photons) and len(photons) >= 6
    assert sweep.points[0].counts.bler > 0.05 and sweep.points[-1].counts.block_errors == 0
    for point in sweep.points:
        miss = math.exp(-point.varied["photons"])
        expected = (3 * miss**2 - 2 * miss**3) / 2  # a 1 is sent, and two of its three pulses are missed
        assert point.counts.bler == pytest.approx(expected, abs=4 * math.sqrt(expected / point.counts.blocks))
        assert point.ebn0_db is None and point.shannon_limit_db is None
    assert {axes.get_xlabel() for axes in waterfall(sweep).axes} == {"Photons a pulse"}


def test_it_has_a_capacity():
    # The Z channel that loses half of its ones carries 0.3113 bits when its inputs are equally likely.
    assert farlink.capacity(f"counting:photons={math.log(2)}") == pytest.approx(0.3113, abs=1e-4)


def test_the_listing_gives_the_page_its_axis():
    (option,) = next(entry for entry in list_channels.__wrapped__() if entry.name == "counting").options
    assert option.noise.label == "Photons a pulse" and option.noise.finds_range
