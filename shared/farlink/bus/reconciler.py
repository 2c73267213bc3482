"""Sending again whatever was lost, and releasing held batches when they are due.

One rule covers every way RQ can lose a job: a batch that is neither queued, held nor leased for a
while is sent again as a new attempt. The old attempt can then no longer commit.
"""

import contextlib
import logging
import time

import redis

from farlink.bus import keys
from farlink.bus.connection import server_time
from farlink.bus.heartbeats import Heartbeat
from farlink.bus.ledger import MAX_ATTEMPTS
from farlink.bus.runs import RunStore
from farlink.schemas.messages import Batch
from farlink.schemas.results import Status

log = logging.getLogger("farlink.reconciler")

GRACE_SECONDS = 2.0  # a job in a worker's hand shows in its next heartbeat


class Reconciler:
    def __init__(self, store: RunStore) -> None:
        self._store = store
        self._connection = store.connection
        self._missing_since: dict[str, float] = {}

    def start_afresh(self) -> None:
        """After an outage, workers need time to be heard again."""
        self._missing_since.clear()

    def release_due(self) -> float | None:
        """Queue the held batches whose time has come. Returns the seconds until the next one's."""
        while upcoming := self._connection.zrange(keys.HELD, 0, 0, withscores=True):
            key, due = upcoming[0]
            if (wait := due - server_time(self._connection)) > 0:
                return float(wait)
            self._send_again(key, lost_job=None)
        return None

    def resend_lost(self, workers: list[Heartbeat]) -> None:
        entries = list(self._connection.smembers(keys.OPEN))
        if not entries:
            self._missing_since.clear()
            return
        snapshot = self._connection.pipeline().mget(entries).zmscore(keys.HELD, entries)
        for queue in self._store.ledger.queues.values():
            snapshot.lrange(queue.key, 0, -1)
        texts, due_times, *queues = snapshot.execute()
        accounted = {job.decode() for jobs in queues for job in jobs} | {worker.job_id for worker in workers}

        now = time.monotonic()
        unheld = (text for text, due in zip(texts, due_times, strict=True) if text and due is None)
        missing = [batch for batch in map(Batch.model_validate_json, unheld) if batch.job_id not in accounted]
        self._missing_since = {batch.job_id: self._missing_since.get(batch.job_id, now) for batch in missing}
        for batch in missing:
            if now - self._missing_since[batch.job_id] >= GRACE_SECONDS:
                self._send_again(keys.ledger(batch), lost_job=batch.job_id)

    def _send_again(self, key: str, lost_job: str | None) -> None:
        with self._connection.pipeline() as transaction, contextlib.suppress(redis.WatchError):
            transaction.watch(key)
            if (text := transaction.get(key)) is None:
                self._connection.zrem(keys.HELD, key)
                return
            batch = Batch.model_validate_json(text)
            if lost_job is None and transaction.zscore(keys.HELD, key) is None:
                return  # another gateway released it
            if lost_job is not None and lost_job != batch.job_id:
                return  # it moved on after all
            transaction.multi()
            if lost_job is not None:
                self._store.ledger.withdraw(transaction, batch.stage, lost_job)
                transaction.hincrby(keys.METRICS, f"resends:{batch.stage}", 1)
                batch.attempt += 1
                where = {"run": batch.run, "batch": batch.name, "stage": batch.stage, "attempt": batch.attempt}
                log.warning("A batch was lost; sending it again", extra=where)
            if batch.attempt < MAX_ATTEMPTS:
                self._store.ledger.send(transaction, batch)
                transaction.execute()
                return
        if batch.attempt >= MAX_ATTEMPTS:
            cause = batch.last_error or "its worker died or timed out each time"
            reason = f"a batch failed {MAX_ATTEMPTS} times at the {batch.stage} stage: {cause}"
            log.error("The run failed: %s", reason, extra={"run": batch.run})
            self._store.advance(batch.run, Status.FAILED, reason)
            self._connection.zrem(keys.HELD, key)
