"""What every registered code must do."""

import math
from itertools import combinations, product

import farlink
import numpy as np
import pytest
from farlink.codes.registry import CODES

from tests.support import example_of, random_messages

SPECS = [example_of(name) for family in CODES.families for name in family.shown]
every_code = pytest.mark.parametrize("code", SPECS, indirect=True)
binary_codes = pytest.mark.parametrize("code", [s for s in SPECS if farlink.code(s).alphabet == 2], indirect=True)
MOST_PATTERNS = 3000


@pytest.fixture
def code(request):
    return farlink.code(request.param)


def error_patterns(code, weight):
    """All patterns of this weight, or a seeded sample where there are too many."""
    if math.comb(code.n, weight) * (code.alphabet - 1) ** weight <= MOST_PATTERNS:
        cases = list(product(combinations(range(code.n), weight), product(range(1, code.alphabet), repeat=weight)))
    else:
        rng = np.random.default_rng(weight)
        cases = [(rng.choice(code.n, weight, replace=False), 1) for _ in range(24)]
    patterns = np.zeros((len(cases), code.n), np.uint8)
    for pattern, (positions, values) in zip(patterns, cases, strict=True):
        pattern[list(positions)] = values
    return patterns


def test_every_name_builds_a_code_that_knows_its_name():
    for family in CODES.families:
        for name in family.members.keys() - {"matrix"}:
            assert farlink.code(name).spec == name


@every_code
def test_it_passes_the_check_that_users_codes_get(code):
    assert "decodes its own words" in farlink.check_code(code)


@every_code
def test_round_trip(code):
    messages = random_messages(code, 37)
    words = code.encode(messages)
    result = code.decode(words)
    assert words.dtype == result.messages.dtype == np.uint8
    assert np.array_equal(result.messages, messages)
    assert not result.failed.any() and not result.corrected.any()
    assert code.rate == code.k / code.n


@every_code
def test_corrects_every_pattern_up_to_t(code):
    t = ((code.distance or 3) - 1) // 2
    for weight in range(1, t + 1):
        patterns = error_patterns(code, weight)
        messages = random_messages(code, len(patterns), seed=weight)
        result = code.decode((code.encode(messages) + patterns) % code.alphabet)
        assert np.array_equal(result.messages, messages)
        assert not result.failed.any()
        assert (result.corrected == weight).all()


@every_code
@pytest.mark.parametrize("shape", [(), (1,), (2, 3), (0,), (2, 0, 3)])
def test_batches_of_any_shape(code, shape):
    messages = random_messages(code, math.prod(shape)).reshape(*shape, code.k)
    words = code.encode(messages)
    assert words.shape == (*shape, code.n)
    for result in [code.decode(words)] + ([code.decode_soft(4 - 8.0 * words)] if code.alphabet == 2 else []):
        assert np.array_equal(result.messages, messages)
        assert result.failed.shape == result.corrected.shape == shape


@every_code
def test_any_layout_is_accepted_and_left_unchanged(code):
    messages = random_messages(code, 6)
    words = code.encode(np.asfortranarray(messages, np.int64))
    assert np.array_equal(code.encode(messages.tolist()), words)
    words[0, 0] = (words[0, 0] + 1) % code.alphabet
    before = words.copy()
    result = code.decode(words)
    assert np.array_equal(words, before) and not np.shares_memory(result.messages, words)
    words.flags.writeable = False
    assert np.array_equal(code.decode(words[::-2]).messages, result.messages[::-2])


@every_code
def test_bad_input_is_refused(code):
    for method, length in ((code.encode, code.k), (code.decode, code.n)):
        with pytest.raises(farlink.InputError, match=f"length {length}"):
            method(np.zeros(length + 1, np.uint8))
        for wrong in (code.alphabet, -1, 256, 0.5, np.nan):
            with pytest.raises(farlink.InputError, match="one symbol an element"):
                method([wrong] * length)
        for nonsense in (None, 1, "0" * length, [[0] * length, [0] * (length + 1)], [1j] * length):
            with pytest.raises(farlink.InputError):
                method(nonsense)


@binary_codes
def test_bad_soft_values_are_refused(code):
    with pytest.raises(farlink.InputError, match="NaN"):
        code.decode_soft([1.0] * (code.n - 1) + [np.nan])
    with pytest.raises(farlink.InputError, match=f"length {code.n}"):
        code.decode_soft(np.ones(code.n + 1))
    with pytest.raises(farlink.InputError, match="signed"):
        code.decode_soft(np.ones(code.n, np.uint8))


@binary_codes
@pytest.mark.parametrize("size", [5.0, 1e6, 1e300, np.inf])
def test_clean_soft_values_of_any_size(code, size):
    messages = random_messages(code, 5)
    result = code.decode_soft((1 - 2.0 * code.encode(messages)) * size)
    assert np.array_equal(result.messages, messages)
    assert not result.failed.any()


@binary_codes
def test_certain_and_ordinary_values_mix(code):
    messages = random_messages(code, 8)
    llrs = 4 - 8.0 * code.encode(messages)
    llrs[:, ::3] *= np.inf
    if code.n > code.k + 1:
        llrs[:, 1] *= -0.25
    assert np.array_equal(code.decode_soft(llrs).messages, messages)


@binary_codes
def test_nothing_but_erasures_is_a_declared_failure(code):
    result = code.decode_soft(np.zeros((3, code.n)))
    assert result.failed.all() and result.messages.max() <= 1


@binary_codes
def test_contradictory_certainty_and_pure_noise_are_survived(code):
    noise = np.random.default_rng(1).normal(size=(3, code.n))
    for llrs in (noise, noise * np.inf, noise * 1e-300):
        assert code.decode_soft(llrs).messages.max() <= 1
