"""The contract that every channel keeps."""

import math
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from farlink.channels.model import ChannelModel
from farlink.codes import registry as codes
from farlink.codes import user_methods
from farlink.codes.base import Code, not_binary
from farlink.codes.inputs import checked_symbols, finite_blocks, likely_slip
from farlink.errors import InputError, SpecError
from farlink.kernels.arrays import Soft, Symbols
from farlink.kernels.bits import hard_decisions, signs
from farlink.kernels.random import stream_key
from farlink.schemas.requests import AnySeed, NoiseOptions, validated
from farlink.schemas.results import Budget
from farlink.specs import Specified

CERTAIN = 40.0
"""The log-likelihood ratio of a symbol that cannot be wrong."""
_STRETCH_SYMBOLS = 1 << 16


class _Unsaid(int):
    """A zero that the caller did not write."""


_UNSAID = _Unsaid()


@dataclass(frozen=True)
class Received:
    """What a channel delivered, in the shape of what was sent."""

    values: Symbols | Soft
    """uint8 symbols from a hard channel; int8 or float32 soft values (positive means 0) from a soft one."""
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


class Channel(Specified):
    """Damages symbols. The damage depends only on the seed, the code's size, the channel and the position.

    >>> import farlink
    >>> code = farlink.code("repetition-3")
    >>> received = farlink.channel("bsc:p=1").transmit(code.encode([0]), code)
    >>> received.symbols.tolist(), received.errors
    ([1, 1, 1], 3)

    For a channel of your own, write `carry`. For the counts to repeat, it must take all its chance from `rng`.
    """

    delivers: type[np.generic] = np.float32
    """What `carry_symbols` gives: float32 ratios, int8 values that `llr_scale` makes ratios, or uint8 symbols."""
    thread_safe: bool = False
    """Whether several threads may be in `carry` at once."""
    binary_only: bool = True
    bits_per_symbol: int = 1
    """Of its modulation. A stream that is cut inside a symbol meets other noise there."""
    memory: float = 0.0
    """Over how many symbols its errors are correlated."""
    budget: Budget | None = None
    """The link budget that sets its noise, if one does."""
    _has_used_defaults = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        user_methods.guard(cls, {"carry": _checked_ratios, "carry_symbols": _checked_values})

    # What a channel supplies

    def carry(self, words: Symbols, code: Code, rng: np.random.Generator) -> ArrayLike:
        """Log-likelihood ratios (blocks, n) for uint8 words (blocks, n): positive means 0, and zero an erasure."""
        raise InputError(f"{type(self).__name__} must define carry(self, words, code, rng)")

    def carry_symbols(self, symbols: Symbols, code: Code, seed: int, position: int) -> tuple[Soft, int]:
        """Optional, in place of `carry`: what arrives of a flat run of symbols, and how many are wrong or erased.

        What a symbol meets may depend only on the seed and its position, however the stream is cut. So `carry`
        always gets whole stretches, each with a generator of its own.
        """
        blocks = 1 << max(_STRETCH_SYMBOLS // code.n, 1).bit_length() - 1  # as a sweep's batches are cut
        first, before = divmod(position, blocks * code.n)
        stretches = np.pad(symbols, (before, -(before + len(symbols)) % (blocks * code.n))).reshape(-1, blocks, code.n)
        llrs = np.empty(stretches.shape, np.float32)
        for index, words in enumerate(stretches):
            llrs[index] = self.carry(
                words, code, np.random.default_rng(self._key(code, seed, f"stretch {first + index}"))
            )
        values = llrs.reshape(-1)[before : before + len(symbols)]
        return values, int(np.count_nonzero(values * signs(symbols) <= 0))

    def llr_scale(self, code: Code) -> float:
        """Optional: the ratio of a hard symbol, or of one step of a soft value."""
        return 1.0

    # What follows from that

    @cached_property
    def soft(self) -> bool:
        """Whether it delivers soft values."""
        return self.delivers is not np.uint8

    def __repr__(self) -> str:
        return f"farlink.channel({self.spec!r})" if self.identity else f"<{self.spec}>"

    def transmit(
        self, words: ArrayLike, code: str | Code, *, seed: AnySeed = _UNSAID, position: int = _UNSAID
    ) -> Received:
        """Send words (..., n) of `code`. `position` is the number of symbols sent before them.

        The same `seed` and `position`, both 0 by default, give the same noise. `seed=None` gives fresh noise.
        """
        code = codes.code(code)
        check_carries(self, code)
        blocks, shape = checked_symbols(words, "words", code.spec, code.n, code.alphabet)
        if seed is _UNSAID and position is _UNSAID:
            self._warn_of_repeated_noise()
        start = validated(NoiseOptions, seed=seed, position=position)
        values, errors = self.carry_symbols(blocks.reshape(-1), code, start.seed, start.position)
        return Received(values.reshape(*shape, code.n), self.llr_scale(code), errors)

    def _warn_of_repeated_noise(self) -> None:
        if self._has_used_defaults:
            warnings.warn(
                f"this call to {self.spec} repeats the noise of an earlier one: pass seed=None for fresh noise, "
                "another seed or position for repeatable noise, or seed=0 if the same noise is meant",
                stacklevel=3,
            )
        vars(self)["_has_used_defaults"] = True  # a user's channel may be frozen

    def _key(self, code: Code, seed: int, purpose: str = "noise") -> int:
        # Codes of one size meet the same noise, which sharpens a comparison of decoders.
        return stream_key(purpose, seed, code.n, code.k, stream_name(self))


def stream_name(channel: Channel) -> str:
    """What tells its random streams from others'. A user's channel has the same whether or not a spec built it."""
    return channel.identity if isinstance(channel, CompiledChannel) else type(channel).__name__


def check_carries(channel: Channel, code: Code) -> None:
    if channel.binary_only and code.alphabet != 2:
        name = channel.spec.partition(":")[0]
        raise SpecError(
            f"{name} carries bits, and {code.spec} {not_binary(code)}: use the qsc channel, as in qsc:p=0.05", "channel"
        )


def confidence(p: float) -> float:
    """The weight of a bit that is wrong with probability p. Decoders never invert, so it is positive."""
    return CERTAIN if p in (0, 1) else min(max(abs(math.log((1 - p) / p)), 0.1), CERTAIN)


def _checked_ratios(channel: Channel, llrs: Any, words: Symbols, *_: object) -> Soft:
    array = user_methods.numbers(llrs, "log-likelihood ratios", words.shape)
    if array.dtype.kind in "bu":
        raise user_methods.Broken(f"signed log-likelihood ratios, got {array.dtype}; for bits, return 1 - 2.0 * bits")
    blocks = finite_blocks(array, channel.spec)
    if words.any() and blocks[words == 1].sum(dtype=float) > 0 and (slip := likely_slip(blocks)):
        raise user_methods.Broken(f"log-likelihood ratios, but its values {slip}")
    return blocks


def _checked_values(channel: Channel, returned: Any, symbols: Symbols, code: Code, *_: object) -> tuple[Soft, int]:
    if not isinstance(returned, tuple) or len(returned) != 2:
        raise user_methods.Broken(f"a pair, (values, errors), got {type(returned).__name__}")
    if channel.delivers is np.uint8:
        return user_methods.symbols(returned[0], "symbols", symbols.shape, code.alphabet), int(returned[1])
    values = user_methods.numbers(returned[0], "values", symbols.shape)
    if values.dtype != channel.delivers or not np.isfinite(values).all():
        raise user_methods.Broken(f"finite {np.dtype(channel.delivers)} values, as `delivers` says, got {values.dtype}")
    return np.array(values), int(returned[1])


class CompiledChannel(Channel, ChannelModel):
    """The base of farlink's own channels. A subclass writes `carry_symbols`, and what it can of `ChannelModel`."""

    thread_safe = True

    def carry(self, words: Symbols, code: Code, rng: np.random.Generator) -> ArrayLike:
        return self.transmit(words, code, seed=rng).llrs
