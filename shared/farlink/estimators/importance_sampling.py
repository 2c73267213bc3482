"""Importance sampling of a maximum-likelihood decoder's errors, by the union estimator of Karp and Luby (1983).

Take the received values signed so that positive is correct. The decoder can err only if they sum to 0 or less over the
positions in which some competing codeword differs from the one sent; the noise then favours that competitor. The union
bound is the sum of these pairwise error probabilities over the code's distance spectrum. Each trial

1. draws a competitor in proportion to its pairwise error probability;
2. draws noise that favours it, by rejection sampling from the exponentially tilted law of the channel's output;
3. keeps that noise only if the competitor is its representative, the one competitor to which noise that favours
   several is assigned. Any other trial is received without noise.

So every trial has the same importance weight, the union bound, and the error rate is that weight times the fraction of
trials that fail. Throughout, z is the Bhattacharyya parameter, and a competitor's weight is its Hamming distance from
the codeword sent. For a convolutional code, the competitors are its error events.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from farlink.channels.base import Channel
from farlink.channels.model import model_of
from farlink.channels.output_law import TiltedLaw
from farlink.codes.base import Code
from farlink.codes.compiled import CompiledCode
from farlink.codes.convolutional import Convolutional
from farlink.codes.hamming import Hamming
from farlink.kernels.arrays import Flags, Packed, Soft, Symbols, Table
from farlink.kernels.bits import hard_decisions, signs
from farlink.kernels.jit import inline, kernel
from farlink.kernels.random import splitmix64, stream_key, uniform
from farlink.link.stages import Link
from farlink.schemas.messages import Span
from farlink.theory import error_events
from farlink.theory.structure import all_words
from farlink.theory.union_bound import distance_spectrum

_MAX_UNION_BOUND = 0.05  # above this, plain counting is quicker
_MAX_DRAWS_PER_TRIAL = 10_000  # on average; rejection sampling is too slow past this
_MAX_ENUMERATED_BITS = 12  # up to this k, competitors are drawn from a list of all codewords


@dataclass(frozen=True)
class ImportanceWeights:
    """What importance sampling needs to know of one code on one channel."""

    law: TiltedLaw
    """The tilted law of one received value, with its Bhattacharyya parameter z."""
    total: float
    """The importance weight: the union bound, in which the heaviest competitors count as z^weight, an upper bound."""
    shares: Table
    """By weight, the pairwise error probability over z^weight. The last entry, 1, is for all heavier competitors."""
    draws: float
    """The mean number of rejection-sampling proposals for one trial."""


@lru_cache(maxsize=1024)
def importance_weights(code: Code, channel: Channel) -> ImportanceWeights | None:
    """The sampler's weights for a code on a channel; None where sampling would be biased or slow."""
    law = model_of(channel).output_law(code)
    if not law:
        return None
    spectrum = distance_spectrum(code, law.z)
    if not spectrum:
        return None
    if isinstance(code, Convolutional) and code.trellis.branches.limit < law.values[-1]:
        return None  # the decoder would clip the soft values, and so not be maximum-likelihood
    shares = np.r_[np.zeros(spectrum.weights[-1] + 1), 1]
    shares[spectrum.weights] = sum(law.shares(spectrum.weights))
    total = spectrum.total(shares[spectrum.weights])
    bhattacharyya_bound = spectrum.sums.sum() + spectrum.rest
    is_worthwhile = 1e-290 < total < _MAX_UNION_BOUND and bhattacharyya_bound < _MAX_DRAWS_PER_TRIAL * total
    return ImportanceWeights(law, total, shares, bhattacharyya_bound / total) if is_worthwhile else None


def can_sample(code: Code) -> bool:
    """Whether the code has a maximum-likelihood decoder, and competitors that can be drawn at random."""
    if isinstance(code, Convolutional):
        return not code.bites_tail
    can_draw_codewords = code.k <= _MAX_ENUMERATED_BITS or isinstance(code, Hamming)
    return isinstance(code, CompiledCode) and code.maximum_likelihood and can_draw_codewords


class SampledLink(Link):
    """A link whose channel stage draws the biased noise. Each block is a trial, decoded and scored as usual."""

    method = "sampled"

    @property
    def importance(self) -> ImportanceWeights:
        importance = importance_weights(self.code, self.channel)
        assert importance is not None
        return importance

    @property
    def batch_symbols(self) -> int:
        return int(super().batch_symbols / max(self.importance.draws / 16, 1))

    def transmit(self, wire: Packed, span: Span) -> tuple[Packed, int]:
        code = self.code
        importance = self.importance
        law = importance.law
        received, _ = super().transmit(wire, span)
        sent = signs(self._from_wire(wire, span))
        values = received.view(np.int8).reshape(sent.shape) if self._is_soft else signs(self._from_wire(received, span))
        values *= sent  # now positive is correct

        # The words "rival" and "tilt" are part of the seed, so they must not change.
        competitor_key, noise_key = (
            stream_key(purpose, self.seed, code.n, code.k, self.channel.identity) for purpose in ("rival", "tilt")
        )
        competitors = _draw_competitors(code, importance, competitor_key, span)
        support = code.encode_blocks(competitors) ^ code.encode_blocks(np.zeros((1, code.k), np.uint8))
        heavy_weight = len(importance.shares) - 1
        favoured = _draw_biased_noise(
            values, support, law.values, np.cumsum(law.tilted), law.s, heavy_weight, noise_key, span.first_block
        )
        is_kept = favoured & _is_representative(code, competitors, values)
        values[~is_kept] = law.values[-1]  # received without noise

        values *= sent
        return values.reshape(-1).view(np.uint8) if self._is_soft else self._to_wire(hard_decisions(values)), 0


def _draw_competitors(code: Code, importance: ImportanceWeights, key: int, span: Span) -> Symbols:
    """Draw a competitor for each trial, as the XOR of its message with the one sent; shape (trials, k)."""
    competitors = np.zeros((span.blocks, code.k), np.uint8)
    z = importance.law.z
    if isinstance(code, Convolutional):
        events = _events(code, z)
        weights = code.trellis.weights
        assert events is not None
        paths = np.cumsum(events.starts), events.onward, events.rows, weights, z**weights
        _draw_events(competitors, *paths, importance.shares, key, span.first_block)
    elif code.k <= _MAX_ENUMERATED_BITS:
        messages = all_words(code.k, 2)
        weights = code.encode_blocks(messages).sum(axis=1, dtype=int)
        probabilities = z**weights * importance.shares[np.minimum(weights, len(importance.shares) - 1)]
        competitors = messages[_draw_indices(np.cumsum(probabilities), key, span.first_block, span.blocks)]
    else:
        spectrum = distance_spectrum(code, z)
        assert spectrum and isinstance(code, Hamming)
        # The decoder never picks one of the heaviest words, so they are drawn as weight 0: a trial with no error.
        weights = np.r_[spectrum.weights, 0]
        probabilities = np.r_[spectrum.sums * importance.shares[spectrum.weights], spectrum.rest]
        chosen = weights[_draw_indices(np.cumsum(probabilities), key, span.first_block, span.blocks)]
        _draw_hamming_words(competitors, chosen, code.columns, key + 1, span.first_block)
    return competitors


_events = lru_cache(maxsize=8)(error_events.events)


def _is_representative(code: Code, competitors: Symbols, values: Soft) -> Flags:
    """For each trial, whether its competitor is the representative of its noise. `values` has shape (trials, n).

    The representative is the most likely codeword when the one sent loses every tie. For a convolutional code, it is
    the first error event of the most likely path.
    """
    if not isinstance(code, Convolutional):
        tie_breaker = np.float32(2.0 ** -(code.n - 1).bit_length() / 2)  # at most 1/2 over a whole codeword
        likeliest, _ = code.decode_scaled_blocks(values - tie_breaker, 1.0)
        return np.asarray((likeliest == competitors).all(axis=1))
    # Viterbi settles ties toward the bit 0, so decode as if all ones had been sent, and invert the result.
    likeliest = 1 - code.likeliest(values * signs(code.encode_blocks(np.ones((1, code.k), np.uint8))))
    differs = likeliest != competitors
    back_at_zero = code.k - competitors[:, ::-1].argmax(axis=1) + code.trellis.memory
    return np.asarray(~differs.any(axis=1) | (differs.argmax(axis=1) >= back_at_zero))


@inline
def _draw_index(cumulative: Table, fraction: float) -> int:
    """Inverse-CDF sampling: the index at which the cumulative weights first pass this fraction of their total."""
    low, high = 0, len(cumulative) - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if fraction * cumulative[-1] < cumulative[middle] else (middle + 1, high)
    return low


@kernel
def _draw_indices(cumulative: Table, key: int, first: int, count: int) -> Table:
    """Draw an index for each of `count` trials from trial `first`, by the cumulative weights."""
    chosen = np.empty(count, np.int64)
    for trial in range(count):
        chosen[trial] = _draw_index(cumulative, uniform(key, first + trial))
    return chosen


@kernel
def _draw_hamming_words(competitors: Symbols, weights: Table, columns: Table, key: int, first: int) -> None:
    """Fill `competitors` with the messages of random Hamming codewords that have the given weights.

    All positions but one are drawn, and the syndrome gives the last. `columns` is the parity-check matrix, as integers.
    """
    n, k = len(columns), competitors.shape[1]
    position_of = np.full(2 * n + 2, -1)
    word = np.zeros(n, np.uint8)
    for position in range(n):
        position_of[columns[position]] = position
    for trial in range(len(competitors)):
        stream = splitmix64(key, first + trial)
        counter = 0
        ones = 0
        syndrome = 0
        word[:] = 0
        while ones < weights[trial]:
            counter += 1
            is_last = ones == weights[trial] - 1
            position = position_of[syndrome] if is_last else int(uniform(stream, counter) * n)
            if position >= 0 and not word[position]:
                word[position] = 1
                ones += 1
                syndrome ^= columns[position]
            elif is_last:
                word[:] = 0
                ones = 0
                syndrome = 0
        for position in range(k):
            competitors[trial, position] = word[position]


@kernel
def _draw_events(
    competitors: Symbols,
    starts: Table,
    onward: Table,
    rows: Table,
    weights: Table,
    factors: Table,
    shares: Table,
    key: int,
    first: int,
) -> None:
    """Fill `competitors` with the input bits of random error events of a convolutional code.

    A walk through the trellis proposes an event in proportion to z^weight, and it is accepted with probability
    `shares[weight]`. `starts` (cumulative), `onward` and `rows` come from `theory.error_events`. `weights` and
    `factors` hold each branch's weight and z^weight, by puncturing phase and register.
    """
    states = onward.shape[1]
    steps = len(starts)
    k = competitors.shape[1]
    for trial in range(len(competitors)):
        stream = splitmix64(key, first + trial)
        counter = 0
        while True:
            step = start = _draw_index(starts, uniform(stream, counter))
            register = 1
            weight = 0
            counter += 2
            while True:
                weight += weights[step % len(weights), register]
                competitors[trial, min(step, k - 1)] |= register & 1
                step += 1
                state = register & (states - 1)
                if state == 0 or step == steps:
                    break
                factor = factors[step % len(factors)]
                after = onward[rows[step + 1]]
                zero = factor[2 * state] * after[(2 * state) & (states - 1)]
                one = factor[2 * state + 1] * after[(2 * state + 1) & (states - 1)]
                register = 2 * state + (uniform(stream, counter - 1) * (zero + one) < one)
                counter += 1
            if uniform(stream, counter - 1) < shares[min(weight, len(shares) - 1)]:
                break
            competitors[trial, start:step] = 0


@kernel
def _draw_biased_noise(
    values: Soft, support: Symbols, levels: Table, tilted: Table, s: float, heavy_weight: int, key: int, first: int
) -> Flags:
    """Redraw `values` (trials, n) on each competitor's `support`, conditioned on a sum of 0 or less.

    Values are proposed from `levels` by the cumulative law `tilted`, and accepted with probability exp(s * sum), which
    undoes the tilt. A competitor of `heavy_weight` or more was drawn by z^weight alone, so it gets only one proposal.
    Returns whether each trial's noise was accepted.
    """
    favoured = np.zeros(len(values), np.bool_)
    positions = np.empty(values.shape[1], np.int64)
    for trial in range(len(values)):
        stream = splitmix64(key, first + trial)
        counter = 0
        weight = 0
        for position in range(values.shape[1]):
            positions[weight] = position
            weight += support[trial, position]
        while weight and not favoured[trial] and not (counter and weight >= heavy_weight):
            total = 0
            for index in range(weight):
                level = levels[_draw_index(tilted, uniform(stream, counter + 1 + index))]
                values[trial, positions[index]] = level
                total += level
            favoured[trial] = total <= 0 and uniform(stream, counter) < np.exp(s * total)
            counter += weight + 1
    return favoured
