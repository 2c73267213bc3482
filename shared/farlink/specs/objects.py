"""How a code or channel names itself, whether a spec built it or a user did."""

import inspect
import zlib
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

from farlink.errors import SpecError
from farlink.schemas.varying import plain
from farlink.specs.options import Value, joined


class Specified:
    """Something that a spec describes. One that a user made is described by its constructor's arguments."""

    identity: str = ""
    """The spec with every default written out, so equal for all spellings. Empty unless a spec built it."""
    _given: tuple[tuple[Any, ...], dict[str, Any]]

    def __new__(cls, *arguments: Any, **keywords: Any) -> Self:
        made = super().__new__(cls)
        vars(made)["_given"] = arguments, keywords  # here, since a user's `__init__` need not call ours
        return made

    @cached_property
    def spec(self) -> str:
        """The spec as given, tidied. Where there is an `identity`, it builds this object again."""
        return joined(type(self).__name__, {name: _label(value) for name, value in self._bound().arguments.items()})

    @cached_property
    def options(self) -> Mapping[str, Value]:
        """Every option that has a value, defaults included."""
        bound = self._bound()
        bound.apply_defaults()
        values = {name.lower(): plain(value) for name, value in bound.arguments.items()}
        return {name: value for name, value in values.items() if isinstance(value, Value)}

    def with_options(self, changes: Mapping[str, Value]) -> Self:
        """Another of its class, made with some of the constructor's arguments changed."""
        bound = self._bound()
        bound.apply_defaults()
        for name in bound.arguments:
            bound.arguments[name] = changes.get(name.lower(), bound.arguments[name])
        try:
            return type(self)(*bound.args, **bound.kwargs)
        except Exception as error:
            raise SpecError(f"{joined(type(self).__name__, changes)} raised {type(error).__name__}: {error}") from error

    def _bound(self) -> inspect.BoundArguments:
        arguments, keywords = self._given
        takes_none = type(self).__init__ is object.__init__
        return (inspect.Signature() if takes_none else inspect.signature(self.__init__)).bind(*arguments, **keywords)  # type: ignore[misc]


def _label(value: Any) -> Value | None:
    """Enough to tell two objects apart in a table or a plot."""
    value = plain(value)
    if value is None or isinstance(value, Value):
        return value
    if isinstance(value, Specified):
        return value.spec.replace(",", ";")
    content = value.tobytes() if hasattr(value, "tobytes") else repr(value).encode()
    return f"#{zlib.crc32(content):08x}"
