"""The curves of a sweep: every code on every channel, at every value of the options that either has."""

import math
import os
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import Any

from farlink.channels.base import Channel
from farlink.channels.registry import CHANNELS, channel, noise_axes
from farlink.codes.base import Code
from farlink.codes.registry import CODES, code
from farlink.errors import InputError, LimitError, SpecError
from farlink.harness.labels import fingerprint
from farlink.schemas.requests import MAX_POINTS
from farlink.specs import NoiseAxis, Value, unknown_option

_POINTS_IN_A_RANGE = 12  # about


@dataclass(frozen=True)
class Curve:
    """A code on a channel. With an `axis`, the option that sets the noise is left for a search to choose."""

    code: Code
    channel: str | Channel
    settings: Mapping[str, Value] = field(default_factory=dict)
    axis: str | None = None
    varied: Collection[str] = ()
    """The options that the sweep varies."""

    @cached_property
    def fingerprint(self) -> str | None:
        """A hash of what the code's and the channel's specs leave unsaid."""
        carrier = self.channel if isinstance(self.channel, Channel) else self.at(0.1 if self.axis else None)
        return fingerprint(self.code, carrier, self.varied)

    @property
    def noise_axis(self) -> NoiseAxis:
        """How the channel describes the option that `axis` names."""
        assert self.axis
        return noise_axes(self.channel if isinstance(self.channel, str) else None)[self.axis]

    def at(self, level: float | None = None) -> Channel:
        chosen = {self.axis: level} if self.axis and level is not None else {}
        return channel(CHANNELS.varied(self.channel, {**self.settings, **chosen}))


def listed(given: object, noun: str = "codes") -> list[Any]:
    """One spec or object, or several, as a list."""
    found = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not found:
        raise InputError(f"{noun} is empty; name at least one", noun)
    return found


def curves_of(
    codes: Sequence[str | Code],
    channels: Sequence[str | Channel],
    vary: Mapping[str, Sequence[Value]],
    max_points: float,
) -> list[Curve]:
    """The points are counted before any is built."""
    check_count(len(codes) * len(channels), max_points)
    code_names = [CODES.option_names(each) for each in codes]
    channel_names = [CHANNELS.option_names(each) for each in channels]
    for name in vary:
        if not any(name in names for names in code_names + channel_names):
            owners = (each if isinstance(each, str) else each.spec for each in [*channels, *codes])
            raise SpecError(unknown_option(name, dict(zip(owners, channel_names + code_names, strict=True))), "vary")

    carriers = [
        (each, names, _open_level(each, names, vary)) for each, names in zip(channels, channel_names, strict=True)
    ]
    pairs = list(product(zip(codes, code_names, strict=True), carriers))
    grids = [{name: values for name, values in vary.items() if name in a[1] + b[1]} for a, b in pairs]
    sizes = (_POINTS_IN_A_RANGE if axis else 1 for _, (_, _, axis) in pairs)
    check_count(sum(math.prod(map(len, grid.values()), start=next(sizes)) for grid in grids), max_points)
    curves = []
    for ((code_given, of_code), (channel_given, of_channel, axis)), grid in zip(pairs, grids, strict=True):
        for values in product(*grid.values()):
            setting = dict(zip(grid, values, strict=True))
            chosen = code(CODES.varied(code_given, {name: setting[name] for name in grid if name in of_code}))
            of_this_channel = {name: setting[name] for name in grid if name in of_channel}
            curves.append(Curve(chosen, channel_given, of_this_channel, axis, tuple(grid)))
    return curves


def _open_level(given: str | Channel, names: list[str], vary: Mapping[str, object]) -> str | None:
    unset = CHANNELS.left_open(given) - vary.keys()
    levels = [name for name, axis in noise_axes().items() if axis.search_db and name in names]
    return levels[0] if levels and unset.issuperset(levels) else None


def most_points() -> int:
    """Settings are slow to import and to read, so they are asked only if this one is set."""
    if "FARLINK_MAX_POINTS" not in map(str.upper, os.environ):
        return MAX_POINTS
    from farlink.settings import load_settings

    return load_settings().max_points


def check_count(count: int, most: float) -> None:
    if count > most:
        raise LimitError(f"the sweep has {count:,} points, past the limit of {most} (FARLINK_MAX_POINTS)", "vary")
