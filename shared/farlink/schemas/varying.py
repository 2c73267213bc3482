"""The values that a sweep goes through: a list, `a,b,c`, or `start:stop:step`, which includes its stop."""

import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from decimal import Decimal
from itertools import islice

from farlink import numerals
from farlink.errors import quoted

_MAX_NAMES = 16
_MAX_VALUES = 10_000
_MAX_TEXT = 200_000  # characters
_ORDER = "start:stop:step, as in 0:10:2"


def spelt_out(vary: Mapping[object, object]) -> dict[str, list[object]]:
    """Each name's values as a list. Nothing is written out past the limit."""
    if len(vary) > _MAX_NAMES:
        raise ValueError(f"at most {_MAX_NAMES} options can be varied, got {len(vary):,}")
    found: dict[str, list[object]] = {}
    for given_name, given in vary.items():
        if (name := numerals.tidy(str(given_name))) in found:
            raise ValueError(f"{quoted(name)} is given twice; keep one")
        room = _MAX_VALUES - sum(map(len, found.values()))
        found[name] = [plain(value) for value in islice(_values(given), room + 1)]
        if not 0 < len(found[name]) <= room:
            raise ValueError(f"{quoted(name)} needs at least one value, and all names together at most {_MAX_VALUES:,}")
    return found


def plain(value: object) -> object:
    """A NumPy scalar, or an array of no dimensions, as the Python value that it prints as."""
    if getattr(value, "shape", None) != () or not hasattr(value, "item"):
        return value
    # A float32 of 0.1 means 0.1, and not 0.10000000149.
    return float(str(value)) if isinstance(item := value.item(), float) else item


def _values(given: object) -> Iterator[object]:
    given = plain(given)
    if not isinstance(given, str):
        yield from given if isinstance(given, Iterable) else [given]
        return
    if len(given) > _MAX_TEXT:
        raise ValueError(f"the values take more than {_MAX_TEXT:,} characters")
    if found := re.search(r"(?<![\d.])\d+,0\d\w*", given):
        raise ValueError(f"{quoted(found[0])} reads as two values; write {found[0].replace(',', '.')[:30]} for one")
    if numerals.has_split_number(given):
        raise ValueError(f"{quoted(given)} has a space between numbers; put commas between values")
    for part in filter(None, numerals.tidy(given).split(",")):
        yield from _range(part) if ":" in part else [part]


def _range(text: str) -> Iterator[object]:
    parts = [numerals.split_unit(part) for part in [*text.split(":"), "1"][: max(3, text.count(":") + 1)]]
    numbers = [number for digits, _ in parts if (number := numerals.decimal(digits)) is not None]
    units = {unit for _, unit in parts if unit}
    mixed = len(units) > 1 or ("%" in units and any(not unit and digits.strip("0.") for digits, unit in parts))
    if len(parts) != 3 or len(numbers) != 3 or mixed:
        raise ValueError(f"{quoted(text)} must be three numbers in one unit, {_ORDER}")
    start, stop, step = numbers
    if step == 0 or not (stop == start or 1 <= (stop - start) / step < _MAX_VALUES):
        raise ValueError(
            f"{quoted(text)} must be {_ORDER} (the step comes last), with a step that goes toward the stop and not "
            f"past it, and at most {_MAX_VALUES:,} values"
        )
    if not _lands(start, stop, step) and _lands(start, step, stop):
        warnings.warn(f"{quoted(text)} is read as {_ORDER}; for MATLAB's order, swap the last two", stacklevel=2)
    for index in range(int((stop - start) / step) + 1):
        value = start + index * step  # in decimal, so that 0:0.3:0.1 ends at exactly 0.3
        yield f"{value}{min(units)}" if units else int(value) if value == int(value) else float(value)


def _lands(start: Decimal, stop: Decimal, step: Decimal) -> bool:
    """Whether one or more steps lead exactly to the stop."""
    steps = (stop - start) / step if step else 0
    return steps >= 1 and steps == int(steps)
