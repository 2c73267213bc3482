"""A thread-safe cache of formulas' values, and a limit on the CPU time that formulas take in the services."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, TypeVar

from cachetools import LRUCache

from farlink.channels.base import Channel, CompiledChannel
from farlink.codes.base import Code
from farlink.codes.compiled import CompiledCode
from farlink.errors import LimitError
from farlink.kernels.jit import compiling_seconds

Value = TypeVar("Value")


class OutOfTime(LimitError):
    """A formula was not begun, since its allowance was spent."""


@dataclass
class Allowance:
    """The processor time that the formulas of one run or request may take, and the values computed so far."""

    seconds: float
    spent: float = 0.0
    values: dict[Hashable, Any] = field(default_factory=dict)


@dataclass
class _CacheEntry:
    """One formula's value, with a lock so that only one thread computes it."""

    lock: threading.Lock = field(default_factory=threading.Lock)
    is_known: bool = False
    value: Any = None


_current_allowance: ContextVar[Allowance | None] = ContextVar("allowance", default=None)
_allowances_by_run: LRUCache[str, Allowance] = LRUCache(256)
_entries: LRUCache[Hashable, _CacheEntry] = LRUCache(4096)
_lock = threading.Lock()


def grant(run_id: str, allowance: Allowance) -> None:
    """Limit the formulas that describe a run's points from now on, unless the run has an allowance already."""
    with _lock:
        _allowances_by_run.setdefault(run_id, allowance)


def allowance_of_run(run_id: str) -> Allowance | None:
    """A run's allowance, or None for a run in process, whose formulas have no limit."""
    with _lock:
        return _allowances_by_run.get(run_id)


@contextlib.contextmanager
def charged_to(allowance: Allowance | None) -> Iterator[None]:
    """Charge formulas to `allowance` (None for no limit). Once it is spent, an uncached one raises `OutOfTime`."""
    token = _current_allowance.set(allowance)
    try:
        yield
    finally:
        _current_allowance.reset(token)


def cached_formula(name: Hashable, code: Code, channel: Channel, formula: Callable[[], Value]) -> Value:
    """The cached value of `formula`, which must depend only on `name`, the code and the channel."""
    allowance = _current_allowance.get()
    key = name, code.spec, channel.spec  # in the services, a spec names just one code
    value: Value
    if allowance and key in allowance.values:
        value = allowance.values[key]
        return value
    entry = _entry_for(name, code, channel)
    with entry.lock:
        if not entry.is_known:
            entry.value = _evaluate_and_charge(allowance, formula) if allowance else formula()
            entry.is_known = True
    value = entry.value
    if allowance:
        allowance.values[key] = value
    return value


def _entry_for(name: Hashable, code: Code, channel: Channel) -> _CacheEntry:
    if not isinstance(code, CompiledCode) or not isinstance(channel, CompiledChannel) or not channel.identity:
        return _CacheEntry()  # not cached: a user's code or channel may change, or have no hash
    with _lock:
        return _entries.setdefault((name, code, channel.spec), _CacheEntry())


def _evaluate_and_charge(allowance: Allowance, formula: Callable[[], Value]) -> Value:
    if allowance.spent >= allowance.seconds:
        raise OutOfTime(f"its formulas take more than the limit of {allowance.seconds:g} s")
    loaded = len(sys.modules), compiling_seconds()
    started = time.thread_time()
    with charged_to(None):  # or the formulas within it would be charged twice
        value = formula()
    if loaded == (len(sys.modules), compiling_seconds()):  # loading a library or a kernel is no run's own cost
        with _lock:
            allowance.spent += time.thread_time() - started
    return value
