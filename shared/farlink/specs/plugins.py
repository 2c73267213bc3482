"""Codes and channels from installed packages. A constructor's annotated keywords become the options."""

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
    return {entry.name.lower(): entry for entry in metadata.entry_points(group=f"farlink.{noun}s")}


def family_of(name: str, entry: metadata.EntryPoint, noun: str, base: type) -> Family[Any]:
    """Raises `SpecError` if the plug-in will not import, however it fails."""
    try:
        maker = entry.load()
        signature = _signature(maker)
    except (Exception, SystemExit) as error:
        cause = " ".join(f"{type(error).__name__}: {error}".split())
        raise SpecError(f"the plug-in {noun} {name} ({entry.value}) will not load: {cause}", noun) from None
    options = {parameter.name: option for parameter in signature if (option := _option(parameter))}

    def build(**values: Value | None) -> Any:
        given = {keyword: values[option.name] for keyword, option in options.items() if values[option.name] is not None}
        for keyword, value in given.items():
            if options[keyword].choices == tuple(_YES_OR_NO):
                given[keyword] = _YES_OR_NO[str(value)]
        try:
            built = maker(**given)
        except Exception as error:
            raise SpecError(f"{name}: {entry.attr}() raised {type(error).__name__}: {error}", noun) from error
        if not isinstance(built, base):
            raise SpecError(f"the plug-in {name} must make a farlink.{base.__name__}, got {type(built).__name__}", noun)
        return built

    summary = (maker.__doc__ or "").strip().partition("\n")[0].removesuffix(".") or f"From {entry.module}"
    return Family(name, summary, {name: build}, tuple(options.values()))


def _signature(maker: Callable[..., Any]) -> list[inspect.Parameter]:
    if not isinstance(maker, type):
        return list(inspect.signature(maker, eval_str=True).parameters.values())
    return list(inspect.signature(maker.__init__, eval_str=True).parameters.values())[1:]  # type: ignore[misc]


def _option(parameter: inspect.Parameter) -> Option | None:
    """None for a parameter that no spec could spell. `Annotated[int, "help", range(1, 9)]` adds help and limits."""
    if parameter.kind not in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY):
        return None
    required = parameter.default is parameter.empty
    default = None if required else parameter.default
    kind = type(default) if parameter.annotation is parameter.empty else parameter.annotation
    kind, *extras = typing.get_args(kind) if typing.get_origin(kind) is Annotated else [kind]
    if typing.get_origin(kind) in (typing.Union, types.UnionType):
        kind = next(each for each in typing.get_args(kind) if each is not type(None))
    limits = next(
        ((extra[0], extra[-1]) for extra in extras if isinstance(extra, range | tuple)), (-math.inf, math.inf)
    )
    details: dict[str, Any]
    if typing.get_origin(kind) is Literal:
        details = {"choices": typing.get_args(kind)}
    elif kind is bool:
        details, default = {"choices": tuple(_YES_OR_NO)}, None if default is None else "yes" if default else "no"
    elif kind in (int, float):
        details = {"integer": kind is int, "low": limits[0], "high": limits[1]}
    elif kind is str:
        details = {"form": ANY_TEXT}
    else:
        return None
    help = next((extra for extra in extras if isinstance(extra, str)), parameter.name)
    return Option(parameter.name.lower(), help, default, required=required, **details)
