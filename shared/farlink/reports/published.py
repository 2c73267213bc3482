"""Other people's curves of our codes, to lay beneath ours."""

import json
from functools import cache
from pathlib import Path
from typing import Any

from farlink.channels.registry import CHANNELS
from farlink.codes.registry import CODES
from farlink.errors import InputError
from farlink.schemas.catalogue import PublishedCurve

_SAME_CURVE = {"ebn0_db", "esn0_db", "iterations", "decoder", "convention", "basis"}
"""Options in which ours may differ and still be compared."""


@cache
def all_curves() -> dict[str, dict[str, Any]]:
    """By name. Each point is Eb/N0, frame error rate, bit error rate and frame errors."""
    return dict(json.loads(Path(__file__).with_name("published.json").read_text())["curves"])


def published_for(code: str, channel: str) -> list[PublishedCurve]:
    try:
        ours = _setting(code, channel)
    except InputError:  # a user's own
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
        if "code" in curve and _setting(curve["code"], curve["channel"]) == ours
    ]


def _setting(code: str, channel: str) -> list[object]:
    return [
        (name, {option: value for option, value in options.items() if option not in _SAME_CURVE})
        for name, options in (CODES.spelt_out(code), CHANNELS.spelt_out(channel))
    ]
