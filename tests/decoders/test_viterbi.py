"""Blocks side by side and one by one must find the same path, ties included."""

import farlink
import numpy as np
import pytest

from tests.support import all_words, random_messages

pytestmark = pytest.mark.filterwarnings("ignore:the generators")  # some are catastrophic or left-justified on purpose
GENERATORS = [
    "3/3/3",
    "7/5",
    "15/17",
    "23/35",
    "53/75",
    "133/171",
    "133/171/165",
    "247/371",
    "557/663/711",
    "7/5/7/5/7/5/7/7",
    "135/135/147/163/135/135/147/163",
    "6/5",
    "16/12",  # these two end in zeros, as tables that align generators on the left print them
    "554/744",
]
SPECS = [
    *(f"convolutional:generators={generators},k=77" for generators in GENERATORS),
    *(f"convolutional:generators={each},k=40,termination=truncated" for each in ("7/5", "133/171", "561/753")),
    *(f"convolutional:generators={each},k=40,termination=tail-biting" for each in ("7/5", "133/171/165")),
    *(f"conv:k={k},rate={rate}" for k, rate in ((1, "1/2"), (10, "2/3"), (16, "7/8"), (300, "3/4"))),
]


@pytest.mark.parametrize("spec", SPECS)
@pytest.mark.parametrize("largest", [1, 127, 511])
def test_a_block_decodes_alike_alone_and_among_others(spec, largest):
    code, rng = farlink.code(spec), np.random.default_rng(largest)
    values = rng.integers(-largest, largest + 1, (45, code.n), dtype=np.int16)
    values[:5] = largest * (1 - 2 * code.encode(random_messages(code, 5)).astype(np.int16))  # metrics grow quickest
    values[5:10] = largest * np.sign(values[5:10])
    assert np.array_equal(code.likeliest(values), np.vstack([code.likeliest(block[None]) for block in values]))


@pytest.mark.parametrize("generators", GENERATORS)
def test_no_message_fits_better_than_the_one_found(generators):
    code = farlink.code(f"convolutional:generators={generators},k=10")
    values = np.random.default_rng(3).integers(-100, 101, (70, code.n), dtype=np.int16)
    fits = values @ (1 - 2.0 * code.encode(all_words(code.k))).T
    assert np.array_equal((values * (1 - 2.0 * code.encode(code.likeliest(values)))).sum(axis=1), fits.max(axis=1))


def test_tail_biting_finds_the_likeliest_word_at_the_ends_of_int8():
    code = farlink.code("convolutional:generators=15/17,termination=tail-biting,k=8")
    values = np.random.default_rng(0).choice(np.array([-128, 127, 40, -9], np.int8), (300, code.n))
    fits = values.astype(int) @ (1 - 2 * code.encode(all_words(8)).astype(int)).T
    found = code.decode_scaled_blocks(values, 1.0)[0] @ (1 << np.arange(8)[::-1])
    assert (fits[np.arange(300), found] >= fits.max(axis=1) - code.n).all()  # each -128 may count as -127
