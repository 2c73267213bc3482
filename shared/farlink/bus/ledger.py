"""The ledger: RQ carries the work, and one entry a batch says what is done.

Every change to a batch is a single transaction that requires its entry to be unchanged. So a stage takes
effect once, however often it is run: a worker that was too slow, or whose run was cancelled, commits nothing.
"""

from typing import Any

from rq import Queue
from rq.job import Job
from rq.serializers import JSONSerializer

from farlink.bus import keys
from farlink.bus.connection import Connection
from farlink.bus.transaction import Transaction
from farlink.schemas.messages import Batch, JobResult, Stage

MAX_ATTEMPTS = 6  # at one stage
_JOB_FUNCTIONS = {
    Stage.ENCODE: "farlink_services.encoder.job.encode",
    Stage.CHANNEL: "farlink_services.channel.job.transmit",
    Stage.DECODE: "farlink_services.decoder.job.decode",
}
# These three serve a plain `rq worker`. Ours goes by its own settings.
_JOB_LIMITS: dict[str, Any] = {"timeout": 3600, "result_ttl": 0, "failure_ttl": 3600}


class Ledger:
    """Each method adds its commands to the caller's transaction."""

    def __init__(self, connection: Connection) -> None:
        self.topics = keys.Topics(connection)
        self.queues = {
            (stage, for_pictures): Queue(name, connection=connection, serializer=JSONSerializer)
            for stage in Stage
            for for_pictures, name in zip((True, False), keys.queue_names(stage), strict=True)
        }

    def open(self, transaction: Transaction, batch: Batch) -> None:
        transaction.add("SADD", keys.OPEN, keys.ledger(batch))
        transaction.add("SADD", keys.batches(batch.run), keys.ledger(batch))
        self.send(transaction, batch)

    def send(self, transaction: Transaction, batch: Batch) -> None:
        """Record the batch as owed by its stage, and queue the job. Only lost work goes to the front."""
        transaction.add("SET", keys.ledger(batch), batch.model_dump_json())
        queue = self.queues[batch.stage, batch.has_payload]
        description = f"{batch.code} on {batch.channel}, {batch.span.blocks:,} blocks"
        job = queue.create_job(_JOB_FUNCTIONS[batch.stage], job_id=batch.job_id, description=description, **_JOB_LIMITS)
        queue.enqueue_job(job, transaction.pipeline, at_front=batch.attempt > 0)

    def hold(self, transaction: Transaction, batch: Batch, until: float) -> None:
        """Like `send`, but the gateway queues the job when its time comes. No worker waits for it."""
        transaction.add("SET", keys.ledger(batch), batch.model_dump_json())
        transaction.add("ZADD", keys.HELD, until, keys.ledger(batch))
        transaction.add("PUBLISH", self.topics.holds, batch.run)

    def settle(self, transaction: Transaction, batch: Batch, result: JobResult) -> None:
        """Close a batch with its result."""
        transaction.add("HSET", keys.tallies(batch.run), batch.name, result.model_dump_json())
        transaction.add("PUBLISH", self.topics.news, batch.run)
        self.close(transaction, batch.run, keys.ledger(batch))

    def close(self, transaction: Transaction, run_id: str, key: str) -> None:
        transaction.add("UNLINK", key, keys.wire(key))
        transaction.add("SREM", keys.OPEN, key)
        transaction.add("SREM", keys.batches(run_id), key)

    def withdraw(self, transaction: Transaction, batch: Batch) -> None:
        """Take back the batch's job, whether it is queued, held or lost."""
        self.forget_job(transaction, batch.job_id)
        transaction.add("LREM", self.queues[batch.stage, batch.has_payload].key, 0, batch.job_id)
        transaction.add("ZREM", keys.HELD, keys.ledger(batch))

    def forget_job(self, transaction: Transaction, job_id: str) -> None:
        transaction.add("DEL", Job.key_for(job_id))
