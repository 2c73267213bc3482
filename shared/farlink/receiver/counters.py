"""Counting lost and repeated frames from the frame counts in TM and AOS headers (CCSDS 132.0-B and 732.0-B)."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from functools import partial

from farlink.ccsds.transfer_frames import FrameId
from farlink.schemas.frames import ChannelCounts, Reception

_HISTORY_FRAMES = 256  # whose fingerprints each count keeps, to recognise a repeat


@dataclass
class _FrameCount:
    """Follows one master or virtual channel frame count, and tallies its gaps and repeats."""

    frames: int = 0
    idle: int = 0
    gaps: int = 0
    missing: int = 0
    repeats: int = 0
    _last_count: int | None = None
    _fingerprints: dict[int, int] = field(default_factory=dict)

    def step(self, count: int, modulus: int, fingerprint: int, idle: bool) -> int | None:
        """Take a frame's count, and return how far it advanced: 0 for a repeat, and None for the first frame."""
        self.frames += 1
        self.idle += idle
        step = None if self._last_count is None else (count - self._last_count) % modulus
        went_back = step is not None and step > modulus // 2
        if step == 0 or (went_back and self._fingerprints.get(count % _HISTORY_FRAMES) == fingerprint):
            self.repeats += not idle  # many spacecraft do not count their idle frames
            return 0
        self._last_count = count
        self._fingerprints[count % _HISTORY_FRAMES] = fingerprint
        if step and step > 1:
            was_reset = went_back and modulus > _HISTORY_FRAMES  # a long count does not wrap unseen
            self.gaps += 1
            self.missing += 0 if was_reset else step - 1
        return step


@dataclass
class _Spacecraft:
    """The frame counts of one spacecraft: its master count, and one for each virtual channel."""

    master: _FrameCount = field(default_factory=_FrameCount)
    channels: defaultdict[int, _FrameCount] = field(default_factory=partial(defaultdict, _FrameCount))
    steady_steps: int = 0  # frames whose counts rose by exactly one

    @property
    def counts_steadily(self) -> bool:
        """Whether the counts rise by one at least as often as they jump, as real frame counts do."""
        gaps = self.master.gaps if self.master.frames else sum(channel.gaps for channel in self.channels.values())
        return self.steady_steps >= max(gaps, 1)


class Counters:
    """Tallies the good frames of a recording by spacecraft and virtual channel.

    Other data can look like a header, so unless the frames are declared to be TM or AOS, their counts must rise
    steadily to be reported.
    """

    def __init__(self, tm: bool, aos: bool) -> None:
        self._is_declared = tm or aos
        self._is_aos_choices = [aos] if self._is_declared else [False, True]
        self._spacecraft: defaultdict[tuple[bool, int], _Spacecraft] = defaultdict(_Spacecraft)
        self._frame_count = 0
        self._header_counts = Counter[bool]()  # by whether the header is AOS

    def add(self, frame_id: FrameId | None, fingerprint: int) -> None:
        """Count a good frame. `frame_id` is None if it has no header, and `fingerprint` is a hash of its bytes."""
        self._frame_count += 1
        if frame_id is None:
            return
        self._header_counts[frame_id.is_aos] += 1
        spacecraft = self._spacecraft[frame_id.is_aos, frame_id.spacecraft]
        details = (frame_id.modulus, fingerprint, frame_id.is_idle)
        virtual_step = spacecraft.channels[frame_id.channel].step(frame_id.virtual_count, *details)
        master_step = virtual_step  # AOS has no master count
        if frame_id.master_count is not None:
            master_step = spacecraft.master.step(frame_id.master_count, *details)
        spacecraft.steady_steps += master_step == 1 and (frame_id.is_idle or virtual_step in (1, None))

    @property
    def _credible_spacecraft(self) -> dict[int, _Spacecraft]:
        """The spacecraft whose frames really seem to be TM, or AOS."""
        mostly_aos = max(self._is_aos_choices, key=self._header_counts.__getitem__)
        if self._header_counts[mostly_aos] < (0.5 if self._is_declared else 0.9) * self._frame_count:
            return {}
        return {
            number: spacecraft
            for (is_aos, number), spacecraft in self._spacecraft.items()
            if is_aos == mostly_aos and (self._is_declared or spacecraft.counts_steadily)
        }

    def report(self, totals: Reception) -> None:
        """Write the counts so far into `totals`."""
        credible = self._credible_spacecraft
        totals.channels = [
            ChannelCounts(
                spacecraft_id=spacecraft_id,
                virtual_channel_id=channel_id,
                frames=channel.frames,
                idle_frames=channel.idle,
                repeated_frames=channel.repeats,
                counter_gaps=channel.gaps,
                missing_frames=channel.missing,
            )
            for spacecraft_id, spacecraft in sorted(credible.items())
            for channel_id, channel in sorted(spacecraft.channels.items())
        ]
        totals.gaps_known = bool(credible)
        totals.idle_frames = sum(channel.idle_frames for channel in totals.channels)
        totals.counter_gaps = totals.missing_frames = totals.repeated_frames = 0
        for spacecraft in credible.values():
            # The master count sees every loss, but some spacecraft leave it at zero.
            has_moved = spacecraft.master.frames and (spacecraft.steady_steps or spacecraft.master.gaps)
            counts = [spacecraft.master] if has_moved else spacecraft.channels.values()
            totals.counter_gaps += sum(count.gaps for count in counts)
            totals.missing_frames += sum(count.missing for count in counts)
            totals.repeated_frames += sum(count.repeats for count in counts)
