"""The worker that each service runs: RQ's loop around one stage function and the ledger's commit."""

import contextlib
import logging
import os
import socket
import sys
import threading
import time
from typing import Any

import redis
from rq import Queue, SimpleWorker
from rq.exceptions import StopRequested
from rq.job import Job
from rq.serializers import JSONSerializer

from farlink.bus import heartbeats, keys
from farlink.bus.compiling import Compiler, StillCompiling, warm_up
from farlink.bus.connection import Connection, RedisError, configured_url, connect, server_time
from farlink.bus.ledger import JsonJob, Ledger
from farlink.bus.lifeline import exit_with_parent
from farlink.bus.logs import log_as_json
from farlink.bus.work import Output, StageFunction, Task
from farlink.errors import FarlinkError
from farlink.schemas.messages import Batch, Stage
from farlink.settings import load_settings

log = logging.getLogger("farlink.worker")

_NEXT_STAGE = {Stage.ENCODE: Stage.CHANNEL, Stage.CHANNEL: Stage.DECODE}
_COMPILE_POLL_SECONDS = 0.2
_RQ_HEARTBEAT_SECONDS = 5


class StageWorker(SimpleWorker):
    """Takes jobs from one queue. A job only names a ledger entry; nothing else in it is run or believed."""

    max_connection_wait_time = 1.0

    def __init__(self, stage: Stage, function: StageFunction, connection: Connection) -> None:
        self._ledger = Ledger(connection)
        super().__init__(
            [self._ledger.queues[stage]], connection=connection, serializer=JSONSerializer, job_class=JsonJob
        )
        self.stage = stage
        self._function = function
        self._compiler = Compiler()
        self._rq_heartbeat_due = 0.0
        self.current: tuple[str, float] | None = None
        """The job in hand, and when it was taken."""

    def execute_job(self, job: Job, queue: Queue) -> None:
        self.current = job.id, time.monotonic()
        try:
            if not self._process(job):
                with self.connection.pipeline() as transaction:
                    self._ledger.withdraw(transaction, self.stage, job.id, queued=False)
                    transaction.execute()
        except RedisError as error:
            log.warning("Lost Redis during a job, which will be sent again: %s", error)
        finally:
            self.current = None

    def _process(self, job: Job) -> bool:
        """Whether the job was still wanted and took effect."""
        with self.connection.pipeline() as transaction:
            batch = self._watched_batch(transaction, job)
            if batch is None:
                return False
            started = time.perf_counter()
            output: Output | None = None
            failure: Exception | None = None
            try:
                output = self._compiler.run(self._function, Task(batch, transaction))
            except StillCompiling:
                pass
            except RedisError:
                raise
            except Exception as error:
                failure = error
                batch.last_error = f"{type(error).__name__}: {error}"
                batch.attempt += 1
            now = server_time(transaction) if output is None or batch.delay else 0.0

            transaction.multi()
            self._ledger.withdraw(transaction, self.stage, job.id, queued=False)
            if output is None:
                self._ledger.hold(transaction, batch, now + _COMPILE_POLL_SECONDS)
            else:
                self._commit(transaction, batch, output, now)
                transaction.hincrbyfloat(keys.METRICS, f"seconds:{self.stage}", time.perf_counter() - started)
            try:
                transaction.execute()
            except redis.WatchError:
                return False
            if failure:  # only now, since input also goes missing when a run ends under us
                where = {"run": batch.run, "batch": batch.name, "stage": self.stage}
                log.error("A batch failed", exc_info=failure, extra=where)
            return True

    def _watched_batch(self, transaction: Connection, job: Job) -> Batch | None:
        try:
            (key,) = job.args
            transaction.watch(key)
            batch = Batch.model_validate_json(transaction.get(key))
        except (redis.ConnectionError, redis.TimeoutError):
            raise
        except Exception:  # its run has ended, or the job is not one of ours
            return None
        return batch if batch.job_id == job.id and batch.stage is self.stage else None

    def _commit(self, transaction: Connection, batch: Batch, output: Output, now: float) -> None:
        transaction.hincrby(keys.passed(batch.run), self.stage.value, 1)
        transaction.hincrby(keys.METRICS, f"batches:{self.stage}", 1)
        if output.tally is not None:
            if batch.has_payload:
                transaction.setrange(keys.received(batch.run), batch.span.first_byte, output.data.data)
            transaction.hincrby(keys.METRICS, "bits", batch.span.bits)
            self._ledger.settle(transaction, batch, output.tally)
            return
        transaction.set(keys.wire(keys.ledger(batch)), output.data.data)
        changes = {"stage": _NEXT_STAGE[self.stage], "attempt": 0, "last_error": None}
        onward = batch.model_copy(update=changes | {"channel_errors": output.channel_errors})
        if batch.delay and self.stage is Stage.CHANNEL:
            self._ledger.hold(transaction, onward, now + batch.delay)
        else:
            self._ledger.send(transaction, onward)

    # What follows trims RQ's loop. Its bookkeeping costs round trips, and the ledger does that job.

    @property
    def dequeue_timeout(self) -> int:
        return 1

    @property
    def should_run_maintenance_tasks(self) -> bool:
        return False

    def heartbeat(self, timeout: int | None = None, pipeline: Any = None) -> None:
        if self._stop_requested:  # RQ calls this between waits for a job
            raise StopRequested
        if time.monotonic() >= self._rq_heartbeat_due:
            self._rq_heartbeat_due = time.monotonic() + _RQ_HEARTBEAT_SECONDS
            with contextlib.suppress(RedisError):
                super().heartbeat(timeout, pipeline)

    def request_stop(self, signum: int, frame: Any) -> None:
        self._stop_requested = True

    def set_state(self, state: str, pipeline: Any = None) -> None:
        self._state = state

    def check_for_suspension(self, burst: bool) -> None:
        pass

    def subscribe(self) -> None:
        pass  # RQ's command thread can hang a worker's exit for a minute


def _keep_lease(worker: StageWorker, connection: Connection, timeout: float) -> None:
    host = socket.gethostname()
    while True:
        job_id, taken = worker.current or (None, time.monotonic())
        if time.monotonic() - taken > timeout:
            log.error("A batch took over %g s; exiting, since a kernel cannot be interrupted", timeout)
            os._exit(1)
        with contextlib.suppress(RedisError):
            heartbeats.beat(connection, worker.name, worker.stage, host, job_id)
        time.sleep(heartbeats.BEAT_SECONDS)


def _wait_for(connection: Connection) -> None:
    complained = False
    while True:
        try:
            connection.ping()
            return
        except RedisError as error:
            if not complained:
                log.warning("Waiting for Redis: %s", error)
            complained = True
            time.sleep(0.25)


def serve(service: str, stage: Stage, function: StageFunction) -> None:
    """Run a stage's worker until it is told to stop."""
    exit_with_parent()
    log_as_json(service)
    try:
        settings = load_settings()
        url = configured_url(settings)
        lease_connection = connect(url)
    except FarlinkError as error:
        log.error("%s", error)
        sys.exit(2)
    warm_up(stage, "uncoded", "bsc:p=0")
    _wait_for(lease_connection)
    worker = StageWorker(stage, function, connect(url))
    arguments = worker, lease_connection, settings.batch_timeout_seconds
    threading.Thread(target=_keep_lease, args=arguments, daemon=True).start()
    log.info("Ready", extra={"stage": stage})
    with contextlib.suppress(RedisError):  # on the way out; whatever supervises us starts another
        worker.work(logging_level="WARNING")
