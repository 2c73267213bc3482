"""What a worker runs. Only builtins cross to it, so that a worker of any release can be told from ours."""

import hashlib
import os
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterable
from functools import cache
from pathlib import Path
from typing import Any, TypeAlias

import cloudpickle
from cachetools import LRUCache

from farlink.errors import ServiceError
from farlink.estimators.selection import LINKS
from farlink.harness.plan import BatchRange, Row, row_of
from farlink.kernels.jit import compiling_seconds
from farlink.link.stages import Link
from farlink.schemas.messages import Span, Tally
from farlink.schemas.results import Method
from farlink.specs.digests import scalar_text
from farlink.specs.sources import source_digest
from farlink.version import VERSION

Done: TypeAlias = tuple[list[Row], float, float] | None
"""Each batch's tally, the seconds they took, and how many of those went on compiling; or None from a worker that
has yet to be sent the code or channel."""
Part: TypeAlias = tuple[str, bytes | None]
"""A code's or channel's name and, unless the worker should have it, its pickle."""

_known: LRUCache[str, Any] = LRUCache(1024)
_known_lock = threading.Lock()


def release() -> str:
    """The version number alone does not tell two checkouts apart."""
    return f"{VERSION}+{_digest_of_source()}"


@cache
def _digest_of_source() -> str:
    package = Path(__file__).parent.parent
    sources = (path.read_bytes().replace(b"\r", b"") for path in sorted(package.rglob("*.py")))
    return hashlib.sha256(b"".join(sources)).hexdigest()[:8]


def timed(work: Callable[[Span], Tally], spans: Iterable[Span]) -> Done:
    started, compiled_before = time.monotonic(), compiling_seconds()
    rows = [row_of(work(span)) for span in spans]
    return rows, time.monotonic() - started, compiling_seconds() - compiled_before


def measure(link: Link, span: Span) -> Tally:
    return link.run(link.random_messages(span), span)[1]


def run_remotely(expected: str, code: Part, channel: Part, seed: int, method: Method, stretch: tuple[Any, ...]) -> Done:
    if release() != expected:
        raise ServiceError(f"{_this_worker()} has farlink {release()}, not {expected}; install the same on all")
    with _known_lock:
        for name, content in (code, channel):
            if content and name not in _known:
                _known[name] = _unpickled(content)
        chosen, carrier = _known.get(code[0]), _known.get(channel[0])
    if chosen is None or carrier is None:
        return None
    link = LINKS[method](chosen, carrier, seed)
    return timed(lambda span: measure(link, span), BatchRange(*stretch).spans())


def _this_worker() -> str:
    return f"the worker on {socket.gethostname()}, process {os.getpid()}"


def _unpickled(content: bytes) -> Any:
    """A code or channel. A pickle only names the classes of a user's modules, so this worker's copies are checked."""
    sources, settings, pickled = cloudpickle.loads(content)
    try:
        return cloudpickle.loads(pickled)
    finally:  # another copy of a module may also be why the pickle does not load
        for module, expected in sources.items():
            if expected and source_digest(module) not in (None, expected):
                raise ServiceError(
                    f"{_this_worker()} has another copy of the module {module} than this process imported; "
                    "put the same file on all, and restart any process that imported an older one"
                )
        for (module, name), expected in settings.items():
            if module in sys.modules and scalar_text(getattr(sys.modules[module], name, None)) != expected:
                raise ServiceError(
                    f"{_this_worker()} has another value of {module}.{name} than this process; "
                    "pass it to the constructor, so that it is sent to the workers"
                )


def checked_on_dask() -> Callable[..., Done]:
    """An inner function travels by value, so it runs even where this module is missing."""

    def farlink_task(expected: str, *task: Any) -> Done:
        try:
            from farlink.harness.tasks import run_remotely as run
        except ImportError as error:
            from distributed import get_worker

            raise ImportError(f"the worker {get_worker().address} lacks farlink {expected} ({error})") from None
        return run(expected, *task)

    return farlink_task
