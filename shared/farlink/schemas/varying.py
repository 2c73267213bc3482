"""Parsing a sweep's `vary` option. Values are a list, `a,b,c`, or `start:stop:step`, which includes its stop."""

import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from decimal import Decimal
from itertools import islice

from farlink import numerals
from farlink.errors import quoted

_MAX_NAMES = 16
_MAX_VALUES = 10_000
_MAX_TEXT_CHARACTERS = 200_000
_RANGE_SYNTAX = "start:stop:step, as in 0:10:2"


def expand_vary(vary: Mapping[object, object]) -> dict[str, list[object]]:
    """Expand each varied option's values into a list. Raises ValueError at the limit, without expanding further."""
    if len(vary) > _MAX_NAMES:
        raise ValueError(f"at most {_MAX_NAMES} options can be varied, got {len(vary):,}")
    expanded: dict[str, list[object]] = {}
    for given_name, given in vary.items():
        if (name := numerals.canonical(str(given_name))) in expanded:
            raise ValueError(f"{quoted(name)} is given twice; keep one")
        room = _MAX_VALUES - sum(map(len, expanded.values()))
        expanded[name] = [to_python_scalar(value) for value in islice(_expand_values(given), room + 1)]
        if not 0 < len(expanded[name]) <= room:
            raise ValueError(f"{quoted(name)} needs at least one value, and all names together at most {_MAX_VALUES:,}")
    return expanded


def to_python_scalar(value: object) -> object:
    """A NumPy scalar, or an array of no dimensions, as the Python value that it prints as."""
    if getattr(value, "shape", None) != () or not hasattr(value, "item"):
        return value
    # A float32 of 0.1 means 0.1, and not 0.10000000149.
    return float(str(value)) if isinstance(item := value.item(), float) else item


def _expand_values(given: object) -> Iterator[object]:
    """Yield one option's values from a scalar, an iterable, or comma-separated values and ranges."""
    given = to_python_scalar(given)
    if not isinstance(given, str):
        yield from given if isinstance(given, Iterable) else [given]
        return
    if len(given) > _MAX_TEXT_CHARACTERS:
        raise ValueError(f"the values take more than {_MAX_TEXT_CHARACTERS:,} characters")
    if decimal_comma := re.search(r"(?<![\d.])\d+,0\d\w*", given):
        number = decimal_comma[0]
        raise ValueError(f"{quoted(number)} reads as two values; write {number.replace(',', '.')[:30]} for one")
    if numerals.has_split_number(given):
        raise ValueError(f"{quoted(given)} has a space between numbers; put commas between values")
    for part in filter(None, numerals.canonical(given).split(",")):
        yield from _expand_range(part) if ":" in part else [part]


def _expand_range(text: str) -> Iterator[object]:
    """Yield the values of `start:stop:step`, or of `start:stop` in steps of 1. Values with a unit stay text."""
    fields = text.split(":")
    if len(fields) == 2:
        fields.append("1")
    parts = [numerals.split_unit(field) for field in fields]
    numbers = [number for digits, _ in parts if (number := numerals.decimal(digits)) is not None]
    units = {unit for _, unit in parts if unit}
    has_mixed_units = len(units) > 1 or (
        "%" in units and any(not unit and digits.strip("0.") for digits, unit in parts)
    )
    if len(parts) != 3 or len(numbers) != 3 or has_mixed_units:
        raise ValueError(f"{quoted(text)} must be three numbers in one unit, {_RANGE_SYNTAX}")
    start, stop, step = numbers
    if step == 0 or not (stop == start or 1 <= (stop - start) / step < _MAX_VALUES):
        raise ValueError(
            f"{quoted(text)} must be {_RANGE_SYNTAX} (the step comes last), with a step that goes toward the stop "
            f"and not past it, and at most {_MAX_VALUES:,} values"
        )
    if not _ends_on_stop(start, stop, step) and _ends_on_stop(start, step, stop):
        warnings.warn(f"{quoted(text)} is read as {_RANGE_SYNTAX}; for MATLAB's order, swap the last two", stacklevel=2)
    for index in range(int((stop - start) / step) + 1):
        value = start + index * step  # in decimal, so that 0:0.3:0.1 ends at exactly 0.3
        if units:
            yield f"{value}{min(units)}"
        else:
            yield int(value) if value == int(value) else float(value)


def _ends_on_stop(start: Decimal, stop: Decimal, step: Decimal) -> bool:
    """Whether one or more steps lead exactly to the stop."""
    steps = (stop - start) / step if step else 0
    return steps >= 1 and steps == int(steps)
