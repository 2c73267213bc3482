"""The spec language, `name:key=value,key=value`, and the registry that turns a spec into an object."""

import difflib
import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Generic, Literal, TypeVar

from farlink import numerals
from farlink.errors import SpecError, quoted

Value = int | float | str
MAX_SPEC_LENGTH = 400  # characters


class Specified:
    """Something that a spec describes."""

    spec: str
    """The spec as given, tidied. It builds this object again."""
    identity: str = ""
    """The spec with every default written out, so equal for all spellings."""
    options: Mapping[str, Value] = MappingProxyType({})
    """Every option that has a value, defaults included."""


Built = TypeVar("Built", bound=Specified)


@dataclass(frozen=True)
class Option:
    """One `key=value` of a spec. With `choices`, only those; otherwise a number in [low, high]."""

    name: str
    help: str
    default: Value | None = None
    choices: tuple[Value, ...] = ()
    low: float = -math.inf
    high: float = math.inf
    integer: bool = False
    required: bool = False
    typical: tuple[float, float, float] | None = None
    """Low, example and high values of practical interest, for hints and sliders."""
    slips: Mapping[Value, str] = field(default_factory=dict)
    """Values that are allowed but usually meant otherwise, and what to say of each."""

    @property
    def kind(self) -> Literal["choice", "integer", "number"]:
        return "choice" if self.choices else "integer" if self.integer else "number"

    @property
    def rule(self) -> str:
        if self.choices:
            return "one of " + ", ".join(map(str, self.choices))
        noun = "a whole number" if self.integer else "a number"
        return f"{noun} from {format_value(self.low)} to {format_value(self.high)}"

    def read(self, text: str) -> Value | None:
        """The value that `text` spells, or None if it breaks the rule."""
        if self.choices:
            return next((each for each in self.choices if text == str(each) or numerals.spells(text, str(each))), None)
        digits, unit = numerals.split_unit(text)
        is_percentage = unit == "%" and (self.low, self.high) == (0, 1)
        number = numerals.decimal(digits)
        if number is None or (unit and not is_percentage and not self.name.endswith(f"_{unit}")):
            return None
        number = number / 100 if is_percentage else number
        value = numerals.whole_number(digits) if self.integer else float(number) + 0.0  # adding zero tidies -0
        return value if value is not None and self.low <= value <= self.high else None


@dataclass(frozen=True)
class Family(Generic[Built]):
    """Codes or channels that share options. `members` maps each name to its builder."""

    name: str
    summary: str
    members: Mapping[str, Callable[..., Built]]
    options: tuple[Option, ...] = ()
    listed: tuple[str, ...] = ()
    """The members that listings show, when there are too many to show all."""
    aliases: Mapping[str, str] = field(default_factory=dict)
    """Other names in common use, and the members that they mean."""

    @property
    def shown(self) -> tuple[str, ...]:
        return self.listed or tuple(self.members)


class Registry(Generic[Built]):
    """Builds codes, or channels, from their specs."""

    def __init__(self, noun: str, families: Sequence[Family[Built]]) -> None:
        self.noun = noun
        self.families = tuple(families)
        self._family_of = {name: family for family in families for name in family.members}
        self._aliases = {alias: name for family in families for alias, name in family.aliases.items()}

    def build(self, spec: str, overrides: Mapping[str, Value] | None = None) -> Built:
        """The object that `spec` describes, with `overrides` in place of the spec's own values."""
        name, given = self._parse(spec, overrides or {})
        family = self._family(name)
        complete = {option.name: given.get(option.name, option.default) for option in family.options}
        built = family.members[name](**complete)
        built.spec = _join(name, given)
        built.identity = _join(name, complete)
        built.options = {key: value for key, value in complete.items() if value is not None}
        return built

    def tidied(self, spec: str, overrides: Mapping[str, Value] | None = None) -> str:
        """The spec as its object would write it, without building that. A likely slip gets a warning."""
        name, given = self._parse(spec, overrides or {})
        for option in self._family(name).options:
            if slip := option.slips.get(given.get(option.name, "")):
                warnings.warn(f"{_join(name, given)}: {slip}", stacklevel=3)
        return _join(name, given)

    def option_names(self, spec: str) -> list[str]:
        return [option.name for option in self._family(self._split(spec)[0]).options]

    def _parse(self, spec: str, overrides: Mapping[str, Value]) -> tuple[str, dict[str, Value]]:
        name, texts = self._split(spec)
        texts |= {key: self._tidy(format_value(value)) for key, value in overrides.items()}
        return name, self._read_options(name, self._family(name).options, texts)

    def _tidy(self, text: str) -> str:
        if len(text) > MAX_SPEC_LENGTH:
            raise self._error(f"a {self.noun} spec is text of at most {MAX_SPEC_LENGTH} characters, got {quoted(text)}")
        if numerals.has_split_number(text):
            raise self._error(f"{quoted(text)} has a space inside a number; write 1.5 for one and a half")
        return numerals.tidy(text)

    def _error(self, message: str) -> SpecError:
        return SpecError(message, field=self.noun)

    def _split(self, spec: str) -> tuple[str, dict[str, str]]:
        if not isinstance(spec, str):
            raise self._error(f"a {self.noun} spec is text, got {quoted(spec)}")
        name, _, rest = self._tidy(spec).partition(":")
        texts: dict[str, str] = {}
        for pair in filter(None, rest.split(",")):
            key, equals, text = pair.partition("=")
            if not equals:
                hint = "; decimals take a point, not a comma" if texts and pair[0].isdigit() else ""
                raise self._error(f"{quoted(pair)} in the {self.noun} spec must be written key=value{hint}")
            if key in texts:
                raise self._error(f"{quoted(key)} is given twice in the {self.noun} spec; keep one")
            texts[key] = text
        return self._aliases.get(name, name), texts

    def _family(self, name: str) -> Family[Built]:
        if name in self._family_of:
            return self._family_of[name]
        shown = [member for family in self.families for member in family.shown]
        near = [member for member in shown if name and member.startswith(name)][:4] or _nearest(name, shown)
        if near:
            fix = f"did you mean {' or '.join(near)}?"
        else:
            fix = f"choose from {', '.join(family.shown[0] for family in self.families)}."
        raise self._error(f"unknown {self.noun} {quoted(name)}: {fix} `farlink {self.noun}s` lists them all")

    def _read_options(self, name: str, options: Sequence[Option], texts: dict[str, str]) -> dict[str, Value]:
        names = [option.name for option in options]
        for key in texts:
            if key not in names:
                raise self._error(unknown_option(key, {name: names}))
        given: dict[str, Value] = {}
        for option in options:
            if option.name in texts:
                text = texts[option.name]
                if (value := option.read(text)) is None:
                    raise self._error(f"{name}: {option.name} must be {option.rule}, got {quoted(text)}")
                given[option.name] = value
            elif option.required:
                example = f", such as {option.name}={option.typical[1]:g}" if option.typical else ""
                raise self._error(f"{name} needs {option.name} ({option.help}){example}")
        return given


def unknown_option(key: str, offers: Mapping[str, Sequence[str]]) -> str:
    """What to say of an option that none of some codes or channels takes."""
    hint = "".join(f"did you mean {near}? " for near in _nearest(key, set().union(*offers.values()))[:1])
    lists = (f"{name} takes {', '.join(names) or 'no options'}" for name, names in list(offers.items())[:4])
    return f"unknown option {quoted(key)}: {hint}{'; '.join(lists)}"


def format_value(value: Value) -> str:
    """The shortest text that reads back as `value`."""
    return str(value).removesuffix(".0")


def _join(name: str, values: Mapping[str, Value | None]) -> str:
    pairs = ",".join(f"{key}={format_value(value)}" for key, value in values.items() if value is not None)
    return f"{name}:{pairs}" if pairs else name


def _nearest(word: str, choices: Iterable[str]) -> list[str]:
    return difflib.get_close_matches(word, list(choices), n=3, cutoff=0.6)
