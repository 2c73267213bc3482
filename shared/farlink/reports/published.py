"""Error-rate curves that others have published for farlink's codes, read from `published.json`."""

import json
from functools import cache
from pathlib import Path
from typing import Any

from farlink.channels.registry import CHANNELS
from farlink.codes.registry import CODES
from farlink.errors import InputError
from farlink.schemas.catalogue import PublishedCurve

_IGNORED_OPTIONS = {"ebn0_db", "esn0_db", "iterations", "decoder", "convention", "basis"}
"""Options in which a link may differ from a published one and still be compared with it."""


@cache
def all_curves() -> dict[str, dict[str, Any]]:
    """Every published curve, by name. A point is (Eb/N0 in dB, frame error rate, bit error rate, frame errors)."""
    return dict(json.loads(Path(__file__).with_name("published.json").read_text())["curves"])


def published_curves_for(code: str, channel: str) -> list[PublishedCurve]:
    """The published curves that are comparable with a code spec on a channel spec."""
    try:
        ours = _comparison_key(code, channel)
    except InputError:  # a user's own class, which no spec builds
        return []
    return [
        PublishedCurve(
            code=curve["code"],
            channel=curve["channel"],
            source=curve["source"],
            decoder=curve["decoder"],
            bler=[(db, rate) for db, rate, _, _ in curve["points"] if rate and not curve.get("fer_is_per_word")],
            ber=[(db, rate) for db, _, rate, _ in curve["points"] if rate],
        )
        for curve in all_curves().values()
        if "code" in curve and _comparison_key(curve["code"], curve["channel"]) == ours
    ]


def _comparison_key(code: str, channel: str) -> list[object]:
    """The names and options that must be equal for two links' curves to be compared."""
    return [
        (name, {option: value for option, value in options.items() if option not in _IGNORED_OPTIONS})
        for name, options in (CODES.parse_with_defaults(code), CHANNELS.parse_with_defaults(channel))
    ]
