"""Every family of codes can be framed if it is binary, and is refused with that reason if it is not."""

import random

import farlink
import pytest
from farlink.codes.registry import CODES

from tests.support import example_of

SPECS = [example_of(name) for family in CODES.families for name in family.shown]


@pytest.mark.extended
@pytest.mark.parametrize("spec", SPECS)
def test_a_code_comes_back_through_framing_unless_it_is_not_binary(spec):
    content = random.Random(0).randbytes(100)
    if farlink.code(spec).alphabet != 2:
        with pytest.raises(farlink.SpecError, match="use a binary code"):
            farlink.frame(content, spec)
        return
    for options in ({}, {"tm": True, "symbols": "bits"}):
        result = farlink.deframe(farlink.frame(content, spec, **options), spec, **options)
        assert (result.data.rstrip(b"\0"), result.failed_frames) == (content, 0)
