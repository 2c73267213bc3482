"""What a worker runs: the batches of one task.

A remote task's arguments are all builtins. So a worker with any release of farlink can unpickle them, and then report
that its release is the wrong one.
"""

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

TaskResult: TypeAlias = tuple[list[Row], float, float] | None
"""Each batch's tally, the seconds they took, and how many of those went on compiling; or None from a worker that
has yet to be sent the code or channel."""
Shipment: TypeAlias = tuple[str, bytes | None]
"""A code's or channel's cache key, and its pickle unless the worker should already have that."""

_cache: LRUCache[str, Any] = LRUCache(1024)
_cache_lock = threading.Lock()


def release() -> str:
    """The version number with a digest of farlink's source, since two checkouts can share a version number."""
    return f"{VERSION}+{_digest_of_source()}"


@cache
def _digest_of_source() -> str:
    package = Path(__file__).parent.parent
    sources = (path.read_bytes().replace(b"\r", b"") for path in sorted(package.rglob("*.py")))
    return hashlib.sha256(b"".join(sources)).hexdigest()[:8]


def timed(work: Callable[[Span], Tally], spans: Iterable[Span]) -> TaskResult:
    """Call `work` on each batch, and return the tallies with the time that they took."""
    started = time.monotonic()
    compiled_before = compiling_seconds()
    rows = [row_of(work(span)) for span in spans]
    return rows, time.monotonic() - started, compiling_seconds() - compiled_before


def measure(link: Link, span: Span) -> Tally:
    """Send one batch of random messages over the link, and count the errors."""
    return link.run(link.random_messages(span), span)[1]


def run_remotely(
    expected: str, code: Shipment, channel: Shipment, seed: int, method: Method, batches: tuple[Any, ...]
) -> TaskResult:
    """Run a task in another process; return None if this worker has yet to be sent the code or the channel.

    `expected` is the caller's `release()`, and `batches` holds the fields of a `BatchRange`.
    """
    if release() != expected:
        raise ServiceError(f"{_this_worker()} has farlink {release()}, not {expected}; install the same on all")
    with _cache_lock:
        for key, content in (code, channel):
            if content and key not in _cache:
                _cache[key] = _unpickled(content)
        cached_code = _cache.get(code[0])
        cached_channel = _cache.get(channel[0])
    if cached_code is None or cached_channel is None:
        return None
    link = LINKS[method](cached_code, cached_channel, seed)
    return timed(lambda span: measure(link, span), BatchRange(*batches).spans())


def _this_worker() -> str:
    return f"the worker on {socket.gethostname()}, process {os.getpid()}"


def _unpickled(content: bytes) -> Any:
    """Unpickle a code or channel. A pickle only names the user's modules, so this worker's copies are checked."""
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


def dask_task() -> Callable[..., TaskResult]:
    """`run_remotely`, wrapped to give a clear error on a Dask worker that lacks farlink.

    An inner function is pickled by value, so it runs even where this module is missing.
    """

    def farlink_task(expected: str, *task: Any) -> TaskResult:
        try:
            from farlink.harness.tasks import run_remotely as run
        except ImportError as error:
            from distributed import get_worker

            raise ImportError(f"the worker {get_worker().address} lacks farlink {expected} ({error})") from None
        return run(expected, *task)

    return farlink_task
