"""The routes behind the Learn tab."""

import farlink
import numpy as np
import pytest


@pytest.mark.parametrize(
    ("code", "flips", "outcome"),
    [
        ("hamming-7-4", [], "clean"),
        ("hamming-7-4", [5], "corrected"),
        ("hamming-7-4", [1, 5], "wrong"),
        ("hamming-8-4", [1, 5], "detected"),
        ("golay-23-12", [0, 9, 22], "corrected"),
        ("golay-23-12", [0, 9, 10, 22], "wrong"),
        ("golay-24-12", [0, 9, 10, 23], "detected"),
    ],
)
def test_a_word_is_corrected_as_far_as_its_distance_allows(http, code, flips, outcome):
    found = http.get("/v1/lessons/syndrome", params={"code": code, "ones": [0, 3], "flips": flips}).json()
    checks = np.array(found["parity_check"])
    assert found["outcome"] == outcome
    assert found["sent"] == farlink.code(code).encode(np.isin(np.arange(found["k"]), [0, 3])).tolist()
    assert found["syndrome"] == (checks[:, flips].sum(axis=1) % 2).tolist()
    assert (sorted(found["blamed"]) == flips) == (outcome in ("clean", "corrected"))


@pytest.mark.parametrize("strategy", ["standard", "coset", "vasilev"])
def test_one_flip_makes_the_board_name_the_square(http, strategy):
    for seed in range(5):
        dealt = http.get("/v1/lessons/chessboard", params={"strategy": strategy, "squares": 16, "seed": seed}).json()
        board = f"{int(dealt['board'], 2) ^ 1 << dealt['flip']:016b}"
        after = http.get("/v1/lessons/chessboard", params={"strategy": strategy, "board": board}).json()
        assert after["named_before"] == dealt["square"]


def test_the_search_finds_golays_code_and_the_impossible_one_of_length_90(http):
    found = {(each["n"], each["k"], each["e"]) for each in http.get("/v1/lessons/perfect").json()}
    assert {(7, 4, 1), (23, 12, 3), (90, 78, 2)} <= found


@pytest.mark.parametrize(
    "query",
    ["syndrome?flips=7", "syndrome?ones=-1", "chessboard?board=012", "chessboard?squares=5", "perfect?alphabet=1"],
)
def test_nonsense_is_refused(http, query):
    assert http.get(f"/v1/lessons/{query}").status_code == 422
