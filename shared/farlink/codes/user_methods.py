"""Standing between farlink and a user's own methods: what goes in is a copy, and what comes back is checked."""

import contextlib
import functools
import threading
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from farlink.errors import FarlinkError, InputError, quoted
from farlink.kernels.arrays import Symbols

Check = Callable[..., Any]
"""Takes the object, what its method returned and the method's arguments. Raises `Broken`, or gives it in our types."""


class Broken(Exception):
    """What a method should have returned."""


class _Turns:
    """A lock that is a new one in another process, so that a user's class can be sent there."""

    def __init__(self) -> None:
        self.lock = threading.RLock()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _Turns, ()


def guard(cls: type, checks: Mapping[str, Check]) -> None:
    """Wrap those of the named methods that do not come from farlink. They take turns unless `thread_safe` is set."""
    turns = _Turns()
    for name, check in checks.items():
        method = getattr(cls, name)
        if getattr(method, "__module__", "").partition(".")[0] != "farlink":
            setattr(cls, name, _guarded(getattr(method, "__wrapped_by_farlink__", method), name, check, turns))


def _guarded(method: Callable[..., Any], name: str, check: Check, turns: _Turns) -> Callable[..., Any]:
    @functools.wraps(method)
    def guarded(self: Any, blocks: Any, *more: Any) -> Any:
        if getattr(type(self), name) is not guarded:  # reached through super(), where other shapes may be right
            return method(self, blocks, *more)
        where = f"{type(self).__name__}.{name}"
        try:
            with contextlib.nullcontext() if self.thread_safe else turns.lock:
                returned = method(self, np.array(blocks), *more)
        except Exception as error:
            cause = error if isinstance(error, FarlinkError) else f"{type(error).__name__}: {error}"
            raise InputError(f"{where} raised {cause}") from error
        try:
            return check(self, returned, blocks, *more)
        except Broken as rule:
            raise InputError(f"{where} must return {rule}") from None

    guarded.__wrapped_by_farlink__ = method  # type: ignore[attr-defined]
    return guarded


def numbers(returned: Any, noun: str, shape: tuple[int, ...]) -> NDArray[Any]:
    try:
        array = np.asarray(returned)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "buif":
        raise Broken(f"{noun} as an array of real numbers, got {quoted(returned)}")
    if array.shape != shape:
        raise Broken(f"{noun} of shape {shape}, got shape {array.shape}")
    if array.dtype.kind == "f" and np.isnan(array).any():
        raise Broken(f"{noun} with no NaN")
    return array


def symbols(returned: Any, noun: str, shape: tuple[int, ...], alphabet: int) -> Symbols:
    array = numbers(returned, noun, shape)
    if (
        wrong := array[
            (array < 0) | (array >= alphabet) | (array != np.round(array) if array.dtype.kind == "f" else False)
        ]
    ).size:
        raise Broken(f"{noun} of whole numbers from 0 to {alphabet - 1}, got {wrong[0]}")
    return np.array(array, np.uint8, order="C")
