"""A sweep as a table: for people, or as CSV."""

import csv
import io
from collections.abc import Callable
from functools import partial
from typing import IO, Any

from farlink.files import PathLike, write_file
from farlink.harness.labels import unvaried
from farlink.schemas.results import Interval, Point, Sweep
from farlink.specs import format_value

_COUNTS = ("blocks", "block_errors", "undetected_errors", "bits", "bit_errors", "channel_errors")
_RATES = ("bler", "bler_low", "bler_high", "ber", "ber_low", "ber_high", "bler_theory", "theory_kind")
_METHOD = (
    "method",
    "bler_estimate",
    "ber_estimate",
    "bler_floor",
    "ber_theory",
    "theory_unquantised",
    "trials",
    "hits",
)
_LAST = ("note", "fingerprint", "farlink_version")


def csv_text(sweep: Sweep) -> str:
    """One row a point. With no errors a rate is left empty, and its `_high` column is the bound."""
    varied = dict.fromkeys([*map(_csv_heading, _varied_names(sweep)), "ebn0_db", "esn0_db"])
    text = io.StringIO()
    columns = (
        "code",
        "channel",
        "rate",
        *varied,
        *_COUNTS,
        *_RATES,
        "stopped_by",
        "seed",
        "format_version",
        *_METHOD,
        *_LAST,
    )
    writer = csv.DictWriter(text, columns, extrasaction="ignore", lineterminator="\n")
    writer.writeheader()
    for point in sweep.points:
        settings = {_csv_heading(name): value for name, value in point.varied.items()}
        row = point.model_dump() | settings | point.counts.model_dump()
        for rate in ("bler", "ber"):
            row[rate], row[f"{rate}_estimate"] = row[rate] or None, row[f"{rate}_estimate"] or None
            row[f"{rate}_low"], row[f"{rate}_high"] = row[f"{rate}_interval"]
        writer.writerow(row | sweep.model_dump(include={"seed", "format_version", "farlink_version"}))
    return text.getvalue()


def save_csv(sweep: Sweep, path: PathLike | IO[Any]) -> None:
    """Write a sweep as CSV, one row a point, to a path or an open file."""
    write_file(path, csv_text(sweep).encode())


def readable_columns(sweep: Sweep) -> dict[str, list[str]]:
    """Each column's cells, by its heading. One that starts with > is for numbers."""
    varied = _varied_names(sweep)
    columns: dict[str, Callable[[Point], str]] = {
        "code": lambda p: unvaried(p.code, p),
        "channel": lambda p: unvaried(p.channel, p),
        **{f">{name}": partial(_setting, name) for name in varied},
        ">Eb/N0": lambda p: "" if p.ebn0_db is None else f"{p.ebn0_db:.2f}",
        "method": lambda p: "bounds" if p.method == "exact" and p.theory_kind != "exact" else p.method,
        ">blocks": lambda p: f"{p.trials:,} trials" if p.trials else f"{p.counts.blocks:,}",
        ">errors": lambda p: f"{p.hits:,} hits" if p.trials else f"{p.counts.block_errors:,}",
        ">undetected": lambda p: "" if p.trials else f"{p.counts.undetected_errors:,}",
        ">BLER": lambda p: _rate(p.bler_estimate, p.bler_interval),
        "BLER 95%": lambda p: _range(p.bler_interval),
        ">theory": _theory,
        ">floor": lambda p: f"{p.bler_floor:.2e}" if p.bler_floor else "",
        ">BER": lambda p: _rate(p.ber_estimate, p.ber_interval),
        "BER 95%": lambda p: _range(p.ber_interval),
        "stopped by": lambda p: p.stopped_by if p.stopped_by and p.method != "exact" else "",
    }
    if all(point.method == "counted" for point in sweep.points):
        del columns["method"]
    if not any(point.bler_floor for point in sweep.points):
        del columns[">floor"]
    if all(point.ebn0_db is None or "ebn0_db" in point.varied for point in sweep.points):
        del columns[">Eb/N0"]
    if len(set(map(columns["channel"], sweep.points))) < 2:
        del columns["channel"]
    return {heading: list(map(cell, sweep.points)) for heading, cell in columns.items()}


def footnote(sweep: Sweep) -> str:
    """For the table's theory column."""
    return "* for the unquantised channel" * any(point.theory_unquantised for point in sweep.points)


def _varied_names(sweep: Sweep) -> list[str]:
    return list(dict.fromkeys(name for point in sweep.points for name in point.varied))


def _csv_heading(option: str) -> str:
    return (
        f"{option}_option"
        if option in ("code", "channel", "rate", "seed", *_COUNTS, *_RATES, *_METHOD, *_LAST)
        else option
    )


def _setting(name: str, point: Point) -> str:
    return format_value(point.varied.get(name, ""))


def _rate(rate: float, interval: Interval) -> str:
    return f"{rate:.2e}" if rate else f"<{interval[1] or 1e-300:.1e}"


def _range(interval: Interval) -> str:
    if interval[0] == interval[1]:
        return ""
    return f"{interval[0]:.2e} to {interval[1]:.2e}" if interval[0] else f"up to {interval[1]:.2e}"


def _theory(point: Point) -> str:
    if point.bler_theory is None:
        return ""
    if point.bler_theory == 0:
        return "<1e-300"
    return f"{'bound ' * (point.theory_kind == 'upper_bound')}{point.bler_theory:.2e}{'*' * point.theory_unquantised}"
