"""Sending again whatever was lost, releasing held batches when they are due, and tidying RQ's registries.

One rule covers every way RQ can lose a job: a batch that is neither queued, held nor leased for a
while is sent again as a new attempt. The old attempt can then no longer commit.
"""

import logging
import time

from rq import Worker

from farlink.bus import keys, payloads
from farlink.bus.connection import ask
from farlink.bus.ledger import MAX_ATTEMPTS
from farlink.bus.rq_worker import forget_worker
from farlink.bus.runs import RunStore
from farlink.bus.transaction import PRESENT, Transaction
from farlink.schemas.messages import Batch
from farlink.schemas.results import Status

log = logging.getLogger("farlink.reconciler")

GRACE_SECONDS = 1.0  # a job in a worker's hand shows in its next heartbeat


class Reconciler:
    def __init__(self, store: RunStore) -> None:
        self._store = store
        self._connection = store.connection
        self._missing_since: dict[tuple[bytes, bytes | None], float] = {}
        self._silent_since: dict[str, float] = {}

    def start_afresh(self) -> None:
        """After an outage, workers need time to be heard again."""
        self._missing_since.clear()
        self._silent_since.clear()

    def release_due(self) -> float | None:
        """Queue the held batches whose time has come. Returns the seconds until the next one's."""
        while upcoming := self._connection.zrange(keys.HELD, 0, 0, withscores=True):
            key, due = upcoming[0]
            if (wait := due - self._store.now()) > 0:
                return float(wait)
            self._release(key)
        return None

    def resend_lost(self) -> None:
        unheld = self._connection.zdiff([keys.OPEN, keys.HELD])
        if not unheld:
            self._missing_since.clear()
            return
        reads = self._connection.pipeline(transaction=False).mget(unheld)
        for queue in self._store.ledger.queues.values():
            reads.lrange(queue.key, 0, -1)
        texts, *queues = reads.execute()
        accounted = {job.decode() for jobs in queues for job in jobs}
        accounted.update(job_id for worker in self._store.live_workers.workers for job_id in worker.job_ids)

        now = time.monotonic()
        self._missing_since = {
            (key, text): self._missing_since.get((key, text), now)
            for key, text in zip(unheld, texts, strict=True)
            if text is None or Batch.model_validate_json(text).job_id not in accounted
        }
        for (key, text), since in self._missing_since.items():
            if now - since >= GRACE_SECONDS:
                self._resend(key, text)

    def tidy_rq(self) -> None:
        """Take our workers whose lease has ended, and failures that have expired, out of RQ's registries."""
        queues, now = self._store.ledger.queues.values(), time.monotonic()
        registered, *failures = ask(
            self._connection,
            ("SMEMBERS", Worker.redis_workers_keys),
            *(("ZCOUNT", queue.failed_job_registry.key, 0, self._store.now()) for queue in queues),
        )
        names = {key.decode().removeprefix(Worker.redis_worker_namespace_prefix) for key in registered}
        silent = {name for name in names if keys.stage_of_worker(name)}
        silent -= {heartbeat.worker for heartbeat in self._store.live_workers.workers}
        self._silent_since = {name: self._silent_since.get(name, now) for name in silent}
        for name, since in self._silent_since.items():
            if now - since >= GRACE_SECONDS:
                forget_worker(self._connection, name)
        for queue, expired in zip(queues, failures, strict=True):
            if expired:
                queue.failed_job_registry.cleanup(self._store.now())

    def _release(self, key: bytes) -> None:
        text = self._connection.get(key)
        transaction = Transaction()
        transaction.require("GET", key, gives=text)
        transaction.require("ZSCORE", keys.HELD, key, gives=PRESENT)  # or another gateway has released it
        transaction.add("ZREM", keys.HELD, key)
        if text is not None:
            self._send(transaction, Batch.model_validate_json(text))
        transaction.commit(self._connection)

    def _resend(self, key: bytes, text: bytes | None) -> None:
        if text is None:
            self._fail(key.decode().split(":")[2], payloads.LOST)
            self._connection.srem(keys.OPEN, key)
            return
        batch = Batch.model_validate_json(text)
        transaction = Transaction()
        transaction.require("GET", key, gives=text)  # or it has moved on after all
        transaction.require("ZSCORE", keys.HELD, key, gives=None)
        transaction.add("HINCRBY", keys.METRICS, f"resends:{batch.stage}", 1)
        self._store.ledger.withdraw(transaction, batch)
        batch.attempt += 1
        self._send(transaction, batch)
        if transaction.commit(self._connection):
            where = {"run": batch.run, "batch": batch.name, "stage": batch.stage, "attempt": batch.attempt}
            log.warning("A batch was lost; sending it again", extra=where)

    def _send(self, transaction: Transaction, batch: Batch) -> None:
        if batch.refusal:
            self._fail(batch.run, f"a worker of the {batch.stage} stage cannot do it: {batch.refusal}")
        elif batch.attempt < MAX_ATTEMPTS:
            self._store.ledger.send(transaction, batch)
        else:
            cause = batch.last_error or "its worker died or timed out each time"
            self._fail(batch.run, f"a batch failed {MAX_ATTEMPTS} times at the {batch.stage} stage: {cause}")

    def _fail(self, run_id: str, reason: str) -> None:
        log.error("The run failed: %s", reason, extra={"run": run_id})
        self._store.advance(run_id, Status.FAILED, reason)
