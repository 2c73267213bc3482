"""Requests that wait for a run to end. They cost nothing meanwhile, and end with their client."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Callable

from farlink.bus.stored import StoredRun
from fastapi import Request

_CLIENT_CHECK_SECONDS = 1


class LongPolls:
    """Belongs to the event loop; the `tell` methods may be called from any thread."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._waiters: defaultdict[str, dict[asyncio.Future[StoredRun | None], float]] = defaultdict(dict)
        self._closed = False

    async def wait(
        self, request: Request, run_id: str, seconds: float, last_seen: Callable[[str], StoredRun | None]
    ) -> StoredRun | None:
        """The run if it is seen to end. None means that it should be read again."""
        if (run := last_seen(run_id)) and run.status.ended:  # before we could be told
            return run
        deadline, ended = time.monotonic() + seconds, self._loop.create_future()
        self._waiters[run_id][ended] = time.monotonic()
        try:
            while not self._closed and (left := deadline - time.monotonic()) > 0:
                await asyncio.wait([ended], timeout=min(left, _CLIENT_CHECK_SECONDS))
                if ended.done():
                    return ended.result()  # type: ignore[no-any-return]
                if await request.is_disconnected():
                    break
            return None
        finally:
            del self._waiters[run_id][ended]
            if not self._waiters[run_id]:
                del self._waiters[run_id]

    def tell_ended(self, runs: list[StoredRun]) -> None:
        def wake_them() -> None:
            for run in runs:
                self._wake(run.record.id, run, float("inf"))

        if runs:
            self._loop.call_soon_threadsafe(wake_them)

    def tell_active(self, active: set[str], as_of: float) -> None:
        """Any other run that was waited for then has been ended by another gateway."""

        def wake_the_rest() -> None:
            for run_id in self._waiters.keys() - active:
                self._wake(run_id, None, as_of)

        self._loop.call_soon_threadsafe(wake_the_rest)

    def close(self) -> None:
        """Answer everyone now, with their run as it stands."""
        self._closed = True
        for run_id in self._waiters:
            self._wake(run_id, None, float("inf"))

    def _wake(self, run_id: str, run: StoredRun | None, waiting_before: float) -> None:
        for future, since in self._waiters.get(run_id, {}).items():
            if since < waiting_before and not future.done():
                future.set_result(run)
