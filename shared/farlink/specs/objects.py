"""The base of codes and channels: how one names itself, and what keeps a shared one from being changed."""

import inspect
import zlib
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NoReturn, Self

from farlink.errors import SpecError
from farlink.schemas.varying import plain
from farlink.specs.digests import Hasher
from farlink.specs.options import Value, joined, unknown_option
from farlink.specs.sources import hash_sources_now
from farlink.version import FIRST_RELEASE, VERSION, Release


class Specified:
    """Something that a spec describes. One that a user made is described by its constructor's arguments."""

    identity: str = ""
    """The spec with every default written out, so equal for all spellings. Empty unless a spec built it."""
    _canonical_spec: str = ""
    """Text that fixes all that one of farlink's own does. Empty for a user's class, which is known by its content."""
    _input_digest: str = ""
    """A hash of what one of farlink's own read from a file or an array, which its `spec` may not show."""
    _results_since: Release = FIRST_RELEASE
    """The last release that changed any of its outputs. Counts from earlier ones are not added to later counts."""
    _is_sealed = False
    _given: tuple[tuple[Any, ...], dict[str, Any]]
    _registry: ClassVar[Any]

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if not is_ours(cls):
            hash_sources_now(cls.__module__.partition(".")[0])

    def __new__(cls, *arguments: Any, **keywords: Any) -> Self:
        made = super().__new__(cls)
        vars(made)["_given"] = arguments, keywords  # here, since a user's `__init__` need not call ours
        if is_ours(cls):
            vars(made)["_built_by"] = VERSION
        return made

    def __setstate__(self, state: Any) -> None:
        """Unpickle. One of farlink's own from another release is built afresh, since its attributes may differ."""
        attributes, slots = state if isinstance(state, tuple) else (state, {})
        vars(self).update(attributes or {})
        for name, value in slots.items():
            object.__setattr__(self, name, value)
        if is_ours(type(self)) and attributes.get("_built_by") != VERSION:
            fresh = self._rebuild()
            vars(self).clear()
            self.__class__ = type(fresh)
            vars(self).update(vars(fresh))

    def _rebuild(self) -> "Specified":
        """Build this object again, from nothing but its spec or its constructor's arguments."""
        if self.identity:
            return self._registry.build(self.spec)  # type: ignore[no-any-return]
        arguments, keywords = self._given
        return type(self)(*arguments, **keywords)

    if not TYPE_CHECKING:  # or mypy would allow any attribute to be set

        def __setattr__(self, name, value):
            self._check_changeable(name)
            super().__setattr__(name, value)
            if not is_ours(type(self)) and not _is_within_a_method_of(self):
                self._note_change(name, value)

        def __delattr__(self, name):
            self._check_changeable(name)
            super().__delattr__(name)

    @cached_property
    def spec(self) -> str:
        """The spec as given, tidied. Where there is an `identity`, it builds this object again."""
        described = self._bound().arguments | vars(self).get("_set_later", {})
        spec = joined(type(self).__name__, {name: _label(value) for name, value in described.items()})
        vars(self)["_derived_spec"] = spec
        return spec

    @cached_property
    def options(self) -> Mapping[str, Value]:
        """Every option that has a value, defaults included."""
        later = vars(self).get("_set_later", {})
        values = {name.lower(): plain(later.get(name, value)) for name, value in self._made_from().items()}
        return _Options({name: value for name, value in values.items() if isinstance(value, Value)})

    def with_options(self, changes: Mapping[str, Value]) -> Self:
        """Make another like this one, with other values for some of its options.

        Parameters
        ----------
        changes : mapping
            New values by name: options of its spec or, for a class of your own, arguments of its constructor.

        Raises
        ------
        SpecError
            If an option is unknown, or its value is refused.
        """
        if self.identity:
            return self._registry.build(self.spec, changes)  # type: ignore[no-any-return]
        bound = self._bound()
        bound.apply_defaults()
        names = {name.lower(): name for name in bound.arguments}
        for name, value in changes.items():
            if name.lower() not in names:
                raise SpecError(unknown_option(name, {type(self).__name__: list(names)}))
            bound.arguments[names[name.lower()]] = value
        try:
            made = type(self)(*bound.args, **bound.kwargs)
        except Exception as error:
            raise SpecError(f"{joined(type(self).__name__, changes)} raised {type(error).__name__}: {error}") from error
        for name, value in vars(self).get("_set_later", {}).items():
            if name.lower() not in map(str.lower, changes):
                setattr(made, name, value)
        return made

    def _made_from(self) -> dict[str, Any]:
        """What it was made from, by the name of the constructor's parameter, defaults included."""
        bound = self._bound()
        bound.apply_defaults()
        return dict(bound.arguments)

    def _bound(self) -> inspect.BoundArguments:
        arguments, keywords = self._given
        takes_none = type(self).__init__ is object.__init__
        return (inspect.Signature() if takes_none else inspect.signature(self.__init__)).bind(*arguments, **keywords)  # type: ignore[misc]

    def _note_change(self, name: str, value: object) -> None:
        """An attribute that the user sets from outside shows in the spec, and is kept when options are varied."""
        state = vars(self)
        if name in ("spec", "options") or self.identity:
            return
        state["_set_later"] = state.get("_set_later", {}) | {name: value}
        if state.get("_derived_spec") == state.get("spec"):  # and not one that the class chose
            state.pop("spec", None)
        if isinstance(state.get("options"), _Options):
            del state["options"]

    def _check_changeable(self, name: str) -> None:
        """A plug-in may keep working state on itself, but not change what its spec says."""
        if self._is_sealed and (is_ours(type(self)) or name.lower() in {*self.options, "n", "k", "spec", "options"}):
            raise AttributeError(
                f"{name} of {self.spec} cannot be changed, since results name it by its spec; "
                "make another from a spec, or with with_options()"
            )


def _is_within_a_method_of(thing: Specified) -> bool:
    """Whether the code that is setting one of its attributes was called by one of its own methods."""
    frame = inspect.currentframe()
    frame = frame and frame.f_back and frame.f_back.f_back
    while frame:
        code = frame.f_code
        if code.co_argcount and hasattr(type(thing), code.co_name) and frame.f_locals.get(code.co_varnames[0]) is thing:
            return True
        frame = frame.f_back
    return False


def is_ours(cls: type) -> bool:
    """Whether a class is farlink's own, and not a user's or a plug-in's."""
    return cls.__module__.partition(".")[0] == "farlink"


def seal(thing: Specified, **names: Any) -> None:
    """Give a new code or channel its `spec`, `identity` or `options`, and then refuse changes to it and its parts."""
    if "options" in names:
        names["options"] = _Options(names["options"])
    vars(thing).update(names, _is_sealed=True)  # which works on a frozen dataclass too
    if not is_ours(type(thing)):
        return
    for name, part in vars(thing).items():
        if isinstance(part, Specified) and is_ours(type(part)):
            seal(part)
        elif type(part).__name__ == "ndarray" and not name.startswith("_"):
            part.setflags(write=False)


class _Options(dict[str, Value]):
    """A dict that cannot be changed. Unlike a mapping proxy, it can be pickled and written as JSON."""

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise TypeError("options cannot be changed; make another code or channel from a spec, or with with_options()")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (dict(self),)


def _label(value: Any) -> Value | None:
    """An argument as a table or a plot shows it: a number, text, or a short hash of its content."""
    value = plain(value)
    if value is None or isinstance(value, Value):
        return value
    if isinstance(value, Specified):
        return value.spec.replace(",", ";")
    # Saved sweeps of release 0.2.0 name these two kinds by such a checksum.
    if type(value).__name__ == "ndarray" and not value.dtype.hasobject:
        return f"#{zlib.crc32(value.tobytes()):08x}"
    if _is_literal(value):
        return f"#{zlib.crc32(repr(value).encode()):08x}"
    return f"#{zlib.crc32(Hasher().digest_or_type(value).encode()):08x}"


def _is_literal(value: object) -> bool:
    """Whether its `repr` shows all of it."""
    if type(value) in (list, tuple, dict):
        return all(map(_is_literal, value.items() if isinstance(value, dict) else value))  # type: ignore[call-overload]
    return value is None or isinstance(value, Value)
