"""`check_code`: tests that a code does what `Code` requires, for the author of a new one."""

from collections.abc import Callable

import numpy as np

from farlink.codes import registry
from farlink.codes.base import Code, Decoded
from farlink.errors import InputError
from farlink.kernels.arrays import Symbols

_SYMBOLS_PER_CHECK = 20_000  # in each test, if that makes 8 to 256 blocks
_MAX_ENUMERATED = 1 << 12  # codewords


def check_code(code: str | Code, *, seed: int = 0) -> list[str]:
    """Test a code's encoder and decoders, and the properties that it declares, on random messages.

    Parameters
    ----------
    code : str or Code
        The code to test, usually an instance of your own class.
    seed : int, default 0
        Seeds the messages and the errors.

    Returns
    -------
    list of str
        A description of each test that passed. Tests that do not apply to the code are left out.

    Raises
    ------
    InputError
        At the first test that fails. The message names the methods or attributes to look at.

    Examples
    --------
    >>> check_code("hamming-7-4")[-1]
    'corrects as many errors as its distance allows'
    """
    checker = _CodeChecker(registry.code(code), np.random.default_rng(seed))
    passed = []
    for claim, applies, holds, suspects in checker.claims():
        if not applies:
            continue
        if not holds():
            raise InputError(f"{type(checker.code).__name__} fails a test, that it {claim}; see {suspects}")
        passed.append(claim)
    return passed


class _CodeChecker:
    """The tests of `check_code`, which share one batch of random messages and their codewords."""

    def __init__(self, code: Code, rng: np.random.Generator) -> None:
        self.code = code
        self._rng = rng
        self._messages = rng.integers(
            0, code.alphabet, (min(max(_SYMBOLS_PER_CHECK // code.n, 8), 256), code.k), np.uint8
        )
        self._words = code.encode(self._messages)
        self._signs = 1 - 2.0 * self._words

    def claims(self) -> list[tuple[str, object, Callable[[], bool], str]]:
        """For each test: what it claims, whether it applies, the test itself, and the members to blame if it fails."""
        code = self.code
        binary = self.code.alphabet == 2
        decoders = "encode_blocks and decode_blocks"
        is_small = code.k <= 12 and code.alphabet**code.k <= _MAX_ENUMERATED
        return [
            ("encodes a block alike alone, among others and again", True, self._encodes_consistently, "encode_blocks"),
            ("decodes its own words", True, lambda: self._recovers_messages(code.decode(self._words)), decoders),
            ("decodes noiseless LLRs, where positive means 0", binary, self._decodes_clean_llrs, "decode_blocks"),
            ("decodes a block alike alone, among others and again", True, self._decodes_consistently, "decode_blocks"),
            ("is linear, as it says", code.linear and binary, self._is_linear, "linear"),
            ("has the distance that it states", code.distance and is_small, self._has_its_distance, "distance"),
            (
                "fails past that, as bounded_distance says",
                code.bounded_distance,
                self._fails_past_t_errors,
                "bounded_distance",
            ),
            (
                "corrects as many errors as its distance allows",
                code.distance,
                self._corrects_t_errors,
                "distance and decode_blocks",
            ),
        ]

    def _recovers_messages(self, result: Decoded) -> bool:
        return np.array_equal(result.messages, self._messages) and not result.failed.any()

    def _encodes_consistently(self) -> bool:
        alone = [self.code.encode(message) for message in self._messages[:3]]
        return np.array_equal(alone, self._words[:3]) and np.array_equal(
            self.code.encode(self._messages[::-1]), self._words[::-1]
        )

    def _decodes_clean_llrs(self) -> bool:
        return all(self._recovers_messages(self.code.decode_soft(size * self._signs)) for size in (4.0, 40.0))

    def _decodes_consistently(self) -> bool:
        if self.code.alphabet == 2:
            llrs = 2 * self._signs + self._rng.normal(0, 2, self._signs.shape)
            llrs[0] = 0  # nothing but erasures must be survived too
            results = [self.code.decode_soft(blocks) for blocks in (llrs, llrs[::-1], llrs[1:2])]
        else:
            words = self._with_errors(self.code.n // 4)
            results = [self.code.decode(blocks) for blocks in (words, words[::-1], words[1:2])]
        together, reversed_, alone = (np.column_stack([result.messages, result.failed]) for result in results)
        return np.array_equal(together, reversed_[::-1]) and np.array_equal(together[1:2], alone)

    def _is_linear(self) -> bool:
        sums = self._messages ^ self._messages[::-1]
        return np.array_equal(self.code.encode(sums), self._words ^ self._words[::-1])

    def _has_its_distance(self) -> bool:
        """Whether no codeword is nearer than `distance` to any of the first 16. For a linear code, one would do."""
        q, k = self.code.alphabet, self.code.k
        words = self.code.encode(np.arange(q**k)[:, None] // q ** np.arange(k) % q)
        min_distance = min(np.sort(np.count_nonzero(words != word, axis=1))[1] for word in words[:16])
        return bool(min_distance >= (self.code.distance or 0))

    def _corrects_t_errors(self) -> bool:
        return self._recovers_messages(self.code.decode(self._with_errors(((self.code.distance or 1) - 1) // 2)))

    def _fails_past_t_errors(self) -> bool:
        result = self.code.decode(self._with_errors(((self.code.distance or 1) + 1) // 2))
        return bool((result.failed | (result.messages != self._messages).any(axis=1)).all())

    def _with_errors(self, errors: int) -> Symbols:
        """The codewords, each with exactly `errors` wrong symbols at random positions."""
        is_error = self._rng.permuted(np.tile(np.arange(self.code.n) < errors, (len(self._words), 1)), axis=1)
        error_values = self._rng.integers(1, self.code.alphabet, is_error.shape)
        return np.asarray((self._words + is_error * error_values) % self.code.alphabet, np.uint8)
