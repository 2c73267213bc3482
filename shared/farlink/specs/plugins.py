"""Plug-ins: codes and channels that installed packages offer as entry points.

The groups are `farlink.codes` and `farlink.channels`. Each entry point names a class or a function, and becomes a
family of one member, whose options are that callable's parameters.
"""

import inspect
import math
import types
import typing
from collections.abc import Callable
from importlib import metadata
from typing import Annotated, Any, Literal

from farlink.errors import SpecError
from farlink.specs.options import ANY_TEXT, Family, Option, Value

_YES_OR_NO = {"yes": True, "no": False, "true": True, "false": False}


def entry_points(noun: str) -> dict[str, metadata.EntryPoint]:
    """The installed entry points for a `noun` of "code" or "channel", by lower-case name. None is imported."""
    return {entry.name.lower(): entry for entry in metadata.entry_points(group=f"farlink.{noun}s")}


def load_family(name: str, entry: metadata.EntryPoint, noun: str, base: type) -> Family[Any]:
    """Import a plug-in as a family that builds instances of `base`. Any failure to load raises `SpecError`."""
    try:
        factory = entry.load()
        signature = _parameters_of(factory)
    except (Exception, SystemExit) as error:
        cause = " ".join(f"{type(error).__name__}: {error}".split())
        raise SpecError(f"the plug-in {noun} {name} ({entry.value}) will not load: {cause}", noun) from None
    options = {parameter.name: option for parameter in signature if (option := _option_from(parameter))}

    def build(**values: Value | None) -> Any:
        given = {keyword: values[option.name] for keyword, option in options.items() if values[option.name] is not None}
        for keyword, value in given.items():
            if options[keyword].choices == tuple(_YES_OR_NO):
                given[keyword] = _YES_OR_NO[str(value)]
        try:
            built = factory(**given)
        except Exception as error:
            raise SpecError(f"{name}: {entry.attr}() raised {type(error).__name__}: {error}", noun) from error
        if not isinstance(built, base):
            raise SpecError(f"the plug-in {name} must make a farlink.{base.__name__}, got {type(built).__name__}", noun)
        return built

    summary = (factory.__doc__ or "").strip().partition("\n")[0].removesuffix(".") or f"From {entry.module}"
    return Family(name, summary, {name: build}, tuple(options.values()))


def _parameters_of(factory: Callable[..., Any]) -> list[inspect.Parameter]:
    """The parameters of a function, or of a class's constructor without `self`."""
    if not isinstance(factory, type):
        return list(inspect.signature(factory, eval_str=True).parameters.values())
    return list(inspect.signature(factory.__init__, eval_str=True).parameters.values())[1:]  # type: ignore[misc]


def _option_from(parameter: inspect.Parameter) -> Option | None:
    """Make an option of a parameter; None if a spec cannot express its type.

    `Annotated[int, "help", range(1, 9)]` adds help and limits.
    """
    if parameter.kind not in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY):
        return None
    required = parameter.default is parameter.empty
    default = None if required else parameter.default
    kind = type(default) if parameter.annotation is parameter.empty else parameter.annotation
    kind, *extras = typing.get_args(kind) if typing.get_origin(kind) is Annotated else [kind]
    if typing.get_origin(kind) in (typing.Union, types.UnionType):
        kind = next(member for member in typing.get_args(kind) if member is not type(None))
    limits = next(
        ((extra[0], extra[-1]) for extra in extras if isinstance(extra, range | tuple)), (-math.inf, math.inf)
    )
    details: dict[str, Any]
    if typing.get_origin(kind) is Literal:
        details = {"choices": typing.get_args(kind)}
    elif kind is bool:
        details = {"choices": tuple(_YES_OR_NO)}
        if default is not None:
            default = "yes" if default else "no"
    elif kind in (int, float):
        details = {"integer": kind is int, "low": limits[0], "high": limits[1]}
    elif kind is str:
        details = {"form": ANY_TEXT}
    else:
        return None
    help = next((extra for extra in extras if isinstance(extra, str)), parameter.name)
    return Option(parameter.name.lower(), help, default, required=required, **details)
