"""A model of Reed-Solomon around a convolutional code, for rates too low to count.

The Viterbi decoder leaves wrong bytes in clusters, cut wherever two right bytes follow each other. Taking clusters
as independent, each pattern at the rate at which it was seen, gives the chance that one word gets too many.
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

_GAP = 2  # right bytes
_LONGEST = 62  # bytes that a pattern can hold
_LONG = 10  # bytes; the clusters that `min_errors` counts
_SEEN_ENOUGH = 30  # clusters of some length or more
_MOST_UNSEEN = 0.3  # of failures may rest on clusters rarer than that
_INDEPENDENCE = 1.1  # other gaps move the result by up to 5%
_DRAWN_FAILURES = 4000


@dataclass(frozen=True)
class Modelled:
    bler: float
    interval: Interval
    is_trusted: bool


def can_model(code: Code) -> bool:
    return code.identity.startswith("rs-conv:")


def _parts(code: Code) -> tuple[CcsdsReedSolomon, Code]:
    assert isinstance(code, Concatenated) and isinstance(code.outer, CcsdsReedSolomon)
    return code.outer, code.inner


class BurstModelLink(Link):
    """It counts as any link does. Its decoder also hands on the inner guess, in which scoring finds the clusters."""

    method = "model"

    def decode(self, wire: Packed, span: Span) -> tuple[Packed, Flags]:
        outer, inner = _parts(self.code)
        inner_span = span.model_copy(update={"bits": span.blocks * inner.k})
        between, _ = Link(inner, self.channel, self.seed).decode(wire, inner_span)
        messages, failed = outer.decode_hard_blocks(np.unpackbits(between).reshape(span.blocks, -1), None)
        return np.r_[np.packbits(messages), between], failed

    def score(self, sent: Packed, decoded: Packed, failed: Flags, span: Span, channel_errors: int) -> Tally:
        tally = super().score(sent, decoded[: len(sent)], failed, span, channel_errors)
        words = np.packbits(_parts(self.code)[0].encode_blocks(np.unpackbits(sent).reshape(span.blocks, -1)))
        tally.clusters = _clusters((words != decoded[len(sent) :]).reshape(span.blocks, -1))
        tally.long_clusters = sum(count for pattern, count in tally.clusters.items() if pattern >> _LONG - 1)
        return tally


def _clusters(wrong: Flags) -> dict[int, int]:
    places = np.flatnonzero(np.pad(wrong, ((0, 0), (0, _GAP))))
    is_first = np.diff(places, prepend=-1 - _GAP) > _GAP
    offsets = places - places[is_first][np.cumsum(is_first) - 1]
    return dict(Counter(np.bitwise_or.reduceat(1 << offsets.clip(max=_LONGEST), np.flatnonzero(is_first)).tolist()))


def modelled(code: Code, tally: Tally) -> Modelled | None:
    """None if no cluster has been seen."""
    outer, _ = _parts(code)
    return _modelled(outer.e, outer.depth, outer.word_bytes, tally.blocks, tuple(sorted(tally.clusters.items())))


@lru_cache(maxsize=256)
def _modelled(e: int, depth: int, word_bytes: int, blocks: int, seen: tuple[tuple[int, int], ...]) -> Modelled | None:
    if not seen:
        return None
    patterns, counts = np.array(seen).T
    lengths = np.array([pattern.bit_length() for pattern, _ in seen])  # rising, since the patterns are
    rates = counts / max(blocks * depth * word_bytes - counts @ (lengths + _GAP - 1), counts.sum())
    bits = patterns[:, None] >> np.arange(_LONGEST + 1) & 1
    in_word = np.array([bits[:, word::depth].sum(axis=1) for word in range(depth)])
    beyond = _beyond(rates, lengths + _GAP, in_word, depth * word_bytes, e + 1)
    if not (one_word := beyond[0, -1]) > 1e-300:
        return None
    unseen = lengths > lengths[np.cumsum(counts[::-1])[::-1] >= _SEEN_ENOUGH].max(initial=0)
    used, share_of_words, share_unseen = _draw_failures(beyond, rates, lengths + _GAP, in_word, unseen)
    bler = min(float(depth * one_word * share_of_words), 1.0)
    # Each count is Poisson, and moves the logarithm by how much oftener its pattern is in a failing block.
    variance = ((used - counts / blocks) ** 2 / counts).sum() + (1 - share_of_words) / _DRAWN_FAILURES
    factor = _INDEPENDENCE * math.exp(1.96 * math.sqrt(variance))
    is_trusted = share_unseen <= _MOST_UNSEEN and lengths[-1] <= _LONGEST
    return Modelled(bler, (bler / factor, min(bler * factor, 1.0)), bool(is_trusted))


@kernel
def _beyond(rates: Table, spans: Table, in_word: Table, size: int, too_many: int) -> Table:
    """(byte, j): the chance of at least j more wrong bytes in word 0, from that byte on."""
    beyond, quiet, depth = np.zeros((size + spans[-1] + 1, too_many + 1)), 1 - rates.sum(), len(in_word)
    beyond[:, 0] = 1
    for byte in range(size - 1, -1, -1):
        for needed in range(1, too_many + 1):
            chance = quiet * beyond[byte + 1, needed]
            for each in range(len(rates)):
                chance += rates[each] * beyond[byte + spans[each], max(needed - in_word[-byte % depth, each], 0)]
            beyond[byte, needed] = chance
    return beyond


@kernel
def _draw_failures(
    beyond: Table, rates: Table, spans: Table, in_word: Table, unseen: Flags
) -> tuple[Table, float, float]:
    """Means over blocks whose word 0 fails: of each pattern's count, 1 / words failed, and having an unseen one."""
    size, too_many, depth = len(beyond) - spans[-1] - 1, beyond.shape[1] - 1, len(in_word)
    used, wrong, quiet = np.zeros(len(rates)), np.zeros(depth, np.int64), 1 - rates.sum()
    share_of_words = share_unseen = 0.0
    for block in range(_DRAWN_FAILURES):
        wrong[:], byte, has_unseen = 0, 0, False
        while byte < size:
            needed, each = max(too_many - wrong[0], 0), -1
            left = uniform(block * size, byte) * beyond[byte, needed] - quiet * beyond[byte + 1, needed]
            while left > 0 and each + 1 < len(rates):
                each += 1
                left -= rates[each] * beyond[byte + spans[each], max(needed - in_word[-byte % depth, each], 0)]
            if each >= 0:
                for word in range(depth):
                    wrong[word] += in_word[(word - byte) % depth, each]
                used[each] += 1 / _DRAWN_FAILURES
                has_unseen |= unseen[each]
            byte += spans[each] if each >= 0 else 1
        failures = 0
        for word in range(depth):
            failures += wrong[word] >= too_many
        share_of_words += 1 / max(failures, 1) / _DRAWN_FAILURES
        share_unseen += has_unseen / _DRAWN_FAILURES
    return used, share_of_words, share_unseen
