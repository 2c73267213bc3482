"""The ledger: RQ carries the work, and one entry a batch says what is done.

Every change to a batch is a single transaction that requires its entry to be unchanged. So a stage takes
effect once, however often it is run: a worker that was too slow, or whose run was cancelled, commits nothing.
"""

from rq import Queue
from rq.job import Job, JobStatus
from rq.serializers import JSONSerializer
from rq.utils import now, utcformat

from farlink.bus import keys
from farlink.bus.connection import Connection
from farlink.bus.transaction import Transaction
from farlink.schemas.messages import Batch, Stage, Tally

MAX_ATTEMPTS = 6  # at one stage
_JOB_FUNCTION = "farlink.stage"  # only a label: workers never read what a job names


class Ledger:
    """Each method adds its commands to the caller's transaction."""

    def __init__(self, connection: Connection) -> None:
        self.topics = keys.Topics(connection)
        self.queues = {
            (stage, for_pictures): Queue(name, connection=connection, serializer=JSONSerializer)
            for stage in Stage
            for for_pictures, name in ((True, stage.value), (False, f"{stage}-sweeps"))
        }
        """Each stage has one for pictures and one for sweeps, so that neither kind waits for the other."""
        job = Job.create(_JOB_FUNCTION, status=JobStatus.QUEUED, connection=connection, serializer=JSONSerializer)
        self._job = {name: value for name, value in job.to_dict().items() if value}  # jobs differ only in their ids

    def open(self, transaction: Transaction, batch: Batch) -> None:
        transaction.add("SADD", keys.OPEN, keys.ledger(batch))
        transaction.add("SADD", keys.batches(batch.run), keys.ledger(batch))
        self.send(transaction, batch)

    def send(self, transaction: Transaction, batch: Batch) -> None:
        """Record the batch as owed by its stage, and queue the job. Only lost work goes to the front."""
        transaction.add("SET", keys.ledger(batch), batch.model_dump_json())
        queue = self.queues[batch.stage, batch.has_payload]
        job = self._job | {"origin": queue.name, "description": batch.name, "created_at": utcformat(now())}
        transaction.hset(Job.key_for(batch.job_id), job)
        transaction.add("LPUSH" if batch.attempt else "RPUSH", queue.key, batch.job_id)

    def hold(self, transaction: Transaction, batch: Batch, until: float) -> None:
        """Like `send`, but the gateway queues the job when its time comes. No worker waits for it."""
        transaction.add("SET", keys.ledger(batch), batch.model_dump_json())
        transaction.add("ZADD", keys.HELD, until, keys.ledger(batch))
        transaction.add("PUBLISH", self.topics.holds, batch.run)

    def settle(self, transaction: Transaction, batch: Batch, tally: Tally) -> None:
        """Close a batch with its result."""
        transaction.add("HSET", keys.tallies(batch.run), batch.name, tally.model_dump_json())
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
