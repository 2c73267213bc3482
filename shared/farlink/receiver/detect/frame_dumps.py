"""Recognising decoded transfer frames that stand back to back, with no marker to show their length."""

import math
from collections import Counter, defaultdict, deque
from collections.abc import Sequence

import numpy as np

from farlink.ccsds.transfer_frames import HEADER_BYTES, FrameId, continuity, crc_is_right, is_uslp, place_of
from farlink.receiver.packet_files import packet_starts

_SAMPLE_BYTES = 1 << 16
_CLEAN_SYMBOL_BYTES = 4  # distinct ones, among floats of ±1
_LONGEST_FRAME = 8192
_FIRST_FRAMES = 16
_MOST_FRAMES = 256  # of a lossy pass, which may be mostly idle frames
_SIGNIFICANT_BITS = 28
_RISING_SHARE = 0.6  # over half, or half a frame would pass for a frame
_RECENT_COUNTS = 4
_MOST_SPACECRAFT = 2
_RARE = 0.005  # as a share of the places in a frame
_LONG_RUN = 10  # frames
_BITS_AGAINST = 4  # for each frame that does not count on
_TELLING_RUN = 4  # frames


def decoded_frames(content: bytes, is_whole: bool, frame_bytes: int | None) -> list[bytes]:
    """The first frames, if the file is TM, AOS or USLP frames of one length, or any frames with a CRC."""
    if len(set(content[:_SAMPLE_BYTES])) <= _CLEAN_SYMBOL_BYTES:
        return []
    packets = set(packet_starts(content))
    for size in [frame_bytes] if frame_bytes else range(HEADER_BYTES + 1, min(len(content), _LONGEST_FRAME) + 1):
        is_exact = is_whole and not len(content) % size
        first_bytes = content[: _FIRST_FRAMES * size : size]
        repeats = (
            first_bytes[:1] in first_bytes[1:4] or 2 * max(map(first_bytes.count, first_bytes[:4])) > _FIRST_FRAMES
        )
        if size > len(content) or not (is_exact or repeats):
            continue
        starts = range(0, len(content) - size + 1, size)
        if len(starts) > 1 and packets.issuperset(starts[:4]):
            continue  # a packet's sequence count lies where a TM frame's counts do
        frames = [content[start : start + size] for start in starts[:_FIRST_FRAMES]]
        is_checked = _pass_a_check(frames, is_exact)
        is_in_sequence = not is_checked and _are_in_sequence(frames, is_exact)
        if not (is_checked or is_in_sequence or _may_be_lossy(content, frames)):
            continue
        frames = [content[start : start + size] for start in starts[:_MOST_FRAMES]]
        if is_checked or ((is_in_sequence or rising_counts(frames)) and _stand_out(frames, is_exact)):
            return frames
    return []


class StepWatch:
    """Notices where a dump falls out of step. With no markers, one short frame shifts all that follow it."""

    def __init__(self) -> None:
        self._spacecraft: set[object] = set()
        self._strays = deque[tuple[int, bytes]](maxlen=_TELLING_RUN)  # the latest run of frames of no known spacecraft
        self._lost_at: int | None = None

    def add(self, start: int, frame: bytes) -> None:
        """Follow the dump's next frame, good or failed, which begins at byte `start`."""
        if self._lost_at is not None or len(set(frame)) < 2:
            return
        place = place_of(frame)
        if place and place[:2] in self._spacecraft:
            self._strays.clear()
            return
        self._strays.append((start, frame))
        if len(self._strays) < _TELLING_RUN:
            return
        frames = [stray for _, stray in self._strays]
        senders = [each[:2] for each in map(place_of, frames) if each]
        has_crc = any(map(crc_is_right, frames))
        counts_vary = len({each[2:5] for each in frames}) == _TELLING_RUN
        are_of_one = counts_vary and len(senders) == _TELLING_RUN and len(set(senders)) == 1
        if 2 * continuity(frames) >= _TELLING_RUN or (are_of_one and (has_crc or self._spacecraft)):
            self._spacecraft.update(senders)
            self._strays.clear()
        elif self._spacecraft and not has_crc:
            self._lost_at = self._strays[0][0]

    def warning(self) -> str | None:
        """Where the frames stopped having headers, if they did."""
        if self._lost_at is None:
            return None
        return (
            f"at byte {self._lost_at:,} the frames stop having their spacecraft's header: if the one before is cut "
            "short or too long, it and those after it are wrong; split the file where the next header begins"
        )


def are_frames(lines: list[bytes], is_whole: bool) -> bool:
    """Whether these lines of a dump, all of one length, are each a transfer frame."""
    size = len(lines[0])
    if size <= HEADER_BYTES or any(packet_starts(line + line)[1:2] == [size] for line in lines):
        return False
    return _pass_a_check(lines, is_whole) or _are_in_sequence(lines, is_whole) or rising_counts(lines) > 0


def rising_counts(frames: Sequence[bytes]) -> int:
    """How many TM or AOS frames count on from an earlier one, however many were lost between; 0 if chance could do it.

    Each step of a count is weighed by its likelihood ratio: a step of n frames has a probability that falls as 1/n,
    against a count that is random.
    """
    rising, others, bits = _weighed(frames)
    is_most = rising >= max(_RISING_SHARE * (rising + others), 4) and 8 * others <= 3 * len(frames)
    return rising if is_most and bits >= _SIGNIFICANT_BITS else 0


def _weighed(frames: Sequence[bytes]) -> tuple[int, int, float]:
    """How many frames count on, how many should and do not, and the log-likelihood ratio of it all."""
    placed = [(place, frame) for frame in frames if (place := place_of(frame))]
    commonest = Counter(place[:2] for place, _ in placed).most_common(_MOST_SPACECRAFT)
    spacecraft = {identity for identity, count in commonest if count > 1}
    history = defaultdict[object, list[tuple[FrameId, bytes]]](list)
    rising = 0
    others = len(frames) - len(placed)
    bits = 0.0
    for place, frame in placed:
        of_channel = history[place[:3]]
        of_spacecraft = history[place[:2]]
        if place[:2] not in spacecraft or _is_filler(frame):
            others += 1
            continue
        if of_channel and frame == of_channel[-1][1]:
            continue
        weight = _step_bits(place, of_channel, of_spacecraft)
        if weight is not None:
            rising += 1
            bits += weight
        elif of_channel and not place.is_idle:  # many spacecraft do not count their idle frames
            others += 1
        of_channel.append((place, frame))
        of_spacecraft.append((place, frame))
    return rising, others, bits - _BITS_AGAINST * others


def _is_filler(frame: bytes) -> bool:
    """Whether its first two bytes only repeat, as in fill, or in whole numbers that are stored as floats."""
    return frame[:2] == frame[4:6] == frame[8:10]


def _step_bits(
    place: FrameId, of_channel: list[tuple[FrameId, bytes]], of_spacecraft: list[tuple[FrameId, bytes]]
) -> float | None:
    """The log-likelihood ratio of a frame's better count, or None if neither has gone forward."""
    modulus = place.modulus
    virtual = [earlier.virtual_count for earlier, _ in of_channel[-_RECENT_COUNTS:]]
    master = [earlier.master_count or 0 for earlier, _ in of_spacecraft[-_RECENT_COUNTS:]]
    steps = [
        (count - recent[-1]) % modulus
        for count, recent in ((place.virtual_count, virtual), (place.master_count, master))
        if recent and count is not None and count not in recent
    ]
    are_equal = len(steps) == 2 and steps[0] == steps[1]  # as where one virtual channel has all the frames
    if not steps or (min(steps) >= min(modulus // 2, 1 << 16) and not are_equal):
        return None
    return math.log2(modulus / min(steps) / math.log(2 * modulus)) + 7 * are_equal - (len(steps) - 1)


def _may_be_lossy(content: bytes, frames: list[bytes]) -> bool:
    """A quick test that most lengths fail: a count that takes several values, and few frames that break the rules."""
    size = len(frames[0])
    if 2 * sum(map(_is_filler, frames)) >= len(frames):
        return False
    takes_values = any(len(set(content[byte : _MOST_FRAMES * size : size])) > 4 for byte in (2, 3, 4))
    return takes_values and 2 * _weighed(frames)[1] < len(frames)


def _stand_out(frames: list[bytes], is_exact: bool) -> bool:
    """Whether the headers are more than a quiet signal gives by chance, with its few values that often rise by one.

    Either their first two bytes are rare elsewhere in the frames, leaving fill aside, or nearly all count on.
    """
    identity = Counter(frame[:2] for frame in frames).most_common(1)[0][0]
    octets = np.frombuffer(b"".join(frame[HEADER_BYTES:] for frame in frames[:_FIRST_FRAMES]), np.uint8)
    rows = octets[: len(octets) // 16 * 16].reshape(-1, 16)
    busy = rows[rows.min(axis=1) != rows.max(axis=1)]
    if np.count_nonzero((busy[:, :-1] == identity[0]) & (busy[:, 1:] == identity[1])) <= 2 + _RARE * len(octets):
        return True
    if is_exact and continuity(frames) == len(frames) - 1 > 1:
        return True
    rising, others, _ = _weighed(frames)
    return continuity(frames[:_FIRST_FRAMES]) >= _LONG_RUN or rising >= max(_LONG_RUN, 9 * others)


def _needed(frames: list[bytes], is_exact: bool) -> int:
    """How many frames after the first must bear it out. Fewer do if the file is a whole number of them."""
    return max(len(frames) // 2, min(3, len(frames) - 1) if is_exact else 3)


def _are_in_sequence(frames: list[bytes], is_exact: bool) -> bool:
    """Whether half of the frames count up by one."""
    needed = _needed(frames, is_exact)
    takes_values = any(len({frame[byte] for frame in frames}) > needed for byte in (2, 3, 4))  # the quickest test
    return takes_values and 0 < needed <= continuity(frames) and needed < _counts_among(frames)


def _pass_a_check(frames: list[bytes], is_exact: bool) -> bool:
    """Whether over half of the frames end in a right CRC, or have USLP's length field."""
    return any(
        any(map(check, frames[:2])) and sum(map(check, frames)) > _needed(frames, is_exact)
        for check in (crc_is_right, is_uslp)
    )


def _counts_among(frames: list[bytes]) -> int:
    """How many values the counts of the commonest spacecraft take. Coarse symbols often rise by one, but not far."""
    places = list(filter(None, map(place_of, frames)))
    crafts = [place.spacecraft for place in places]
    commonest = max(crafts, key=crafts.count, default=None)
    ours = [place for place in places if place.spacecraft == commonest]
    return max(len({place.virtual_count for place in ours}), len({place.master_count for place in ours}))
