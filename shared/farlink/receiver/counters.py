"""Telling losses and repeats from the frame counts in TM and AOS headers."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from functools import partial

from farlink.ccsds.transfer_frames import FrameId
from farlink.schemas.frames import ChannelCounts, Reception

_REMEMBERED = 256  # frames of a channel, to tell a repeat by


@dataclass
class _Counter:
    """Follows one count."""

    frames: int = 0
    idle: int = 0
    gaps: int = 0
    missing: int = 0
    repeats: int = 0
    _last: int | None = None
    _seen: dict[int, int] = field(default_factory=dict)

    def step(self, count: int, modulus: int, fingerprint: int, idle: bool) -> int | None:
        """How far the count moved: 0 for a repeat, and None the first time."""
        self.frames += 1
        self.idle += idle
        step = None if self._last is None else (count - self._last) % modulus
        went_back = step is not None and step > modulus // 2
        if step == 0 or (went_back and self._seen.get(count % _REMEMBERED) == fingerprint):
            self.repeats += not idle  # many spacecraft do not count their idle frames
            return 0
        self._last, self._seen[count % _REMEMBERED] = count, fingerprint
        if step and step > 1:
            was_reset = went_back and modulus > _REMEMBERED  # a long count does not wrap unseen
            self.gaps, self.missing = self.gaps + 1, self.missing + (0 if was_reset else step - 1)
        return step


@dataclass
class _Spacecraft:
    master: _Counter = field(default_factory=_Counter)
    channels: defaultdict[int, _Counter] = field(default_factory=partial(defaultdict, _Counter))
    steady_steps: int = 0

    @property
    def counts_steadily(self) -> bool:
        gaps = self.master.gaps if self.master.frames else sum(each.gaps for each in self.channels.values())
        return self.steady_steps >= max(gaps, 1)


class Counters:
    """Other data can look like a header, so unless frames are declared to be TM or AOS, they must behave so."""

    def __init__(self, tm: bool, aos: bool) -> None:
        self._declared, self._kinds = tm or aos, [aos] if tm or aos else [False, True]
        self._spacecraft: defaultdict[tuple[bool, int], _Spacecraft] = defaultdict(_Spacecraft)
        self._frames, self._headers = 0, Counter[bool]()

    def add(self, place: FrameId | None, fingerprint: int) -> None:
        """Count a good frame. Equal frames have equal fingerprints."""
        self._frames += 1
        if place is None:
            return
        self._headers[place.is_aos] += 1
        craft, marks = self._spacecraft[place.is_aos, place.spacecraft], (place.modulus, fingerprint, place.is_idle)
        virtual = craft.channels[place.channel].step(place.virtual_count, *marks)
        master = virtual if place.master_count is None else craft.master.step(place.master_count, *marks)
        craft.steady_steps += master == 1 and (place.is_idle or virtual in (1, None))

    @property
    def _believed(self) -> dict[int, _Spacecraft]:
        """The spacecraft whose frames really seem to be TM, or AOS."""
        kind = max(self._kinds, key=self._headers.__getitem__)
        if self._headers[kind] < (0.5 if self._declared else 0.9) * self._frames:
            return {}
        return {
            number: craft
            for (is_aos, number), craft in self._spacecraft.items()
            if is_aos == kind and (self._declared or craft.counts_steadily)
        }

    def report(self, totals: Reception) -> None:
        believed = self._believed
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
            for spacecraft_id, craft in sorted(believed.items())
            for channel_id, channel in sorted(craft.channels.items())
        ]
        totals.gaps_known = bool(believed)
        totals.idle_frames = sum(channel.idle_frames for channel in totals.channels)
        totals.counter_gaps = totals.missing_frames = totals.repeated_frames = 0
        for craft in believed.values():
            # The master count sees every loss, but some spacecraft leave it at zero.
            has_moved = craft.master.frames and (craft.steady_steps or craft.master.gaps)
            counts = [craft.master] if has_moved else craft.channels.values()
            totals.counter_gaps += sum(count.gaps for count in counts)
            totals.missing_frames += sum(count.missing for count in counts)
            totals.repeated_frames += sum(count.repeats for count in counts)
