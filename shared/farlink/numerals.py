"""Parsing numbers as people type them: with a typographic minus, an exponent, a unit or a percent sign."""

import re
import unicodedata
from collections.abc import Mapping
from decimal import Decimal, InvalidOperation
from fractions import Fraction

_DASHES = dict.fromkeys(map(ord, "\u2010\u2011\u2012\u2013\u2014\u2212"), "-") | {0x2044: "/"}
_SPLIT_NUMBER = re.compile(r"[\d.]\s+[\d.]")
_THOUSANDS = re.compile(r"(?<=\d)\s(?=\d{3}(?![\d]))")
_UNIT = re.compile(r"(?<=[\d.])(%|[a-df-z][a-z]*)$")
_MAX_EXPONENT = 400  # a power of ten beyond the range of a float
_MAX_NUMBER_CHARACTERS = 2000  # exact arithmetic on a longer one would take quadratic time
_NORMALIZE_CHARACTERS = 128  # normalized at a time
SECONDS_IN = {"": 1, "ms": 0.001, "s": 1, "sec": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400, "w": 604_800}
"""The seconds in each unit of time, for `quantity`."""


def normalized(text: str) -> str:
    """Text in Unicode's form NFKC. It goes in slices, since sorting a run of combining marks takes quadratic time."""
    if text.isascii():
        return text
    slices = (text[start : start + _NORMALIZE_CHARACTERS] for start in range(0, len(text), _NORMALIZE_CHARACTERS))
    return "".join(unicodedata.normalize("NFKC", piece) for piece in slices)


def canonical(text: str) -> str:
    """Text in canonical form for parsing: lower case, with ASCII dashes and digits, and without spaces."""
    return "".join(normalized(text).translate(_DASHES).split()).lower()


def has_split_number(text: str) -> bool:
    """Whether leaving out spaces would join two numbers, as in `1 5`. Grouped thousands are one number."""
    return bool(_SPLIT_NUMBER.search(_THOUSANDS.sub("", text)))


def split_unit(text: str) -> tuple[str, str]:
    """Split lower-case text into its number and its unit, which may be empty.

    >>> split_unit("3db"), split_unit("1e-3")
    (('3', 'db'), ('1e-3', ''))
    """
    match = _UNIT.search(text)
    return (text[: match.start()], match[0]) if match else (text, "")


def decimal(text: str) -> Decimal | None:
    """Parse a finite number exactly, so that no integer is rounded through a float. None if it is not one."""
    if len(text) > _MAX_NUMBER_CHARACTERS:
        return None
    try:
        number = Decimal(text)
    except InvalidOperation:
        return None
    return number if number.is_finite() and abs(number.adjusted()) < _MAX_EXPONENT else None


def whole_number(text: str) -> int | None:
    """Parse an integer, which may have an exponent. None if the text is not one.

    >>> whole_number("1e6"), whole_number("1.5")
    (1000000, None)
    """
    number = decimal(text)
    return int(number) if number is not None and number == int(number) else None


def quantity(text: str, units: Mapping[str, float]) -> float | None:
    """Parse a number with a unit, and multiply it by that unit's factor in `units`. None if either is not valid.

    >>> quantity("4 min", SECONDS_IN), quantity("4 km", SECONDS_IN)
    (240.0, None)
    """
    match = re.fullmatch(r"(.*[\d.])([a-z/]*)", canonical(text))
    if not match or match[2] not in units or has_split_number(text) or (number := decimal(match[1])) is None:
        return None
    return float(number) * units[match[2]]


def from_spreadsheet(number: str, delimiter: str) -> str:
    """Rewrite a spreadsheet's number with a decimal point and no thousands separators.

    An ambiguous comma, as in `1,000`, separates thousands only if the file's `delimiter` is a comma too.
    """
    is_grouped = re.fullmatch(r"[1-9]\d{0,2}(,\d{3})+(\.\d*)?", number)
    may_be_decimal_comma = number.count(",") == 1 and number.rfind(",") > number.rfind(".")
    if may_be_decimal_comma and not (is_grouped and delimiter == ","):
        return number.replace(".", "").replace(",", ".")
    if re.fullmatch(r"\d{1,3}(\.\d{3}){2,}", number):
        return number.replace(".", "")
    return number.replace(",", "") if is_grouped else number


def matches_choice(text: str, choice: str) -> bool:
    """Whether `text` is the word or number `choice`. A fraction may be cut to two or more decimals.

    >>> matches_choice("0.5", "1/2"), matches_choice("0.67", "2/3"), matches_choice("0.7", "2/3")
    (True, True, False)
    """
    if not re.fullmatch(r"-?\d+(/\d+|\.\d+)?", choice):
        return text == choice
    if len(text) <= _MAX_NUMBER_CHARACTERS and re.fullmatch(r"\d+/0*[1-9]\d*", text):
        return Fraction(text) == Fraction(choice)
    if (number := decimal(text)) is None:
        return False
    places = -int(number.as_tuple().exponent)
    error = abs(Fraction(number) - Fraction(choice))
    return error == 0 or ("/" in choice and places >= 2 and error < Fraction(1, 10**places))
