"""Wrappers around the methods of a user's code or channel: the input is a copy, and the output is checked.

Kernels check no bounds, so an array of the wrong shape or range must not reach them.
"""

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
"""Takes the object, what its method returned and the method's arguments. Returns that in our types, or raises."""


class BadReturnValue(Exception):
    """A user's method returned a wrong value. The message completes "Class.method must return ..."."""


class _PicklableLock:
    """A lock that unpickles as a new one, so that a user's class can be sent to another process."""

    def __init__(self) -> None:
        self.lock = threading.RLock()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _PicklableLock, ()


def guard(cls: type, checks: Mapping[str, Check]) -> None:
    """Wrap each method of `cls` that `checks` names and that farlink did not define.

    The wrapped methods of a class share one lock, which is not taken if the object is `thread_safe`.
    """
    class_lock = _PicklableLock()
    for name, check in checks.items():
        method = getattr(cls, name)
        if getattr(method, "__module__", "").partition(".")[0] != "farlink":
            setattr(cls, name, _guarded(getattr(method, "__wrapped_by_farlink__", method), name, check, class_lock))


def _guarded(method: Callable[..., Any], name: str, check: Check, class_lock: _PicklableLock) -> Callable[..., Any]:
    @functools.wraps(method)
    def guarded(self: Any, blocks: Any, *arguments: Any) -> Any:
        if getattr(type(self), name) is not guarded:  # reached through super(), where other shapes may be right
            return method(self, blocks, *arguments)
        where = f"{type(self).__name__}.{name}"
        try:
            with contextlib.nullcontext() if self.thread_safe else class_lock.lock:
                returned = method(self, np.array(blocks), *arguments)
        except Exception as error:
            cause = error if isinstance(error, FarlinkError) else f"{type(error).__name__}: {error}"
            raise InputError(f"{where} raised {cause}") from error
        try:
            return check(self, returned, blocks, *arguments)
        except BadReturnValue as rule:
            raise InputError(f"{where} must return {rule}") from None

    guarded.__wrapped_by_farlink__ = method  # type: ignore[attr-defined]
    return guarded


def numbers(returned: Any, noun: str, shape: tuple[int, ...]) -> NDArray[Any]:
    """Check that a method returned real numbers of this shape, with no NaN. `noun` names them in an error."""
    try:
        array = np.asarray(returned)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "buif":
        raise BadReturnValue(f"{noun} as an array of real numbers, got {quoted(returned)}")
    if array.shape != shape:
        raise BadReturnValue(f"{noun} of shape {shape}, got shape {array.shape}")
    if array.dtype.kind == "f" and np.isnan(array).any():
        raise BadReturnValue(f"{noun} with no NaN")
    return array


def symbols(returned: Any, noun: str, shape: tuple[int, ...], alphabet: int) -> Symbols:
    """Check that a method returned whole numbers below `alphabet`, of this shape, and copy them as uint8."""
    array = numbers(returned, noun, shape)
    is_invalid = (array < 0) | (array >= alphabet)
    if array.dtype.kind == "f":
        is_invalid |= array != np.round(array)
    invalid = array[is_invalid]
    if invalid.size:
        raise BadReturnValue(f"{noun} of whole numbers from 0 to {alphabet - 1}, got {invalid[0]}")
    return np.array(array, np.uint8, order="C")
