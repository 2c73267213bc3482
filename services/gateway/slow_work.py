"""Threads of its own for each kind of slow work, so that no kind waits behind another."""

import asyncio
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

from cachetools import LRUCache
from farlink.bus.admission import Busy

Result = TypeVar("Result")

_RETRY_SECONDS = 2


class SlowWork:
    """At most `places` jobs are waiting or under way, and any more get a 429. `noun` names them in it."""

    def __init__(self, noun: str, threads: int, places: int, kept: int = 16) -> None:
        self._pool = ThreadPoolExecutor(threads, noun)
        self._refusal = f"the gateway is working on its limit of {places} {noun}"
        self._places = threading.Semaphore(places)
        self._under_way: dict[Hashable, asyncio.Future[Any]] = {}
        self._results: LRUCache[Hashable, Any] = LRUCache(kept)

    def submit(self, work: Callable[..., Result], *arguments: Any) -> Future[Result]:
        """As an executor's."""
        if not self._places.acquire(blocking=False):
            raise Busy(self._refusal, _RETRY_SECONDS)
        future = self._pool.submit(work, *arguments)
        future.add_done_callback(lambda _: self._places.release())
        return future

    async def run(self, work: Callable[..., Result], *arguments: Any) -> Result:
        """What `work(*arguments)` returns."""
        return await asyncio.wrap_future(self.submit(work, *arguments))

    async def once(self, key: Hashable, work: Callable[..., Result], *arguments: Any) -> Result:
        """As `run`, but requests with the same key share one job, and the latest results are kept."""
        result: Result
        if key in self._results:
            result = self._results[key]
            return result
        if key not in self._under_way:
            self._under_way[key] = asyncio.wrap_future(self.submit(work, *arguments))
            self._under_way[key].add_done_callback(lambda _: self._keep(key))
        result = await asyncio.shield(self._under_way[key])
        return result

    def stop(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)

    def _keep(self, key: Hashable) -> None:
        job = self._under_way.pop(key)
        if not job.cancelled() and job.exception() is None:
            self._results[key] = job.result()
