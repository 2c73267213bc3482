"""The ledger: one Redis entry for each job in flight, which records the stage that its batches have reached.

RQ only delivers the work; the ledger is the source of truth. Every change to an entry is a compare-and-set, so a stage
takes effect once however often it is run. A worker that was too slow, or whose run was cancelled, commits nothing.

    open -> send (encode) -> send (channel) -> send (decode) -> settle

`hold` is a `send` that takes effect later: for a light-time delay, a retry, or a kernel that is being compiled.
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
# In seconds. Only a plain `rq worker` reads these; farlink's workers use their own settings.
_JOB_LIMITS: dict[str, Any] = {"timeout": 3600, "result_ttl": 0, "failure_ttl": 3600}


class Ledger:
    """The operations on ledger entries. Each adds its commands to the caller's transaction."""

    def __init__(self, connection: Connection) -> None:
        self.topics = keys.Topics(connection)
        self.queues = {
            (stage, for_pictures): Queue(name, connection=connection, serializer=JSONSerializer)
            for stage in Stage
            for for_pictures, name in zip((True, False), keys.queue_names(stage), strict=True)
        }

    def open(self, transaction: Transaction, batch: Batch) -> None:
        """Create the entry for a new batch, and queue its first job."""
        transaction.add("SADD", keys.OPEN, keys.ledger(batch))
        transaction.add("SADD", keys.batches(batch.run), keys.ledger(batch))
        self.send(transaction, batch)

    def send(self, transaction: Transaction, batch: Batch) -> None:
        """Write the entry, and queue the job for its stage. A retry goes to the front of the queue."""
        transaction.add("SET", keys.ledger(batch), batch.model_dump_json())
        queue = self.queues[batch.stage, batch.has_payload]
        description = f"{batch.code} on {batch.channel}, {batch.span.blocks:,} blocks"
        job = queue.create_job(_JOB_FUNCTIONS[batch.stage], job_id=batch.job_id, description=description, **_JOB_LIMITS)
        queue.enqueue_job(job, transaction.pipeline, at_front=batch.attempt > 0)

    def hold(self, transaction: Transaction, batch: Batch, until: float) -> None:
        """Write the entry, and leave the gateway to queue its job at `until`, by Redis's clock."""
        transaction.add("SET", keys.ledger(batch), batch.model_dump_json())
        transaction.add("ZADD", keys.HELD, until, keys.ledger(batch))
        transaction.add("PUBLISH", self.topics.holds, batch.run)

    def settle(self, transaction: Transaction, batch: Batch, result: JobResult) -> None:
        """Store a decoded batch's result, notify the dispatcher, and delete the entry."""
        transaction.add("HSET", keys.tallies(batch.run), batch.name, result.model_dump_json())
        transaction.add("PUBLISH", self.topics.results, batch.run)
        self.close(transaction, batch.run, keys.ledger(batch))

    def close(self, transaction: Transaction, run_id: str, key: str) -> None:
        """Delete the entry at `key`, and its symbols."""
        transaction.add("UNLINK", key, keys.wire(key))
        transaction.add("SREM", keys.OPEN, key)
        transaction.add("SREM", keys.batches(run_id), key)

    def withdraw(self, transaction: Transaction, batch: Batch) -> None:
        """Cancel the batch's job, whether it is queued, held or lost. The entry stays."""
        self.forget_job(transaction, batch.job_id)
        transaction.add("LREM", self.queues[batch.stage, batch.has_payload].key, 0, batch.job_id)
        transaction.add("ZREM", keys.HELD, keys.ledger(batch))

    def forget_job(self, transaction: Transaction, job_id: str) -> None:
        """Delete RQ's record of a job."""
        transaction.add("DEL", Job.key_for(job_id))
