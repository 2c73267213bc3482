"""The gateway's threads that choose the next points of searches: automatic ranges and threshold searches.

Choosing a point needs the theory of the last one, which can take seconds, so the dispatcher leaves it to these.
"""

import logging
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from farlink.bus.connection import RedisError
from farlink.bus.errors import warn_once
from farlink.bus.runs import RunStore
from farlink.bus.stored import StoredRun
from farlink.errors import FarlinkError
from farlink.schemas.results import Status

log = logging.getLogger("farlink.conductor")

_THREADS = 4
_STOPPED_COUNT_KEY = "points stopped at the last search"  # a key of `StoredRun.memo`


class Searcher:
    """A thread pool that extends searches, one step at a time for each run. `on_end` gets those that end."""

    def __init__(self, store: RunStore, on_end: Callable[[list[StoredRun]], None]) -> None:
        self._store = store
        self._on_end = on_end
        self._pool = ThreadPoolExecutor(_THREADS, "searcher")
        self._in_progress: set[str] = set()
        self._lock = threading.Lock()

    def consider(self, run: StoredRun) -> None:
        """Schedule a step of a search, if one of its points has stopped since the last step, or all have."""
        stopped = sum(bool(point.stopped_by) for point in run.plan.points)
        with self._lock:
            if run.record.id in self._in_progress or (
                run.memo.get(_STOPPED_COUNT_KEY, 0) == stopped and not run.plan.finished
            ):
                return
            self._in_progress.add(run.record.id)
        self._pool.submit(self._search, run, stopped)

    def stop(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)

    def _search(self, run: StoredRun, stopped: int) -> None:
        """Take one step, then check whether more points stopped meanwhile. `stopped` is their number before it."""
        after = None
        try:
            after = self._search_or_fail(run.record.id)
            run.memo[_STOPPED_COUNT_KEY] = stopped
        except RedisError as error:  # the dispatcher will ask again
            warn_once(error)
        finally:
            with self._lock:
                self._in_progress.discard(run.record.id)
        if after and after.status.ended:
            self._on_end([after])
        elif after and (latest := self._store.last_seen(run.record.id)) and not latest.status.ended:
            self.consider(latest)

    def _search_or_fail(self, run_id: str) -> StoredRun | None:
        """Add a search's next points, or fail the run if they cannot be chosen."""
        try:
            return self._store.extend_search(run_id)
        except RedisError:
            raise
        except Exception as error:
            if not isinstance(error, FarlinkError):
                log.exception("Could not choose the next point", extra={"run": run_id})
            return self._store.advance(run_id, Status.FAILED, f"its next point could not be chosen: {error}")
