"""The contract's tests, for the author of a code."""

from collections.abc import Callable

import numpy as np

from farlink.codes import registry
from farlink.codes.base import Code, Decoded
from farlink.errors import InputError
from farlink.kernels.arrays import Symbols

_SYMBOLS = 20_000  # in each test, if that makes 8 to 256 blocks
_MOST_ENUMERATED = 1 << 12  # codewords


def check_code(code: str | Code, *, seed: int = 0) -> list[str]:
    """Run the contract's tests on a code. Returns what held, or raises `InputError` at the first thing that does not.

    >>> check_code("hamming-7-4")[-1]
    'corrects as many errors as its distance allows'
    """
    trial, held = _Trial(registry.code(code), np.random.default_rng(seed)), []
    for claim, applies, holds, methods in trial.claims():
        if applies and not holds():
            raise InputError(f"{type(trial.code).__name__} fails a test, that it {claim}; see {methods}")
        held += [claim] * bool(applies)
    return held


class _Trial:
    def __init__(self, code: Code, rng: np.random.Generator) -> None:
        self.code, self._rng = code, rng
        self._messages = rng.integers(0, code.alphabet, (min(max(_SYMBOLS // code.n, 8), 256), code.k), np.uint8)
        self._words = code.encode(self._messages)
        self._signs = 1 - 2.0 * self._words

    def claims(self) -> list[tuple[str, object, Callable[[], bool], str]]:
        code, binary, decoders = self.code, self.code.alphabet == 2, "encode_blocks and decode_blocks"
        is_small = code.k <= 12 and code.alphabet**code.k <= _MOST_ENUMERATED
        return [
            ("encodes a block alike alone, among others and again", True, self._encodes_alike, "encode_blocks"),
            ("decodes its own words", True, lambda: self._are_right(code.decode(self._words)), decoders),
            ("decodes clean ratios, where positive means 0", binary, self._decodes_ratios, "decode_blocks"),
            ("decodes a block alike alone, among others and again", True, self._decodes_alike, "decode_blocks"),
            ("is linear, as it says", code.linear and binary, self._is_linear, "linear"),
            ("has the distance that it states", code.distance and is_small, self._has_its_distance, "distance"),
            ("fails past that, as bounded_distance says", code.bounded_distance, self._is_bounded, "bounded_distance"),
            (
                "corrects as many errors as its distance allows",
                code.distance,
                self._corrects,
                "distance and decode_blocks",
            ),
        ]

    def _are_right(self, result: Decoded) -> bool:
        return np.array_equal(result.messages, self._messages) and not result.failed.any()

    def _encodes_alike(self) -> bool:
        alone = [self.code.encode(message) for message in self._messages[:3]]
        return np.array_equal(alone, self._words[:3]) and np.array_equal(
            self.code.encode(self._messages[::-1]), self._words[::-1]
        )

    def _decodes_ratios(self) -> bool:
        return all(self._are_right(self.code.decode_soft(size * self._signs)) for size in (4.0, 40.0))

    def _decodes_alike(self) -> bool:
        if self.code.alphabet == 2:
            llrs = 2 * self._signs + self._rng.normal(0, 2, self._signs.shape)
            llrs[0] = 0  # nothing but erasures must be survived too
            results = [self.code.decode_soft(blocks) for blocks in (llrs, llrs[::-1], llrs[1:2])]
        else:
            words = self._damaged(self.code.n // 4)
            results = [self.code.decode(blocks) for blocks in (words, words[::-1], words[1:2])]
        together, reversed_, alone = (np.column_stack([result.messages, result.failed]) for result in results)
        return np.array_equal(together, reversed_[::-1]) and np.array_equal(together[1:2], alone)

    def _is_linear(self) -> bool:
        sums = self._messages ^ self._messages[::-1]
        return np.array_equal(self.code.encode(sums), self._words ^ self._words[::-1])

    def _has_its_distance(self) -> bool:
        q, k = self.code.alphabet, self.code.k
        words = self.code.encode(np.arange(q**k)[:, None] // q ** np.arange(k) % q)
        least = min(np.sort(np.count_nonzero(words != word, axis=1))[1] for word in words[:16])
        return bool(least >= (self.code.distance or 0))

    def _corrects(self) -> bool:
        return self._are_right(self.code.decode(self._damaged(((self.code.distance or 1) - 1) // 2)))

    def _is_bounded(self) -> bool:
        result = self.code.decode(self._damaged(((self.code.distance or 1) + 1) // 2))
        return bool((result.failed | (result.messages != self._messages).any(axis=1)).all())

    def _damaged(self, errors: int) -> Symbols:
        hit = self._rng.permuted(np.tile(np.arange(self.code.n) < errors, (len(self._words), 1)), axis=1)
        steps = self._rng.integers(1, self.code.alphabet, hit.shape)
        return np.asarray((self._words + hit * steps) % self.code.alphabet, np.uint8)
