"""The contract that every channel keeps."""

import math
import warnings
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from farlink.codes import registry as codes
from farlink.codes.base import Code, hard_decisions
from farlink.codes.inputs import checked_symbols
from farlink.errors import SpecError
from farlink.kernels.arrays import Soft, Symbols
from farlink.kernels.random import stream_key
from farlink.schemas.requests import AnySeed, NoiseOptions, validated
from farlink.schemas.results import Budget
from farlink.specs import Specified

CERTAIN = 40.0
"""The log-likelihood ratio of a symbol that cannot be wrong."""
FULL_SCALE = 127
"""The largest int8 soft value."""


class _Unsaid(int):
    """A zero that the caller did not write."""


_UNSAID = _Unsaid()


@dataclass(frozen=True)
class Received:
    """What a channel delivered, in the shape of what was sent."""

    values: Symbols | Soft
    """uint8 symbols from a hard channel; int8 soft values (positive means 0) from a soft one."""
    scale: float
    """The log-likelihood ratio of a hard symbol, or of one step of a soft value."""
    errors: int
    """How many symbols arrived wrong or erased."""

    @property
    def symbols(self) -> Symbols:
        """Hard decisions, for `Code.decode`."""
        return self.values if self.values.dtype == np.uint8 else hard_decisions(self.values)

    @property
    def llrs(self) -> NDArray[np.float32]:
        """Log-likelihood ratios of bits, for `Code.decode_soft`."""
        values = self.values.astype(np.float32)
        return (1 - 2 * values if self.values.dtype == np.uint8 else values) * np.float32(self.scale)


class Channel(Specified, ABC):
    """Damages symbols. The damage depends only on the seed, the code's size, the channel and the position.

    >>> import farlink
    >>> code = farlink.code("repetition-3")
    >>> received = farlink.channel("bsc:p=1").transmit(code.encode([0]), code)
    >>> received.symbols.tolist(), received.errors
    ([1, 1, 1], 3)
    """

    soft: bool = False
    """Whether it delivers soft values."""
    binary_only: bool = True
    memory: float = 0.0
    """Over how many symbols its errors are correlated."""
    budget: Budget | None = None
    """The link budget that sets its noise, if one does."""
    _has_used_defaults = False

    def __repr__(self) -> str:
        return f"farlink.channel({self.spec!r})"

    def transmit(
        self, words: ArrayLike, code: str | Code, *, seed: AnySeed = _UNSAID, position: int = _UNSAID
    ) -> Received:
        """Send words (..., n) of `code`. `position` is the number of symbols sent before them.

        The same `seed` and `position`, both 0 by default, give the same noise. `seed=None` gives fresh noise.
        """
        code = codes.code(code)
        self._check_carries(code)
        blocks, shape = checked_symbols(words, "words", code.spec, code.n, code.alphabet)
        if seed is _UNSAID and position is _UNSAID:
            self._warn_of_repeated_noise()
        start = validated(NoiseOptions, seed=seed, position=position)
        values, errors = self._transmit(blocks.reshape(-1), code, start.seed, start.position)
        return Received(values.reshape(*shape, code.n), self._scale(code), errors)

    def _warn_of_repeated_noise(self) -> None:
        if self._has_used_defaults:
            warnings.warn(
                f"this call to {self.spec} repeats the noise of an earlier one: pass seed=None for fresh noise, "
                "another seed or position for repeatable noise, or seed=0 if the same noise is meant",
                stacklevel=3,
            )
        self._has_used_defaults = True

    def _check_carries(self, code: Code) -> None:
        if self.binary_only and code.alphabet != 2:
            name = self.spec.partition(":")[0]
            raise SpecError(
                f"{name} carries bits, and {code.spec} is ternary: use the qsc channel, as in qsc:p=0.05",
                field="channel",
            )

    def _key(self, code: Code, seed: int, purpose: str = "noise") -> int:
        # Codes of one size meet the same noise, which sharpens a comparison of decoders.
        return stream_key(purpose, seed, code.n, code.k, self.identity)

    @abstractmethod
    def _transmit(self, symbols: Symbols, code: Code, seed: int, position: int) -> tuple[Soft, int]:
        """The values that arrive for a flat run of valid symbols, and how many are wrong or erased."""

    @abstractmethod
    def _scale(self, code: Code) -> float:
        """`Received.scale`, which a decoder may know without seeing what was sent."""


def confidence(p: float) -> float:
    """The weight of a bit that is wrong with probability p. Decoders never invert, so it is positive."""
    return CERTAIN if p in (0, 1) else min(max(abs(math.log((1 - p) / p)), 0.1), CERTAIN)
