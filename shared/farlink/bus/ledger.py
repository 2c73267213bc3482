"""The ledger: RQ carries the work, and one entry a batch says what is done.

Every change to a batch is a single transaction that watches its entry. So a stage takes effect once,
however often it is run: a worker that was too slow, or whose run was cancelled, commits nothing.
"""

from typing import Any

from rq import Queue
from rq.job import Job
from rq.serializers import JSONSerializer

from farlink.bus import keys
from farlink.bus.connection import Connection
from farlink.schemas.messages import Batch, Stage, Tally

MAX_ATTEMPTS = 6  # at one stage
_JOB_FUNCTION = "farlink.stage"  # only a label: workers never import what a job names


class JsonJob(Job):
    """RQ falls back to pickle wherever a serializer is not passed; this job never does."""

    def __init__(self, id: str | None = None, connection: Connection = None, serializer: Any = None) -> None:
        super().__init__(id, connection=connection, serializer=JSONSerializer)


class Ledger:
    """Each method adds its commands to a transaction that the caller has begun."""

    def __init__(self, connection: Connection) -> None:
        self.queues = {
            stage: Queue(stage.value, connection=connection, serializer=JSONSerializer, job_class=JsonJob)
            for stage in Stage
        }

    def open(self, transaction: Connection, batch: Batch) -> None:
        transaction.sadd(keys.OPEN, keys.ledger(batch))
        transaction.sadd(keys.batches(batch.run), keys.ledger(batch))
        self.send(transaction, batch)

    def send(self, transaction: Connection, batch: Batch) -> None:
        """Record the batch as owed by its stage, and queue the job."""
        transaction.set(keys.ledger(batch), batch.model_dump_json())
        transaction.zrem(keys.HELD, keys.ledger(batch))
        queue = self.queues[batch.stage]
        job = queue.create_job(_JOB_FUNCTION, args=(keys.ledger(batch),), job_id=batch.job_id, description=batch.name)
        # A small picture is one batch, and should not wait behind a long run; nor should lost work.
        urgent = batch.attempt > 0 or (batch.has_payload and batch.span.first_block == 0)
        queue.enqueue_job(job, pipeline=transaction, at_front=urgent)

    def hold(self, transaction: Connection, batch: Batch, until: float) -> None:
        """Like `send`, but the gateway queues the job when its time comes. No worker waits for it."""
        transaction.set(keys.ledger(batch), batch.model_dump_json())
        transaction.zadd(keys.HELD, {keys.ledger(batch): until})
        transaction.rpush(keys.EVENTS, batch.run)

    def settle(self, transaction: Connection, batch: Batch, tally: Tally) -> None:
        """Close a batch with its result."""
        transaction.hset(keys.tallies(batch.run), batch.name, tally.model_dump_json())
        transaction.rpush(keys.EVENTS, batch.run)
        self.close(transaction, batch)

    def close(self, transaction: Connection, batch: Batch) -> None:
        key = keys.ledger(batch)
        transaction.delete(key, keys.wire(key))
        transaction.srem(keys.OPEN, key)
        transaction.srem(keys.batches(batch.run), key)
        transaction.zrem(keys.HELD, key)

    def withdraw(self, transaction: Connection, stage: Stage, job_id: str, queued: bool = True) -> None:
        """Remove every trace of a job from RQ."""
        queue = self.queues[stage]
        transaction.delete(JsonJob.key_for(job_id))
        transaction.lrem(queue.intermediate_queue_key, 0, job_id)
        if queued:
            transaction.lrem(queue.key, 0, job_id)
