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
from farlink.harness.methods import LINKS
from farlink.harness.plan import Row, Stretch, row_of
from farlink.link.stages import Link
from farlink.schemas.messages import Span, Tally
from farlink.schemas.results import Method

Done: TypeAlias = tuple[list[Row], float] | None
"""Each batch's tally, and the seconds they took; or None from a worker that has yet to be sent the code or channel."""
Part: TypeAlias = tuple[str, bytes | None]
"""A code's or channel's name and, unless the worker should have it, its pickle."""

_known: LRUCache[str, Any] = LRUCache(1024)
_known_lock = threading.Lock()


def release() -> str:
    """The version number alone does not tell two checkouts apart."""
    return f"{sys.modules['farlink'].__version__}+{_digest_of_source()}"


@cache
def _digest_of_source() -> str:
    package = Path(__file__).parent.parent
    sources = (path.read_bytes().replace(b"\r", b"") for path in sorted(package.rglob("*.py")))
    return hashlib.sha256(b"".join(sources)).hexdigest()[:8]


def timed(work: Callable[[Span], Tally], spans: Iterable[Span]) -> Done:
    started = time.perf_counter()
    return [row_of(work(span)) for span in spans], time.perf_counter() - started


def measure(link: Link, span: Span) -> Tally:
    return link.run(link.random_messages(span), span)[1]


def run_remotely(expected: str, code: Part, channel: Part, seed: int, method: Method, stretch: tuple[Any, ...]) -> Done:
    if release() != expected:
        worker = f"{socket.gethostname()}, process {os.getpid()}"
        raise ServiceError(f"the worker on {worker} has farlink {release()}, not {expected}; install the same on all")
    with _known_lock:
        for name, content in (code, channel):
            if content and name not in _known:
                _known[name] = cloudpickle.loads(content)
        chosen, carrier = _known.get(code[0]), _known.get(channel[0])
    if chosen is None or carrier is None:
        return None
    link = LINKS[method](chosen, carrier, seed)
    return timed(lambda span: measure(link, span), Stretch(*stretch).spans())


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
