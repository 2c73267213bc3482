"""Bounded thread pools, one for each kind of slow work, so that no kind waits behind another."""

import asyncio
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

from cachetools import LRUCache
from farlink.bus.admission import Busy

Result = TypeVar("Result")

_RETRY_SECONDS = 2


class BoundedPool:
    """A thread pool that raises `Busy` (429) when `max_jobs` jobs are already queued or running.

    `noun` names the jobs in that error. `cache_size` is the number of results that `run_cached` keeps.
    """

    def __init__(self, noun: str, threads: int, max_jobs: int, cache_size: int = 16) -> None:
        self._pool = ThreadPoolExecutor(threads, noun)
        self._refusal = f"the gateway is working on its limit of {max_jobs} {noun}"
        self._slots = threading.Semaphore(max_jobs)
        self._in_progress: dict[Hashable, asyncio.Future[Any]] = {}
        self._results: LRUCache[Hashable, Any] = LRUCache(cache_size)

    def submit(self, work: Callable[..., Result], *arguments: Any) -> Future[Result]:
        """Queue `work(*arguments)` and return its future, or raise `Busy` if the pool is full."""
        if not self._slots.acquire(blocking=False):
            raise Busy(self._refusal, _RETRY_SECONDS)
        future = self._pool.submit(work, *arguments)
        future.add_done_callback(lambda _: self._slots.release())
        return future

    async def run(self, work: Callable[..., Result], *arguments: Any) -> Result:
        """Run `work(*arguments)` in the pool, and return its result."""
        return await asyncio.wrap_future(self.submit(work, *arguments))

    async def run_cached(self, key: Hashable, work: Callable[..., Result], *arguments: Any) -> Result:
        """Like `run`, but concurrent calls with the same key share one job, and recent results are cached."""
        result: Result
        if key in self._results:
            result = self._results[key]
            return result
        if key not in self._in_progress:
            self._in_progress[key] = asyncio.wrap_future(self.submit(work, *arguments))
            self._in_progress[key].add_done_callback(lambda _: self._cache_result(key))
        result = await asyncio.shield(self._in_progress[key])
        return result

    def stop(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)

    def _cache_result(self, key: Hashable) -> None:
        """Cache the result of a finished job, unless it failed."""
        job = self._in_progress.pop(key)
        if not job.cancelled() and job.exception() is None:
            self._results[key] = job.result()
