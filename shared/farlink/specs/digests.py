"""A hash of a Python value's content: equal in every process for equal values, and different for different ones.

Neither `repr` nor a pickle will do. A `repr` may abbreviate or hold an address, and a pickle names a function without
saying what it does. So a user's functions and classes are hashed by their bytecode and all that it refers to, and only
those of an installed library by their names.
"""

import contextlib
import copyreg
import dis
import functools
import hashlib
import importlib.util
import os
import sys
import types
from collections.abc import Iterable, Iterator
from typing import Any

from farlink.schemas.varying import plain

_MAX_VALUES = 100_000  # containers and objects in one argument or attribute: about a second of hashing
_MAX_DEPTH = 100
_SCRIPTS = ("__main__", "__mp_main__")
_NAMING_INSTRUCTIONS = ("LOAD_GLOBAL", "LOAD_NAME", "STORE_GLOBAL", "IMPORT_NAME")
_SCALARS = {types.NoneType, types.EllipsisType, bool, int, float, complex, str}


class UnknownContent(Exception):
    """A value keeps its content out of Python's reach, as an open file or a C pointer does."""


def is_library(module_name: str) -> bool:
    """Whether a module is farlink's, the standard library's or an installed package's, and so not the user's own."""
    package = module_name.partition(".")[0]
    if package == "farlink" or package in sys.stdlib_module_names:
        return True
    path = getattr(sys.modules.get(module_name), "__dict__", {}).get("__file__") or ""
    return package not in _SCRIPTS and _is_installed(path)


def _is_installed(path: str) -> bool:
    return f"{os.sep}site-packages{os.sep}" in path or f"{os.sep}dist-packages{os.sep}" in path


class Hasher:
    """Hashes values, and records the user's modules that they come from."""

    def __init__(self) -> None:
        self.modules: set[str] = set()
        self.own_packages: set[str] = set()
        """Installed packages that count as the user's own, as a plug-in does."""
        self._settings: dict[tuple[str, str], str] = {}
        self._assigned: set[tuple[str, str]] = set()
        self._is_strict = True
        self._known: dict[tuple[int, bool], tuple[object, str]] = {}  # with the object, so that its id is not reused
        self._open: list[int] = []
        self._count = 0

    @property
    def settings(self) -> dict[tuple[str, str], str]:
        """The numbers and texts that functions read from the user's modules and never assign, by module and name."""
        return {place: text for place, text in self._settings.items() if place not in self._assigned}

    def digest(self, value: object) -> str:
        """Raises `UnknownContent` if any part of the value cannot be read."""
        if type(value).__module__ == "numpy" and not getattr(value, "shape", True) and type(plain(value)) in _SCALARS:
            value = plain(value)
        if type(value) in _SCALARS:
            return scalar_text(value)
        if known := self._known.get((id(value), self._is_strict)):
            return known[1]
        if id(value) in self._open:
            return f"<cycle {len(self._open) - self._open.index(id(value))}>"
        self._count = self._count + 1 if self._open else 0
        if self._count > _MAX_VALUES or len(self._open) > _MAX_DEPTH:
            raise UnknownContent("too large a structure to read")
        self._open.append(id(value))
        try:
            parts = list(self.parts(value))
        except UnknownContent:
            if self._is_strict or self._count > _MAX_VALUES:
                raise
            parts = [type(value).__name__]
        finally:
            self._open.pop()
        text = hashlib.sha256(repr(parts).encode()).hexdigest()[:32]
        self._known[id(value), self._is_strict] = value, text
        return text

    def digest_or_type(self, value: object) -> str:
        """The digest, in which any part that cannot be read counts only by the name of its type."""
        was_strict, self._is_strict = self._is_strict, False
        count, self._count = self._count, 0
        try:
            return self.digest(value)
        except UnknownContent:  # past the limits
            return type(value).__name__
        finally:
            self._is_strict, self._count = was_strict, count

    def parts(self, value: Any) -> Iterable[str]:
        """The texts that a value's digest is made from."""
        kind = type(value)
        if kind in (list, tuple, dict) and len(value) > _MAX_DEPTH and _holds_only_scalars(value):
            with contextlib.suppress(ValueError):  # an integer too long to print
                return [repr(value)]  # far quicker for a large table
        if kind in (list, tuple):
            return [kind.__name__, *map(self.digest, value)]
        if kind in (set, frozenset):
            return ["set", *sorted(map(self.digest, value))]
        if kind in (dict, types.MappingProxyType):
            return ["dict", *(self.digest(part) for pair in value.items() for part in pair)]
        if kind in (bytes, bytearray, memoryview):
            return ["bytes", hashlib.sha256(bytes(value)).hexdigest()]
        if isinstance(value, os.PathLike):
            return ["path", file_digest(value) or os.fsdecode(value)]
        if isinstance(value, types.FunctionType):
            return self._function(value)
        if isinstance(value, types.CodeType):
            return [value.co_code.hex(), *value.co_names, *map(self.digest, value.co_consts)]
        if isinstance(value, types.ModuleType):
            return self._module(value)
        if isinstance(value, type):
            return self._class(value)
        return self._instance(value)

    def _is_users(self, module_name: str) -> bool:
        is_users = module_name.partition(".")[0] in self.own_packages or not is_library(module_name)
        if is_users and module_name not in _SCRIPTS:
            self.modules.add(module_name)
        return is_users

    def _instance(self, value: Any) -> Iterable[str]:
        kind = type(value)
        numpy, sparse = sys.modules.get("numpy"), sys.modules.get("scipy.sparse")
        if numpy and kind is numpy.ndarray and not value.dtype.hasobject:
            return [str(value.dtype), str(value.shape), self.digest(value.tobytes())]
        if sparse and sparse.issparse(value):
            entries = value.tocoo(copy=True)
            entries.sum_duplicates()  # which also sorts them
            places = [axis.astype("<i8") for axis in entries.coords]
            return ["sparse", str(value.shape), self.digest([*places, entries.data])]
        if isinstance(value, types.MethodType):
            return [self.digest(value.__func__), self.digest(value.__self__)]
        if isinstance(value, property):
            return [self.digest(value.fget)]
        if isinstance(value, functools.cached_property):
            return [self.digest(value.func)]
        if kind.__module__.startswith(("numba", "functools", "builtins")) and hasattr(value, "__wrapped__"):
            return [self.digest(value.__wrapped__)]  # a pickle would only name such a wrapper
        return self._reduced(value)

    def _reduced(self, value: Any) -> Iterable[str]:
        """By the pickle protocol, which says how to make an object again."""
        try:
            reducer = copyreg.dispatch_table.get(type(value))
            recipe = reducer(value) if reducer else value.__reduce_ex__(4)
        except Exception:
            raise UnknownContent(f"a {type(value).__name__}") from None
        if isinstance(recipe, str):
            return [type(value).__name__, recipe]
        return [self.digest(list(part) if isinstance(part, Iterator) else part) for part in recipe]

    def _class(self, cls: type) -> Iterator[str]:
        yield cls.__qualname__
        if not self._is_users(cls.__module__):
            yield cls.__module__.partition(".")[0]
            return
        yield from map(self.digest, cls.__bases__)
        for name, member in sorted(vars(cls).items()):
            if not name.startswith(("__", "_abc_")) or isinstance(member, types.FunctionType):
                yield f"{name}={self.digest_or_type(member)}"

    def _function(self, function: types.FunctionType) -> Iterator[str]:
        function = getattr(function, "__wrapped_by_farlink__", function)
        if not isinstance(function, types.FunctionType):
            yield self.digest(function)
            return
        code, module_name = function.__code__, function.__globals__.get("__name__", "")
        captured = list(_closure_of(function))
        if not self._is_users(module_name):
            yield f"{module_name.partition('.')[0]}.{function.__qualname__}"
            yield from map(self.digest_or_type, captured)
            return
        constants = tuple(None if each is function.__doc__ else each for each in code.co_consts)
        yield self.digest(code.replace(co_consts=constants))
        yield self.digest([function.__defaults__, function.__kwdefaults__])
        yield from map(self.digest, captured)
        for action, name in sorted(_names_in(code)):
            if action == "STORE_GLOBAL":
                self._assigned.add((module_name, name))
            elif action == "IMPORT_NAME":
                yield self.digest(_imported(name, function.__globals__.get("__package__")))
            elif name in function.__globals__ and not name.startswith("__"):
                value = function.__globals__[name]
                if type(value) in _SCALARS and value is not None and module_name not in _SCRIPTS:
                    self._settings[module_name, name] = scalar_text(value)
                yield f"{name}={self.digest(value)}"

    def _module(self, module: types.ModuleType) -> Iterator[str]:
        yield module.__name__
        if self._is_users(module.__name__) and module.__name__ not in _SCRIPTS:
            for name, member in sorted(vars(module).items()):
                if not name.startswith("__"):
                    yield f"{name}={self.digest_or_type(member)}"


def file_digest(path: str | os.PathLike[Any]) -> str | None:
    """The hash of a regular file's bytes; None if the path names no file that can be read."""
    if os.path.isfile(path):
        with contextlib.suppress(OSError), open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:32]
    return None


def scalar_text(value: object) -> str:
    """Whole numbers are in hexadecimal, since Python refuses to print a huge one in decimal."""
    return hex(value) if type(value) is int else repr(value)


def _holds_only_scalars(container: Any) -> bool:
    values = container.values() if isinstance(container, dict) else ()
    return {*map(type, container), *map(type, values)} <= _SCALARS


def _closure_of(function: types.FunctionType) -> Iterator[object]:
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # the variable has no value yet
            yield cell.cell_contents


def _names_in(code: types.CodeType) -> set[tuple[str, str]]:
    """The globals that some bytecode reads or assigns and the modules that it imports, each with the instruction."""
    found = {(each.opname, each.argval) for each in dis.get_instructions(code) if each.opname in _NAMING_INSTRUCTIONS}
    inner = (each for each in code.co_consts if isinstance(each, types.CodeType))
    return found.union(*map(_names_in, inner))


def _imported(name: str, package: str | None) -> object:
    """A module that a function imports when it runs, if that is the user's own; otherwise its name."""
    for full_name in (f"{package}.{name}".rstrip("."), name) if package else (name,):
        with contextlib.suppress(Exception):  # the function will say so itself, when it runs
            top = importlib.util.find_spec(full_name.partition(".")[0])
            if top and not _is_installed(top.origin or "") and not is_library(full_name):
                return importlib.import_module(full_name)
    return name
