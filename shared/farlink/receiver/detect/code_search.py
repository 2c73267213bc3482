"""Given where markers stand: which block code, frame length and randomizer make sense of what follows them."""

import binascii
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np

from farlink.ccsds.chain import LONG_MARKERS, SHORT_MARKER, Chain, randomizer_bits
from farlink.ccsds.transfer_frames import CRC_BYTES
from farlink.codes.registry import code
from farlink.kernels.arrays import Packed, Table
from farlink.receiver.diagnostics import RANDOMIZERS, always_corrected_byte
from farlink.receiver.inner_decoding import InnerDecoded
from farlink.receiver.outer_decoding import decode_at
from farlink.schemas.frames import Frame, Framing, Randomizer

MOST_FRAMES = 16
DEPTHS = (1, 2, 3, 4, 5, 8)
WORD_BYTES = 255
_SHORTEST_WORD = 17  # bytes
_LONGEST_HEADER = 64  # bytes outside the word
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
    header: int = 0
    """The bytes of each frame that come before the codeword."""


class _Shape(NamedTuple):
    """Where Reed-Solomon words may lie after a marker, in bytes."""

    header: int
    depth: int
    word: int


class CodeSearch:
    """With no marker, blocks are tried from the first bit on, at the lengths that `fits` allows."""

    def __init__(
        self,
        reading: InnerDecoded,
        marker: str,
        starts: Table,
        senses: Table,
        framing: Framing,
        fits: Callable[[int], bool],
    ) -> None:
        self._reading, self._marker, self._starts, self._senses = reading, marker, starts, senses
        self._framing, self._fits, self._marker_bits = framing, fits, 4 * len(marker)
        given = framing.model_fields_set
        self._randomizers = [framing.randomizer] if "randomizer" in given else RANDOMIZERS
        self._spacings = np.diff(starts) - self._marker_bits
        self._header = framing.uncoded_header

    def candidates(self, may_be_alone: bool) -> list[Candidate]:
        """Those that explain the frames equally well. They differ only in their randomizer."""
        if self._framing.check_bytes:
            return self._plain(may_be_alone)
        if self._marker not in (SHORT_MARKER, ""):
            return self._iterative()
        has_c2 = self._reading.trellis is None
        rooms = set((self._spacings // 8 - self._header).tolist())
        shapes = [_Shape(self._header, *each) for each in product(DEPTHS, range(_SHORTEST_WORD, WORD_BYTES + 1))]
        usual = {(depth, room // depth) for depth, room in product(DEPTHS, rooms)} | set(product(DEPTHS, [WORD_BYTES]))
        found = (
            self._reed_solomon([shape for shape in shapes if shape[1:] in usual])
            or (self._iterative() if has_c2 else [])
            or self._confirmed(self._reed_solomon([shape for shape in shapes if shape[1:] not in usual]))
        )
        if self._marker and "uncoded_header" not in self._framing.model_fields_set:
            found = self._behind_a_header(found) or found
        if not found or found[0].header or not self._leaves_bytes_over(found[0].spec):
            return found or self._plain(may_be_alone)
        return [
            replace(each, holds=found[0].spec) for each in self._plain(False) if each.randomizer == found[0].randomizer
        ]

    def blocks(self, size: int, randomizer: Randomizer) -> list[bytes]:
        """The `size` bytes after each marker, derandomized and not decoded."""
        blocks = (self._bytes_after(index, size, randomizer).tobytes() for index in range(len(self._starts)))
        return [block for block in blocks if len(block) == size]

    def _confirmed(self, found: list[Candidate]) -> list[Candidate]:
        """Among so many shapes, one frame may decode by chance. In a steady stream, a second must do so too."""
        is_steady = len(self._spacings) > 2 and len(set(self._spacings)) == 1
        return [each for each in found if len(each.frames) > 1 or not is_steady]

    def _behind_a_header(self, found: list[Candidate]) -> list[Candidate]:
        """Reed-Solomon words that begin some bytes after the marker, if they explain the frames better than `found`.

        Taken for part of the word, a short header decodes as errors, in the same place in every frame.
        """
        ends = {int(spacing) // 8 for spacing, _ in Counter(self._spacings.tolist()).most_common(1)}
        before: list[Frame] = []
        if found:
            before = self._decoded(found[0].spec, found[0].randomizer)
            place = always_corrected_byte(before)
            if place is None or place >= _LONGEST_HEADER:
                return []
            ends.add(code(found[0].spec).n // 8)
        shapes = {
            _Shape(header, depth, word)
            for header, depth in product(range(1, _LONGEST_HEADER + 1), DEPTHS)
            for word in [(end - header) // depth for end in ends if not (end - header) % depth]
            + [WORD_BYTES] * bool(found)
            if _SHORTEST_WORD <= word <= WORD_BYTES
        }
        shifted = self._reed_solomon(sorted(shapes))
        if not shifted or not found:
            return shifted if shifted and len(shifted[0].frames) > 1 else []
        after = self._decoded(shifted[0].spec, shifted[0].randomizer, header=shifted[0].header)
        corrected_before = sum(frame.corrected for frame in before) / len(before)
        corrected_after = sum(frame.corrected for frame in after) / len(after)
        if len(before) < 4:  # a burst of noise could fall at the start of so few
            is_better = corrected_before >= 2 * corrected_after + 8 / len(before) ** 2
        else:
            is_better = corrected_before > corrected_after or len(after) > len(before)
        return shifted if is_better and len(after) >= len(before) else []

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

    def _reed_solomon(self, shapes: list[_Shape]) -> list[Candidate]:
        scores = Counter[tuple[str, Randomizer, int]]()
        for number, index in enumerate(range(0, len(self._starts), len(self._starts) // _SCREENED_FRAMES + 1)):
            for trial, corrected in self._screened(index, number, shapes):
                scores[trial] += 1000 - corrected
        ranked = {}
        for (spec, randomizer, header), _ in scores.most_common(_MOST_SHAPES):
            if frames := self._decoded(spec, randomizer, header=header):
                block = code(spec)
                # A longer header hides the errors in its bytes, which must not count in its favour.
                cost = sum(frame.corrected for frame in frames) * (1 + 3 * 8 * header / block.n)
                rank = (len(frames), -cost, -header, -block.n, -block.k)
                ranked[spec, randomizer, header] = rank, frames
        best = max((rank for rank, _ in ranked.values()), default=None)
        return [
            replace(_candidate(spec, randomizer, frames), header=header)
            for (spec, randomizer, header), (rank, frames) in ranked.items()
            if rank == best
        ]

    def _screened(
        self, index: int, word: int, shapes: list[_Shape]
    ) -> Iterator[tuple[tuple[str, Randomizer, int], int]]:
        """One word of a frame, cut to each shape and filled up with zeros, is decoded as a word of full length.

        For each that decodes, it gives the code, randomizer and header length, and the number of corrections.
        """
        longest = max(self._header, _LONGEST_HEADER) + DEPTHS[-1] * WORD_BYTES
        room = self._spacings[index] // 8 + 1 if index < len(self._spacings) else longest
        plain = {each: self._bytes_after(index, min(room, longest), each) for each in RANDOMIZERS}
        tried = [
            (shape, slice(shape.header + word % shape.depth, end, shape.depth), randomizer)
            for shape in shapes
            if (end := shape.header + shape.depth * shape.word) <= len(plain[None]) and self._allows(8 * end)
            for randomizer in self._randomizers
        ]
        words = np.zeros((len(tried), WORD_BYTES), np.uint8)
        for row, (shape, places, randomizer) in enumerate(tried):
            words[row, -shape.word :] = plain[randomizer][places]
        for message, basis in product((223, 239), ("dual", "conventional")):
            decoded = code(f"rs-255-{message}:basis={basis}").decode(np.unpackbits(words, axis=1))
            for row in np.flatnonzero(~decoded.failed).tolist():
                shape, places, randomizer = tried[row]
                fill = WORD_BYTES - shape.word
                # Bytes that are nearly all alike would pass for a word of any shape.
                most_alike = max(np.bincount(each[places]).max() for each in plain.values())
                is_trivial = most_alike >= shape.word - (WORD_BYTES - message) // 2
                if fill < message and not is_trivial and not decoded.messages[row, : 8 * fill].any():
                    spec = f"rs-255-{message}:depth={shape.depth},fill={fill},basis={basis}"
                    yield (spec, randomizer, shape.header), int(decoded.corrected[row])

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
        length = (unit - self._marker_bits) // 8 - self._framing.check_bytes
        return length if length > 0 and (unit % 8 == 0 or len(units) > 1) else None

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
        self, spec: str, randomizer: Randomizer, most: int = MOST_FRAMES, length: int | None = None, header: int = 0
    ) -> list[Frame]:
        """The frames that pass."""
        if self._framing.frame_bytes not in (None, length or header + code(spec).k // 8) or (length or 0) > 65_536:
            return []
        framing = Framing(randomizer=randomizer, marker=bool(self._marker), frame_bytes=length, uncoded_header=header)
        chain = Chain(spec, framing)
        starts = self._starts if self._marker else np.arange(MOST_FRAMES) * chain.cadu_bits
        whole = np.flatnonzero(starts + chain.cadu_bits <= len(self._reading.values))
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
