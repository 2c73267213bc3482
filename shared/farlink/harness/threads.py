"""Carrying out a plan in this process."""

import os
import time
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from numbers import Integral

from farlink.errors import InputError, quoted
from farlink.harness.plan import Plan
from farlink.schemas.messages import Span, Tally

MAX_THREADS = 1024
_REPORT_SECONDS = 0.2


def run_plan(plan: Plan, work: Callable[[Span], Tally], threads: int | None, report: Callable[[], None]) -> None:
    """Run batches until every point has stopped, calling `report` a few times a second."""
    threads = _usable_cores() if threads is None else threads
    if not isinstance(threads, Integral) or not 1 <= threads <= MAX_THREADS:
        raise InputError(f"threads must be a whole number from 1 to {MAX_THREADS}, got {quoted(threads)}")
    threads = int(threads)
    started = reported = time.monotonic()
    pending: dict[Future[Tally], Span] = {}
    pool = ThreadPoolExecutor(threads, thread_name_prefix="farlink")
    try:
        while not plan.finished:
            while len(pending) < 2 * threads and (span := plan.issue()):
                pending[pool.submit(work, span)] = span
            for future in wait(pending, _REPORT_SECONDS, FIRST_COMPLETED).done:
                span = pending.pop(future)
                plan.absorb(span.point, span.first_block, future.result())
            plan.tick(time.monotonic() - started)
            if time.monotonic() - reported >= _REPORT_SECONDS:
                report()
                reported = time.monotonic()
    finally:
        pool.shutdown(cancel_futures=True)


def _usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
