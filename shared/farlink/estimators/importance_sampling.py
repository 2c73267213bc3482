"""Rare errors of a maximum-likelihood decoder, by drawing only the noise that favours a rival (Karp and Luby, 1983).

The decoder can err only if the values sum to 0 or less over some rival. A trial draws a rival in proportion to that
chance, and noise for which it is so. Noise that favours several rivals belongs to just one of them, its witness, and
any other trial goes through clean. So the error rate is the share of trials that fail, times the sum of those chances.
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
from farlink.kernels.random import hashed, stream_key, uniform
from farlink.link.stages import Link
from farlink.schemas.messages import Span
from farlink.theory import error_events
from farlink.theory.structure import all_words
from farlink.theory.union_bound import distance_spectrum

_COUNTABLE = 0.05  # from this sum on, plain counting is the quicker
_MOST_DRAWS = 10_000  # for one trial
_MOST_LISTED_BITS = 12


@dataclass(frozen=True)
class ImportanceWeights:
    evidence: TiltedLaw
    total: float
    """The sum over the rivals of the chance that each is favoured; for the heaviest, of z^weight, which is more."""
    shares: Table
    """By weight, that chance over z^weight. The last entry, 1, stands for all the heaviest."""
    draws: float
    """How many a trial takes."""


@lru_cache(maxsize=1024)
def importance_weights(code: Code, channel: Channel) -> ImportanceWeights | None:
    """None where sampling would be wrong or slow."""
    if not (evidence := model_of(channel).output_law(code)) or not (rivals := distance_spectrum(code, evidence.z)):
        return None
    if isinstance(code, Convolutional) and code.trellis.branches.limit < evidence.values[-1]:
        return None
    shares = np.r_[np.zeros(rivals.weights[-1] + 1), 1]
    shares[rivals.weights] = sum(evidence.shares(rivals.weights))
    total, drawn = rivals.total(shares[rivals.weights]), rivals.sums.sum() + rivals.rest
    is_worthwhile = 1e-290 < total < _COUNTABLE and drawn < _MOST_DRAWS * total
    return ImportanceWeights(evidence, total, shares, drawn / total) if is_worthwhile else None


def can_sample(code: Code) -> bool:
    if isinstance(code, Convolutional):
        return not code.bites_tail
    is_drawn = code.k <= _MOST_LISTED_BITS or isinstance(code, Hamming)
    return isinstance(code, CompiledCode) and code.maximum_likelihood and is_drawn


class SampledLink(Link):
    """Only its channel stage differs. The real decoder gets every trial, and the ordinary scoring counts its hits."""

    method = "sampled"

    @property
    def odds(self) -> ImportanceWeights:
        odds = importance_weights(self.code, self.channel)
        assert odds is not None
        return odds

    @property
    def batch_symbols(self) -> int:
        return int(super().batch_symbols / max(self.odds.draws / 16, 1))

    def transmit(self, wire: Packed, span: Span) -> tuple[Packed, int]:
        code, odds, evidence = self.code, self.odds, self.odds.evidence
        arrived, _ = super().transmit(wire, span)
        sent = signs(self._from_wire(wire, span))
        values = arrived.view(np.int8).reshape(sent.shape) if self._is_soft else signs(self._from_wire(arrived, span))
        values *= sent

        keys = [stream_key(purpose, self.seed, code.n, code.k, self.channel.identity) for purpose in ("rival", "tilt")]
        rivals = _rivals(code, odds, keys[0], span)
        places = code.encode_blocks(rivals) ^ code.encode_blocks(np.zeros((1, code.k), np.uint8))
        law = evidence.values, np.cumsum(evidence.tilted), evidence.s
        favoured = _favour(values, places, *law, len(odds.shares) - 1, keys[1], span.first_block)
        values[~(favoured & _is_witness(code, rivals, values))] = evidence.values[-1]

        values *= sent
        return values.reshape(-1).view(np.uint8) if self._is_soft else self._to_wire(hard_decisions(values)), 0


def _rivals(code: Code, odds: ImportanceWeights, key: int, span: Span) -> Symbols:
    """For each trial, how its rival's message differs from the one sent."""
    rivals, z = np.zeros((span.blocks, code.k), np.uint8), odds.evidence.z
    if isinstance(code, Convolutional):
        events, weights = _events(code, z), code.trellis.weights
        assert events is not None
        paths = np.cumsum(events.starts), events.onward, events.rows, weights, z**weights
        _draw_events(rivals, *paths, odds.shares, key, span.first_block)
    elif code.k <= _MOST_LISTED_BITS:
        messages = all_words(code.k, 2)
        weights = code.encode_blocks(messages).sum(axis=1, dtype=int)
        chances = z**weights * odds.shares[np.minimum(weights, len(odds.shares) - 1)]
        rivals = messages[_choices(np.cumsum(chances), key, span.first_block, span.blocks)]
    else:
        found = distance_spectrum(code, z)
        assert found and isinstance(code, Hamming)
        # So heavy a word is never the one that the decoder picks, so those trials may all miss.
        weights, chances = np.r_[found.weights, 0], np.r_[found.sums * odds.shares[found.weights], found.rest]
        chosen = weights[_choices(np.cumsum(chances), key, span.first_block, span.blocks)]
        _draw_hamming_words(rivals, chosen, code.columns, key + 1, span.first_block)
    return rivals


_events = lru_cache(maxsize=8)(error_events.events)


def _is_witness(code: Code, rivals: Symbols, values: Soft) -> Flags:
    """The witness is the likeliest word when the one sent loses every tie; of a path, its first error event."""
    if not isinstance(code, Convolutional):
        likeliest, _ = code.decode_scaled_blocks(values - np.float32(2.0 ** -(code.n - 1).bit_length() / 2), 1.0)
        return np.asarray((likeliest == rivals).all(axis=1))
    likeliest = 1 - code.likeliest(values * signs(code.encode_blocks(np.ones((1, code.k), np.uint8))))
    differs, back_at_zero = likeliest != rivals, code.k - rivals[:, ::-1].argmax(axis=1) + code.trellis.memory
    return np.asarray(~differs.any(axis=1) | (differs.argmax(axis=1) >= back_at_zero))


@inline
def _choice(cumulative: Table, share: float) -> int:
    low, high = 0, len(cumulative) - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if share * cumulative[-1] < cumulative[middle] else (middle + 1, high)
    return low


@kernel
def _choices(cumulative: Table, key: int, first: int, count: int) -> Table:
    chosen = np.empty(count, np.int64)
    for trial in range(count):
        chosen[trial] = _choice(cumulative, uniform(key, first + trial))
    return chosen


@kernel
def _draw_hamming_words(rivals: Symbols, weights: Table, columns: Table, key: int, first: int) -> None:
    """All places but one are drawn, and the syndrome names the last."""
    n, k = len(columns), rivals.shape[1]
    place_of, word = np.full(2 * n + 2, -1), np.zeros(n, np.uint8)
    for place in range(n):
        place_of[columns[place]] = place
    for trial in range(len(rivals)):
        stream, counter, ones, syndrome = hashed(key, first + trial), 0, 0, 0
        word[:] = 0
        while ones < weights[trial]:
            counter += 1
            is_last = ones == weights[trial] - 1
            place = place_of[syndrome] if is_last else int(uniform(stream, counter) * n)
            if place >= 0 and not word[place]:
                word[place], ones, syndrome = 1, ones + 1, syndrome ^ columns[place]
            elif is_last:
                word[:], ones, syndrome = 0, 0, 0
        for place in range(k):
            rivals[trial, place] = word[place]


@kernel
def _draw_events(
    rivals: Symbols,
    starts: Table,
    onward: Table,
    rows: Table,
    weights: Table,
    factors: Table,
    shares: Table,
    key: int,
    first: int,
) -> None:
    """Walk the trellis with chances in proportion to z^weight, and keep the event with its weight's share."""
    states, steps, k = onward.shape[1], len(starts), rivals.shape[1]
    for trial in range(len(rivals)):
        stream, counter = hashed(key, first + trial), 0
        while True:
            step = start = _choice(starts, uniform(stream, counter))
            register, weight, counter = 1, 0, counter + 2
            while True:
                weight += weights[step % len(weights), register]
                rivals[trial, min(step, k - 1)] |= register & 1
                step, state = step + 1, register & states - 1
                if state == 0 or step == steps:
                    break
                factor, after = factors[step % len(factors)], onward[rows[step + 1]]
                zero = factor[2 * state] * after[2 * state & states - 1]
                one = factor[2 * state + 1] * after[2 * state + 1 & states - 1]
                register, counter = 2 * state + (uniform(stream, counter - 1) * (zero + one) < one), counter + 1
            if uniform(stream, counter - 1) < shares[min(weight, len(shares) - 1)]:
                break
            rivals[trial, start:step] = 0


@kernel
def _favour(
    values: Soft, places: Symbols, levels: Table, tilted: Table, s: float, heavy: int, key: int, first: int
) -> Flags:
    """Draw the values at each rival's places again, given that they sum to 0 or less. The heaviest get one try."""
    favoured, marked = np.zeros(len(values), np.bool_), np.empty(values.shape[1], np.int64)
    for trial in range(len(values)):
        stream, counter, weight = hashed(key, first + trial), 0, 0
        for place in range(values.shape[1]):
            marked[weight] = place
            weight += places[trial, place]
        while weight and not favoured[trial] and not (counter and weight >= heavy):
            total = 0
            for index in range(weight):
                level = levels[_choice(tilted, uniform(stream, counter + 1 + index))]
                values[trial, marked[index]], total = level, total + level
            favoured[trial] = total <= 0 and uniform(stream, counter) < np.exp(s * total)
            counter += weight + 1
    return favoured
