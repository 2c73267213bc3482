"""Given where markers stand: which block code, frame length and randomizer make sense of what follows them."""

import binascii
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from farlink.ccsds.advice import RANDOMIZERS
from farlink.ccsds.blocks import decode_at
from farlink.ccsds.chain import LONG_MARKERS, SHORT_MARKER, Chain, randomizer_bits
from farlink.ccsds.readings import Reading
from farlink.ccsds.transfer_frames import CRC_BYTES
from farlink.codes.registry import code
from farlink.kernels.arrays import Packed, Table
from farlink.schemas.frames import Frame, Framing, Randomizer

MOST_FRAMES = 16
_DEPTHS, _WORD_BYTES = (1, 2, 3, 4, 5, 8), 255
_SCREENED_FRAMES, _MOST_SHAPES = 3, 10
_LONGEST_SEARCHED = 4096  # bytes, for a CRC
_TURBO = {rate: [f"turbo:k={k},rate={rate}" for k in (1784, 3568, 7136, 8920)] for rate in LONG_MARKERS}
_LDPC = [f"ldpc:k={k},rate={rate}" for k in (1024, 4096, 16384) for rate in ("1/2", "2/3", "4/5")]
_ITERATIVE = {LONG_MARKERS[rate]: specs + _LDPC * (rate == "1/2") for rate, specs in _TURBO.items()}
_ITERATIVE |= {"": [spec for specs in _ITERATIVE.values() for spec in specs] + ["ldpc-c2"], SHORT_MARKER: ["ldpc-c2"]}


@dataclass(frozen=True)
class Candidate:
    """A block code, or `uncoded`, and the frames that it passes under one randomizer."""

    spec: str
    randomizer: Randomizer
    frames: list[bytes]
    holds: str | None = None
    """A block code that fills all but the last few bytes of each frame."""


class Trials:
    """With no marker, blocks are tried from the first bit on, at the lengths that `fits` allows."""

    def __init__(
        self, reading: Reading, marker: str, starts: Table, senses: Table, framing: Framing, fits: Callable[[int], bool]
    ) -> None:
        self._reading, self._marker, self._starts, self._senses = reading, marker, starts, senses
        self._framing, self._fits, self._marker_bits = framing, fits, 4 * len(marker)
        given = framing.model_fields_set
        self._randomizers = [framing.randomizer] if "randomizer" in given else RANDOMIZERS
        self._spacings = np.diff(starts) - self._marker_bits

    def candidates(self, may_be_alone: bool) -> list[Candidate]:
        """Those that explain the frames equally well. They differ only in their randomizer."""
        if self._marker not in (SHORT_MARKER, ""):
            return self._iterative()
        has_c2 = self._reading.trellis is None
        usual = {depth: {_WORD_BYTES, *(self._spacings // (8 * depth)).tolist()} for depth in _DEPTHS}
        found = (
            self._reed_solomon(lambda depth, length: length in usual[depth])
            or (self._iterative() if has_c2 else [])
            or self._reed_solomon(lambda depth, length: length not in usual[depth])
        )
        if not found or not self._leaves_bytes_over(found[0].spec):
            return found or self._plain(may_be_alone)
        return [
            replace(each, holds=found[0].spec) for each in self._plain(False) if each.randomizer == found[0].randomizer
        ]

    def _leaves_bytes_over(self, spec: str) -> bool:
        """A shortened block that ends just short of each next marker is in a frame, whose end must not be lost."""
        block, is_regular = code(spec), len(self._spacings) > 2 and len(set(self._spacings)) == 1
        return is_regular and bool(block.options.get("fill")) and self._spacings[0] - block.n in (8, 16, 24)

    def _iterative(self) -> list[Candidate]:
        room = 8 + (np.median(self._spacings) if len(self._spacings) else len(self._reading.values))
        specs = [spec for spec in _ITERATIVE[self._marker] if code(spec).n <= room and self._allows(code(spec).n)]
        for spec in sorted(specs, key=lambda spec: -code(spec).n):
            for randomizer in self._randomizers:
                some = self._decoded(spec, randomizer, 4 if room - code(spec).n < 16 else 2)
                if any(frame.checked and len(set(frame.frame)) > 1 for frame in some):
                    return [_candidate(spec, randomizer, self._decoded(spec, randomizer))]
        return []

    def _reed_solomon(self, is_tried: Callable[[int, int], bool]) -> list[Candidate]:
        shapes = Counter[tuple[str, Randomizer]]()
        for number, index in enumerate(range(0, len(self._starts), len(self._starts) // _SCREENED_FRAMES + 1)):
            for spec, randomizer, corrected in self._screened(index, number, is_tried):
                shapes[spec, randomizer] += 1000 - corrected
        ranked = {}
        for (spec, randomizer), _ in shapes.most_common(_MOST_SHAPES):
            if frames := self._decoded(spec, randomizer):
                corrected, block = sum(frame.corrected for frame in frames), code(spec)
                ranked[spec, randomizer] = (len(frames), -corrected, -block.n, -block.k), frames
        best = max((rank for rank, _ in ranked.values()), default=None)
        return [_candidate(*shape, frames) for shape, (rank, frames) in ranked.items() if rank == best]

    def _screened(
        self, index: int, word: int, is_tried: Callable[[int, int], bool]
    ) -> Iterator[tuple[str, Randomizer, int]]:
        """One word of a frame, cut at every length and filled up with zeros, is decoded as a word of full length."""
        room = self._spacings[index] // 8 + 1 if index < len(self._spacings) else _DEPTHS[-1] * _WORD_BYTES
        plain = {each: self._bytes_after(index, room, each) for each in RANDOMIZERS}
        shapes = [
            (depth, length, randomizer)
            for depth, length in product(_DEPTHS, range(17, _WORD_BYTES + 1))
            if depth * length <= len(plain[None]) and is_tried(depth, length) and self._allows(8 * depth * length)
            for randomizer in self._randomizers
        ]
        words = np.zeros((len(shapes), _WORD_BYTES), np.uint8)
        for row, (depth, length, randomizer) in enumerate(shapes):
            words[row, -length:] = plain[randomizer][word % depth : depth * length : depth]
        for message, basis in product((223, 239), ("dual", "conventional")):
            decoded = code(f"rs-255-{message}:basis={basis}").decode(np.unpackbits(words, axis=1))
            for row in np.flatnonzero(~decoded.failed).tolist():
                depth, length, randomizer = shapes[row]
                fill = _WORD_BYTES - length
                parts = (each[word % depth : depth * length : depth] for each in plain.values())
                # Bytes that are nearly all alike would pass for a word of any shape.
                is_trivial = any(np.bincount(part).max() >= length - (_WORD_BYTES - message) // 2 for part in parts)
                if fill < message and not is_trivial and not decoded.messages[row, : 8 * fill].any():
                    yield (
                        f"rs-255-{message}:depth={depth},fill={fill},basis={basis}",
                        randomizer,
                        int(decoded.corrected[row]),
                    )

    def _plain(self, may_be_alone: bool) -> list[Candidate]:
        """With no block code, a CRC or else the markers' spacing gives the length."""
        length = self._framing.frame_bytes or self._length_by_crc() or self._length_by_spacing(may_be_alone)
        if not length or (len(self._starts) < 2 and self._marker and not may_be_alone):
            return []
        found = (
            _candidate("uncoded", each, self._decoded("uncoded", each, length=length)) for each in self._randomizers
        )
        return [each for each in found if each.frames]

    def _length_by_spacing(self, may_be_alone: bool) -> int | None:
        if not self._marker:
            return None
        if not len(self._spacings):
            return (len(self._reading.values) - int(self._starts[0]) - self._marker_bits) // 8 if may_be_alone else None
        units = self._spacings + self._marker_bits
        unit = max(units.tolist(), key=lambda each: (each % 8 == 0, np.count_nonzero(units % each == 0), -each))
        return (unit - self._marker_bits) // 8 if unit % 8 == 0 or len(units) > 1 else None

    def _length_by_crc(self) -> int | None:
        room = min(self._spacings.min(initial=len(self._reading.values)) // 8, _LONGEST_SEARCHED)
        for randomizer in self._randomizers:
            lengths = Counter(
                length
                for index in range(min(len(self._starts), 4))
                for length in _lengths_with_a_crc(self._bytes_after(index, room, randomizer).tobytes())
            )
            for length in sorted(lengths):
                if lengths[length] > 1 or (not self._marker and self._repeats_its_crc(length, randomizer)):
                    return length
        return None

    def _repeats_its_crc(self, length: int, randomizer: Randomizer) -> bool:
        frames = self._decoded("uncoded", randomizer, length=length)
        return sum(binascii.crc_hqx(bytes.fromhex(frame.frame), 0xFFFF) == 0 for frame in frames) > max(
            len(frames) // 2, 1
        )

    def _allows(self, bits: int) -> bool:
        return bool(self._marker) or self._fits(bits)

    def _bytes_after(self, index: int, most: int, randomizer: Randomizer) -> Packed:
        values = self._reading.values[self._starts[index] + self._marker_bits :][: 8 * most]
        bits = values[: len(values) // 8 * 8] * self._senses[index] < 0
        return np.packbits(bits ^ randomizer_bits(randomizer, len(bits)))

    def _decoded(
        self, spec: str, randomizer: Randomizer, most: int = MOST_FRAMES, length: int | None = None
    ) -> list[Frame]:
        """The frames that pass."""
        if self._framing.frame_bytes not in (None, length or code(spec).k // 8) or (length or 0) > 65_536:
            return []
        chain = Chain(spec, Framing(randomizer=randomizer, marker=bool(self._marker), frame_bytes=length))
        starts = self._starts if self._marker else np.arange(MOST_FRAMES) * chain.unit_bits
        whole = np.flatnonzero(starts + chain.unit_bits <= len(self._reading.values))
        whole = whole[:: -(-len(whole) // most) or 1]
        frames = decode_at(chain, self._reading, starts[whole], np.resize(self._senses, len(starts))[whole], 0)
        return [frame for frame in frames if not frame.failed]


def _candidate(spec: str, randomizer: Randomizer, frames: Sequence[Frame]) -> Candidate:
    return Candidate(spec, randomizer, [bytes.fromhex(frame.frame) for frame in frames])


def _lengths_with_a_crc(content: bytes) -> Iterator[int]:
    crc = 0xFFFF
    for length in range(1, len(content) + 1):
        crc, before = binascii.crc_hqx(content[length - 1 : length], crc), crc
        if before and not crc and length > CRC_BYTES:
            yield length
