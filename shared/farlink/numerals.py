"""Numbers as people type them: with a typographic minus, an exponent, a unit or a percent sign."""

import re
import unicodedata
from collections.abc import Mapping
from decimal import Decimal, InvalidOperation
from fractions import Fraction

_DASHES = dict.fromkeys(map(ord, "\u2010\u2011\u2012\u2013\u2014\u2212"), "-") | {0x2044: "/"}
_SPLIT_NUMBER = re.compile(r"[\d.]\s+[\d.]")
_THOUSANDS = re.compile(r"(?<=\d)\s(?=\d{3}(?![\d]))")
_UNIT = re.compile(r"(?<=[\d.])(%|[a-df-z][a-z]*)$")
_MOST_DIGITS = 400
_LONGEST_NUMBER = 2000  # characters; exact arithmetic on a longer one would take quadratic time
_SLICE = 128  # characters
SECONDS_IN = {"": 1, "ms": 0.001, "s": 1, "sec": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400, "w": 604_800}


def normalized(text: str) -> str:
    """In Unicode's form NFKC. It is done in slices, since sorting a run of combining marks takes quadratic time."""
    if text.isascii():
        return text
    slices = (text[start : start + _SLICE] for start in range(0, len(text), _SLICE))
    return "".join(unicodedata.normalize("NFKC", each) for each in slices)


def tidy(text: str) -> str:
    """In lower case, with plain dashes and digits, and without spaces."""
    return "".join(normalized(text).translate(_DASHES).split()).lower()


def has_split_number(text: str) -> bool:
    """Whether leaving out spaces would join two numbers, as in `1 5`. Grouped thousands are one number."""
    return bool(_SPLIT_NUMBER.search(_THOUSANDS.sub("", text)))


def split_unit(text: str) -> tuple[str, str]:
    """
    >>> split_unit("3db"), split_unit("1e-3")
    (('3', 'db'), ('1e-3', ''))
    """
    found = _UNIT.search(text)
    return (text[: found.start()], found[0]) if found else (text, "")


def decimal(text: str) -> Decimal | None:
    """Exact, so that no whole number passes through a float. None unless it is a finite number."""
    if len(text) > _LONGEST_NUMBER:
        return None
    try:
        number = Decimal(text)
    except InvalidOperation:
        return None
    return number if number.is_finite() and abs(number.adjusted()) < _MOST_DIGITS else None


def whole_number(text: str) -> int | None:
    """
    >>> whole_number("1e6"), whole_number("1.5")
    (1000000, None)
    """
    number = decimal(text)
    return int(number) if number is not None and number == int(number) else None


def quantity(text: str, units: Mapping[str, float]) -> float | None:
    """
    >>> quantity("4 min", SECONDS_IN), quantity("4 km", SECONDS_IN)
    (240.0, None)
    """
    found = re.fullmatch(r"(.*[\d.])([a-z/]*)", tidy(text))
    if not found or found[2] not in units or has_split_number(text) or (number := decimal(found[1])) is None:
        return None
    return float(number) * units[found[2]]


def from_spreadsheet(number: str, delimiter: str) -> str:
    """Without separators. A comma that could be either groups thousands only where commas part cells."""
    is_grouped = re.fullmatch(r"[1-9]\d{0,2}(,\d{3})+(\.\d*)?", number)
    if (
        "," in number
        and not (is_grouped and delimiter == ",")
        and number.count(",") == 1
        and number.rfind(",") > number.rfind(".")
    ):
        return number.replace(".", "").replace(",", ".")
    if re.fullmatch(r"\d{1,3}(\.\d{3}){2,}", number):
        return number.replace(".", "")
    return number.replace(",", "") if is_grouped else number


def spells(text: str, choice: str) -> bool:
    """Whether `text` is the word or number `choice`. A fraction may be cut to two or more decimals.

    >>> spells("0.5", "1/2"), spells("0.67", "2/3"), spells("0.7", "2/3")
    (True, True, False)
    """
    if not re.fullmatch(r"-?\d+(/\d+|\.\d+)?", choice):
        return text == choice
    if len(text) <= _LONGEST_NUMBER and re.fullmatch(r"\d+/0*[1-9]\d*", text):
        return Fraction(text) == Fraction(choice)
    if (number := decimal(text)) is None:
        return False
    places = -int(number.as_tuple().exponent)
    error = abs(Fraction(number) - Fraction(choice))
    return error == 0 or ("/" in choice and places >= 2 and error < Fraction(1, 10**places))
