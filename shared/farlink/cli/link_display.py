"""Showing a running relay on standard error: a live table on a terminal, and otherwise a line when there is news."""

import contextlib
import math
from collections.abc import Iterator

from rich.live import Live
from rich.table import Table

from farlink.cli import display
from farlink.relay.server import Relay
from farlink.schemas.relay import DirectionStats, RelayStats

_REDRAW_SECONDS = 0.5
_LINE_SECONDS = 5


def follow(relay: Relay, seconds: float) -> None:
    """Show the relay's statistics until it has run for `seconds`."""
    screen = display.console(stderr=True)
    if screen.is_terminal:
        with Live(console=screen, auto_refresh=False, transient=True) as live:
            for stats in _poll_stats(relay, seconds, _REDRAW_SECONDS):
                live.update(table(stats), refresh=True)
        return
    last_shown: dict[str, object] = {}
    for stats in _poll_stats(relay, seconds, _LINE_SECONDS):
        for name, direction in (("forward", stats.forward), ("back", stats.back)):
            state = direction.datagrams, direction.in_contact, direction.rate
            if last_shown.get(name) != state:
                rows = _traffic_rows(direction) if name in last_shown else _settings_rows(direction)
                rows["contact"] = _contact_text(direction)
                with contextlib.suppress(OSError):  # the link goes on when nobody reads
                    screen.print(
                        f"{name}: " + "; ".join(f"{label} {value}" for label, value in rows.items() if value != "0")
                    )
                last_shown[name] = state


def table(stats: RelayStats) -> Table:
    """The settings and traffic of both directions, side by side."""
    forward, back = (
        _settings_rows(direction) | {"contact": _contact_text(direction)} | _traffic_rows(direction)
        for direction in (stats.forward, stats.back)
    )
    return display.table(
        (_format_duration(stats.seconds), ">forward", ">back"), ((row, forward[row], back[row]) for row in forward)
    )


def _poll_stats(relay: Relay, seconds: float, interval: float) -> Iterator[RelayStats]:
    """Yield the statistics every `interval` seconds, until the relay has run for `seconds`."""
    while (stats := relay.stats).seconds < seconds:
        yield stats
        relay.wait(min(interval, seconds - stats.seconds))


def _settings_rows(direction: DirectionStats) -> dict[str, str]:
    return {
        "code": f"{direction.code}, {direction.frame_bytes:,}-byte frames",
        "channel": direction.channel
        if direction.ebn0_db is None
        else f"{direction.channel.partition(':')[0]}, Eb/N0 {direction.ebn0_db:.2f} dB",
        "rate": f"{_with_si_prefix(direction.rate)}bit/s",
        "delay": f"{_format_duration(direction.delay_seconds)} one way",
        "in flight at most": f"{_with_si_prefix(direction.rate * direction.delay_seconds / 8)}B",
    }


def _contact_text(direction: DirectionStats) -> str:
    if direction.contact_changes_in is None:
        return "open" if direction.in_contact else "none to come"
    return (
        f"{'shuts' if direction.in_contact else 'opens'} in {_format_duration(math.ceil(direction.contact_changes_in))}"
    )


def _traffic_rows(direction: DirectionStats) -> dict[str, str]:
    frames = direction.frames
    counts = dict(direction.datagrams) | {
        "delivered_damaged": direction.delivered_damaged,
        "refused_senders": direction.refused_senders,
    }
    return {
        "frames lost": f"{frames.block_errors:,} of {frames.blocks:,} ({frames.bler:.1%})",
        **{name.replace("_", " "): f"{count:,}" for name, count in counts.items()},
        "worst lateness": f"{1000 * direction.worst_lateness_seconds:,.0f} ms",
    }


def _format_duration(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return f"{seconds:.3g} s" if seconds < 100 else f"{minutes // 60}:{minutes % 60:02}:{rest:02}"


def _with_si_prefix(amount: float) -> str:
    """A number and its SI prefix, such as "1.5 M", to which the caller appends the unit."""
    for size, prefix in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if amount >= size:
            return f"{amount / size:.4g} {prefix}"
    return f"{amount:.4g} "
