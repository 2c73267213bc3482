"""The reconciler: resends lost jobs, queues held jobs when they are due, and cleans RQ's registries.

One rule covers every way that RQ can lose a job: a ledger entry whose job is neither queued, held nor leased for
`GRACE_SECONDS` is resent as a new attempt. The old attempt can then no longer commit.
"""

import logging
import time

from rq import Worker

from farlink.bus import keys, payloads
from farlink.bus.connection import round_trip
from farlink.bus.ledger import MAX_ATTEMPTS
from farlink.bus.rq_worker import forget_worker
from farlink.bus.runs import RunStore
from farlink.bus.transaction import PRESENT, Transaction
from farlink.schemas.messages import Batch
from farlink.schemas.results import Status

log = logging.getLogger("farlink.reconciler")

GRACE_SECONDS = 1.0  # a job that a worker has just taken shows only in its next heartbeat


class Reconciler:
    """Compares the ledger with RQ's queues and the workers' leases. Only the dispatcher's thread calls it."""

    def __init__(self, store: RunStore) -> None:
        self._store = store
        self._connection = store.connection
        self._missing_since: dict[tuple[bytes, bytes | None], float] = {}
        self._silent_since: dict[str, float] = {}

    def reset(self) -> None:
        """Restart all grace periods, since workers need time to reconnect after an outage."""
        self._missing_since.clear()
        self._silent_since.clear()

    def release_due(self) -> float | None:
        """Queue the held jobs that are due. Returns the seconds until the next is due, or None if none is held."""
        while upcoming := self._connection.zrange(keys.HELD, 0, 0, withscores=True):
            key, due = upcoming[0]
            if (wait := due - self._store.now()) > 0:
                return float(wait)
            self._release(key)
        return None

    def resend_lost(self) -> None:
        """Resend each job that has been neither queued, held nor leased for the grace period."""
        unheld = self._connection.zdiff([keys.OPEN, keys.HELD])
        if not unheld:
            self._missing_since.clear()
            return
        reads = self._connection.pipeline(transaction=False).mget(unheld)
        for queue in self._store.ledger.queues.values():
            reads.lrange(queue.key, 0, -1)
        texts, *queues = reads.execute()
        known_job_ids = {job.decode() for jobs in queues for job in jobs}
        known_job_ids.update(job_id for worker in self._store.live_workers.workers for job_id in worker.job_ids)

        now = time.monotonic()
        self._missing_since = {
            (key, text): self._missing_since.get((key, text), now)
            for key, text in zip(unheld, texts, strict=True)
            if text is None or Batch.model_validate_json(text).job_id not in known_job_ids
        }
        for (key, text), since in self._missing_since.items():
            if now - since >= GRACE_SECONDS:
                self._resend(key, text)

    def clean_registries(self) -> None:
        """Remove expired failures, and farlink's workers whose lease has expired, from RQ's registries."""
        queues = self._store.ledger.queues.values()
        now = time.monotonic()
        registered, *failures = round_trip(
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
        """Queue the held job of the ledger entry at `key`."""
        text = self._connection.get(key)
        transaction = Transaction()
        transaction.require("GET", key, equals=text)
        transaction.require("ZSCORE", keys.HELD, key, equals=PRESENT)  # or another gateway has released it
        transaction.add("ZREM", keys.HELD, key)
        if text is not None:
            self._send(transaction, Batch.model_validate_json(text))
        transaction.commit(self._connection)

    def _resend(self, key: bytes, text: bytes | None) -> None:
        """Queue a new attempt at the ledger entry `text`, or fail its run if the entry itself has gone."""
        if text is None:
            run_id = key.decode().split(":")[2]
            self._fail(run_id, payloads.DATA_LOST)
            self._connection.srem(keys.OPEN, key)
            return
        batch = Batch.model_validate_json(text)
        transaction = Transaction()
        transaction.require("GET", key, equals=text)  # or it has moved on after all
        transaction.require("ZSCORE", keys.HELD, key, equals=None)
        transaction.add("HINCRBY", keys.METRICS, f"resends:{batch.stage}", 1)
        self._store.ledger.withdraw(transaction, batch)
        batch.attempt += 1
        self._send(transaction, batch)
        if transaction.commit(self._connection):
            log_fields = {"run": batch.run, "batch": batch.name, "stage": batch.stage, "attempt": batch.attempt}
            log.warning("A batch was lost; sending it again", extra=log_fields)

    def _send(self, transaction: Transaction, batch: Batch) -> None:
        """Queue the batch's job, or fail its run if a worker refused it or it has no attempts left."""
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
