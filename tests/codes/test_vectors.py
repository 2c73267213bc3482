"""Encoders against other implementations' output, and decoders on the same words."""

import farlink
import numpy as np
import pytest

from tests.support import data_json, hex_bits, reference_json

FILES = ["convolutional", "convolutional_punctured", "turbo", "ldpc_ar4ja", "ldpc_ar4ja_16384", "ldpc_ar4ja_16384_r45"]
FILES += [f"rs_255_{k}_{basis}" for k in (223, 239) for basis in ("dual", "conventional")]


def spec_of(name, vector):
    p = vector["params"]
    if name.startswith("conv"):
        return f"conv:k={vector['message_bits']},rate={p['rate']},convention={p['convention']}"
    if name.startswith("rs"):
        return f"rs-255-{255 - 2 * p['E']}:depth={p['interleave']},fill={p['virtual_fill']},basis={p['basis']}"
    return f"{name.partition('_')[0]}:k={p['k']},rate={p['rate']}"


def check(name, vector):
    code = farlink.code(spec_of(name, vector))
    message, expected = (hex_bits(vector[part], vector[f"{part}_bits"]) for part in ("message", "codeword"))
    word = code.encode(message)
    assert np.array_equal(word if vector["params"].get("terminated", True) else word[: len(expected)], expected)
    assert np.array_equal(code.decode(word).messages, message)


@pytest.mark.parametrize("name", FILES)
def test_every_reference_vector(name):
    vectors = reference_json(f"ccsds/vectors/{name}.json")["vectors"]
    assert vectors
    for vector in vectors:
        check(name, vector)


@pytest.mark.parametrize("vector", data_json("vectors.json"), ids=lambda vector: vector["file"])
def test_the_vectors_kept_in_the_project(vector):
    check(vector["file"], vector)


def test_the_default_convention_is_not_inverted_when_punctured():
    message = np.ones(1024, np.uint8)
    assert np.array_equal(
        *(farlink.code(f"conv:rate=3/4{more}").encode(message) for more in ("", ",convention=ccsds-uninverted"))
    )
