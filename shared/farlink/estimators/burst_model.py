"""An error-burst model of Reed-Solomon concatenated with a convolutional code, for rates too low to count.

The Viterbi decoder's byte errors come in bursts, and a burst ends where two correct bytes follow each other. The
simulation records how often each burst pattern occurs. The model takes bursts as independent, each pattern at its
observed rate, and finds by dynamic programming the probability that an interleaved Reed-Solomon word gets more errors
than it can correct. `Tally` stores the bursts in its fields `clusters` and `long_clusters`.
"""

import math
from collections import Counter
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from farlink.codes.base import Code
from farlink.codes.concatenated import Concatenated
from farlink.codes.reed_solomon import CcsdsReedSolomon
from farlink.kernels.arrays import Flags, Packed, Table
from farlink.kernels.jit import kernel
from farlink.kernels.random import uniform
from farlink.link.stages import Link
from farlink.schemas.messages import Span, Tally
from farlink.schemas.results import Interval

_GUARD_BYTES = 2  # this many correct bytes in a row end a burst
_MAX_PATTERN_BYTES = 62  # so that a pattern's bit mask fits an int64
_LONG_BURST_BYTES = 10  # `min_errors` counts bursts of at least this length
_MIN_OBSERVATIONS = 30  # a burst length is rare if fewer bursts than this were at least as long
_MAX_RARE_FRACTION = 0.3  # of the modelled failures that may involve a burst of a rare length
_MODEL_ERROR_FACTOR = 1.1  # widens the interval, since other guard lengths move the result by up to 5%
_DRAWN_FAILURES = 4000  # failed blocks that are drawn from the model


@dataclass(frozen=True)
class BurstModelEstimate:
    """The model's block error rate and its 95% interval. It is trusted unless it rests on rarely observed bursts."""

    bler: float
    interval: Interval
    is_trusted: bool


def can_model(code: Code) -> bool:
    """Whether the burst model applies to the code, as it does to `rs-conv` alone."""
    return code.identity.startswith("rs-conv:")


def _outer_and_inner(code: Code) -> tuple[CcsdsReedSolomon, Code]:
    assert isinstance(code, Concatenated) and isinstance(code.outer, CcsdsReedSolomon)
    return code.outer, code.inner


class BurstModelLink(Link):
    """A link that counts errors as usual, and also records the inner decoder's error bursts.

    `decode` appends the inner decoder's output to the decoded messages, and `score` finds the bursts in it.
    """

    method = "model"

    def decode(self, wire: Packed, span: Span) -> tuple[Packed, Flags]:
        outer, inner = _outer_and_inner(self.code)
        inner_span = span.model_copy(update={"bits": span.blocks * inner.k})
        inner_decoded, _ = Link(inner, self.channel, self.seed).decode(wire, inner_span)
        messages, failed = outer.decode_hard_blocks(np.unpackbits(inner_decoded).reshape(span.blocks, -1), None)
        return np.r_[np.packbits(messages), inner_decoded], failed

    def score(self, sent: Packed, decoded: Packed, failed: Flags, span: Span, channel_errors: int) -> Tally:
        tally = super().score(sent, decoded[: len(sent)], failed, span, channel_errors)
        words = np.packbits(_outer_and_inner(self.code)[0].encode_blocks(np.unpackbits(sent).reshape(span.blocks, -1)))
        tally.clusters = _count_burst_patterns((words != decoded[len(sent) :]).reshape(span.blocks, -1))
        tally.long_clusters = sum(
            count for pattern, count in tally.clusters.items() if pattern >> (_LONG_BURST_BYTES - 1)
        )
        return tally


def _count_burst_patterns(wrong: Flags) -> dict[int, int]:
    """How often each burst pattern occurs in `wrong`, which flags the wrong bytes and has shape (blocks, bytes).

    A pattern is a bit mask of a burst's wrong bytes, with the first in bit 0.
    """
    positions = np.flatnonzero(np.pad(wrong, ((0, 0), (0, _GUARD_BYTES))))
    is_first = np.diff(positions, prepend=-1 - _GUARD_BYTES) > _GUARD_BYTES
    offsets = positions - positions[is_first][np.cumsum(is_first) - 1]
    patterns = np.bitwise_or.reduceat(1 << offsets.clip(max=_MAX_PATTERN_BYTES), np.flatnonzero(is_first))
    return dict(Counter(patterns.tolist()))


def estimate_from_bursts(code: Code, tally: Tally) -> BurstModelEstimate | None:
    """The model's estimate from a tally's bursts; None if there are none, or if the rate is too low for a float."""
    outer, _ = _outer_and_inner(code)
    return _estimate(outer.e, outer.depth, outer.word_bytes, tally.blocks, tuple(sorted(tally.clusters.items())))


@lru_cache(maxsize=256)
def _estimate(
    e: int, depth: int, word_bytes: int, blocks: int, pattern_counts: tuple[tuple[int, int], ...]
) -> BurstModelEstimate | None:
    """The estimate for `depth` interleaved words that each correct `e` bytes, from sorted (pattern, count) pairs."""
    if not pattern_counts:
        return None
    patterns, counts = np.array(pattern_counts).T
    lengths = np.array([pattern.bit_length() for pattern, _ in pattern_counts])  # rising, since the patterns are
    possible_starts = blocks * depth * word_bytes - counts @ (lengths + _GUARD_BYTES - 1)
    rates = counts / max(possible_starts, counts.sum())
    bits = (patterns[:, None] >> np.arange(_MAX_PATTERN_BYTES + 1)) & 1
    errors_in_word = np.array([bits[:, word::depth].sum(axis=1) for word in range(depth)])
    tail = _tail_probabilities(rates, lengths + _GUARD_BYTES, errors_in_word, depth * word_bytes, e + 1)
    word_failure = tail[0, -1]
    if not word_failure > 1e-300:
        return None
    at_least_as_long = np.cumsum(counts[::-1])[::-1]
    is_rare = lengths > lengths[at_least_as_long >= _MIN_OBSERVATIONS].max(initial=0)
    mean_uses, mean_inverse_failures, rare_fraction = _draw_failures(
        tail, rates, lengths + _GUARD_BYTES, errors_in_word, is_rare
    )
    bler = min(float(depth * word_failure * mean_inverse_failures), 1.0)
    # Delta method: each count is Poisson, and log(BLER) depends on it through its pattern's excess in failed blocks.
    variance = ((mean_uses - counts / blocks) ** 2 / counts).sum() + (1 - mean_inverse_failures) / _DRAWN_FAILURES
    factor = _MODEL_ERROR_FACTOR * math.exp(1.96 * math.sqrt(variance))
    is_trusted = rare_fraction <= _MAX_RARE_FRACTION and lengths[-1] <= _MAX_PATTERN_BYTES
    return BurstModelEstimate(bler, (bler / factor, min(bler * factor, 1.0)), bool(is_trusted))


@kernel
def _tail_probabilities(
    rates: Table, spans: Table, errors_in_word: Table, block_bytes: int, errors_to_fail: int
) -> Table:
    """A table whose entry (byte, j) is the probability that word 0 gets at least j more errors from that byte on.

    For each burst pattern, `rates` is the probability that it starts at a given byte, and `spans` is its length with
    the guard bytes. `errors_in_word` has shape (depth, patterns): the pattern's errors in each interleaved word,
    counting from the word in which it starts.
    """
    tail = np.zeros((block_bytes + spans[-1] + 1, errors_to_fail + 1))
    no_burst = 1 - rates.sum()
    depth = len(errors_in_word)
    tail[:, 0] = 1
    for byte in range(block_bytes - 1, -1, -1):
        for needed in range(1, errors_to_fail + 1):
            probability = no_burst * tail[byte + 1, needed]
            for burst in range(len(rates)):
                probability += (
                    rates[burst] * tail[byte + spans[burst], max(needed - errors_in_word[-byte % depth, burst], 0)]
                )
            tail[byte, needed] = probability
    return tail


@kernel
def _draw_failures(
    tail: Table, rates: Table, spans: Table, errors_in_word: Table, is_rare: Flags
) -> tuple[Table, float, float]:
    """Draw blocks from the model, conditioned on the failure of word 0, and return three means over them.

    They are the uses of each burst pattern; 1 / (words that failed), which keeps a block with several failed words from
    being counted several times; and the fraction of blocks that hold a rarely observed pattern.
    """
    block_bytes = len(tail) - spans[-1] - 1
    errors_to_fail = tail.shape[1] - 1
    depth = len(errors_in_word)
    mean_uses = np.zeros(len(rates))
    wrong = np.zeros(depth, np.int64)
    no_burst = 1 - rates.sum()
    mean_inverse_failures = rare_fraction = 0.0
    for block in range(_DRAWN_FAILURES):
        wrong[:] = 0
        byte = 0
        has_rare = False
        while byte < block_bytes:
            needed = max(errors_to_fail - wrong[0], 0)
            burst = -1
            remaining = uniform(block * block_bytes, byte) * tail[byte, needed] - no_burst * tail[byte + 1, needed]
            while remaining > 0 and burst + 1 < len(rates):
                burst += 1
                remaining -= (
                    rates[burst] * tail[byte + spans[burst], max(needed - errors_in_word[-byte % depth, burst], 0)]
                )
            if burst >= 0:
                for word in range(depth):
                    wrong[word] += errors_in_word[(word - byte) % depth, burst]
                mean_uses[burst] += 1 / _DRAWN_FAILURES
                has_rare |= is_rare[burst]
            byte += spans[burst] if burst >= 0 else 1
        failures = 0
        for word in range(depth):
            failures += wrong[word] >= errors_to_fail
        mean_inverse_failures += 1 / max(failures, 1) / _DRAWN_FAILURES
        rare_fraction += has_rare / _DRAWN_FAILURES
    return mean_uses, mean_inverse_failures, rare_fraction
