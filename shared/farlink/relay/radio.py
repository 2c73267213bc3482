"""Frames through the three stages."""

import math
from functools import cache

import numpy as np

from farlink.ccsds.transfer_frames import crc_is_right
from farlink.channels import registry as channels
from farlink.channels.base import Channel
from farlink.channels.model import model_of
from farlink.codes.base import Code
from farlink.errors import LimitError
from farlink.kernels.arrays import Packed
from farlink.kernels.bits import signs
from farlink.link.payload import as_array
from farlink.link.scoring import score
from farlink.link.stages import Link
from farlink.relay.frames import Layout
from farlink.schemas.messages import Span, Tally

_LEAST_FRAME_BYTES, _MOST_FRAME_BYTES = 128, 65_000


class Radio:
    """A frame is one block of the code, or as many short ones as make 128 bytes. Its noise follows from its number."""

    def __init__(self, code: Code, channel: Channel, seed: int, crc: bool) -> None:
        self.code, self._channel, self._seed = code, channel, seed
        self.link_at = cache(self._link_at)
        self._block_bits = Link(code, channel, seed).block_bits
        self._blocks = math.ceil(8 * _LEAST_FRAME_BYTES / self._block_bits)
        self.layout = Layout(self._blocks * self._block_bits // 8, crc)
        if self.layout.frame_bytes > _MOST_FRAME_BYTES:
            raise LimitError(f"a block of {code.spec} is past the limit of {_MOST_FRAME_BYTES:,} bytes a frame", "code")

    def _link_at(self, rate: float) -> Link:
        changes = {"bit_rate": rate} if self._channel.options.get("bit_rate", rate) != rate else {}
        channel = channels.CHANNELS.varied(self._channel, changes if self._channel.budget else {})
        return Link(self.code, channels.channel(channel), self._seed)

    def carry(self, first: int, frames: list[bytes], rate: float) -> tuple[list[bytes | None], Tally]:
        """What the receiver accepts, by the decoder's flag and the CRC alone."""
        link, count, size = self.link_at(rate), len(frames), self.layout.frame_bytes
        place = {"point": 0, "first_block": first * self._blocks, "blocks": count * self._blocks}
        span = Span(**place, first_byte=0, bits=count * self._blocks * self._block_bits)
        # Padding would favour some points of a constellation, so frames are randomized.
        mask = link.random_messages(Span(**place, first_byte=first * size, bits=8 * count * size))
        sent = as_array(b"".join(frames))
        wire, channel_errors = _transmit(
            link, link.encode(_recut(sent ^ mask, count, 8 * size, span.bits // count), span), span
        )
        decoded, failed_blocks = link.decode(wire, span)
        heard = _recut(decoded, count, span.bits // count, 8 * size) ^ mask
        received = [row.tobytes() for row in heard.reshape(count, size)]
        failed = np.asarray(failed_blocks.reshape(count, -1).any(axis=1))
        failed |= [self.layout.crc and not crc_is_right(frame) for frame in received]
        tally = score(sent, heard, failed, 8 * len(sent), 8 * size, 1, channel_errors)
        return [None if lost else frame for frame, lost in zip(received, failed, strict=True)], tally


def _recut(packed: Packed, rows: int, bits: int, new_bits: int) -> Packed:
    """Each row cut, or padded with zeros."""
    if bits == new_bits:
        return packed
    table = np.unpackbits(packed, count=rows * bits).reshape(rows, bits)
    return np.packbits(np.pad(table[:, :new_bits], ((0, 0), (0, max(new_bits - bits, 0)))))


def _transmit(link: Link, wire: Packed, span: Span) -> tuple[Packed, int]:
    """Noise on zeros, flipped by the word, is the same channel; and then a seed loses the same frames of any data."""
    if model_of(link.channel).sigma(link.code) is None:
        return link.transmit(wire, span)
    noisy, errors = link.transmit(np.zeros_like(wire), span)
    if not link.channel.soft:
        return noisy ^ wire, errors
    return (noisy.view(np.int8) * signs(np.unpackbits(wire, count=len(noisy)))).view(np.uint8), errors
