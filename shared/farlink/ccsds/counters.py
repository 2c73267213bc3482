"""Telling losses and repeats from the frame counts in TM headers."""

from collections import defaultdict
from dataclasses import dataclass, field
from functools import partial

from farlink.ccsds.transfer_frames import is_idle
from farlink.schemas.frames import ChannelCounts, Reception, TmHeader

_MODULUS = 256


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

    def step(self, count: int, fingerprint: int, idle: bool) -> int | None:
        """How far the count moved: 0 for a repeat, and None the first time."""
        self.frames += 1
        self.idle += idle
        step = None if self._last is None else (count - self._last) % _MODULUS
        if step == 0 or (step and step > _MODULUS // 2 and self._seen.get(count) == fingerprint):
            self.repeats += not idle  # many spacecraft do not count their idle frames
            return 0
        self._last, self._seen[count] = count, fingerprint
        if step and step > 1:
            self.gaps, self.missing = self.gaps + 1, self.missing + step - 1
        return step


@dataclass
class _Spacecraft:
    master: _Counter = field(default_factory=_Counter)
    channels: defaultdict[int, _Counter] = field(default_factory=partial(defaultdict, _Counter))
    steady_steps: int = 0

    @property
    def counts_steadily(self) -> bool:
        return self.steady_steps >= max(self.master.gaps, 1)


class Counters:
    """Other data can look like a header, so unless frames are declared to be TM, they must behave as TM does."""

    def __init__(self, declared: bool) -> None:
        self._declared = declared
        self._spacecraft: defaultdict[int, _Spacecraft] = defaultdict(_Spacecraft)
        self._frames = self._headers = 0

    def add(self, header: TmHeader | None, fingerprint: int) -> None:
        """Count a good frame. Equal frames have equal fingerprints."""
        self._frames += 1
        if header is None:
            return
        self._headers += 1
        craft, idle = self._spacecraft[header.spacecraft_id], is_idle(header)
        master = craft.master.step(header.master_count, fingerprint, idle)
        virtual = craft.channels[header.virtual_channel_id].step(header.virtual_count, fingerprint, idle)
        craft.steady_steps += master == 1 and (idle or virtual in (1, None))

    @property
    def _believed(self) -> dict[int, _Spacecraft]:
        """The spacecraft whose frames really seem to be TM."""
        if self._headers < (0.5 if self._declared else 0.9) * self._frames:
            return {}
        return {id_: craft for id_, craft in self._spacecraft.items() if self._declared or craft.counts_steadily}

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
        totals.idle_frames = sum(channel.idle_frames for channel in totals.channels)
        totals.counter_gaps = totals.missing_frames = totals.repeated_frames = 0
        for craft in believed.values():
            # The master count sees every loss, but some spacecraft leave it at zero.
            counts = [craft.master] if craft.steady_steps or craft.master.gaps else craft.channels.values()
            totals.counter_gaps += sum(count.gaps for count in counts)
            totals.missing_frames += sum(count.missing for count in counts)
            totals.repeated_frames += sum(count.repeats for count in counts)
