"""The three stages. Threads and queue workers both run exactly these.

Between stages, bits are packed, trits take a byte each, and soft symbols are int8.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from farlink.channels.base import Channel
from farlink.codes.base import Code
from farlink.kernels.arrays import Flags, Packed, Symbols
from farlink.kernels.random import random_bytes, stream_key
from farlink.link import trits
from farlink.link.scoring import score
from farlink.schemas.messages import Span, Tally

_MEMORIES_PER_GROUP = 16  # so that neighbouring groups are all but independent


@dataclass(frozen=True)
class Link:
    """A code on a channel. With the seed, that fixes every message and error."""

    code: Code
    channel: Channel
    seed: int

    def __post_init__(self) -> None:
        self.channel._check_carries(self.code)
        _keep_freed_memory()

    @property
    def block_bits(self) -> int:
        """Message bits a block."""
        return self.code.k if self.code.alphabet == 2 else trits.bits_in(self.code.k)

    @property
    def group_blocks(self) -> int:
        """A power of two: errors this many blocks apart count as independent."""
        blocks = _MEMORIES_PER_GROUP * self.channel.memory / self.code.n
        return 1 << math.ceil(math.log2(max(blocks, 2))) if blocks else 1

    def wire_bytes(self, blocks: int, received: bool) -> int:
        """The size of some blocks on their way to the channel, or from it."""
        symbols = blocks * self.code.n
        return symbols if self.code.alphabet != 2 or (received and self.channel.soft) else (symbols + 7) // 8

    def random_messages(self, span: Span) -> Packed:
        key = stream_key("messages", self.seed, self.code.n, self.code.k, self.channel.identity)
        return random_bytes(key, span.first_byte, (span.bits + 7) // 8)

    def encode(self, messages: Packed, span: Span) -> Packed:
        bits = np.unpackbits(messages, count=span.blocks * self.block_bits).reshape(span.blocks, -1)
        symbols = bits if self.code.alphabet == 2 else trits.from_bits(bits, self.code.k)
        return self._to_wire(self.code._encode(symbols))

    def transmit(self, wire: Packed, span: Span) -> tuple[Packed, int]:
        """What arrives, and how many symbols of it are wrong or erased."""
        symbols = self._from_wire(wire, span).reshape(-1)
        values, errors = self.channel._transmit(symbols, self.code, self.seed, span.first_block * self.code.n)
        return (values.view(np.uint8) if self.channel.soft else self._to_wire(values)), errors

    def decode(self, wire: Packed, span: Span) -> tuple[Packed, Flags]:
        """The best guess at the messages, and which blocks are declared failed."""
        scale = self.channel._scale(self.code)
        if self.channel.soft:
            messages, failed = self.code._decode_values(wire.view(np.int8).reshape(span.blocks, -1), scale)
        else:
            messages, failed = self.code._decode_hard(self._from_wire(wire, span), scale)
        if self.code.alphabet != 2:
            messages, impossible = trits.to_bits(messages)
            failed |= impossible
        return np.packbits(messages)[: (span.bits + 7) // 8], failed

    def score(self, sent: Packed, decoded: Packed, failed: Flags, span: Span, channel_errors: int) -> Tally:
        return score(sent, decoded, failed, span.bits, self.block_bits, self.group_blocks, channel_errors)

    def run(self, messages: Packed, span: Span) -> tuple[Packed, Tally]:
        """All three stages, then scoring."""
        wire, channel_errors = self.transmit(self.encode(messages, span), span)
        decoded, failed = self.decode(wire, span)
        return decoded, self.score(messages, decoded, failed, span, channel_errors)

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
