"""Request coalescing: small pieces of blocking work are handed to a thread in groups.

Under load, that saves most of the thread switches and round trips to Redis.
"""

import asyncio
from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_MAX_GROUP_SIZE = 32


class Batcher(Generic[Item, Result]):
    """Awaiting `batcher(item)` returns the item's result, or raises its exception.

    `work` runs in a thread on the items that arrived while it was busy, and returns a result or an exception for each.
    """

    def __init__(self, work: Callable[[list[Item]], Sequence[Result | Exception]]) -> None:
        self._work = work
        self._waiting: list[tuple[Item, asyncio.Future[Result]]] = []
        self._drain_task: asyncio.Task[None] | None = None

    async def __call__(self, item: Item) -> Result:
        future: asyncio.Future[Result] = asyncio.get_running_loop().create_future()
        self._waiting.append((item, future))
        if self._drain_task is None or self._drain_task.done():
            self._drain_task = asyncio.create_task(self._drain())
        return await future

    async def _drain(self) -> None:
        """Process the waiting items, a group at a time, until none is left."""
        while group := self._waiting[:_MAX_GROUP_SIZE]:
            del self._waiting[:_MAX_GROUP_SIZE]
            try:
                results = await asyncio.to_thread(self._work, [item for item, _ in group])
            except Exception as error:  # as when Redis is down: fail the waiting items too
                group = group + self._waiting
                self._waiting = []
                results = [error] * len(group)
            for (_, future), result in zip(group, results, strict=True):
                if future.cancelled():
                    continue
                if isinstance(result, Exception):
                    future.set_exception(result)
                else:
                    future.set_result(result)


def result_or_exception(work: Callable[[], Result]) -> Result | Exception:
    """Call `work`, and return its result or the exception that it raised."""
    try:
        return work()
    except Exception as error:
        return error
