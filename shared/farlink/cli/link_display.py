"""A running relay on standard error: a live table on a terminal, and otherwise a line now and then."""

import contextlib
import math
from collections.abc import Iterator

from rich.live import Live
from rich.table import Table

from farlink.cli import display
from farlink.relay.server import Relay
from farlink.schemas.relay import DirectionStats, RelayStats

_REDRAW_SECONDS, _LINE_SECONDS = 0.5, 5


def follow(relay: Relay, seconds: float) -> None:
    screen = display.console(stderr=True)
    if screen.is_terminal:
        with Live(console=screen, auto_refresh=False, transient=True) as live:
            for stats in _watch(relay, seconds, _REDRAW_SECONDS):
                live.update(table(stats), refresh=True)
        return
    said: dict[str, object] = {}
    for stats in _watch(relay, seconds, _LINE_SECONDS):
        for name, each in (("forward", stats.forward), ("back", stats.back)):
            state = each.datagrams, each.in_contact, each.rate
            if said.get(name) != state:
                rows = (_traffic(each) if name in said else _settings(each)) | {"contact": _contact(each)}
                with contextlib.suppress(OSError):  # the link goes on when nobody reads
                    screen.print(
                        f"{name}: " + "; ".join(f"{label} {value}" for label, value in rows.items() if value != "0")
                    )
                said[name] = state


def table(stats: RelayStats) -> Table:
    forward, back = (
        _settings(each) | {"contact": _contact(each)} | _traffic(each) for each in (stats.forward, stats.back)
    )
    return display.table(
        (_duration(stats.seconds), ">forward", ">back"), ((row, forward[row], back[row]) for row in forward)
    )


def _watch(relay: Relay, seconds: float, interval: float) -> Iterator[RelayStats]:
    while (stats := relay.stats).seconds < seconds:
        yield stats
        relay.wait(min(interval, seconds - stats.seconds))


def _settings(each: DirectionStats) -> dict[str, str]:
    return {
        "code": f"{each.code}, {each.frame_bytes:,}-byte frames",
        "channel": each.channel
        if each.ebn0_db is None
        else f"{each.channel.partition(':')[0]}, Eb/N0 {each.ebn0_db:.2f} dB",
        "rate": f"{_scaled(each.rate)}bit/s",
        "delay": f"{_duration(each.delay_seconds)} one way",
        "in flight at most": f"{_scaled(each.rate * each.delay_seconds / 8)}B",
    }


def _contact(each: DirectionStats) -> str:
    if each.contact_changes_in is None:
        return "open" if each.in_contact else "none to come"
    return f"{'shuts' if each.in_contact else 'opens'} in {_duration(math.ceil(each.contact_changes_in))}"


def _traffic(each: DirectionStats) -> dict[str, str]:
    counts = dict(each.datagrams) | {
        "delivered_damaged": each.delivered_damaged,
        "refused_senders": each.refused_senders,
    }
    return {
        "frames lost": f"{each.frames.block_errors:,} of {each.frames.blocks:,} ({each.frames.bler:.1%})",
        **{name.replace("_", " "): f"{count:,}" for name, count in counts.items()},
        "worst lateness": f"{1000 * each.worst_lateness_seconds:,.0f} ms",
    }


def _duration(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return f"{seconds:.3g} s" if seconds < 100 else f"{minutes // 60}:{minutes % 60:02}:{rest:02}"


def _scaled(amount: float) -> str:
    size, prefix = next(
        each for each in ((1e9, "G"), (1e6, "M"), (1e3, "k"), (1, "")) if amount >= each[0] or not each[1]
    )
    return f"{amount / size:.4g} {prefix}"
