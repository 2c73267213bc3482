"""The worker that each service runs: one stage function between RQ's queues and the ledger's commit.

It has a thread for pictures and one for sweeps. Kernels release the GIL, so neither waits for the other.
A job's id names a ledger entry; nothing else in the job is read, let alone run.
"""

import contextlib
import faulthandler
import gc
import logging
import os
import secrets
import signal
import socket
import sys
import threading
import time

import redis
from rq import Queue
from rq.exceptions import DequeueTimeout

from farlink.bus import keys, payloads
from farlink.bus.compiling import Compiler, StillCompiling, warm_up
from farlink.bus.connection import Connection, RedisError, configured_url, connect, server_time
from farlink.bus.heartbeats import BEAT_SECONDS, Heartbeat
from farlink.bus.ledger import Ledger
from farlink.bus.lifeline import exit_with_parent, pulse
from farlink.bus.logs import log_as_json
from farlink.bus.transaction import Transaction
from farlink.bus.troubles import complain
from farlink.bus.work import Output, StageFunction, Task
from farlink.errors import FarlinkError
from farlink.schemas.messages import Batch, Stage
from farlink.settings import load_settings

log = logging.getLogger("farlink.worker")

_NEXT_STAGE = {Stage.ENCODE: Stage.CHANNEL, Stage.CHANNEL: Stage.DECODE}
_COMPILE_POLL_SECONDS = 0.2
_RETRY_SECONDS = 0.2


class Lane(threading.Thread):
    """Takes the jobs of one queue, first come, first served."""

    def __init__(
        self, stage: Stage, for_pictures: bool, function: StageFunction, connection: Connection, compiler: Compiler
    ) -> None:
        super().__init__(daemon=True)
        self.stopping = False
        self.job_id: str | None = None
        self.computing_since: float | None = None
        self._stage, self._function, self._connection, self._compiler = stage, function, connection, compiler
        self._ledger = Ledger(connection)
        self._queue = self._ledger.queues[stage, for_pictures]

    def run(self) -> None:
        while not self.stopping:
            try:
                # A job in hand is kept through an outage or a refusal, which so costs it no attempt.
                self.job_id = self.job_id or self._take()
                if self.job_id:
                    self._do(self.job_id)
                self.job_id = None
            except RedisError as error:
                complain(error)
                time.sleep(_RETRY_SECONDS)

    def _take(self) -> str | None:
        with contextlib.suppress(DequeueTimeout):
            _, job_id = Queue.lpop([self._queue.key], 1, self._connection)
            return str(job_id.decode(errors="replace"))
        return None

    def _do(self, job_id: str) -> None:
        key = keys.ledger_of_job(job_id)
        entry, wire = self._connection.mget(key, keys.wire(key))
        batch = entry and Batch.model_validate_json(entry)
        if not (batch and batch.job_id == job_id and self._take_effect(Task(batch, wire, self._connection), entry)):
            tidying = Transaction()  # its run has ended, it was sent again, or it is not one of ours
            self._ledger.forget_job(tidying, job_id)
            tidying.commit(self._connection)

    def _take_effect(self, task: Task, entry: bytes) -> bool:
        batch, transaction, failure = task.batch, Transaction(), None
        transaction.require("GET", keys.ledger(batch), gives=entry)
        self._ledger.forget_job(transaction, batch.job_id)
        self.computing_since = time.monotonic()
        try:
            output = self._compiler.run(self._function, task)
            transaction.add(
                "HINCRBYFLOAT", keys.METRICS, f"seconds:{self._stage}", time.monotonic() - self.computing_since
            )
            self._pass_on(transaction, batch, output)
        except RedisError:
            raise
        except Exception as error:
            if not isinstance(error, StillCompiling):
                failure = error
                batch.last_error = f"{type(error).__name__}: {error}"
                batch.attempt += 1
            self._ledger.hold(transaction, batch, server_time(self._connection) + _COMPILE_POLL_SECONDS)
        finally:
            self.computing_since = None
        committed = self._commit(transaction)
        if committed and failure and batch.attempt == 1:  # only now, since input also goes when a run ends under us
            where = {"run": batch.run, "batch": batch.name, "stage": self._stage}
            log.error("A batch failed", exc_info=failure, extra=where)
        return committed

    def _commit(self, transaction: Transaction) -> bool:
        """Wait out a refusal, so as not to compute the batch again and again."""
        while not self.stopping:
            try:
                return transaction.commit(self._connection)
            except redis.ResponseError as error:
                complain(error)
                time.sleep(_RETRY_SECONDS)
        return False

    def _pass_on(self, transaction: Transaction, batch: Batch, output: Output) -> None:
        transaction.add("HINCRBY", keys.passed(batch.run), self._stage.value, 1)
        transaction.add("HINCRBY", keys.METRICS, f"batches:{self._stage}", 1)
        if output.tally is not None:
            if batch.has_payload:
                output.tally.checksum = payloads.batch_checksum(output.data, batch.span.first_byte)
                transaction.add("SETRANGE", keys.received(batch.run), batch.span.first_byte, output.data.data)
            transaction.add("HINCRBY", keys.METRICS, "bits", batch.span.bits)
            self._ledger.settle(transaction, batch, output.tally)
            return
        transaction.add("SET", keys.wire(keys.ledger(batch)), output.data.data)
        changes = {"stage": _NEXT_STAGE[self._stage], "attempt": 0, "last_error": None}
        onward = batch.model_copy(update=changes | {"channel_errors": output.channel_errors})
        if batch.delay and self._stage is Stage.CHANNEL:
            self._ledger.hold(transaction, onward, server_time(self._connection) + batch.delay)
        else:
            self._ledger.send(transaction, onward)


def _keep_lease(stage: Stage, lanes: list[Lane], compiler: Compiler, connection: Connection) -> None:
    who, topic = (
        {"worker": secrets.token_hex(8), "stage": stage, "host": socket.gethostname()},
        keys.Topics(connection).beats,
    )
    while True:
        job_ids = [job_id for lane in lanes if (job_id := lane.job_id)]
        try:
            connection.publish(topic, Heartbeat(**who, job_ids=job_ids, compiling=compiler.is_busy).model_dump_json())
        except RedisError as error:
            complain(error)
        time.sleep(BEAT_SECONDS)


def _watch(lanes: list[Lane], timeout: float) -> None:
    """Until the lanes have stopped. A kernel cannot be interrupted, so one that hangs ends the process."""
    rearm_at = 0.0
    while all(lane.is_alive() for lane in lanes) or any(lane.is_alive() and lane.stopping for lane in lanes):
        pulse()
        now = time.monotonic()
        if any(now - (lane.computing_since or now) > timeout for lane in lanes):
            log.error("A batch took over %g s; exiting, so that another worker can be started", timeout)
            os._exit(1)
        if now >= rearm_at:  # this watchdog works even if something never lets go of the GIL
            rearm_at = now + 5
            faulthandler.dump_traceback_later(timeout + 10, exit=True)
        time.sleep(BEAT_SECONDS)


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
    gc.freeze()  # or every full collection walks all that was imported
    compiler = Compiler()
    lanes = [Lane(stage, for_pictures, function, connect(url), compiler) for for_pictures in (True, False)]

    def stop(*_: object) -> None:
        for lane in lanes:
            lane.stopping = True

    for ending in (signal.SIGINT, signal.SIGTERM):
        signal.signal(ending, stop)
    for thread in (
        *lanes,
        threading.Thread(target=_keep_lease, args=(stage, lanes, compiler, lease_connection), daemon=True),
    ):
        thread.start()
    log.info("Ready", extra={"stage": stage})
    _watch(lanes, settings.batch_timeout_seconds)
    sys.exit(not lanes[0].stopping)
