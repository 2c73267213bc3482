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

from farlink.schemas.varying import to_python_scalar

_MAX_VALUES = 100_000  # containers and objects in one argument or attribute: about a second of hashing
_MAX_DEPTH = 100  # levels of nesting; also the length above which a container of scalars is hashed by its repr
_MAIN_MODULES = ("__main__", "__mp_main__")  # a script's name, and its name in a multiprocessing child
_NAMING_INSTRUCTIONS = ("LOAD_GLOBAL", "LOAD_NAME", "STORE_GLOBAL", "IMPORT_NAME")
_SCALARS = {types.NoneType, types.EllipsisType, bool, int, float, complex, str}


class UnknownContent(Exception):
    """A value cannot be hashed: it is too large, or hides its state as an open file or a C pointer does."""


def is_library(module_name: str) -> bool:
    """Whether a module is farlink's, the standard library's or an installed package's, and so not the user's own."""
    package = module_name.partition(".")[0]
    if package == "farlink" or package in sys.stdlib_module_names:
        return True
    path = getattr(sys.modules.get(module_name), "__dict__", {}).get("__file__") or ""
    return package not in _MAIN_MODULES and _is_installed(path)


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
        self._is_strict = True  # whether an unreadable part raises, or counts by the name of its type
        self._cache: dict[tuple[int, bool], tuple[object, str]] = {}  # holds the object, so its id is not reused
        self._ancestors: list[int] = []  # ids of the values being hashed, outermost first
        self._value_count = 0

    @property
    def settings(self) -> dict[tuple[str, str], str]:
        """The global scalars that the user's functions read and never assign, as text, by (module, name)."""
        return {place: text for place, text in self._settings.items() if place not in self._assigned}

    def digest(self, value: object) -> str:
        """Hash a value; a scalar stands for itself, as text. Raises `UnknownContent` if any part is unreadable."""
        is_numpy_scalar = type(value).__module__ == "numpy" and not getattr(value, "shape", True)
        if is_numpy_scalar and type(to_python_scalar(value)) in _SCALARS:
            value = to_python_scalar(value)
        if type(value) in _SCALARS:
            return scalar_text(value)
        if cached := self._cache.get((id(value), self._is_strict)):
            return cached[1]
        if id(value) in self._ancestors:
            return f"<cycle {len(self._ancestors) - self._ancestors.index(id(value))}>"
        self._value_count = self._value_count + 1 if self._ancestors else 0
        if self._value_count > _MAX_VALUES or len(self._ancestors) > _MAX_DEPTH:
            raise UnknownContent("too large a structure to read")
        self._ancestors.append(id(value))
        try:
            parts = list(self.parts(value))
        except UnknownContent:
            if self._is_strict or self._value_count > _MAX_VALUES:
                raise
            parts = [type(value).__name__]
        finally:
            self._ancestors.pop()
        text = hashlib.sha256(repr(parts).encode()).hexdigest()[:32]
        self._cache[id(value), self._is_strict] = value, text
        return text

    def digest_or_type(self, value: object) -> str:
        """Hash a value without raising: any part that cannot be read counts only by the name of its type."""
        was_strict = self._is_strict
        outer_count = self._value_count
        self._is_strict = False
        self._value_count = 0
        try:
            return self.digest(value)
        except UnknownContent:  # past the limits
            return type(value).__name__
        finally:
            self._is_strict = was_strict
            self._value_count = outer_count

    def parts(self, value: Any) -> Iterable[str]:
        """The strings that are hashed to make a value's digest. A subclass overrides this for more types."""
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
            return self._function_parts(value)
        if isinstance(value, types.CodeType):
            return [value.co_code.hex(), *value.co_names, *map(self.digest, value.co_consts)]
        if isinstance(value, types.ModuleType):
            return self._module_parts(value)
        if isinstance(value, type):
            return self._class_parts(value)
        return self._instance_parts(value)

    def _note_if_users_module(self, module_name: str) -> bool:
        """Whether a module is the user's own. If so, and it is not the main script, add it to `modules`."""
        is_users = module_name.partition(".")[0] in self.own_packages or not is_library(module_name)
        if is_users and module_name not in _MAIN_MODULES:
            self.modules.add(module_name)
        return is_users

    def _instance_parts(self, value: Any) -> Iterable[str]:
        """The parts of an array, a sparse matrix, a wrapper around a function, or any other object."""
        kind = type(value)
        numpy = sys.modules.get("numpy")  # a value cannot be an array unless its library is already imported
        sparse = sys.modules.get("scipy.sparse")
        if numpy and kind is numpy.ndarray and not value.dtype.hasobject:
            return [str(value.dtype), str(value.shape), self.digest(value.tobytes())]
        if sparse and sparse.issparse(value):
            entries = value.tocoo(copy=True)
            entries.sum_duplicates()  # which also sorts them
            indices = [axis.astype("<i8") for axis in entries.coords]
            return ["sparse", str(value.shape), self.digest([*indices, entries.data])]
        if isinstance(value, types.MethodType):
            return [self.digest(value.__func__), self.digest(value.__self__)]
        if isinstance(value, property):
            return [self.digest(value.fget)]
        if isinstance(value, functools.cached_property):
            return [self.digest(value.func)]
        if kind.__module__.startswith(("numba", "functools", "builtins")) and hasattr(value, "__wrapped__"):
            return [self.digest(value.__wrapped__)]  # a pickle would only name such a wrapper
        return self._pickle_parts(value)

    def _pickle_parts(self, value: Any) -> Iterable[str]:
        """The parts of an object as the pickle protocol gives them: its constructor, arguments and state."""
        try:
            reducer = copyreg.dispatch_table.get(type(value))
            recipe = reducer(value) if reducer else value.__reduce_ex__(4)
        except Exception:
            raise UnknownContent(f"a {type(value).__name__}") from None
        if isinstance(recipe, str):
            return [type(value).__name__, recipe]
        return [self.digest(list(part) if isinstance(part, Iterator) else part) for part in recipe]

    def _class_parts(self, cls: type) -> Iterator[str]:
        """A library's class counts by its name; a user's also by its bases and members."""
        yield cls.__qualname__
        if not self._note_if_users_module(cls.__module__):
            yield cls.__module__.partition(".")[0]
            return
        yield from map(self.digest, cls.__bases__)
        for name, member in sorted(vars(cls).items()):
            if not name.startswith(("__", "_abc_")) or isinstance(member, types.FunctionType):
                yield f"{name}={self.digest_or_type(member)}"

    def _function_parts(self, function: types.FunctionType) -> Iterator[str]:
        """A library's function counts by its name and closure; a user's by its bytecode and all that it refers to."""
        function = getattr(function, "__wrapped_by_farlink__", function)
        if not isinstance(function, types.FunctionType):
            yield self.digest(function)
            return
        code = function.__code__
        module_name = function.__globals__.get("__name__", "")
        captured = list(_closure_of(function))
        if not self._note_if_users_module(module_name):
            yield f"{module_name.partition('.')[0]}.{function.__qualname__}"
            yield from map(self.digest_or_type, captured)
            return
        constants = tuple(None if constant is function.__doc__ else constant for constant in code.co_consts)
        yield self.digest(code.replace(co_consts=constants))
        yield self.digest([function.__defaults__, function.__kwdefaults__])
        yield from map(self.digest, captured)
        for opname, name in sorted(_names_in(code)):
            if opname == "STORE_GLOBAL":
                self._assigned.add((module_name, name))
            elif opname == "IMPORT_NAME":
                yield self.digest(_import_if_users(name, function.__globals__.get("__package__")))
            elif name in function.__globals__ and not name.startswith("__"):
                value = function.__globals__[name]
                if type(value) in _SCALARS and value is not None and module_name not in _MAIN_MODULES:
                    self._settings[module_name, name] = scalar_text(value)
                yield f"{name}={self.digest(value)}"

    def _module_parts(self, module: types.ModuleType) -> Iterator[str]:
        """A library's module counts by its name; a user's also by its members."""
        yield module.__name__
        if self._note_if_users_module(module.__name__) and module.__name__ not in _MAIN_MODULES:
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
    """A scalar as exact text. Integers are in hexadecimal, since Python refuses to print a huge one in decimal."""
    return hex(value) if type(value) is int else repr(value)


def _holds_only_scalars(container: Any) -> bool:
    values = container.values() if isinstance(container, dict) else ()
    return {*map(type, container), *map(type, values)} <= _SCALARS


def _closure_of(function: types.FunctionType) -> Iterator[object]:
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # the variable has no value yet
            yield cell.cell_contents


def _names_in(code: types.CodeType) -> set[tuple[str, str]]:
    """The (opname, name) of each global that some bytecode reads or assigns, and of each module that it imports."""
    names = {(op.opname, op.argval) for op in dis.get_instructions(code) if op.opname in _NAMING_INSTRUCTIONS}
    nested = (constant for constant in code.co_consts if isinstance(constant, types.CodeType))
    return names.union(*map(_names_in, nested))


def _import_if_users(name: str, package: str | None) -> object:
    """Resolve an import within a function: to the module if that is the user's own, and otherwise to its name."""
    for full_name in (f"{package}.{name}".rstrip("."), name) if package else (name,):
        with contextlib.suppress(Exception):  # a failed import is reported when the function runs
            top = importlib.util.find_spec(full_name.partition(".")[0])
            if top and not _is_installed(top.origin or "") and not is_library(full_name):
                return importlib.import_module(full_name)
    return name
