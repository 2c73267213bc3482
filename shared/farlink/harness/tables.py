"""A sweep as CSV."""

import csv
import io

from farlink.files import PathLike, whole_file
from farlink.schemas.results import Sweep

_COUNTS = ("blocks", "block_errors", "undetected_errors", "bits", "bit_errors", "channel_errors")
_RATES = ("bler", "bler_low", "bler_high", "ber", "ber_low", "ber_high", "bler_theory", "theory_kind")


def csv_text(sweep: Sweep) -> str:
    """One row a point. With no errors the rate is left empty, and its `_high` column is the bound."""
    varied = dict.fromkeys([*(name for point in sweep.points for name in point.varied), "ebn0_db", "esn0_db"])
    text = io.StringIO()
    columns = ("code", "channel", "rate", *varied, *_COUNTS, *_RATES, "stopped_by", "seed", "format_version")
    writer = csv.DictWriter(text, columns, extrasaction="ignore", lineterminator="\n")
    writer.writeheader()
    for point in sweep.points:
        row = point.model_dump() | point.varied | point.counts.model_dump()
        for rate in ("bler", "ber"):
            row[rate] = row[rate] or None
            row[f"{rate}_low"], row[f"{rate}_high"] = row[f"{rate}_interval"]
        writer.writerow(row | {"seed": sweep.seed, "format_version": sweep.format_version})
    return text.getvalue()


def save_csv(sweep: Sweep, path: PathLike) -> None:
    """Write a sweep as CSV, one row a point."""
    with whole_file(path) as stream:
        stream.write(csv_text(sweep).encode())
