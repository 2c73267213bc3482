"""The gateway's background thread, which keeps every run moving. All its state is in Redis."""

import logging
import threading
import time
from collections.abc import Callable

from rq.worker_registration import clean_worker_registry

from farlink.bus import keys
from farlink.bus.connection import RedisError
from farlink.bus.heartbeats import live_workers
from farlink.bus.reconciler import Reconciler
from farlink.bus.runs import RunStore, StoredRun

log = logging.getLogger("farlink.conductor")

_ROUND_SECONDS = 0.5
_UNATTENDED_SECONDS = 1.0  # after this a run is looked at even without news: for time limits, and lost news
_TIDY_SECONDS = 5
_BATCHES_PER_WORKER = 2
_SHORT_WAIT_SECONDS = 0.15  # Redis times a blocking pop only to a tenth of a second


class Conductor(threading.Thread):
    def __init__(self, store: RunStore, on_end: Callable[[StoredRun], None]) -> None:
        super().__init__(name="conductor", daemon=True)
        self.redis_is_down = False
        self._store = store
        self._connection = store.connection
        self._reconciler = Reconciler(store)
        self._on_end = on_end
        self._stopping = threading.Event()
        self._attended: dict[str, float] = {}
        self._round_due = self._tidy_due = 0.0

    def stop(self) -> None:
        self._stopping.set()
        self.join(timeout=2)

    def run(self) -> None:
        while not self._stopping.is_set():
            try:
                self._step()
            except RedisError as error:
                if not self.redis_is_down:
                    log.warning("Redis is not answering: %s", error)
                self.redis_is_down = True
                self._reconciler.start_afresh()
                self._stopping.wait(0.1)
            except Exception:
                log.exception("Could not move the runs on")
                self._stopping.wait(_ROUND_SECONDS)

    def _step(self) -> None:
        next_due = self._reconciler.release_due()
        self.redis_is_down = False
        for run_id in self._news(next_due):
            self._advance(run_id)
        if time.monotonic() >= self._round_due:
            self._round_due = time.monotonic() + _ROUND_SECONDS
            self._make_round()

    def _news(self, next_due: float | None) -> set[str]:
        if next_due is not None and next_due < _SHORT_WAIT_SECONDS:
            time.sleep(min(next_due, 0.005))
            events = self._connection.lpop(keys.EVENTS, 64) or []
        else:
            wait = _ROUND_SECONDS if next_due is None else min(next_due - 0.12, _ROUND_SECONDS)
            first = self._connection.blpop([keys.EVENTS], wait)
            events = [first[1], *(self._connection.lpop(keys.EVENTS, 64) or [])] if first else []
        return {event.decode() for event in events}

    def _advance(self, run_id: str) -> None:
        self._attended[run_id] = time.monotonic()
        try:
            run = self._store.advance(run_id)
        except ValueError:  # one unreadable run must not stop the others
            log.exception("Could not read a run", extra={"run": run_id})
            return
        if run is not None and run.status.ended:
            log.info("Ended", extra={"run": run_id, "status": run.status})
            self._on_end(run)

    def _make_round(self) -> None:
        workers = live_workers(self._connection)
        self._store.window = _BATCHES_PER_WORKER * max(len(workers), 3)
        now = time.monotonic()
        self._attended = {
            run: self._attended.get(run, now) for run in map(bytes.decode, self._connection.hkeys(keys.ACTIVE))
        }
        for run_id, attended in list(self._attended.items()):
            if now - attended >= _UNATTENDED_SECONDS:
                self._advance(run_id)
        self._reconciler.resend_lost(workers)
        if now >= self._tidy_due:
            self._tidy_due = now + _TIDY_SECONDS
            for queue in self._store.ledger.queues.values():
                clean_worker_registry(queue)
                self._connection.delete(queue.intermediate_queue_key)  # RQ's own net, which the ledger replaces
