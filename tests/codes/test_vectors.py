"""Encoders against other implementations' output, and decoders on the same words."""

import farlink
import numpy as np
import pytest

from tests.support import data_json, hex_bits, reference, reference_json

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


def _convolutional(p, k):
    generators, inverted = ("/".join(map(str, p[name])) for name in ("generators_octal", "inverted"))
    return f"convolutional:generators={generators},inverted={inverted},termination={p['termination']},k={k}"


ANY_CODE = {
    "bch": lambda p, _: f"bch-{p['n']}-{p['k']}:polynomial={p['field_polynomial']}",
    "convolutional": _convolutional,
    "ldpc_c2": lambda p, _: "ldpc-c2",
    "ldpc_tc": lambda p, _: f"ldpc-tc-{p['n']}-{p['k']}",
    "matrices": lambda p, _: f"matrix:file={reference('any-code/matrices') / p['matrix']}",
    "polar": lambda p, _: f"polar-{p['n']}-{p['k']}:systematic={'yes' if p['systematic'] else 'no'}",
    "reed_solomon": lambda p, _: (
        f"rs-{p['n']}-{p['k']}:polynomial={p['field_polynomial']},first_root={p['first_root']},root_step={p['root_step']}"
    ),
    "tc_bch": lambda p, _: "bch-tc",
}


def check_any(spec, vector):
    code = farlink.code(spec)
    message, word = (hex_bits(vector[part], vector[f"{part}_bits"]) for part in ("message", "codeword"))
    word = word[: vector["params"].get("n_sent")]  # the punctured columns of the one such matrix come last
    assert np.array_equal(code.encode(message), word), vector["name"]
    result = code.decode(word)
    assert np.array_equal(result.messages, message) and not result.failed, vector["name"]


@pytest.mark.parametrize("name", ANY_CODE)
def test_every_vector_of_the_other_families(name):
    vectors = reference_json(f"any-code/vectors/{name}.json")
    assert vectors
    for vector in vectors:
        check_any(ANY_CODE[name](vector["params"], vector["message_bits"]), vector)


@pytest.mark.parametrize(
    ("name", "start", "spec"),
    [
        ("bch", "bch-63-45-43", "bch-63-45"),
        ("bch", "bch-127-64-89", "bch-127-64"),
        ("bch", "bch-160-128", "bch-160-128"),
        ("reed_solomon", "rs-15-11-13-root1", "rs-15-11"),
        ("reed_solomon", "rs-204-188", "rs-204-188:first_root=0"),
        ("reed_solomon", "rs-255-223-11d", "rs-255-223:polynomial=0x11d"),
        ("convolutional", "cassini-k15-r1_6-zero", "cassini:k={k}"),
    ],
)
def test_the_usual_codes_need_no_options(name, start, spec):
    vectors = [each for each in reference_json(f"any-code/vectors/{name}.json") if each["name"].startswith(start)]
    assert vectors
    for vector in vectors:
        check_any(spec.format(k=vector["message_bits"]), vector)
