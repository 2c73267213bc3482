import math

import farlink
import numpy as np
import pytest


@pytest.mark.parametrize(
    ("channel", "code", "bits"),
    [
        ("bsc:p=0.1", "uncoded", 0.531),
        ("bsc:p=0.9", "uncoded", 0.531),
        ("bsc:p=0", "uncoded", 1),
        ("qsc:p=0", "golay-11-6", math.log2(3)),
        ("qsc:p=0.6666667", "golay-11-6", 0),
        ("erasure:p=0.25", "uncoded", 0.75),
        ("awgn:ebn0_db=0.187", "golay-24-12", 0.5),
        ("awgn:esn0_db=200", "uncoded", 1),
        ("awgn:esn0_db=-200", "uncoded", 0),
        ("burst:p_good=0,p_bad=0.2,mean_good=2,mean_bad=2", "uncoded", 0.531),  # no memory
        ("burst:p_good=0,p_bad=0.5,mean_good=3e8,mean_bad=1e8", "uncoded", 0.75),  # the state is as good as known
        ("burst:p_good=0,p_bad=1,mean_good=10,mean_bad=10", "uncoded", 0.531),  # errors show the state
    ],
)
def test_capacity(channel, code, bits):
    assert farlink.capacity(channel, code) == pytest.approx(bits, abs=5e-4)


def test_burst_capacity_matches_the_entropy_of_simulated_errors():
    channel = farlink.channel("burst:p_good=0.01,p_bad=0.3,mean_good=50,mean_bad=10")
    errors = channel.transmit(np.zeros((400_000, 1)), farlink.code("uncoded")).values.ravel().tolist()
    bad, surprise = 1 / 6, 0.0
    for error in errors:
        if_bad, if_good = (bad * 0.3, (1 - bad) * 0.01) if error else (bad * 0.7, (1 - bad) * 0.99)
        surprise -= math.log2(if_bad + if_good)
        bad = (if_bad * 0.9 + if_good * 0.02) / (if_bad + if_good)
    assert farlink.capacity(channel) == pytest.approx(1 - surprise / len(errors), abs=0.008)


def test_shannon_limits():
    assert farlink.shannon_limit(1 / 2) == pytest.approx(0.187, abs=5e-4)
    assert farlink.shannon_limit(1e-5) == pytest.approx(10 * math.log10(math.log(2)), abs=1e-3)
    assert farlink.shannon_limit(1e-5, "hard") == pytest.approx(10 * math.log10(math.log(2) * math.pi / 2), abs=1e-3)
