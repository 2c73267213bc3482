"""Reading results to plot: our JSON and CSV, also after a spreadsheet, and AFF3CT's traces. The content decides."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from pydantic import ValidationError

from farlink import numerals
from farlink.channels.registry import noise_axes
from farlink.errors import InputError, quoted
from farlink.estimators.intervals import clopper_pearson
from farlink.files import ParseError, PathLike, name_of, read_text, split_lines
from farlink.harness.checkpoints import saved_points
from farlink.harness.labels import tagged, told_apart
from farlink.reports.curves import axis_of
from farlink.schemas.records import SavedSweep
from farlink.schemas.requests import describe_problem
from farlink.schemas.results import Counts, Interval, Point, Status, Sweep
from farlink.specs.options import joined

_MOST_BYTES = 64 << 20
_NEEDED = "code", "channel", "blocks", "block_errors", "bits", "bit_errors"
_TRACE_AXES = {"eb/n0": "ebn0_db", "ep": "p", "rop": "rop_db", "es/n0": "esn0_db", "snr": "ebn0_db"}
_TRACE_CHANNELS = {"rayleigh": "fading", "bec": "erasure"}
_UNKNOWN = dict.fromkeys(("ebn0_db", "esn0_db", "bler_theory", "theory_kind", "stopped_by"))


def combined(files: Sequence[PathLike]) -> Sweep:
    """The files' points as one sweep. Where two measure the same point, each keeps a curve of its own.

    So does each file that names a matrix file and does not say what that held.
    """
    found = {name_of(file): _read(file) for file in files}
    times = Counter(place for points in found.values() for place in set(map(_place_of, points)))
    merged = []
    for name, points in found.items():
        clashing = {_curve_of(point) for point in points if times[_place_of(point)] > 1}
        merged += [p.model_copy(update={"code": f"{name} {p.code}"}) if _curve_of(p) in clashing else p for p in points]
    return Sweep(id="", status=Status.DONE, seed=0, progress=1, points=told_apart(merged))


def _curve_of(point: Point) -> tuple[str, str | None]:
    return point.code, point.fingerprint


def _place_of(point: Point) -> tuple[object, ...]:
    is_unknown = "file=" in point.code and point.fingerprint is None
    return *_curve_of(point), None if is_unknown else point.channel


def _read(file: PathLike) -> list[Point]:
    text = read_text(file, _MOST_BYTES, "result")
    lines = split_lines(text)
    try:
        if text.lstrip().startswith("{"):
            is_saved = '"checkpoints"' in text
            sweep = (SavedSweep if is_saved else Sweep).model_validate_json(text)
            points = saved_points(sweep) if isinstance(sweep, SavedSweep) else sweep.points
        elif re.search(r"\|\s*FER\b", text):
            points = list(_from_trace(lines, Path(file).stem))
        else:
            points = list(_from_csv(lines))
    except ValidationError as error:
        raise InputError(f"{name_of(file)} is not a whole sweep ({describe_problem(error.errors()[0])[1]})") from None
    except (ParseError, csv.Error) as wrong:
        raise InputError(f"{name_of(file)}: {wrong}") from None
    if not points:
        raise InputError(f"{name_of(file)} holds no measured point")
    for point in map(_with_an_axis, points):
        if point.fingerprint:  # `combined` puts it back in the name wherever it is needed
            point.code = tagged(point.code, None)
    along = axis_of(points) or ""
    if wrong_value := next((value for point in points if isinstance(value := point.varied.get(along), str)), None):
        raise InputError(f"{name_of(file)}: {along} must be a number at every point, got {quoted(wrong_value)}")
    return points


def _with_an_axis(point: Point) -> Point:
    """A point that was measured alone stands at its noise level."""
    if not any(isinstance(value, float | int) for value in point.varied.values()):
        settings = _settings(point.channel)
        levels = (name for name, axis in noise_axes().items() if axis.search_db)
        point.varied |= {name: settings[name] for name in levels if name in settings}
    return point


def _settings(spec: str) -> dict[str, float | str]:
    pairs = (pair.partition("=") for pair in spec.partition(":")[2].split(","))
    return {name: text if (n := numerals.decimal(text)) is None else float(n) for name, _, text in pairs if name}


def _from_csv(lines: list[str]) -> Iterator[Point]:
    first = next((index for index, line in enumerate(lines) if re.search("block.errors", line.lower())), None)
    if first is None:
        raise ParseError("it is not a sweep's JSON or CSV, or an AFF3CT trace")
    delimiter = max(",;\t|", key=lines[first].count)
    table = csv.reader(lines[first:], delimiter=delimiter, skipinitialspace=True)
    headings = ["_".join(cell.lower().split()) for cell in next(table)]
    if missing := [name for name in _NEEDED if name not in headings]:
        raise ParseError(f"it lacks the column {missing[0]}")
    rows = [(first + table.line_num, dict(zip(headings, map(str.strip, row), strict=False))) for row in table]
    rows = [(number, row) for number, row in rows if row.get("channel") and row.get("blocks") != "blocks"]
    for number, row in rows:
        row["channel"] = _with_its_level(row, number, delimiter)
    levels = {
        name
        for name in ("ebn0_db", "esn0_db")
        if len({_settings(row["channel"]).get(name) for _, row in rows} - {None}) > 1
    }
    varied = {name.removesuffix("_option") for name in headings if name not in ("rate", "ebn0_db", "esn0_db")} | levels
    for number, row in rows:
        try:
            yield _point_of_row(row, varied, delimiter)
        except ParseError as wrong:
            raise ParseError(f"line {number}: {wrong}") from None


def _with_its_level(row: dict[str, str], line: int, delimiter: str) -> str:
    """A row's channel. If its text has been edited so that it gives no noise level, the level's own column does."""
    name = row["channel"].partition(":")[0]
    settings = _settings(row["channel"])
    cells = {each: numerals.from_spreadsheet(numerals.tidy(row.get(each, "")), delimiter) for each in noise_axes()}
    columns = {each: float(level) for each, cell in cells.items() if (level := numerals.decimal(cell)) is not None}
    if named := [each for each in noise_axes() if each in settings]:
        unreadable = [each for each in named if isinstance(settings[each], str)]
    else:  # a link budget's Eb/N0 is a result, and no option
        unreadable = [each for each in columns if name != "budget" or not each.endswith("_db")][:1]
    for each in unreadable:
        if each not in columns:
            raise ParseError(f"line {line}: {each} must be a number, got {quoted(settings[each])}")
        settings[each] = columns[each]
    return joined(name, settings) if unreadable else row["channel"]


def _point_of_row(row: dict[str, str], varied: set[str], delimiter: str) -> Point:
    """Settings come from the specs and rates from the counts, since a spreadsheet rounds or makes dates of the rest."""

    def number(name: str) -> float | None:
        text = numerals.tidy(row.get(name, ""))
        if name in _NEEDED and re.fullmatch(r"\d{1,3}([.,']\d{3})+", text):
            text = re.sub(r"\D", "", text)
        amount = numerals.decimal(numerals.from_spreadsheet(text.removesuffix("%"), delimiter))
        if name in _NEEDED and (amount is None or not 0 <= amount < 1e30):
            raise ParseError(f"{name} must be a count, got {quoted(row.get(name, ''))}")
        return None if amount is None else float(amount) / (100 if text.endswith("%") else 1)

    def interval(metric: str, otherwise: Interval) -> Interval:
        low, high, rate = number(f"{metric}_low"), number(f"{metric}_high"), estimates[f"{metric}_estimate"]
        return (low, high) if low is not None and high and low <= rate <= high <= 1 and (low or not rate) else otherwise

    method = row.get("method", "").lower() or "counted"
    counts = Counts(**{name: round(number(name) or 0) for name in _NEEDED[2:]})
    counts = counts if method == "sampled" else _checked(counts)
    estimates = {
        f"{metric}_estimate": getattr(counts, metric) if method == "counted" else number(f"{metric}_estimate") or 0
        for metric in ("bler", "ber")
    }
    settings, blocks = _settings(row["code"]) | _settings(row["channel"]), _block_interval(counts)
    kind = row.get("theory_kind") if row.get("theory_kind") in ("exact", "upper_bound") else None
    known = {name: number(name) for name in ("ebn0_db", "esn0_db", "bler_theory", "ber_theory", "bler_floor")}
    unquantised = row.get("theory_unquantised", "").lower() not in ("", "0", "false", "falsch", "faux", "falso")
    return Point.model_validate(
        _UNKNOWN
        | known
        | estimates
        | {
            "method": method,
            "theory_kind": kind,
            "theory_unquantised": unquantised,
            "code": row["code"],
            "channel": row["channel"],
            "rate": rate if 0 < (rate := number("rate") or 1) <= 1 else 1,
            "varied": {name: value for name, value in settings.items() if name in varied},
            "counts": counts,
            "fingerprint": row.get("fingerprint") or None,
            "bler_interval": interval("bler", blocks),
            "ber_interval": interval("ber", (counts.ber, counts.ber or blocks[1])),
        }
    )


def _from_trace(lines: list[str], name: str) -> Iterator[Point]:
    """A trace does not say how bit errors clump, so its BER gets no interval."""
    text = "\n".join(lines)
    title = found[1].strip() if (found := re.search(r"^title\s*=(.+)", text, re.MULTILINE)) else name
    found = re.search(r"\* Channel.*\n.*\*\* Type\s*=\s*(\w+)", text)
    channel = _TRACE_CHANNELS.get(found[1].lower(), found[1].lower()) if found else "awgn"
    headings: list[str] = []
    rows = {}
    for number, line in enumerate(lines, 1):
        cells = [cell.strip().lower() for cell in re.split(r"\|+", re.sub(r"\x1b\[[\d;]*m", "", line).lstrip("# "))]
        headings = cells if "fer" in cells else headings
        if "fer" in cells or line.lstrip().startswith("#") or len(cells) < 2 or not headings:
            continue
        row = {heading: numerals.decimal(cell) for heading, cell in zip(headings, cells, strict=False)}
        axis = next((each for each in _TRACE_AXES if each in headings), "")
        values = [float(value) for each in (axis, "fra", "fe", "be", "ber") if (value := row.get(each)) is not None]
        if len(values) < 5:
            raise ParseError(f"line {number} lacks a number for the noise, FRA, FE, BE or BER")
        rows[_TRACE_AXES[axis], values[0]] = values[1:]  # a point is printed again as it grows
    for (axis, level), (frames, frame_errors, bit_errors, ber) in rows.items():
        if frames:
            bits = round(bit_errors / ber) if bit_errors and ber else round(frames)
            counts = _checked(
                Counts(blocks=round(frames), block_errors=round(frame_errors), bits=bits, bit_errors=round(bit_errors))
            )
            blocks = _block_interval(counts)
            link = {
                "code": f"AFF3CT {title}",
                "channel": f"{channel}:{axis}={level:g}",
                "rate": 1,
                "varied": {axis: level},
            }
            intervals = {"bler_interval": blocks, "ber_interval": (counts.ber, counts.ber or blocks[1])}
            yield Point.model_validate(_UNKNOWN | link | intervals | {"counts": counts})


def _checked(counts: Counts) -> Counts:
    if not 0 <= counts.block_errors <= counts.blocks > 0 or not 0 <= counts.bit_errors <= counts.bits:
        blocks, bits = f"{counts.block_errors:,} of {counts.blocks:,}", f"{counts.bit_errors:,} of {counts.bits:,}"
        raise ParseError(f"{blocks} blocks and {bits} bits cannot be wrong")
    return counts


def _block_interval(counts: Counts) -> Interval:
    return clopper_pearson(counts.block_errors, counts.blocks)
