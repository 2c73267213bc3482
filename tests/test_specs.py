import contextlib

import farlink
import pytest
from hypothesis import given
from hypothesis import strategies as st


def test_case_and_spaces_do_not_matter():
    assert farlink.code(" Golay-23-12 ").spec == "golay-23-12"
    assert farlink.channel("BSC : rng = PCG32, p = 5e-2").spec == "bsc:p=0.05,rng=pcg32"


def test_writing_out_a_default_changes_no_result():
    short, long = (farlink.send(bytes(999), "uncoded", spec) for spec in ("bsc:p=.1", "bsc:rng=exact,p=0.10"))
    assert short.received == long.received


@pytest.mark.parametrize(
    ("build", "spec", "advice"),
    [
        (farlink.code, "goley-23-12", "did you mean golay-23-12"),
        (farlink.code, "golay", "did you mean golay-23-12"),
        (farlink.code, "hamming-7-3", "did you mean hamming-7-4"),
        (farlink.code, "repetition-256", "repetition-255"),
        (farlink.code, "uncoded:k=3", "takes no options"),
        (farlink.code, 7, "is text"),
        (farlink.channel, "bsc:p=1.5", "p must be a number from 0 to 1, got '1.5'"),
        (farlink.channel, "bsc:p=nan", "from 0 to 1"),
        (farlink.channel, "bsc", "needs p"),
        (farlink.channel, "bsc:0.1", "key=value"),
        (farlink.channel, "bsc:p=0.1,p=0.2", "twice"),
        (farlink.channel, "bsc:p=0,rng=pcg", "one of exact, pcg32"),
        (farlink.channel, "awgn:snr=3", "takes ebn0_db, esn0_db"),
        (farlink.channel, "awgn", "exactly one of"),
        (farlink.channel, "awgn:ebn0_db=1,esn0_db=1", "exactly one of"),
    ],
)
def test_a_wrong_spec_gets_advice(build, spec, advice):
    with pytest.raises(farlink.SpecError, match=advice) as caught:
        build(spec)
    assert isinstance(caught.value, ValueError) and "\n" not in str(caught.value)


@given(st.sampled_from(["", "bsc:", "bsc:p=", "awgn:ebn0_db=", "bsc:p=0,stream="]), st.text())
def test_any_text_gives_a_channel_or_a_spec_error(start, rest):
    with contextlib.suppress(farlink.SpecError):
        channel = farlink.channel(start + rest)
        assert farlink.channel(channel.spec).identity == channel.identity
