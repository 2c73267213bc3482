"""RQ's worker, changed only where farlink's promises need it.

RQ keeps its loop, signals, round robin, registries, failures and counters. The changes are these:

- A worker runs its own stage's function and nothing else, whatever a job names.
- RQ's worker quits when Redis refuses a write, as it does at `maxmemory`. This one waits, or does without the write.
- An idle worker writes nothing. Its registration has no expiry, and the gateway removes it when its lease ends.
- `rq suspend` takes effect at once, and not after one more job.
- Recording a job's start and its end takes one round trip each, where RQ takes about ten.
"""

import contextlib
import logging
import math
import os
import socket
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import rq
from rq.exceptions import StopRequested
from rq.executions import Execution
from rq.job import Job
from rq.serializers import JSONSerializer
from rq.suspension import WORKERS_SUSPENDED
from rq.utils import now
from rq.worker import DequeueStrategy, WorkerStatus

from farlink.bus import keys
from farlink.bus.connection import Connection, RedisError, round_trip
from farlink.bus.errors import warn_once
from farlink.bus.jobs import RETRY_SECONDS, JobContext, job_context
from farlink.bus.transaction import Transaction
from farlink.schemas.messages import Stage
from farlink.settings import Settings

_FOREVER_SECONDS = 10**9
_POLL_SECONDS = 1  # the longest that an idle worker blocks on its queues
_FAILURE_TTL_SECONDS = 3600  # how long a failed job stays in RQ's registry
_SAFE_FIELDS = (b"created_at", b"enqueued_at", b"description")


class StageWorker(rq.SimpleWorker):
    """An RQ worker that takes jobs from one stage's two queues in turn, and runs them without forking."""

    dequeue_timeout = _POLL_SECONDS
    connection_timeout = 0  # or RQ would lengthen the connection's own
    max_connection_wait_time = RETRY_SECONDS
    should_run_maintenance_tasks = False  # the gateway tidies the registries

    def __init__(self, stage: Stage, function: Callable[[], None], context: JobContext, settings: Settings) -> None:
        super().__init__(
            keys.queue_names(stage),
            name=keys.new_worker_name(stage),
            connection=context.connection,
            serializer=JSONSerializer,
            job_class=_job_class(function, settings),
            worker_ttl=_FOREVER_SECONDS,
            prepare_for_work=False,  # which would need Redis to be up
        )
        self.hostname = socket.gethostname()
        self.pid = os.getpid()
        self.job_ids: list[str] = []
        """The current job, if any, whose lease the heartbeats renew."""
        self._context = context
        self._poll_due = 0.0
        self._is_suspended = False

    def serve(self) -> None:
        """Work until SIGINT or SIGTERM. RQ's loop ends on any error from Redis, so it is entered again."""
        job_context.set(self._context)
        self.log.setLevel(logging.ERROR)
        self.log.addFilter(_should_log)
        with contextlib.suppress(StopRequested):
            while not self._context.is_stopping:
                self.work(dequeue_strategy=DequeueStrategy.ROUND_ROBIN)
                time.sleep(0 if self._context.is_stopping else RETRY_SECONDS)

    # Registration and suspension

    def bootstrap(self, *_: Any, **__: Any) -> None:
        """Skip RQ's start-up: the first heartbeat registers the worker, and RQ's remote commands are ignored."""

    def heartbeat(self, timeout: int | None = None, pipeline: Any = None) -> None:
        """Poll for `rq suspend`, and register again if the gateway took this worker for dead.

        This is RQ's hook. The heartbeat that renews the lease is published from `worker.py`.
        """
        if pipeline is not None or time.monotonic() < self._poll_due:
            return
        self._poll_due = time.monotonic() + _POLL_SECONDS / 2
        with _tolerate_redis_errors():
            commands = ("SISMEMBER", self.redis_workers_keys, self.key), ("EXISTS", WORKERS_SUSPENDED)
            is_registered, self._is_suspended = round_trip(self.connection, *commands)
            if not is_registered:
                self.connection.delete(self.key)
                self.register_birth()  # type: ignore[no-untyped-call]
                self.connection.sadd(rq.Queue.redis_queues_keys, *(queue.key for queue in self.queues))
                super().set_state(self.get_state())
        if self.get_state() == WorkerStatus.IDLE:
            self.check_for_suspension(burst=False)

    def check_for_suspension(self, burst: bool) -> None:
        while self._is_suspended and not self._context.is_stopping:
            self.set_state(WorkerStatus.SUSPENDED)
            time.sleep(RETRY_SECONDS)
            self.heartbeat()
        self.set_state(WorkerStatus.IDLE)

    def set_state(self, state: str, pipeline: Any = None) -> None:
        if state != self.get_state():
            with _tolerate_redis_errors():
                super().set_state(state, pipeline)

    def handle_warm_shutdown_request(self) -> None:
        self._context.is_stopping = True

    def teardown(self) -> None:
        if self._context.is_stopping:
            with contextlib.suppress(RedisError):
                forget_worker(self.connection, self.name)

    # One job

    def execute_job(self, job: Job, queue: rq.Queue) -> None:
        """Record the job's start and run it, or put it back at the front of its queue if work is suspended."""
        self.job_ids = [job.id]
        job.origin = queue.name
        transaction = Transaction()
        transaction.require("EXISTS", WORKERS_SUSPENDED, equals=0)
        execution = Execution.create(job, self.get_heartbeat_ttl(job), transaction.pipeline, self.name)
        job.prepare_for_execution(self.name, transaction.pipeline)
        self.set_state(WorkerStatus.BUSY, transaction.pipeline)
        try:
            if self._retry(lambda: transaction.commit(self.connection)):
                self._perform(job, queue, execution)
            else:
                self._is_suspended = True
                requeue = Transaction()
                queue.push_job_id(job.id, requeue.pipeline, at_front=True)
                self._retry(lambda: requeue.commit(self.connection))
        finally:
            self.job_ids = []

    def _perform(self, job: Job, queue: rq.Queue, execution: Execution) -> None:
        """Run the job's function, and record its success or failure in RQ."""
        transaction = Transaction()
        try:
            self._retry(job.perform)
            self.increment_successful_job_count(transaction.pipeline)
            self.increment_total_working_time(now() - (job.started_at or now()), transaction.pipeline)
        except RedisError:
            raise
        except Exception:
            with _tolerate_redis_errors():
                self._finalize_failure(job, queue, execution, sys.exc_info())
        self.cleanup_execution(job, transaction.pipeline, execution)
        self.set_state(WorkerStatus.IDLE, transaction.pipeline)
        super().heartbeat(pipeline=transaction.pipeline)
        self._retry(lambda: transaction.commit(self.connection))

    def _retry(self, action: Callable[[], Any]) -> Any:
        """Retry `action` until Redis accepts it. The worker keeps its lease meanwhile, so this costs no attempt."""
        while True:
            try:
                return action()
            except RedisError as error:
                if self._context.is_stopping:
                    raise
                warn_once(error)
                time.sleep(RETRY_SECONDS)


class _RemoteWorker(rq.SimpleWorker):
    """A handle on another process's worker. RQ's own class would lengthen the connection's timeout."""

    connection_timeout = 0


def forget_worker(connection: Connection, name: str) -> None:
    """Take one of farlink's workers, and any job that it had started, out of RQ's registries."""
    stage = keys.stage_of_worker(name)
    assert stage is not None
    options = {"connection": connection, "serializer": JSONSerializer, "prepare_for_work": False}
    worker = _RemoteWorker(keys.queue_names(stage), name=name, **options)
    transaction = Transaction()
    for composite_key in connection.smembers(worker.executions_key):
        execution = Execution.from_composite_key(composite_key.decode(), connection)
        for queue in worker.queues:
            job = Job(execution.job_id, connection, JSONSerializer)
            job.origin = queue.name
            execution.delete(job, transaction.pipeline)
        transaction.add("DEL", Job.key_for(execution.job_id))
    rq.worker_registration.unregister(worker, transaction.pipeline)
    transaction.add("DEL", worker.key, worker.executions_key)
    transaction.commit(connection)


def _job_class(function: Callable[[], None], settings: Settings) -> type[Job]:
    """Make an RQ job class that always runs `function`, whatever the stored job names."""

    class StageJob(Job):
        """Takes nothing from Redis that could run code: no function, arguments, callback, webhook or pickle."""

        @property
        def func(self) -> Callable[[], None]:
            return function

        def restore(self, raw_data: dict[bytes, bytes]) -> None:
            fields = {b"data": JSONSerializer.dumps([f"{function.__module__}.{function.__name__}", None, [], {}])}
            try:
                super().restore(fields | {name: raw_data[name] for name in _SAFE_FIELDS if name in raw_data})
            except ValueError:
                super().restore(fields)
            self.timeout = math.ceil(settings.batch_timeout_seconds)
            self.failure_ttl = min(_FAILURE_TTL_SECONDS, settings.run_ttl_seconds)

    return StageJob


def _should_log(record: logging.LogRecord) -> bool:
    """A filter for RQ's log that passes only exceptions, and hands those from Redis to `warn_once` instead."""
    error = record.exc_info[1] if record.exc_info else None
    if isinstance(error, RedisError):
        warn_once(error)
    return error is not None and not isinstance(error, RedisError)


@contextlib.contextmanager
def _tolerate_redis_errors() -> Iterator[None]:
    """Log a Redis error and carry on. This is for RQ's own records, which are not worth stopping for."""
    try:
        yield
    except RedisError as error:
        warn_once(error)
