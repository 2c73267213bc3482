"""Formulas are worked out once, however many threads ask, and in the services they count against a time limit."""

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
    """The processor time that the formulas of one run or request may take, and the values that it has bought."""

    seconds: float
    spent: float = 0.0
    values: dict[Hashable, Any] = field(default_factory=dict)


@dataclass
class _Entry:
    lock: threading.Lock = field(default_factory=threading.Lock)
    is_known: bool = False
    value: Any = None


_in_force: ContextVar[Allowance | None] = ContextVar("allowance", default=None)
_of_runs: LRUCache[str, Allowance] = LRUCache(256)
_entries: LRUCache[Hashable, _Entry] = LRUCache(4096)
_lock = threading.Lock()


def grant(run_id: str, allowance: Allowance) -> None:
    """Limit the formulas that describe a run's points from now on, unless the run has an allowance already."""
    with _lock:
        _of_runs.setdefault(run_id, allowance)


def granted_to(run_id: str) -> Allowance | None:
    """None for a run in process, whose formulas have no limit."""
    with _lock:
        return _of_runs.get(run_id)


@contextlib.contextmanager
def counted_against(allowance: Allowance | None) -> Iterator[None]:
    """Within this, a formula that is not yet known raises `OutOfTime` if the allowance is spent. None is no limit."""
    token = _in_force.set(allowance)
    try:
        yield
    finally:
        _in_force.reset(token)


def worked_out(name: Hashable, code: Code, channel: Channel, formula: Callable[[], Value]) -> Value:
    """The value of `formula`, which must depend only on `name`, the code and the channel."""
    allowance = _in_force.get()
    by_specs = name, code.spec, channel.spec  # in the services, a spec names just one code
    value: Value
    if allowance and by_specs in allowance.values:
        value = allowance.values[by_specs]
        return value
    entry = _entry_for(name, code, channel)
    with entry.lock:
        if not entry.is_known:
            entry.value = _charged(allowance, formula) if allowance else formula()
            entry.is_known = True
    value = entry.value
    if allowance:
        allowance.values[by_specs] = value
    return value


def _entry_for(name: Hashable, code: Code, channel: Channel) -> _Entry:
    if not isinstance(code, CompiledCode) or not isinstance(channel, CompiledChannel) or not channel.identity:
        return _Entry()  # a user's own may change, or have no hash
    with _lock:
        return _entries.setdefault((name, code, channel.spec), _Entry())


def _charged(allowance: Allowance, formula: Callable[[], Value]) -> Value:
    if allowance.spent >= allowance.seconds:
        raise OutOfTime(f"its formulas take more than the limit of {allowance.seconds:g} s")
    loaded = len(sys.modules), compiling_seconds()
    started = time.thread_time()
    with counted_against(None):  # or the formulas within it would be charged twice
        value = formula()
    if loaded == (len(sys.modules), compiling_seconds()):  # loading a library or a kernel is no run's own cost
        with _lock:
            allowance.spent += time.thread_time() - started
    return value
