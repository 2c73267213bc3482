"""Long polls: requests that wait for a run to end. They hold no thread, and end if their client disconnects."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Callable

from farlink.bus.stored import StoredRun
from fastapi import Request

_CLIENT_CHECK_SECONDS = 1


class LongPolls:
    """The waiting requests, by run. The `notify_` methods are thread-safe; the rest belong to the event loop."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._waiters: defaultdict[str, dict[asyncio.Future[StoredRun | None], float]] = defaultdict(dict)
        self._closed = False

    async def wait(
        self, request: Request, run_id: str, seconds: float, last_seen: Callable[[str], StoredRun | None]
    ) -> StoredRun | None:
        """Wait up to `seconds` for a run to end. Returns the ended run, or None if the caller should read it again.

        `last_seen` looks up a run's cached snapshot.
        """
        if (run := last_seen(run_id)) and run.status.ended:  # it ended before this request could register
            return run
        deadline = time.monotonic() + seconds
        ended = self._loop.create_future()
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

    def notify_ended(self, runs: list[StoredRun]) -> None:
        """Wake the requests that are waiting for these runs, which have ended."""

        def wake_them() -> None:
            for run in runs:
                self._wake(run.record.id, run, float("inf"))

        if runs:
            self._loop.call_soon_threadsafe(wake_them)

    def notify_active(self, active: set[str], as_of: float) -> None:
        """Wake the requests whose runs were not among the `active` ones at the monotonic time `as_of`.

        Another gateway must have ended those runs.
        """

        def wake_the_rest() -> None:
            for run_id in self._waiters.keys() - active:
                self._wake(run_id, None, as_of)

        self._loop.call_soon_threadsafe(wake_the_rest)

    def close(self) -> None:
        """Wake every request, so that each answers with its run's current state."""
        self._closed = True
        for run_id in self._waiters:
            self._wake(run_id, None, float("inf"))

    def _wake(self, run_id: str, run: StoredRun | None, waiting_before: float) -> None:
        """Give `run` to the requests for it that began to wait before the monotonic time `waiting_before`."""
        for future, since in self._waiters.get(run_id, {}).items():
            if since < waiting_before and not future.done():
                future.set_result(run)
