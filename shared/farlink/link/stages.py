"""The three stages. Threads and queue workers both run exactly these.

Between stages, bits are packed, larger symbols take a byte each, and soft values are int8 or float32.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import ClassVar

import numpy as np

from farlink.channels.base import Channel, check_carries, stream_name
from farlink.channels.model import model_of
from farlink.codes.base import Code, has_too_many_erasures
from farlink.kernels.arrays import Decisions, Flags, Packed, Soft, Symbols
from farlink.kernels.bits import any_erased
from farlink.kernels.random import random_bytes, stream_key
from farlink.link import digits
from farlink.link.scoring import score
from farlink.schemas.messages import Span, Tally
from farlink.schemas.results import Method

_MEMORIES_PER_GROUP = 16  # so that neighbouring groups are all but independent
_TRIAL_BLOCKS = 16
_TRIAL_SYMBOLS = 1 << 22


@dataclass(frozen=True)
class Link:
    """A code on a channel. With the seed, that fixes every message and error."""

    code: Code
    channel: Channel
    seed: int
    method: ClassVar[Method] = "counted"

    def __post_init__(self) -> None:
        check_carries(self.channel, self.code)
        _keep_freed_memory()

    @property
    def block_bits(self) -> int:
        """Message bits a block."""
        return self.code.k if self.code.alphabet == 2 else digits.bits_in(self.code.k, self.code.alphabet)

    @property
    def batch_symbols(self) -> int:
        return self.code.soft_batch_symbols if self.channel.soft else self.code.batch_symbols

    @property
    def group_blocks(self) -> int:
        """A power of two: errors this many blocks apart count as independent."""
        blocks = _MEMORIES_PER_GROUP * self.channel.memory / self.code.n
        return 1 << math.ceil(math.log2(max(blocks, 2))) if blocks else 1

    @property
    def burst_blocks(self) -> float:
        """How many blocks one fade or burst lasts; 0 if the channel forgets everything between its symbols."""
        return self.channel.memory / self.code.n if self.channel.memory > self.channel.bits_per_symbol else 0.0

    @property
    def trial_blocks(self) -> int:
        """Enough blocks to need the kernels that a batch does, and fewer where blocks are very long."""
        return min(max(_TRIAL_SYMBOLS // self.code.n, 1), _TRIAL_BLOCKS)

    def wire_bytes(self, blocks: int, received: bool) -> int:
        """The size of some blocks on their way to the channel, or from it."""
        symbols = blocks * self.code.n
        if received and self._is_soft:
            return symbols * np.dtype(self.channel.delivers).itemsize
        return symbols if self.code.alphabet != 2 else (symbols + 7) // 8

    def random_messages(self, span: Span) -> Packed:
        key = stream_key("messages", self.seed, self.code.n, self.code.k, stream_name(self.channel))
        return random_bytes(key, span.first_byte, (span.bits + 7) // 8)

    def encode(self, messages: Packed, span: Span) -> Packed:
        if self.code.alphabet == 2:
            return self.code.encode_packed(messages, span.blocks)
        bits = np.unpackbits(messages, count=span.blocks * self.block_bits).reshape(span.blocks, -1)
        return self.code.encode_blocks(digits.from_bits(bits, self.code.k, self.code.alphabet)).reshape(-1)

    def transmit(self, wire: Packed, span: Span) -> tuple[Packed, int]:
        """What arrives, and how many symbols of it are wrong or erased."""
        place = self.code, self.seed, span.first_block * self.code.n
        can_stay_packed = self.code.alphabet == 2 and not place[2] % 8
        if can_stay_packed and (packed := model_of(self.channel).carry_packed(wire, span.blocks * self.code.n, *place)):
            return packed
        values, errors = self.channel.carry_symbols(self._from_wire(wire, span).reshape(-1), *place)
        return (values.view(np.uint8) if self._is_soft else self._to_wire(values)), errors

    def decode(self, wire: Packed, span: Span) -> tuple[Packed, Flags]:
        """The best guess at the messages, and which blocks are declared failed."""
        code, size = self.code, (span.bits + 7) // 8
        if self._is_soft:
            messages, failed = self._decode_values(wire.view(self.channel.delivers).reshape(span.blocks, -1))
        elif code.alphabet == 2:
            packed, failed = code.decode_packed(wire, span.blocks, self.channel.llr_scale(code))
            return packed[:size], failed
        else:
            messages, failed = code.decode_hard_blocks(self._from_wire(wire, span), self.channel.llr_scale(code))
        if code.alphabet != 2:
            messages, impossible = digits.to_bits(messages, code.alphabet)
            failed |= impossible
        return np.packbits(messages)[:size], failed

    def warm_up_decoder(self) -> None:
        """Load or compile its kernels. Some are only for many blocks, for few, or for those that fail."""
        for blocks in (self.trial_blocks, 1):
            span = Span(point=0, first_block=0, blocks=blocks, first_byte=0, bits=blocks * self.block_bits)
            noise = random_bytes(0, 0, self.wire_bytes(blocks, received=True))
            noise &= 0xBF if self.code.alphabet == 2 else 1  # so that even floats are finite
            self.score(self.random_messages(span), *self.decode(noise, span), span, 0)

    def score(self, sent: Packed, decoded: Packed, failed: Flags, span: Span, channel_errors: int) -> Tally:
        return score(sent, decoded, failed, span.bits, self.block_bits, self.group_blocks, channel_errors)

    def run(self, messages: Packed, span: Span) -> tuple[Packed, Tally]:
        """All three stages, then scoring."""
        wire, channel_errors = self.transmit(self.encode(messages, span), span)
        decoded, failed = self.decode(wire, span)
        return decoded, self.score(messages, decoded, failed, span, channel_errors)

    @property
    def _is_soft(self) -> bool:
        return self.channel.delivers is not np.uint8

    def _decode_values(self, values: Soft) -> Decisions:
        if values.dtype == np.int8:
            messages, failed = self.code.decode_scaled_blocks(values, self.channel.llr_scale(self.code))
        else:
            messages, failed = self.code.decode_blocks(values)
        if any_erased(values.reshape(-1)):
            failed |= has_too_many_erasures(self.code, np.count_nonzero(values == 0, axis=1))
        return messages, failed

    def _to_wire(self, symbols: Symbols) -> Packed:
        return np.packbits(symbols) if self.code.alphabet == 2 else symbols.reshape(-1)

    def _from_wire(self, wire: Packed, span: Span) -> Symbols:
        symbols = np.unpackbits(wire, count=span.blocks * self.code.n) if self.code.alphabet == 2 else wire
        return symbols.reshape(span.blocks, -1)


@cache
def _keep_freed_memory() -> None:
    """glibc keeps freed memory up to the size of the largest block it has seen freed.

    Without a large one, every batch would get fresh pages, which costs more than a Hamming code does.
    """
    np.empty(31 << 20, np.uint8)
