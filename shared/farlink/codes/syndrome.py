"""Systematic binary codes with few enough parity bits to decode by a table of syndromes."""

from functools import cached_property, reduce

import numpy as np

from farlink.codes.compiled import CompiledCode
from farlink.decoders import syndrome, wolf
from farlink.kernels.arrays import Decisions, Flags, Packed, Soft, Symbols, Table
from farlink.kernels.bits import PADDING_BYTES, with_padding

_LOOKUP_BITS = 14  # the widest index of a table that decodes several blocks at once


class SyndromeCode(CompiledCode):
    """The binary linear code with the generator matrix [I | parity].

    Hard decoding looks the syndrome up in a table, corrects up to (distance - 1) // 2 errors, and fails on any other
    syndrome. Soft decoding is maximum likelihood, on Wolf's trellis.
    """

    bounded_distance = True
    maximum_likelihood = True

    def __init__(self, parity: Symbols, distance: int) -> None:
        self.k, checks = parity.shape
        self.n = self.k + checks
        self.distance = distance
        places = 1 << np.arange(checks)
        # The syndrome of an error at each position: the columns of H.
        self.columns = np.concatenate([parity @ places, places]).astype(np.int16)
        self._errors = syndrome.error_positions(self.columns, checks, (distance - 1) // 2)
        # Where two blocks fit a machine word, they are coded by lookup alone.
        self._short = self.k <= 12 and self.n <= 28
        if self._short:
            self._codewords = span((1 << np.arange(self.k)) | ((parity @ places) << self.k))
            patterns = np.where(self._errors >= 0, 1 << np.maximum(self._errors, 0), 0).sum(axis=1)
            self._patterns = np.where(self._errors[:, 0] == syndrome.UNCORRECTABLE, 1 << self.n, patterns)

    def encode_blocks(self, messages: Symbols) -> Symbols:
        if self._short:
            return syndrome.encode_by_lookup(messages, self._codewords, self.n)
        return syndrome.encode_long(messages, self.columns)

    def decode_hard_blocks(self, words: Symbols, confidence: float | None) -> Decisions:
        if self._short:
            return syndrome.decode_short(words, self._codewords, self._patterns, self.k)
        return syndrome.decode_long(words, self.columns, self._errors, self.k)

    def encode_packed(self, messages: Packed, blocks: int) -> Packed:
        if not self._short:
            return super().encode_packed(messages, blocks)
        group, codewords, _ = self._stream_tables
        words = np.empty(blocks * self.n // 8 + PADDING_BYTES, np.uint8)
        pairs = -(-blocks // (2 * group))
        padded = with_padding(messages, blocks * self.k)
        syndrome.encode_stream(padded, pairs, group * self.k, group * self.n, codewords, words)
        return words[: (blocks * self.n + 7) // 8]

    def decode_packed(self, words: Packed, blocks: int, confidence: float | None) -> tuple[Packed, Flags]:
        if not self._short:
            return super().decode_packed(words, blocks, confidence)
        group, _, decoding = self._stream_tables
        messages = np.empty(blocks * self.k // 8 + PADDING_BYTES, np.uint8)
        failed = np.zeros(blocks + 1, np.bool_)
        padded = with_padding(words, blocks * self.n)
        groups = -(-blocks // (2 * group)) * 2
        syndrome.decode_stream(padded, group * self.k, group * self.n, *decoding, messages, failed[:groups])
        return messages[: (blocks * self.k + 7) // 8], failed[:blocks]

    @cached_property
    def _stream_tables(self) -> tuple[int, Table, tuple[int, Table, Table]]:
        """The tables for packed bits, in which a word's first bit is the highest.

        Returns how many blocks one look-up codes, their codewords by message, and the decoder's arguments: the bits
        of a syndrome, the codewords, and the message errors by syndrome, with bit 16 set for a failure.
        """
        checks = self.n - self.k
        codewords = _bit_reversed(self._codewords[_bit_reversed(np.arange(1 << self.k), self.k)], self.n).astype(
            np.uint32
        )
        patterns = self._patterns[_bit_reversed(np.arange(1 << checks), checks)]
        errors = (_bit_reversed(patterns, self.k) | ((patterns >> self.n) << 16)).astype(np.uint32)
        group = _LOOKUP_BITS // self.n
        if group < 2 or (patterns >> self.n).any():
            return 1, codewords, (checks, codewords, errors)
        # A tiny code that never fails: several whole words serve as one syndrome, of a code with no message.
        words = np.arange(1 << self.n)
        messages = (words >> checks) ^ errors[words ^ codewords[words >> checks]]
        decoded = _product_table(messages, self.k, group)
        return group, _product_table(codewords, self.n, group), (group * self.n, np.zeros(1, np.uint32), decoded)

    def decode_scaled_blocks(self, values: Soft, scale: float) -> Decisions:
        return wolf.decode_ml(values, self.columns, self._errors, self.k), self._ambiguous(values)

    def _ambiguous(self, values: Soft) -> Flags:
        """Which blocks have erasures that cover a codeword, so that two messages fit equally well."""
        return syndrome.erasures_dependent(values, self.columns)


def _bit_reversed(words: Table, width: int) -> Table:
    return np.asarray(((words[:, None] >> np.arange(width)) & 1) @ (1 << np.arange(width)[::-1]))


def _product_table(table: Table, width: int, count: int) -> Table:
    """A table that does `count` look-ups in `table` at once, and joins their results of `width` bits."""
    return reduce(lambda a, b: ((a[:, None] << width) | b).reshape(-1), [table.astype(np.uint32)] * count)


def extended(parity: Symbols) -> Symbols:
    """The parity matrix with one more column, which makes every codeword's weight even."""
    return np.column_stack([parity, (parity.sum(axis=1) + 1) % 2]).astype(np.uint8)


def span(rows: Table) -> Table:
    """Every XOR of the given words; bit i of the index says whether word i is in it."""
    words = np.zeros(1, np.int64)
    for row in rows:
        words = np.concatenate([words, words ^ row])
    return words
