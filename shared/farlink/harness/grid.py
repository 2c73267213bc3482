"""The points of a sweep: every code on every channel, at every value of the options that either has."""

import math
from collections.abc import Iterable, Sequence
from itertools import product
from typing import Any

from farlink.channels.base import Channel
from farlink.channels.registry import CHANNELS, channel
from farlink.codes.base import Code
from farlink.codes.registry import CODES, code
from farlink.errors import InputError, LimitError, SpecError
from farlink.link.stages import Link
from farlink.schemas.requests import SweepOptions
from farlink.specs import unknown_option


def listed(given: object, noun: str = "codes") -> list[Any]:
    """One spec or object, or several, as a list."""
    found = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not found:
        raise InputError(f"{noun} is empty; name at least one", noun)
    return found


def links_of(
    codes: Sequence[str | Code], channels: Sequence[str | Channel], options: SweepOptions, max_points: int
) -> list[Link]:
    """The points are counted before any is built."""
    _check_count(len(codes) * len(channels), max_points)
    code_names = [CODES.option_names(each) for each in codes]
    channel_names = [CHANNELS.option_names(each) for each in channels]
    for name in options.vary:
        if not any(name in names for names in code_names + channel_names):
            owners = (each if isinstance(each, str) else each.spec for each in [*channels, *codes])
            raise SpecError(unknown_option(name, dict(zip(owners, channel_names + code_names, strict=True))), "vary")

    pairs = [
        (code_given, of_code, channel_given, of_channel)
        for code_given, of_code in zip(codes, code_names, strict=True)
        for channel_given, of_channel in zip(channels, channel_names, strict=True)
    ]
    grids = [{name: values for name, values in options.vary.items() if name in a + b} for _, a, _, b in pairs]
    _check_count(sum(math.prod(map(len, grid.values())) for grid in grids), max_points)
    links = []
    for (code_given, of_code, channel_given, of_channel), grid in zip(pairs, grids, strict=True):
        for values in product(*grid.values()):
            setting = dict(zip(grid, values, strict=True))
            chosen = CODES.varied(code_given, {name: setting[name] for name in grid if name in of_code})
            carrier = CHANNELS.varied(channel_given, {name: setting[name] for name in grid if name in of_channel})
            links.append(Link(code(chosen), channel(carrier), options.seed))
    return links


def _check_count(count: int, most: int) -> None:
    if count > most:
        raise LimitError(f"the sweep has {count:,} points, past the limit of {most} (FARLINK_MAX_POINTS)", "vary")
